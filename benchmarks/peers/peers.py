"""Driftline beside other conformal packages, on the same simulated data in the same run.

    pip install -r benchmarks/requirements.txt
    python -m benchmarks.peers.peers

A peer that is missing is reported and skipped. The data and logs take about 2 GB in the temporary folder.
"""

import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import polars as pl

import driftline
from benchmarks.peers import peer_loops, plain_rules
from benchmarks.peers.peer_loops import Peer
from benchmarks.peers.plain_rules import DTACI_ETA, DTACI_SIGMA, DTACI_WARMUP, WINDOW, Floats
from benchmarks.peers.replays import SIMULATED, Replay, logged_radii, scores_of, simulated
from benchmarks.timing import Table, figure, parse_options, progress, run_driftline, seconds_of

DELAY = 250
SAMPLE, SLOW_SAMPLE = 20_000, 2_500  # the rows on which peers are checked and timed


@dataclass(frozen=True)
class Sizes:
    aci: int
    others: int  # for auto, dtaci, saocp and the Python calibrator
    series: int
    sampled_series: int


FULL = Sizes(20_000_000, 10_000_000, 10_000, 200)
QUICK = Sizes(SAMPLE, SAMPLE, 12, 10)


@dataclass(frozen=True)
class Rival:
    build: type[Peer]
    rows: int  # of the replay's sample
    at_least: float | None = None
    is_timed_on_all: bool = False  # as its cost per forecast depends on how many it takes at once


@dataclass
class Contest:
    name: str
    replay: Replay
    rivals: list[Rival]
    peers: dict[Rival, Peer] = field(default_factory=dict)
    under: float | None = None  # a target in µs, for a contest with no peer
    is_checked_directly: bool = True  # false where no peer can follow the replay's arrivals

    def verify(self, notes: list[str]) -> None:
        progress(f"Checking {self.name}")
        self.replay.verify()
        for rival in self.rivals:
            try:
                peer = self.peers[rival] = rival.build(self.replay.sample.head(rival.rows))
            except ImportError as error:
                notes.append(f"{rival.build.package} is skipped for {self.name}, as it cannot be imported: {error}.")
                continue
            if self.is_checked_directly:
                peer.verify(self.replay.expected[: rival.rows])
                if rival.is_timed_on_all:
                    peer = self.peers[rival] = rival.build(pl.read_parquet(self.replay.file))
                name = "The bare loop" if rival.build is peer_loops.BareLoop else peer.package
                notes.append(f"{name}, timed on {peer.forecasts:,} forecasts. {peer.agreement}")

    def measure(self, table: Table, repeats: int) -> None:
        progress(f"Timing {self.name}")
        ours: list[float] = []
        theirs: dict[Rival, list[float]] = {rival: [] for rival in self.peers}
        for _ in range(repeats):
            ours.append(self.replay.microseconds_each())
            for rival, peer in self.peers.items():
                theirs[rival].append(seconds_of(peer.run) / peer.forecasts * 1e6)
        name = f"{self.name}, {self.replay.rows:,} forecasts"
        if not self.peers:
            table.add(name, figure(ours, "µs"), "skipped" if self.rivals else "", ours, "µs", under=self.under)
        for rival, times in theirs.items():
            if rival.build is peer_loops.BareLoop:
                overheads = [whole - bare for whole, bare in zip(ours, times, strict=True)]
                table.add(f"{name}: overhead", figure(ours, "µs"), figure(times, "µs"), overheads, "µs", under=5)
            else:
                table.add_speedup(f"{name}: {rival.build.package}", ours, times, "µs", rival.at_least)


def aci_contests(folder: Path, sizes: Sizes) -> list[Contest]:
    file, sample = folder / "long.parquet", simulated(SAMPLE)
    simulated(sizes.aci).write_parquet(file)
    scores, settings = scores_of(sample), {"calibrator": "aci", "warmup": WINDOW}
    prompt = Replay(file, sizes.aci, settings, sample, plain_rules.aci(scores, warmup=WINDOW).thresholds)
    when_late = plain_rules.aci(scores, warmup=WINDOW, delay=DELAY).thresholds
    late = replace(prompt, settings=settings | {"arrival": f"delay={DELAY}"}, expected=when_late)
    nearest = Rival(peer_loops.AdaptiveConformalInference, SAMPLE, at_least=80)
    others = [Rival(peer_loops.Mapie, SLOW_SAMPLE), Rival(peer_loops.River, SAMPLE)]
    return [
        Contest("`aci`", prompt, [nearest, *others]),
        Contest(f"`aci` with delay {DELAY}", late, [nearest], is_checked_directly=False),
    ]


