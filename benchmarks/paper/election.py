"""Election night beside a loop that refits statsmodels' QuantReg for every county.

    python -m benchmarks.paper.election FOLDER [--earlier PATH]

FOLDER holds election/counties.csv, the table that `driftline data counties` builds.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import polars as pl
from statsmodels.regression.quantile_regression import QuantReg

import driftline
from benchmarks.peers.plain_rules import ALPHA, Floats, empirical
from benchmarks.timing import Table, figure, parse_options, progress, require, run_driftline, seconds_of
from driftline.engine.events import Ints
from driftline.feeds.election.counties import read_units
from driftline.feeds.tables import open_table
from driftline.strategies.forecasters.election.regression import split

WARMUP, SEED = 500, 0
MOST_MEDIAN_GAP, MOST_GAP = 1e-4, 1e-2  # as shares of a county's baseline


class Night:
    """The counties in the order, and with the splits, that the command uses."""

    def __init__(self, file: Path) -> None:
        counties = read_units(open_table(file), seed=SEED).observations
        self.baselines, covariates = counties.features[:, 0], counties.features[:, 1:]
        self.changes = counties.label / self.baselines - 1
        # QuantReg's tolerance is absolute, so it needs columns of like size.
        self.design = np.c_[np.ones(len(covariates)), covariates / np.abs(covariates).max(axis=0)]
        self.steps = np.arange(WARMUP, len(self.baselines))

    def statsmodels_sets(self, steps: Ints) -> Floats:
        """The [lower, upper] relative change that non-adaptive CQR allows at each step."""
        sets = []
        for step in steps:
            training, calibration = split(step, SEED, step)
            with warnings.catch_warnings(action="ignore"):
                model = QuantReg(self.changes[training], self.design[training])
                fits = np.array([model.fit(quantile).params for quantile in (ALPHA / 2, 1 - ALPHA / 2)])
            lower, upper = np.sort(fits @ self.design[np.append(calibration, step)].T, axis=0)
            scores = np.maximum(lower[:-1] - self.changes[calibration], self.changes[calibration] - upper[:-1])
            threshold = empirical(sorted(scores), ALPHA)
            sets.append((lower[-1] - threshold, upper[-1] + threshold))
        return np.array(sets)

    def compare(self, folder: Path, steps: Ints, theirs: Floats) -> str:
        votes = driftline.open_run(folder).sets().filter(pl.col("calibrator") == "fixed").select("lower", "upper")
        require(len(votes) == len(self.steps), f"{len(votes):,} sets were logged for {len(self.steps):,} counties")
        gaps = np.abs(votes.to_numpy()[steps - WARMUP] / self.baselines[steps, None] - 1 - theirs)
        found = (
            f"The bounds of `fixed` differ from the loop's by {np.median(gaps):.1e} of a county's baseline at the "
            f"median and {gaps.max():.1e} at most; they may by {MOST_MEDIAN_GAP:.0e} and {MOST_GAP:.0e}."
        )
        require(np.median(gaps) < MOST_MEDIAN_GAP and gaps.max() < MOST_GAP, found)
        return found


def main() -> None:
    options = parse_options(__doc__, data="election/counties.csv", earlier=True)
    table, night = Table("Election night", "statsmodels loop", options), Night(options.files[0])
    sampled = 20 if options.quick else 100
    steps = night.steps[((np.arange(sampled) + 0.5) * len(night.steps) / sampled).astype(int)]
    with tempfile.TemporaryDirectory() as temporary:
        out, ours, peer, earlier = Path(temporary) / "run", [], [], []
        command = ("election", options.files[0], "--seed", SEED, "--out", out, "--overwrite")
        progress("Checking")
        run_driftline(*command)
        theirs = night.statsmodels_sets(steps)
        agreement = night.compare(out, steps, theirs)
        earlier_command = (*command[:4], "--out", Path(temporary) / "earlier", "--overwrite")
        if options.earlier:
            run_driftline(*earlier_command, program=options.earlier)
        progress("Timing")
        for _ in range(options.repeats):
            ours.append(run_driftline(*command).seconds)
            night.compare(out, steps, theirs)
            peer.append(seconds_of(night.statsmodels_sets, steps) * len(night.steps) / sampled)
            if options.earlier:
                earlier.append(run_driftline(*earlier_command, program=options.earlier).seconds)
    table.add_speedup(f"`driftline election`, {len(night.steps):,} counties", ours, peer, "s", at_least=40)
    table.add("the same, in seconds", figure(ours, "s"), "", ours, "s", under=4)
    if earlier:
        table.add_share("the same, against the earlier version's", ours, earlier, under=0.5)
    table.notes += [
        "The counties are real, 2016 to 2020. The command's time includes start-up, the log and the report.",
        f"statsmodels fits {sampled} evenly spaced counties on the same splits, and its time is scaled to all of them.",
        f"QuantReg iterates to a tolerance, while Driftline's solver is exact. {agreement}",
    ]
    table.print("statsmodels")


if __name__ == "__main__":
    main()
