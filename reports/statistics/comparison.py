"""The calibrators at one alpha, each with each model: who kept the promise, who is sharpest, and which to choose."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import polars as pl

from driftline.reports.scenario import ScenarioSets
from driftline.reports.statistics import money, textbook
from driftline.reports.statistics.coverage import beyond_tolerance
from driftline.reports.statistics.distributions import t_two_sided
from driftline.reports.statistics.feeding import Feeding, feeding
from driftline.reports.statistics.judging import standings
from driftline.reports.statistics.paths import judges_paths
from driftline.reports.statistics.relative import Scores, ratio_of_sums, scores_at
from driftline.reports.statistics.standing import Standing
from driftline.reports.statistics.uncertainty import SIGNIFICANCE, batches

# Before this many independent misses are due, a narrower set wins merely by not having missed yet.
MISSES_TO_COMPARE = 3
# Safety may outweigh a score that is this much higher.
PRICE_OF_SAFETY = 0.1

# What makes one of several ties safer than another, the weightiest first.
VIRTUES: dict[str, Callable[[Standing], bool]] = {
    "sound": lambda row: not row.collapses and not row.red_now,
    "even": lambda row: not row.short_parts and not row.short_weighted,
    "tight": lambda row: not row.too_wide,
    "held": lambda row: row.promise == "held",
    "near": lambda row: not beyond_tolerance(1 - row.judged.coverage, row.alpha),
    "finite": lambda row: not row.infinite_share,
    "level": lambda row: not row.weak_parts,
    "steady": lambda row: not row.strays,
    "adapts": lambda row: row.adapts,
}

COLUMNS: dict[str, Any] = {
    "calibrator": pl.String,
    "alpha": pl.Float64,
    "promise": pl.String,
    "n": pl.Int64,
    **dict.fromkeys(("coverage", "relative_score", "kupiec_p", "independence_p", "christoffersen_p"), pl.Float64),
    "dm_against": pl.String,
    **dict.fromkeys(("dm_statistic", "dm_p", "mcs_p"), pl.Float64),
    "in_mcs": pl.Boolean,
    "name": pl.String,
    "model": pl.String,
    "rank": pl.Int64,
    **dict.fromkeys(("tied", "recommended", "too_wide", "strays", "thin"), pl.Boolean),
}


class Duel(NamedTuple):
    """Diebold and Mariano's test against the leader. It has no result where there is too little data."""

    dm_against: str
    dm_statistic: float | None = None
    dm_p: float | None = None


@dataclass(frozen=True)
class Contest:
    """One scenario at one alpha."""

    scenario: ScenarioSets
    alpha: float
    rows: list[Standing]
    ranked: list[Standing]  # best first by the yardstick; not the thin, nor those that missed unless it is a cost
    idle: list[str]  # calibrators with nothing to judge
    duels: dict[str, Duel]  # by name
    yardstick: money.Yardstick
    of_paths: bool
    feeding: Feeding | None  # of an open run
    added: Sequence[str] = ()  # what shapes have to add to the verdict

    def figure(self, row: Standing) -> float:
        """What it is ranked by."""
        return _figure(row, self.yardstick)

    @cached_property
    def tied(self) -> list[Standing]:
        """The sharpest, and those that cannot be told from it, by Holm's correction for testing several."""
        rivals = sorted(self.ranked[1:], key=self._evidence)
        while rivals and self._evidence(rivals[0]) <= SIGNIFICANCE / len(rivals):
            rivals.pop(0)
        return [row for row in self.ranked if row is self.ranked[0] or row in rivals]

    @cached_property
    def safest_first(self) -> list[Standing]:
        """The ties that score nearly as well as the sharpest. If all those are flawed, others that score as well.

        Costs already say what safety is worth, so there the cheapest stands alone.
        """
        if self.yardstick.is_cost:
            return self.ranked[:1]
        near = [row for row in self.ranked if self.figure(row) <= (1 + PRICE_OF_SAFETY) * self.figure(self.tied[0])]
        ties = [row for row in near if row in self.tied]
        if all(map(_flawed, ties)):
            ties += [row for row in near if not _flawed(row)]
        return sorted(ties, key=lambda row: [not has(row) for has in VIRTUES.values()])

    def best_first(self) -> list[Standing]:
        """The verdict's choice, the others that were ranked, and the rest by coverage, with the thin last."""
        rest = sorted(self.rows, key=lambda row: (row.thin, -row.judged.coverage))
        return list(dict.fromkeys([*self.safest_first[:1], *self.ranked, *rest]))

    def table(self, thorough: bool) -> pl.DataFrame:
        """Only a thorough table has the confidence set, since importing arch takes seconds."""
        p_values = self._confidence_set if thorough else {}
        rows: list[dict[str, Any]] = [
            {name: getattr(row, name, None) for name in COLUMNS}
            | row.tests._asdict()
            | (self.duels[row.name]._asdict() if row.name in self.duels else {})
            | {"rank": self.ranked.index(row) + 1 if row in self.ranked else None, "mcs_p": p_values.get(row.name)}
            | {"tied": row in self.tied, "recommended": row in self.safest_first[:1]}
            for row in self.rows
        ]
        unranked = {"alpha": self.alpha, "n": 0, "tied": False, "recommended": False}
        rows += [{"calibrator": name, "name": name, **unranked} for name in self.idle]
        rows.sort(key=lambda row: list(self.scenario.calibrators).index(row["calibrator"]))
        table = pl.DataFrame(rows, COLUMNS).with_columns(in_mcs=pl.col("mcs_p") > SIGNIFICANCE)
        return table if thorough else table.drop("mcs_p", "in_mcs")

    def _evidence(self, row: Standing) -> float:
        """The p-value of its being worse than the leader."""
        p_value = self.duels[row.name].dm_p
        return 1.0 if p_value is None else p_value

    @cached_property
    def _confidence_set(self) -> dict[str, float]:
        released = not self.scenario.results
        compared = [row.candidate for row in self.rows if math.isfinite(self.figure(row))]
        p_values = textbook.confidence_set(scores_at(self.scenario, self.alpha), compared) if compared else {}
        if released:
            self.scenario.release()
        return p_values


