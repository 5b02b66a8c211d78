"""Coverage and width in one pass, in memory that does not grow with the run."""

import polars as pl

from driftline.reports.scenario import ScenarioSets


def brief(scenario: ScenarioSets) -> pl.DataFrame:
    n, infinite = pl.col("n"), pl.col("infinite")
    width = pl.when(not scenario.shape.side).then("width")
    return scenario.lanes.join(_totals(scenario), on="lane", how="left", maintain_order="left").select(
        "calibrator",
        "alpha",
        n.fill_null(0),
        coverage=1 - pl.col("misses") / n,
        infinite_share=infinite / n,
        mean_width=pl.when(infinite > 0).then(width + float("inf")).otherwise(width / n),
        mean_finite_width=pl.when(n > infinite).then(width / (n - infinite)),
    )


def _totals(scenario: ScenarioSets) -> pl.DataFrame:
    """By `lane`: `n` labelled sets, their `misses`, how many are `infinite`, and the others' `width`."""
    shape = scenario.shape
    width = pl.when(~shape.infinite).then(shape.width).sum()
    partial = [
        batch.lazy()
        .group_by("lane")
        .agg(n=pl.len(), misses=(~shape.covers()).sum(), infinite=shape.infinite.sum(), width=width)
        .cast({"n": pl.Int64, "misses": pl.Int64, "infinite": pl.Int64})
        .collect()
        for source in scenario.sources
        for batch in source.labelled([scenario.lane, *shape.columns], [shape.outcome])
    ]
    return pl.concat(partial).group_by("lane").sum()
