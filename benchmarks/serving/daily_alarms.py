"""How often a sound daily job is refused or warned, day by day over real data.

python -m benchmarks.serving.daily_alarms SHARED/data [--calls 150] [NAME ...]
"""

import argparse
import itertools
import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

import driftline

KEYS = {"unique_id": "series", "cutoff": "time", "ds": "target_time"}


def days(frame: pl.DataFrame, most: int) -> Iterator[list[pl.DataFrame]]:
    """A history, and then the news of each of the last `most` days, or issue times where those are further apart."""
    frame = frame.rename(KEYS, strict=False).rename({"ETS": "forecast", "0.5": "forecast"}, strict=False)
    frame = frame.select(pl.col("^(series|time|target_time|y|forecast|lower|upper)$")).sort("time", maintain_order=True)
    about = "target_time" if "target_time" in frame else "time"
    day = pl.col("time").dt.date() if frame["time"].dtype.is_temporal() else pl.col("time")
    ends = frame.group_by(day.alias("day")).agg(pl.max("time"))["time"].sort()
    ends = ends[max(len(ends) - most, min(8, len(ends) // 4)) :]
    is_known = pl.col(about) <= ends[0] if about == "target_time" else pl.col(about) < ends[0]
    yield [frame.filter(pl.col("time") <= ends[0]).with_columns(y=pl.when(is_known).then("y"))]
    for start, stop in itertools.pairwise(ends):
        labels = frame.filter(pl.col(about).is_between(start, stop, "right" if about == "target_time" else "left"))
        labels = labels.select("series", about, "y").drop_nulls().unique(["series", about], maintain_order=True)
        forecasts = frame.filter(pl.col("time").is_between(start, stop, "right")).drop("y")
        yield [labels, forecasts] if len(labels) else [forecasts]


def receipts(path: Path, most: int) -> pl.DataFrame:
    """A refusal raises InputError."""
    with tempfile.TemporaryDirectory() as folder:
        for tables in days(pl.read_parquet(path), most):
            driftline.calibrate(tables, "aci", out=folder)
        return driftline.open_run(folder).calls()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--calls", type=int, default=150, help="at most, for each source")
    options = parser.parse_args()
    logging.getLogger("driftline").setLevel(logging.ERROR)
    calls = warned = 0
    for path in sorted([*options.data.glob("panels/*.parquet"), *options.data.glob("streams/*.parquet")]):
        if path.stem in options.names or not options.names:
            warnings = receipts(path, options.calls)["warnings"].to_list()
            calls, warned = calls + len(warnings), warned + sum(map(bool, warnings))
            print(f"{path.stem}: {sum(map(bool, warnings))} of {len(warnings)} calls warn", flush=True)
            for text in [text for each in warnings for text in each][:4]:
                print(f"    {text}")
    print(f"No call was refused, and {warned:,} of {calls:,} warn: {warned / calls:.2%}. The target is under 2%.")


if __name__ == "__main__":
    main()
