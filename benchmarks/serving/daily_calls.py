"""What a daily call to `calibrate` costs, with only the news, after 1,000 days and after 10.

python -m benchmarks.serving.daily_calls
"""

import datetime
import shutil
import statistics
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import driftline
from benchmarks.timing import Table, figure, parse_options, progress, ratios, require, run_driftline, seconds_of

SERIES, HORIZONS, FEW = 50, 3, 10
TIMED_DAYS = 8  # so that a merge of parts falls among them
FIRST_DAY = datetime.date(2020, 1, 1)


def data(days: int) -> pl.DataFrame:
    day, series, horizon = (each.ravel() for each in np.mgrid[:days, :SERIES, 1 : HORIZONS + 1])
    truth, start = np.random.default_rng(0).standard_normal((days + HORIZONS, SERIES)), np.datetime64(FIRST_DAY)
    keys = {"unique_id": series.astype(str), "cutoff": start + day, "ds": start + day + horizon}
    return pl.DataFrame({**keys, "Model": 0.0, "y": truth[day + horizon, series]})


def news(frame: pl.DataFrame, day: int) -> list[pl.DataFrame]:
    """That day's forecasts, and after the first day its labels."""
    today = FIRST_DAY + datetime.timedelta(day)
    forecasts = frame.filter(cutoff=today).with_columns(y=pl.lit(None, pl.Float64))
    labels = frame.filter(ds=today).select("unique_id", "ds", "y").unique(maintain_order=True)
    return [labels, forecasts] if day else [forecasts]


def in_python(run: Path, tables: list[pl.DataFrame]) -> float:
    return seconds_of(lambda: driftline.calibrate(tables, out=run))


def as_a_command(run: Path, tables: list[pl.DataFrame]) -> float:
    paths = [run.parent / f"{number}.csv" for number in range(len(tables))]
    for table, path in zip(tables, paths, strict=True):
        table.write_csv(path)
    return run_driftline("calibrate", *paths, "--out", run, "--save", run.parent / "tomorrow.csv").seconds


def main() -> None:
    options = parse_options(__doc__)
    many = 30 if options.quick else 1000
    frame, table = data(many + TIMED_DAYS), Table(f"A daily call after {many:,} days", f"after {FEW}", options)
    with tempfile.TemporaryDirectory() as scratch:
        runs = {days: Path(scratch, str(days)) for days in (many, FEW)}
        for days, run in runs.items():
            progress(f"Making {days:,} calls")
            for day in range(days):
                driftline.calibrate(news(frame, day), out=run)
        kept = ["series", "time", "horizon", "lower", "upper"]
        replayed = driftline.run(frame.head(many * SERIES * HORIZONS), calibrators="auto")
        daily, whole = (run.sets().select(kept).sort(kept) for run in (driftline.open_run(runs[many]), replayed))
        require(daily.equals(whole), "the daily calls' sets and the replay's")

        for name, call in {"`driftline calibrate`": as_a_command, "`driftline.calibrate()`": in_python}.items():
            progress(f"Timing {name}")
            seconds: dict[int, list[float]] = {days: [] for days in runs}
            for _ in range(options.repeats):
                for days, run in runs.items():
                    copy = Path(shutil.copytree(run, Path(tempfile.mkdtemp(dir=scratch), "run")))
                    calls = [call(copy, news(frame, day)) for day in range(days, days + TIMED_DAYS)]
                    seconds[days].append(statistics.mean(calls))
            old, young = seconds.values()
            table.add(name, figure(old, "s"), figure(young, "s"), ratios(old, young), "times", under=1.5)
    table.notes.append(
        f"The data is simulated: {SERIES} series at {HORIZONS} horizons, with `auto`. A figure is the mean of the next "
        f"{TIMED_DAYS} days' calls."
    )
    table.print()


if __name__ == "__main__":
    main()