def panel_contest(folder: Path, sizes: Sizes) -> Contest:
    """Each series is one window long, as conformalforecast never forgets a score."""
    file, panel = folder / "panel.parquet", simulated(WINDOW, sizes.series)
    panel.write_parquet(file)
    sample = panel.filter(pl.col("series").cast(pl.Int64) < sizes.sampled_series)
    by_series = scores_of(sample).reshape(WINDOW, -1).T
    expected = np.column_stack([plain_rules.aci(scores).thresholds for scores in by_series]).ravel()
    replay = Replay(file, len(panel), {"calibrator": "aci"}, sample, expected)
    rival = Rival(peer_loops.ConformalForecast, len(sample), at_least=8, is_timed_on_all=True)
    return Contest(f"`aci` on {sizes.series:,} interleaved series", replay, [rival])


def radii_one_at_a_time(spec: str, sample: pl.DataFrame) -> Floats:
    calibrator, radii = driftline.Calibrator(spec), np.full((len(sample), 2), np.nan)
    for row, (forecast, label) in enumerate(sample.select("forecast", "y").iter_rows()):
        issued = calibrator.predict(forecast)
        if not issued.warming_up:
            radii[row] = forecast - issued.lower, issued.upper - forecast
        calibrator.update(issued, label)
    return radii


def other_contests(folder: Path, sizes: Sizes) -> list[Contest]:
    file, sample, long_sample = folder / "short.parquet", simulated(SLOW_SAMPLE), simulated(SAMPLE)
    simulated(sizes.others).write_parquet(file)

    spec = f"dtaci:eta={DTACI_ETA},sigma={DTACI_SIGMA}"
    settings = {"calibrator": spec, "quantile": "empirical", "warmup": DTACI_WARMUP}
    dtaci = Replay(file, sizes.others, settings, sample, plain_rules.dtaci(scores_of(sample)))

    # The peer is itself the independent answer here, so it is held to Driftline's own thresholds.
    settings = {"calibrator": f"saocp:max_scale={peer_loops.SAOCP_SCALE}", "warmup": 0}
    radii = logged_radii(driftline.run(sample, **settings).folder, sample)
    saocp = Replay(file, sizes.others, settings, sample, radii[:, 1])

    auto = Replay(file, sizes.others, {"calibrator": "auto"}, sample, radii_one_at_a_time("auto", sample))

    expected = plain_rules.aci(scores_of(long_sample)).thresholds
    users = Replay(file, sizes.others, {"calibrator": "benchmarks.peers.plain_rules:UsersACI"}, long_sample, expected)
    return [
        Contest("`auto`", auto, [], under=6),
        Contest("`dtaci`", dtaci, [Rival(peer_loops.OnlineDtACI, len(sample), at_least=200)]),
        Contest("`saocp`", saocp, [Rival(peer_loops.OnlineSAOCP, len(sample), at_least=200)]),
        Contest("a Python calibrator", users, [Rival(peer_loops.BareLoop, len(long_sample))]),
    ]


def main() -> None:
    options = parse_options(__doc__)
    sizes, table = QUICK if options.quick else FULL, Table("Time per forecast, beside peers", "peer", options)
    table.notes += [
        SIMULATED,
        "Driftline's time is the whole `driftline replay` command: start-up, a Parquet file in, the log and summary "
        "out. A peer's is its loop alone, on the same data or its first rows, already in memory.",
    ]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        contests = [*aci_contests(folder, sizes), panel_contest(folder, sizes), *other_contests(folder, sizes)]
        for contest in contests:
            contest.verify(table.notes)
        for contest in contests:
            contest.measure(table, options.repeats)
    helps = [run_driftline("--help").seconds for _ in range(options.repeats)]
    table.add("`driftline --help`", figure(helps, "s"), "", helps, "s", under=0.3)
    table.print(*sorted({peer.package for contest in contests for peer in contest.peers.values()} - {"driftline"}))


if __name__ == "__main__":
    main()
