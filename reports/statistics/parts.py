"""Coverage in each part of the data, and which parts are shown to fall short.

Coverage is *promised* for each series, horizon and group. Other kinds of part are *found*: the verdict searches them.
"""

from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from driftline.reports import breakdown
from driftline.reports.breakdown import CLASS, grouping
from driftline.reports.loading import Mask, renumbered
from driftline.reports.scenario import ScenarioSets, remembered, take
from driftline.reports.source import carried_key
from driftline.reports.statistics import money
from driftline.reports.statistics.coverage import beyond_tolerance, promised_coverage
from driftline.reports.statistics.distributions import at_least
from driftline.reports.statistics.paths import judges_paths, promised
from driftline.reports.statistics.standing import Part
from driftline.reports.statistics.uncertainty import SIGNIFICANCE

# How often a scenario whose every part is on target may have one named, over all its calibrators and alphas: a part
# of a promised kind, and one of a found kind.
FALSE_ALARMS, FOUND_FALSE_ALARMS = 0.04, 0.01
FEW_VALUES = 24

OVERALL = "overall"
PART: dict[str, type[pl.DataType]] = {
    "model": pl.String,
    "kind": pl.String,
    "value": pl.String,
    "n": pl.Int64,
    "coverage": pl.Float64,
    "short": pl.Boolean,
    "of": pl.Int64,  # how many parts of that kind the model has
    "suspect": pl.Boolean,  # it would be short if it were the only part, and misses were independent
}


@remembered
def kinds(scenario: ScenarioSets) -> list[str]:
    """Those in which coverage was promised, and that have several values."""
    streams = scenario.streams
    names = ["series"] if streams["subject"].n_unique() > 1 else []
    if streams["horizon"].n_unique() > 1 and not judges_paths(scenario):
        names.append("horizon")
    groups = [name for name in scenario.setting("groups") or [] if name in scenario.sources[0].carried]
    if scenario.setting("per_class") and scenario.shape.classes:
        groups.append(CLASS)
    return list(dict.fromkeys(names + [name for name in groups if grouping(scenario, (name,)).keys.height > 1]))


@remembered
def found_kinds(scenario: ScenarioSets) -> list[str]:
    """Sizes, the calendar, and carried columns of few values."""
    source = scenario.sources[0]
    if not scenario.loaded.forecasts.height:
        return []
    names = [name for name in source.carried if breakdown.has_few_values(source, name, FEW_VALUES)]
    if not scenario.shape.classes:
        names.append(breakdown.SERIES_SIZE)
    if not judges_paths(scenario):
        names += [] if scenario.shape.classes else [breakdown.FORECAST_SIZE]
        grouped = [f"target_{name}" for name in kinds(scenario)]
        names += [name for name in breakdown.seasons(scenario) if name not in grouped]
    names = [name for name in dict.fromkeys(names) if name not in (*kinds(scenario), source.model_column)]
    return [name for name in names if 1 < grouping(scenario, (name,)).keys.height <= FEW_VALUES + 1]


def split_by(scenario: ScenarioSets, *names: str) -> tuple[str, ...]:
    """Models are always kept apart."""
    return tuple(dict.fromkeys([*filter(None, [scenario.model_column]), *names]))


@remembered
def named_groups(scenario: ScenarioSets, rows: Mask, kind: str) -> tuple[pl.DataFrame, NDArray[np.uint32]]:
    """The parts that those rows lie in, each model's apart, and each row's place among them."""
    found = grouping(scenario, split_by(scenario) if kind == OVERALL else split_by(scenario, kind))
    groups, code = renumbered(take(np.zeros(len(rows), np.uint8) if found.codes is None else found.codes, rows))
    model = value = pl.lit(None, pl.String)
    if kind != OVERALL:
        value = pl.col(carried_key(kind)).cast(pl.String).fill_null("(none)")
    if scenario.model_column:
        model = pl.col(carried_key(scenario.model_column))
        value = value.str.strip_suffix("/" + model) if kind == "series" else value
    table = found.keys[groups].with_columns(model=model, kind=pl.lit(kind), value=value)
    return table.select("model", "kind", "value", of=pl.len().over("model").cast(pl.Int64)), code.astype(np.uint32)


@remembered
def parts(scenario: ScenarioSets, lane: int, kind: str) -> pl.DataFrame:
    """A row for each group of `promised_coverage(scenario, lane, split_by(scenario, kind))`."""
    (rows, miss), alpha = promised(scenario, lane), scenario.lanes["alpha"][lane]
    if not rows.any():
        return pl.DataFrame(schema=PART)
    table, code = named_groups(scenario, rows, kind)
    n, misses = (np.bincount(each, minlength=table.height).astype(np.float64) for each in (code, code[miss]))
    table = table.with_columns(n=n.astype(np.int64), misses=misses, coverage=1 - misses / n)
    alphas, budget, among = money.row_alphas(scenario), FALSE_ALARMS, kinds(scenario)
    usual = np.full(len(n), alpha) if alphas is None else np.bincount(code, alphas[rows]) / n
    if is_found := kind not in (*among, CLASS):
        # Where all falls short, a found part is worth naming only if it is worse than the rest.
        rest_missed, rest = table.select((pl.sum(name) - pl.col(name)).over("model") for name in ("misses", "n"))
        usual = np.maximum(usual, rest_missed.to_numpy() / np.maximum(rest.to_numpy(), 1))
        budget, among = FOUND_FALSE_ALARMS, found_kinds(scenario)
    # Bonferroni's correction, which needs no independence between the tests.
    level = budget / (scenario.lanes.height * max(1, len(among)) * len(n))
    alone = at_least(misses, n, usual, beyond_tolerance(misses / n, usual))
    # Dependence only weakens the evidence, so most parts are cleared without measuring it.
    if (short := alone < level).any():
        counted = promised_coverage(scenario, lane, split_by(scenario, kind))
        # Found parts are slices of the same streams, so they share what they show of clustering.
        short = replace(counted, peers=counted.peers or is_found).short(level, usual)
    return table.with_columns(short=short, suspect=alone < SIGNIFICANCE / 2).select(*PART)


def short_parts(scenario: ScenarioSets, lane: int, among: list[str]) -> pl.DataFrame:
    """The worst first."""
    tables = [parts(scenario, lane, kind).filter("short") for kind in among]
    return pl.concat([pl.DataFrame(schema=PART), *tables]).sort("coverage", maintain_order=True)


def of_model(table: pl.DataFrame, model: str | None) -> list[Part]:
    return [Part(*row) for row in table.filter(pl.col("model").eq_missing(model)).select(Part._fields).rows()]


def chance_note(table: pl.DataFrame) -> str:
    """What a table of `parts` shows, in words that agree with a chart of it."""
    if table["short"].any():
        return "* Too low to be chance, allowing for how many were looked at."
    if suspects := int(table["suspect"].sum()):
        return (
            f"Taken alone, {suspects:,} of {table.height:,} would look too low. Among so many, and with misses that "
            "cluster, bad luck cannot be ruled out for any one; that does not show that they are sound."
        )
    return "No shortfall here is more than chance could give."
