"""How calibrated quantiles and chances did: their losses, and whether each level held."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from driftline.engine.events import Flags, Floats
from driftline.engine.quantiles import CHANCE, quantile_column
from driftline.reports import breakdown
from driftline.reports.quantile_rows import logged
from driftline.reports.scenario import ScenarioSets, remembered
from driftline.reports.statistics.addition import Addition
from driftline.reports.statistics.comparison import Contest
from driftline.reports.statistics.coverage import FALSE_ALARMS, Coverage
from driftline.reports.statistics.dependence import dependence
from driftline.reports.statistics.parts import split_by
from driftline.reports.statistics.uncertainty import batches
from driftline.reports.wording import listed, percent

HELD, TOO_LOW, TOO_HIGH = "held", "too low", "too high"
CHANCE_BINS = 10
_MOST_NAMED = 3


class Level(NamedTuple):
    """`coverage` is the share of labels at or under the quantile. Where labels tie with it, `below` is smaller."""

    calibrator: str
    alpha: float
    model: str | None
    quantile: float
    n: int
    coverage: float
    below: float
    result: str


class ChanceBin(NamedTuple):
    calibrator: str
    alpha: float
    model: str | None
    n: int
    chance: float
    frequency: float


def has_quantiles(scenario: ScenarioSets) -> bool:
    return bool(scenario.setting("quantiles"))


def has_chances(scenario: ScenarioSets) -> bool:
    return scenario.setting("chance_above") is not None


def is_their_contest(contest: Contest) -> bool:
    """They are the same at every alpha, so they are told once."""
    return contest.alpha == max(contest.scenario.alphas)


@remembered
def levels(scenario: ScenarioSets) -> pl.DataFrame:
    found = [row for spec, values in _quantiles(scenario).items() for row in _levels_of(scenario, spec, values)]
    return _frame(Level, found)


@remembered
def chance_bins(scenario: ScenarioSets) -> pl.DataFrame:
    """How often the label passed the threshold, among forecasts that gave about the same chance."""
    found, (passed, models) = [], (_passed(scenario), _models(scenario))
    model = breakdown.grouping(scenario, split_by(scenario)).codes
    for spec, (chance,) in logged(scenario, (CHANCE,)).items():
        rows = ~np.isnan(chance)
        code = np.minimum(chance[rows] * CHANCE_BINS, CHANCE_BINS - 1).astype(int)
        code += 0 if model is None else model[rows].astype(int) * CHANCE_BINS
        n, said, seen = (np.bincount(code, each) for each in (None, chance[rows], passed[rows]))
        keys = spec, max(scenario.alphas)
        found += [
            ChanceBin(*keys, models[at // CHANCE_BINS], n[at], said[at] / n[at], seen[at] / n[at])
            for at in np.flatnonzero(n)
        ]
    return _frame(ChanceBin, found)


def _quantiles(scenario: ScenarioSets) -> dict[str, Floats]:
    return logged(scenario, tuple(map(quantile_column, scenario.setting("quantiles"))))


def _passed(scenario: ScenarioSets) -> Flags:
    threshold = scenario.setting("chance_above")
    return scenario.column("label") > (
        breakdown.numbers(scenario, threshold) if isinstance(threshold, str) else threshold
    )


def _models(scenario: ScenarioSets) -> list[str | None]:
    keys = breakdown.grouping(scenario, split_by(scenario)).keys
    return keys[:, -1].to_list() if scenario.models else [None]


def _levels_of(scenario: ScenarioSets, spec: str, values: Floats) -> Iterator[Level]:
    wanted, models, labels = scenario.setting("quantiles"), _models(scenario), scenario.column("label")
    false_alarms, correlation = FALSE_ALARMS / (2 * len(wanted)), dependence(scenario).correlation
    for level, value in zip(wanted, values, strict=True):
        if not (rows := ~np.isnan(value)).any():
            continue
        each, excess = batches(scenario, rows, split_by(scenario)), (labels - value)[rows]
        above = Coverage(each, each.sums(excess > 0), 1 - level, correlation)
        below = Coverage(each, each.sums(excess < 0), level, correlation)
        results = np.select([above.short(false_alarms), below.short(false_alarms)], [TOO_LOW, TOO_HIGH], HELD)
        for group, *figures in zip(each.groups, each.n, 1 - above.miss_rate, below.miss_rate, results, strict=True):
            yield Level(spec, max(scenario.alphas), models[group], level, int(figures[0]), *figures[1:])


def _frame(kind: type[Level] | type[ChanceBin], rows: list[Level] | list[ChanceBin]) -> pl.DataFrame:
    return pl.DataFrame(rows, dict(kind.__annotations__) | {"model": str}, orient="row")


@remembered
def _pinball(scenario: ScenarioSets) -> dict[str, Floats]:
    """The mean over the levels."""
    wanted, labels, losses = scenario.setting("quantiles"), scenario.column("label"), {}
    for spec, values in _quantiles(scenario).items():
        losses[spec] = np.zeros(len(labels))
        for level, value in zip(wanted, values, strict=True):
            losses[spec] += np.maximum(level * (labels - value), (1 - level) * (value - labels)) / len(wanted)
    return _on_common_rows(losses)


@remembered
def _brier(scenario: ScenarioSets) -> dict[str, Floats]:
    passed = _passed(scenario)
    return _on_common_rows({spec: (each[0] - passed) ** 2 for spec, each in logged(scenario, (CHANCE,)).items()})


def _on_common_rows(losses: Mapping[str, Floats]) -> dict[str, Floats]:
    """A grid warms up later than a set. One that has under half of the rows gets no figure, and shrinks no other's."""
    given = {spec: ~np.isnan(each) for spec, each in losses.items()}
    most = max(each.sum() for each in given.values())
    full = [spec for spec, each in given.items() if 2 * each.sum() >= most]
    common = np.logical_and.reduce([given[spec] for spec in full])
    return {spec: np.where(common & (spec in full), each, np.nan) for spec, each in losses.items()}


def _columns(scenario: ScenarioSets, lane: int) -> dict[str, Floats]:
    spec = scenario.lanes["calibrator"][lane]
    columns: dict[str, Floats] = {}
    if has_quantiles(scenario):
        # The CRPS is twice the pinball loss, averaged over all levels (Laio and Tamea 2007).
        columns |= {"pinball": (loss := _pinball(scenario)[spec]), "crps": 2 * loss}
    return columns | ({"brier": _brier(scenario)[spec]} if has_chances(scenario) else {})


def _findings(contest: Contest) -> list[str]:
    if not (has_quantiles(contest.scenario) and is_their_contest(contest)):
        return []
    table, sound, sentences = levels(contest.scenario), [], []
    for row in contest.best_first():
        own = table.filter(pl.col("model").eq_missing(row.model), calibrator=row.calibrator)
        failed = own.filter(pl.col("result") != HELD)["quantile", "result", "coverage", "below"].rows()
        if named := [_failure(*each) for each in failed]:
            sentences.append(f"Quantiles of {row.name} that did not hold: {listed(named, len(named))}.")
        elif len(own):
            sound.append(row.name)
    held = [f"No quantile of {listed(sound, len(sound))} is shown to be off its level."] if sound else []
    return held + sentences[:_MOST_NAMED]


def _failure(level: float, result: str, coverage: float, below: float) -> str:
    share = percent(coverage if result == TOO_LOW else below, min(level, 1 - level))
    return f"{100 * level:.10g}% (over {share} of labels)"


DISTRIBUTION = Addition(lambda scenario: has_quantiles(scenario) or has_chances(scenario), _columns, _findings)
