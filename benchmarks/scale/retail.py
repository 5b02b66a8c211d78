"""A retailer's scale: simulated counts in the shape of the M5 competition, as ratios to what Polars needs.

    python -m benchmarks.scale.retail                # 30,490 series, 28 horizons, 8 weekly cutoffs
    python -m benchmarks.scale.retail --scale 0.1    # a tenth of the series
    python -m benchmarks.scale.retail --keep DIR --only none   # just write the tables, to profile with

Each row is a process of its own. Memory is the peak of its largest process.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq

SERIES, STORES = 30_490, 10
FLOOR = """
import sys, polars as pl
error, ahead = pl.col("y") - pl.col("yhat"), (pl.col("ds") - pl.col("cutoff")).alias("ahead")
pl.read_parquet(sys.argv[1]).group_by("unique_id", ahead).agg(low=error.quantile(0.05), high=error.quantile(0.95))
"""


def write_tables(folder: Path, series: int, horizons: int, cutoffs: int) -> None:
    """backtest has every label; history only those known at its last cutoff; today and sales bring the next day."""
    rng, start = np.random.default_rng(0), np.datetime64(date(2016, 1, 3))
    last = 7 * (cutoffs - 1)
    days = np.arange(last + horizons + 2)
    rate = rng.lognormal(-0.5, 1.3, series).astype(np.float32)
    week = 1 + 0.25 * np.sin(2 * np.pi * days / 7)
    sales = np.column_stack([rng.poisson(rate * each * rng.gamma(3, 1 / 3, series)).astype(np.int32) for each in week])
    names = pl.Series([f"item_{each // STORES:06}_store_{each % STORES}" for each in range(series)])
    stores = pl.Series([f"store_{each % STORES}" for each in range(series)])
    row, ahead = np.arange(series).repeat(horizons), np.tile(np.arange(1, horizons + 1), series)

    def issue(day: int) -> pl.DataFrame:
        level = rate * rng.lognormal(0, 0.15, series)
        columns = {"unique_id": names.gather(row), "store": stores.gather(row), "ds": start + day + ahead}
        columns |= {"cutoff": np.full(len(row), start + day), "y": sales[row, day + ahead].astype(float)}
        return pl.DataFrame(columns | {"yhat": level[row] * week[day + ahead]})

    writers: dict[str, pq.ParquetWriter] = {}
    for day in range(0, last + 1, 7):
        frame = issue(day)
        known = frame.with_columns(y=pl.when(pl.col("ds") <= (start + last).item()).then("y"))
        for name, table in (("backtest", frame.to_arrow()), ("history", known.to_arrow())):
            if name not in writers:
                writers[name] = pq.ParquetWriter(folder / f"{name}.parquet", table.schema)
            writers[name].write_table(table)
    for writer in writers.values():
        writer.close()
    issue(last + 1).drop("y").write_parquet(folder / "today.parquet")
    labels = {"unique_id": names, "ds": np.full(series, start + last + 1), "y": sales[:, last + 1].astype(float)}
    pl.DataFrame(labels).write_parquet(folder / "sales.parquet")


def measure(command: list[str], folder: Path) -> tuple[float, float, float]:
    """Seconds on the wall and of CPU, and peak GB."""
    started = time.perf_counter()
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen([sys.executable, *command], cwd=folder, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            output.seek(0)
            raise SystemExit(f"{' '.join(command)} failed:\n{output.read().decode()}")
    peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return time.perf_counter() - started, usage.ru_utime + usage.ru_stime, peak


def commands(partitions: int | None) -> dict[str, list[str]]:
    """By the names that --only takes."""
    driftline = ["-m", "driftline"]
    replay = [*driftline, "replay", "backtest.parquet", "-c", "auto", "--overwrite", "--out", "replay"]
    daily = [*driftline, "calibrate", "--out", "daily", "--save", "sets.parquet"]
    split = ["--partitions", str(partitions)] if partitions else []
    in_parts = [*replay, "--partitions", str(partitions or 4)]
    return {
        "floor": ["-c", FLOOR, "backtest.parquet"],
        "replay": [*replay, *split],
        "first": [*daily, "history.parquet", "--overwrite", *split],
        "next": [*daily, "today.parquet", "--labels", "sales.parquet"],
        "one-worker": [*in_parts, "--workers", "1"],
        "two-workers": [*in_parts, "--workers", "2"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scale", type=float, default=1.0, help="of the count of series")
    parser.add_argument("--horizons", type=int, default=28)
    parser.add_argument("--cutoffs", type=int, default=8)
    parser.add_argument("--partitions", type=int, help="for every run, as at a scale of 10")
    parser.add_argument("--only", default="floor,replay,first,next", help=f"of: {', '.join(commands(None))}")
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the tables and runs")
    options = parser.parse_args()
    chosen = {name: each for name, each in commands(options.partitions).items() if name in options.only.split(",")}
    with tempfile.TemporaryDirectory() as scratch:
        write_tables(Path(scratch), 20, options.horizons, options.cutoffs)
        for command in chosen.values():  # so that nothing is compiled while it is timed
            measure(command, Path(scratch))
        folder, series = options.keep or Path(scratch), round(SERIES * options.scale)
        folder.mkdir(parents=True, exist_ok=True)
        shutil.rmtree(folder / "daily", ignore_errors=True)
        write_tables(folder, series, options.horizons, options.cutoffs)
        print(f"Simulated: {series:,} series, {series * options.horizons * options.cutoffs:,} rows.\n")
        print("| | wall, s | over the floor | CPU, s | over the floor | memory, GB | folder, GB |\n|" + "---|" * 7)
        figures = {}
        for name, command in chosen.items():
            wall, cpu, peak = figures[name] = measure(command, folder)
            floor = figures.get("floor", (np.nan, np.nan))
            out = folder / command[command.index("--out") + 1] if "--out" in command else None
            size = f"{sum(each.stat().st_size for each in out.rglob('*')) / 1e9:.2f}" if out else ""
            cells = f"{wall:.1f} | {wall / floor[0]:.1f} | {cpu:.1f} | {cpu / floor[1]:.1f} | {peak:.2f} | {size}"
            print(f"| {name} | {cells} |", flush=True)
        if {"one-worker", "two-workers"} <= figures.keys():
            print(f"\nTwo workers are {figures['one-worker'][0] / figures['two-workers'][0]:.2f} times as fast as one.")


if __name__ == "__main__":
    main()
