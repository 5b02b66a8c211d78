"""Time, peak memory and page size of `driftline report --html` on long simulated runs.

    python -m benchmarks.scale.report_scale [--earlier PATH]

The peer is the least that a report could do: one Polars query that joins the log's two tables and counts hits.
With PATH, an earlier version's `driftline`, it instead times both versions' `report` on that one's run.
"""

import argparse
import math
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import driftline
from benchmarks.timing import Table, figure, parse_options, progress, ratios, require_close, run_driftline, seconds_of

FULL_SETS, QUICK_SETS = 10_000_000, 100_000
WARM_UP = 10
# Series, calibrators and alphas.
SHAPES = {
    "one stream": (1, ["aci"], [0.1]),
    "10,000 series": (10_000, ["aci", "fixed"], [0.1]),
    "10 calibrators": (100, [f"aci:gamma={step / 1000}" for step in range(1, 11)], [0.1]),
    "3 alphas": (10, ["aci"], [0.1, 0.2, 0.5]),
}


def forecasts(series: int, steps: int) -> pl.DataFrame:
    step, which = np.divmod(np.arange(steps * series), series)
    noise = np.random.default_rng(0).standard_normal(len(step)) * np.exp(0.3 * np.sin(step / 300 + which))
    data = pl.DataFrame({"time": step, "series": which, "forecast": 0.0, "y": noise * (1 + which % 7)})
    return data.with_columns(pl.col("series").cast(pl.String), shift=pl.format("shift {}", pl.col("time") % 3))


def make_run(folder: Path, shape: str, sets: int) -> driftline.Run:
    series, calibrators, alphas = SHAPES[shape]
    steps = math.ceil(sets / series / len(calibrators) / len(alphas)) + WARM_UP
    return driftline.run(forecasts(series, steps), calibrators=calibrators, alphas=alphas, out=folder)


def bare_query(folder: Path) -> pl.DataFrame:
    sets, labels = (pl.scan_parquet(folder / table / "*.parquet") for table in ("sets", "labels"))
    covered = pl.col("label").is_between(pl.col("lower"), pl.col("upper")).fill_null(False)
    return sets.join(labels, on="forecast_id").group_by("calibrator", "alpha").agg(coverage=covered.mean()).collect()


def measure(table: Table, folder: Path, shape: str, sets: int, repeats: int) -> None:
    progress(f"Checking and timing {shape}")
    results = make_run(folder, shape, sets).summary(), bare_query(folder)
    require_close(shape, *(each.sort("calibrator", "alpha")["coverage"] for each in results))
    page, usages, floors = folder / "page.html", [], []
    for _ in range(repeats):
        usages.append(run_driftline("report", folder, "--html", page))
        floors.append(seconds_of(bare_query, folder))
    seconds, peaks = [each.seconds for each in usages], [each.peak_bytes / 1e9 for each in usages]
    table.add(f"{shape}: time", figure(seconds, "s"), figure(floors, "s"), seconds, "s", under=15)
    table.add(f"{shape}: time, against the query's", "", "", ratios(seconds, floors), "times")
    table.add(f"{shape}: peak memory", "", "", peaks, "GB", under=2)
    table.add(f"{shape}: page", "", "", [page.stat().st_size / 1e6], "MB", under=5)


def measure_beside_earlier(options: argparse.Namespace) -> None:
    series = 40 if options.quick else 4000
    table, ours, theirs = Table(f"A report on {series:,} series of 1,250 steps", "earlier", options), [], []
    with tempfile.TemporaryDirectory() as temporary:
        data, run = Path(temporary) / "data.parquet", Path(temporary) / "run"
        forecasts(series, 1250).drop("shift").write_parquet(data)
        run_driftline("replay", data, "--out", run, program=options.earlier)
        for _ in range(options.repeats):
            ours.append(run_driftline("report", run).seconds)
            theirs.append(run_driftline("report", run, program=options.earlier).seconds)
    table.add_share("`report`, against the earlier version's", ours, theirs, under=1 / 3)
    table.notes.append("The data is simulated. The calibrators are the earlier version's defaults.")
    table.print()


def main() -> None:
    options = parse_options(__doc__, earlier=True)
    if options.earlier:
        return measure_beside_earlier(options)
    sets = QUICK_SETS if options.quick else FULL_SETS
    table = Table(f"Reports on {sets:,} sets", "bare query", options)
    for shape in SHAPES:
        with tempfile.TemporaryDirectory() as folder:
            measure(table, Path(folder), shape, sets, options.repeats)
    table.notes.append(
        "The data is simulated. Driftline's time is the whole command, with the model confidence set; the query's "
        "leaves out start-up. The two agree on every coverage to 1e-9."
    )
    table.print()


if __name__ == "__main__":
    main()