def contests(scenario: ScenarioSets, summary: pl.DataFrame) -> list[Contest]:
    rows = standings(scenario, summary)
    return [_contest(scenario, alpha, [row for row in rows if row.alpha == alpha]) for alpha in scenario.alphas]


def _flawed(row: Standing) -> bool:
    return row.uneven or not VIRTUES["sound"](row)


def _figure(row: Standing, yardstick: money.Yardstick) -> float:
    figure: float | None = getattr(row, yardstick.column)
    return math.inf if figure is None else figure


def _contest(scenario: ScenarioSets, alpha: float, rows: list[Standing]) -> Contest:
    yardstick, scores = money.yardstick(scenario), scores_at(scenario, alpha)
    compared = [row for row in rows if getattr(row, yardstick.column) is not None]
    compared.sort(key=lambda row: _figure(row, yardstick))
    # A cost already prices the misses.
    ranked = [row for row in compared if row.promise != "missed" or yardstick.is_cost]
    leader = (ranked or compared)[:1]
    duels = {row.name: _diebold_mariano(scores, row, leader[0]) for row in compared if row not in leader}
    idle = [name for name in scenario.calibrators if all(row.calibrator != name for row in rows)]
    return Contest(scenario, alpha, rows, ranked, idle, duels, yardstick, judges_paths(scenario), feeding(scenario))


def _diebold_mariano(scores: Scores, row: Standing, leader: Standing) -> Duel:
    """On the logarithm of the ratio of the losses, so that it agrees with the relative score's interval."""
    rows, own, theirs = scores.paired(row.candidate, leader.candidate, scores.stakes)
    if not rows.any() or math.isinf(theirs.sum()):
        return Duel(leader.name)
    if math.isinf(own.sum()):
        return Duel(leader.name, math.inf, 0.0)
    each = batches(scores.scenario, rows, ())
    ratio, error = (float(value[0]) for value in ratio_of_sums(each, own, theirs))
    if ratio == 1:
        return Duel(leader.name, 0.0, 1.0)
    if (weights := money.weights(scores.scenario)) is not None:
        each = each.weighted(weights[rows])
    rare = min(row.alpha, 1 - row.alpha)
    if not each.enough[0] or rare * each.n[0] / each.stream_memory[0] < MISSES_TO_COMPARE:
        return Duel(leader.name)
    distance = math.inf if math.isnan(ratio) else math.log(ratio) if ratio else -math.inf
    statistic = distance / error if error else math.copysign(math.inf, distance)
    return Duel(leader.name, statistic, t_two_sided(statistic, float(each.freedom[0])))
