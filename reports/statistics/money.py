"""What a bound costs in the user's units, and how much each forecast weighs."""

from typing import NamedTuple

import numpy as np
import polars as pl

from driftline.reports.breakdown import numbers
from driftline.reports.scenario import ScenarioSets, remembered, take
from driftline.reports.statistics.distributions import Floats


class Yardstick(NamedTuple):
    """The summary's column that candidates are ranked by."""

    column: str

    @property
    def name(self) -> str:
        return self.column.replace("_", " ")

    @property
    def is_cost(self) -> bool:
        return self.column.endswith("cost")


def yardstick(scenario: ScenarioSets) -> Yardstick:
    weighted = weights(scenario) is not None
    if has_costs(scenario):
        return Yardstick("weighted_cost" if weighted else "mean_cost")
    return Yardstick("weighted_score" if weighted else "relative_score")


@remembered
def weights(scenario: ScenarioSets) -> Floats | None:
    """Of each labelled forecast, if any weighs something. An empty weight is 0."""
    if not (column := scenario.setting("weight")):
        return None
    values = np.nan_to_num(numbers(scenario, column))
    return values if values.any() else None


def row_alphas(scenario: ScenarioSets) -> Floats | None:
    """Of each labelled forecast, if its costs set its level."""
    return scenario.column("row_alpha") if "row_alpha" in scenario.loaded.forecasts else None


def has_costs(scenario: ScenarioSets) -> bool:
    return _prices(scenario) is not None


def bound(scenario: ScenarioSets) -> pl.Expr:
    """An empty set stands for its forecast, as it does in the score."""
    return pl.col(str(scenario.shape.side)).fill_null(pl.col("forecast"))


def cost(scenario: ScenarioSets, lane: int) -> pl.Expr:
    """Of each of a lane's sets."""
    under, over = (pl.Series(take(each, scenario.loaded.answered[lane])) for each in _prices(scenario) or ())
    lacking = pl.col("label") - bound(scenario)
    return pl.when(lacking > 0).then(lacking * under).otherwise(lacking.abs() * over)


@remembered
def _prices(scenario: ScenarioSets) -> list[Floats] | None:
    """For each labelled forecast, the cost of a unit too few and of a unit too many."""
    if not (given := scenario.setting("cost")) or not scenario.shape.side:
        return None
    size = scenario.loaded.forecasts.height
    prices = [
        numbers(scenario, each) if isinstance(each, str) else np.full(size, float(each))
        for each in (given["under"], given["over"])
    ]
    return None if np.isnan(sum(prices)).all() else prices
