"""Totals and whole paths on real panels: coverage, scores and widths beside the usual ways, and what they cost.

    python -m benchmarks.quality.totals DATA [--peer PYTHON]

DATA holds panels/ and streams/. PYTHON is an interpreter that has hierarchicalforecast and pyarrow.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import driftline
from benchmarks.quality.streams import parser_with_folder
from driftline.reports.scoring import Shape

GROUPS = {"retail": ["state", "industry"], "prison": ["state", "gender"], "flights": ["origin"], "groceries": ["abc"]}
KEYS = ["series", "time", "horizon"]
PEER = Path(__file__).with_name("totals_peer.py")


def panels(folder: Path) -> Iterator[tuple[str, pl.DataFrame]]:
    """Those with several horizons."""
    for name in GROUPS:
        frame = pl.read_parquet(folder / "panels" / f"{name}.parquet")
        yield name, frame.select(pl.exclude("^.*-(lo|hi)-.*$"))
    for name in ("carparts", "flusight", "nws_temp", "tourism"):
        if (frame := pl.read_parquet(folder / "streams" / f"{name}.parquet"))["horizon"].n_unique() > 1:
            yield name, frame


def judged(sets: pl.DataFrame) -> pl.DataFrame:
    """By calibrator, on the rows that all bounded: coverage, and the mean over series of the score over `fixed`'s."""
    shape = Shape()
    sets = sets.drop_nulls("label").with_columns(score=shape.score, covered=shape.covers())
    sets = sets.filter((pl.col("score").is_finite().sum() == sets["calibrator"].n_unique()).over(KEYS))
    means = sets.group_by("calibrator", "series").agg(pl.mean("score"), pl.sum("covered"), n=pl.len())
    fixed = means.filter(calibrator="fixed").select("series", fixed="score").filter(pl.col("fixed") > 0)
    relative = (pl.col("score") / pl.col("fixed")).clip(1e-3).log().mean().exp()
    return (
        means.join(fixed, on="series")
        .group_by("calibrator")
        .agg(coverage=pl.sum("covered") / pl.sum("n"), score=relative)
    )


def totals(folder: Path) -> pl.DataFrame:
    rows = []
    for name, frame in panels(folder):
        specs = ["horizons=all", "all", *(f"by={column}" for column in GROUPS.get(name, ()))]
        run = driftline.run(frame, calibrators=["auto", "fixed"], total=specs)
        added = pl.DataFrame(json.loads(run.to_json())["added_bounds"]).filter(calibrator="auto")
        for (spec,), sets in run.sets().partition_by("total", as_dict=True).items():
            if len(auto := judged(sets).filter(calibrator="auto")):
                own = {"added_coverage": added.filter(total=spec)["added_coverage"].mean()}
                rows.append(
                    {"panel": name, "kind": spec.partition("=")[0], "spec": spec, **auto.row(0, named=True), **own}
                )
    return pl.DataFrame(rows).drop("calibrator")


def beside_the_peer(folder: Path, python: str) -> pl.DataFrame:
    """Group totals one step ahead, which is what the peer's residuals are for."""
    rows = []
    for name in ("retail", "prison", "flights"):
        frame, column = pl.read_parquet(folder / "panels" / f"{name}.parquet"), GROUPS[name][0]
        frame = frame.filter(pl.col("ds") == pl.min("ds").over("unique_id", "cutoff"))
        ours = driftline.run(frame, calibrators=["auto", "fixed"], total=f"by={column}").sets()
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch) / "sets.parquet"
            frame.select("unique_id", "cutoff", "y", "forecast", group=column).write_parquet(path)
            subprocess.run([python, PEER, path], check=True)
            theirs = pl.read_parquet(path).with_columns(pl.col("time").cast(ours["time"].dtype))
        shared = ours.filter(calibrator="fixed").drop("calibrator", "lower", "upper")
        sets = pl.concat([ours, shared.join(theirs, on=["series", "time"])], how="diagonal_relaxed")
        rows.append(judged(sets).with_columns(panel=pl.lit(name)))
    return pl.concat(rows)


def paths(folder: Path) -> pl.DataFrame:
    rows = []
    for name, frame in panels(folder):
        ways = {"pointwise": {}, "joint": {"joint": True}}
        sets = {way: driftline.run(frame, calibrators="auto", **own).sets() for way, own in ways.items()}
        horizons = sets["joint"]["horizon"].n_unique()
        sets["bonferroni"] = driftline.run(frame, calibrators="auto", alphas=0.1 / horizons).sets()
        width = (pl.col("upper") - pl.col("lower")).fill_null(0)
        whole = {
            way: each.group_by("series", "time")
            .agg(pl.all("covered").alias(way), width.sum().alias(f"{way}_width"), n=pl.count("label"))
            .filter(pl.col(f"{way}_width").is_finite() | (way == "joint"), n=horizons)
            .drop("n")
            for way, each in sets.items()
        }
        both = whole["joint"].join(whole["bonferroni"], on=["series", "time"])
        by_series = both.group_by("series").agg(pl.sum("joint_width") / pl.sum("bonferroni_width"))["joint_width"]
        relative = np.exp(by_series.filter(by_series > 0).drop_nans().log().mean())
        rows.append({"panel": name, **{way: each[way].mean() for way, each in whole.items()}, "width": relative})
    return pl.DataFrame(rows)


def costs(folder: Path) -> pl.DataFrame:
    """CPU time, over that of a replay of the parts."""
    frame = pl.read_parquet(folder / "panels" / "retail.parquet")
    frame = pl.concat(frame.with_columns(pl.col("unique_id") + f" {copy}") for copy in range(10))
    frame, seconds = frame.sort("cutoff", maintain_order=True), {}
    for _ in range(3):
        for spec in ("", "horizons=all", "by=state", "all"):
            started = time.process_time()
            run = driftline.run(frame, calibrators="auto", total=spec or None)
            ran = time.process_time()
            run.verdict()
            took = np.array([ran, time.process_time()]) - started
            seconds[spec] = np.minimum(seconds.get(spec, np.inf), took)
    rows = [(spec, *(each / seconds[""])) for spec, each in seconds.items() if spec]
    return pl.DataFrame(rows, ["total", "run", "run and verdict"], orient="row")


def main() -> None:
    parser = parser_with_folder(__doc__)
    parser.add_argument("--peer", default=sys.executable)
    parser.add_argument("--only", default="totals,peer,paths,costs")
    options = parser.parse_args()
    chosen, mean_score = options.only.split(","), pl.col("score").log().mean().exp()
    with pl.Config(tbl_rows=100, float_precision=3, tbl_formatting="ASCII_MARKDOWN", tbl_hide_column_data_types=True):
        if "totals" in chosen:
            print(table := totals(options.folder))
            print(table.group_by("kind").agg(pl.len(), pl.mean("coverage", "added_coverage"), mean_score).sort("kind"))
        if "peer" in chosen:
            table = beside_the_peer(options.folder, options.peer)
            print(table.group_by("calibrator").agg(pl.mean("coverage"), mean_score).sort("score"))
        if "paths" in chosen:
            print(table := paths(options.folder))
            near = ((pl.col("joint") - 0.9).abs() <= 0.02).sum().alias("within 2 points")
            print(table.select(pl.len(), near, pl.mean("joint"), pl.col("width").log().mean().exp()))
        if "costs" in chosen:
            print(costs(options.folder))


if __name__ == "__main__":
    main()
