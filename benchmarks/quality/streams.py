"""The real streams of docs/league.md, and how a calibrator is scored on them.

A *cell* is one long series, or one whole panel, under one pattern of arrival.
"""

import argparse
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

import driftline
from driftline.reports.scoring import Shape

LONG = ("aws", "beijing_pm25", "bike", "eia_load", "fx", "innsbruck", "tweets", "wind")
PANELS = ("carparts", "flusight", "nws_temp", "tourism")
NIXTLA_PANELS = ("chronos_flights", "chronos_retail", "flights", "groceries", "prison", "retail")
SET_ASIDE = ("chronos_flights", "flights", "prison")  # they played no part in `auto`'s design; keep it so
STOCKS = ("amd", "blackberry", "fannie_mae", "nvidia")

# Panels are too short for the delays of long streams.
LONG_ARRIVALS = {"prompt": "delay=0", "late": "delay=24", "very late": "delay=250", "batched": "batch=250"}
PANEL_ARRIVALS = {"prompt": "delay=0", "late": "delay=2", "very late": "delay=8", "batched": "batch=8"}

GAP = pl.col("coverage") - (1 - pl.col("alpha"))
MEAN_SCORE = pl.col("score").log().mean().exp()


@dataclass(frozen=True)
class Source:
    name: str
    kind: str  # long, panel, or for the stocks and Elec2, classic
    data: Any
    settings: Mapping[str, Any]

    @property
    def arrivals(self) -> dict[str, str]:
        return PANEL_ARRIVALS if self.kind == "panel" else LONG_ARRIVALS


def parser_with_folder(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    shared = os.environ.get("DRIFTLINE_SHARED")
    parser.add_argument("folder", type=Path, nargs="?" if shared else None, default=shared and Path(shared) / "data")
    return parser


def long_streams(folder: Path) -> Iterator[Source]:
    """Each series alone, since those of one file may measure different things."""
    for name in LONG:
        parts = pl.read_parquet(folder / "streams" / f"{name}.parquet").partition_by("series", as_dict=True)
        for (series,), rows in sorted(parts.items(), key=lambda part: part[0]):
            yield Source(f"{name}/{series}", "long", rows, {"warmup": 100})


def panels(folder: Path) -> Iterator[Source]:
    for name in (*PANELS, *NIXTLA_PANELS):
        path = folder / ("streams" if name in PANELS else "panels") / f"{name}.parquet"
        yield Source(name, "panel", pl.read_parquet(path), {"warmup": 10})


def classic_streams(folder: Path) -> Iterator[Source]:
    for name in STOCKS:
        path = folder / "stocks" / f"{name}.csv"
        for score in ("normalized", "absolute"):
            yield Source(f"{name}/{score}", "classic", path, {"job": "volatility", "score": score})
        newest_first = pl.read_csv(path, infer_schema_length=None).rename(str.strip)["Open"]
        yield Source(f"{name}/log price", "classic", _repeated(newest_first.reverse().log(), 1), {"warmup": 100})
    demand = pl.read_csv(folder / "elec2" / "elec.csv")["nswdemand"]
    yield Source("elec2", "classic", _repeated(demand, 48), {"warmup": 100})


def _repeated(values: pl.Series, period: int) -> pl.DataFrame:
    """Each value forecast by the one a period before."""
    return pl.DataFrame({"y": values, "forecast": values.shift(period)}).drop_nulls()


def labelled_sets(data: Any, **settings: Any) -> pl.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        sets = driftline.run(data, out=Path(folder) / "run", **settings).scan().drop_nulls("label")
        kept = ("alpha", "series", "horizon", "time", "forecast", "lower", "upper", "label")
        return sets.select(pl.col("calibrator", "arrival").cast(pl.Categorical), *kept).collect()


def scored(sets: pl.DataFrame) -> pl.DataFrame:
    """A row per arrival, alpha and calibrator, on the forecasts that `fixed` answered. Scores are over `fixed`'s.

    `largest` is the coverage of the fifth of the series with the largest mean label.
    """
    sizes = sets.group_by("series").agg(size=pl.col("label").abs().mean()).sort("size", "series")
    is_large = pl.col("series").is_in(sizes["series"].tail(max(sizes.height // 5, 1)).implode())
    shape, is_fixed = Shape(), pl.col("calibrator") == "fixed"
    answered = sets.join(sets.filter(is_fixed), on=["arrival", "alpha", "series", "horizon", "time"], how="semi")
    return (
        answered.group_by("arrival", "alpha", "calibrator")
        .agg(
            sets=pl.len(),
            coverage=shape.covers().mean(),
            infinite=shape.infinite.mean(),
            score=shape.score.mean(),
            largest=shape.covers().filter(is_large).mean(),
        )
        .with_columns(pl.col("calibrator", "arrival").cast(pl.String))
        .with_columns(pl.col("score") / pl.col("score").filter(is_fixed).first().over("arrival", "alpha"))
    )


def cells(source: Source, sets: pl.DataFrame) -> pl.DataFrame:
    scenario = pl.col("arrival").replace({arrival: name for name, arrival in source.arrivals.items()})
    return scored(sets).select(
        pl.lit(source.kind).alias("kind"), pl.lit(source.name).alias("stream"), scenario.alias("scenario"), pl.all()
    )


def show(heading: str, columns: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(f"## {heading}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for row in rows:
        texts = (f"{cell:.3f}".replace("inf", "∞") if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(texts)} |")
    print(flush=True)
