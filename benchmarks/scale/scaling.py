"""How the time and peak memory of `driftline replay -c aci` grow with rows, delay and window, on simulated data.

    python -m benchmarks.scale.scaling

The data and logs take about 3 GB in the temporary folder.
"""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.peers import plain_rules
from benchmarks.peers.replays import SIMULATED, Replay, scores_of, simulated
from benchmarks.timing import Table, Usage, figure, parse_options, progress, ratios, run_driftline


@dataclass(frozen=True)
class Sizes:
    small: int
    middle: int
    large: int
    delay: int
    window: int
    sample: int  # over twice the delay, so that the check sees the level move


FULL = Sizes(2_000_000, 10_000_000, 20_000_000, 100_000, 12_500, 250_000)
QUICK = Sizes(5_000, 25_000, 50_000, 1_000, 2_500, 4_000)
FORMATS = ("Parquet", "CSV")


def make_replays(folder: Path, sizes: Sizes) -> dict[str, Replay]:
    data = simulated(sizes.large)
    sample = data.head(sizes.sample)
    scores, settings, replays = scores_of(sample), {"calibrator": "aci"}, {}
    expected = plain_rules.aci(scores).thresholds
    files = [(kind, size) for kind in FORMATS for size in ("small", "large")] + [("Parquet", "middle")]
    for kind, size in files:
        file, rows = folder / f"{size}.{kind.lower()}", data.head(getattr(sizes, size))
        (rows.write_csv if kind == "CSV" else rows.write_parquet)(file)
        replays[f"{size} {kind}"] = Replay(file, len(rows), settings, sample, expected)
    usual = replays["middle Parquet"]
    late, wide = plain_rules.aci(scores, delay=sizes.delay), plain_rules.aci(scores, window=sizes.window)
    return replays | {
        "delay": replace(usual, settings=settings | {"arrival": f"delay={sizes.delay}"}, expected=late.thresholds),
        "window": replace(usual, settings=settings | {"window": sizes.window}, expected=wide.thresholds),
    }


def add_memory(table: Table, usages: dict[str, list[Usage]], sizes: Sizes) -> None:
    for kind in FORMATS:
        small, large = ([each.peak_bytes / 1e9 for each in usages[f"{size} {kind}"]] for size in ("small", "large"))
        name, ours = f"peak memory, {sizes.large:,} rows of {kind}", figure(large, "GB")
        table.add(name, ours, "", large, "GB", under=1.5)
        table.add(
            f"{name}, against {sizes.small:,}", ours, figure(small, "GB"), ratios(large, small), "times", under=1.5
        )


def add_time(table: Table, usages: dict[str, list[Usage]], sizes: Sizes) -> None:
    seconds = {name: [each.seconds for each in repeats] for name, repeats in usages.items()}
    growth = np.diff([seconds[f"{size} Parquet"] for size in ("small", "middle", "large")], axis=0)
    early, late = (growth * 1e6 / np.diff([sizes.small, sizes.middle, sizes.large])[:, None]).tolist()
    name = f"time per added row past {sizes.middle:,}, against that from {sizes.small:,} up to it"
    table.add(name, figure(late, "µs"), figure(early, "µs"), ratios(late, early), "times", under=1.25)
    for name, case, baseline, under in (
        (f"time at delay {sizes.delay:,}, against none", "delay", "middle Parquet", 2),
        (f"time at window {sizes.window:,}, against {plain_rules.WINDOW:,}", "window", "middle Parquet", 2),
        (f"time for {sizes.large:,} rows of CSV, against Parquet", "large CSV", "large Parquet", None),
    ):
        ours, usual = seconds[case], seconds[baseline]
        table.add(name, figure(ours, "s"), figure(usual, "s"), ratios(ours, usual), "times", under=under)


def add_panel(table: Table, folder: Path, series: int, repeats: int) -> None:
    """Many streams with few labels each."""
    origins, horizons = 3, 28
    rows = simulated(origins * horizons, series)
    rows = rows.with_columns(time=pl.col("time") // horizons * horizons, horizon=pl.col("time") % horizons + 1)
    rows.with_columns(target_time=pl.col("time") + pl.col("horizon")).write_parquet(file := folder / "panel.parquet")
    command = ("replay", file, "-c", "all", "--out", folder / "panel", "--overwrite")
    run_driftline(*command)
    peaks = [run_driftline(*command).peak_bytes / 1e9 for _ in range(repeats)]
    name = f"peak memory, `-c all` on {series:,} series, {horizons} horizons and {origins} origins"
    table.add(name, figure(peaks, "GB"), "", peaks, "GB", under=1.5)


def main() -> None:
    options = parse_options(__doc__)
    sizes, table = QUICK if options.quick else FULL, Table("Scaling", "baseline", options)
    with tempfile.TemporaryDirectory() as temporary:
        replays = make_replays(Path(temporary), sizes)
        progress("Checking")
        for name in ("small Parquet", "small CSV", "delay", "window"):
            replays[name].verify()
        usages: dict[str, list[Usage]] = {name: [] for name in replays}
        for repeat in range(options.repeats):
            progress(f"Timing, repeat {repeat + 1}")
            for name, replay in replays.items():
                usages[name].append(replay.measure())
        add_panel(table, Path(temporary), 30 if options.quick else 3000, options.repeats)
    add_memory(table, usages, sizes)
    add_time(table, usages, sizes)
    table.notes += [
        SIMULATED,
        "Each figure is for the whole command, on one series. Memory is the process's peak resident size. "
        f"The delay and the window are timed on {sizes.middle:,} rows of Parquet.",
        "Time per added row leaves out start-up. Linear time gives a ratio of 1, and quadratic time 2.5.",
        f"In every run, the sets of the first {sizes.sample:,} rows equal a plain loop's to 1e-9, and every row past "
        "the warm-up has a set and a label.",
    ]
    table.print()


if __name__ == "__main__":
    main()
