"""Sets of classes: coverage by the true class, and how many classes the sets held."""

import polars as pl

from driftline.reports.scenario import MISS, ScenarioSets, remembered

_SIZE = pl.col("width")


def by_class(scenario: ScenarioSets) -> pl.DataFrame:
    """A row for each calibrator, alpha and class that occurred, in the order of the probabilities' columns."""
    table = _counted(scenario, pl.col("class").cast(pl.String), mean_size=_SIZE.mean())
    places = {name: place for place, name in enumerate(scenario.shape.classes)}
    place = pl.col("class").replace_strict(places, default=None, return_dtype=pl.Int64)
    return table.sort(*_rivals(scenario), place, "class", nulls_last=True).drop("lane")


@remembered
def set_sizes(scenario: ScenarioSets) -> pl.DataFrame:
    """A row for each calibrator, alpha and size that occurred, with its `share` of the labelled sets."""
    table = _counted(scenario, _SIZE.cast(pl.Int64).alias("size")).sort(*_rivals(scenario), "size")
    return table.with_columns(share=pl.col("n") / pl.sum("n").over(_rivals(scenario))).drop("lane")


def _rivals(scenario: ScenarioSets) -> list[str]:
    return ["lane", "model"] if scenario.models else ["lane"]


def _counted(scenario: ScenarioSets, key: pl.Expr, **more: pl.Expr) -> pl.DataFrame:
    sets = pl.concat(scenario.lane_sets(lane).lazy() for lane in scenario.lanes["lane"])
    if scenario.models:
        sets = sets.with_columns(model=pl.lit(scenario.streams["model"]).gather(pl.col("stream")))
    counts = sets.group_by(*_rivals(scenario), key).agg(n=pl.len().cast(pl.Int64), coverage=(~MISS).mean(), **more)
    return scenario.lanes.lazy().join(counts, on="lane").collect()
