"""Simulated cases with ids, whose labels come shuffled at the end of the next day, against the same rows without ids.

Without ids each row needs a time of its own, and its label names that time. Both runs must issue the same sets.
"""

import tempfile
import uuid
from pathlib import Path

import numpy as np
import polars as pl

import driftline
from benchmarks.timing import Table, figure, parse_options, progress, ratios, require, run_driftline

PER_DAY = 10_000


def write_tables(folder: Path, count: int) -> None:
    random, day = np.random.default_rng(0), np.timedelta64(1, "D")
    time = np.datetime64("2024-01-01", "us") + np.arange(count) * (day.astype("m8[us]") // PER_DAY)
    ids = [str(uuid.UUID(bytes=each.tobytes())) for each in random.integers(0, 256, (count, 16), np.uint8)]
    rows = pl.DataFrame({"id": ids, "time": time, "forecast": random.normal(size=count)})
    rows = rows.with_columns(
        y=rows["forecast"] + random.normal(size=count), known_at=(time + 2 * day).astype("M8[D]").astype("M8[us]")
    )
    labels = rows.sample(fraction=1, shuffle=True, seed=0).sort("known_at", maintain_order=True)
    for name, key in (("ids", "id"), ("plain", "time")):
        rows.select(*{key, "time"}, "forecast").write_parquet(folder / f"{name}.parquet")
        labels.select(key, "y", "known_at").write_parquet(folder / f"{name}-labels.parquet")


def replay(folder: Path, name: str):
    options = ("--labels", folder / f"{name}-labels.parquet", "-c", "fixed", "--out", folder / name, "--overwrite")
    return run_driftline("replay", folder / f"{name}.parquet", *options, *(["--id", "id"] if name == "ids" else []))


def main() -> None:
    options = parse_options(__doc__)
    count, table = 50_000 if options.quick else 1_000_000, Table("Cases with ids", "without ids", options)
    with tempfile.TemporaryDirectory() as temporary:
        for size in (count, 4 * count):
            progress(f"{size:,} cases")
            write_tables(folder := Path(temporary), size)
            ours, plain = zip(
                *((replay(folder, "ids"), replay(folder, "plain")) for _ in range(options.repeats)), strict=True
            )
            sets = [driftline.open_run(folder / name).sets().select("upper", "label") for name in ("ids", "plain")]
            require(sets[0].equals(sets[1]), "the sets with ids and without")
            seconds = [[each.seconds for each in runs] for runs in (ours, plain)]
            table.add_share(f"replay of {size:,} cases", *seconds, under=3)
            peaks = [[each.peak_bytes / 1e6 for each in runs] for runs in (ours, plain)]
            table.add("its peak memory", figure(peaks[0], "MB"), figure(peaks[1], "MB"), ratios(*peaks), "times")
    table.notes.append("Either run holds the cases that wait, and those of its last million labels.")
    table.print()


if __name__ == "__main__":
    main()
