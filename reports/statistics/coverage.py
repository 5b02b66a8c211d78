"""What a count of misses shows, once dependence has cut it down to the independent sets that it is worth.

Intervals and tests are Clopper and Pearson's on that effective size (Korn and Graubard 1998).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from driftline.reports.loading import Mask
from driftline.reports.scenario import ScenarioSets, remembered
from driftline.reports.scoring import Shape
from driftline.reports.statistics import money
from driftline.reports.statistics.dependence import dependence, longest_memory, variance_factor, within_peers
from driftline.reports.statistics.distributions import Floats, at_least, lowest_rate, small_sample_factor
from driftline.reports.statistics.paths import judges_paths, promised, whole_paths
from driftline.reports.statistics.uncertainty import SIGNIFICANCE, Batches, batches

# As shares of alpha. A shortfall within the first is no broken promise: 89% for a target of 90%. A promise is held only
# if the second is ruled out: 85%. Sets are too wide past the third: 92%.
TOLERANCE, MARGIN, EXCESS = 0.1, 0.5, 0.2
# How often sets that are on target may be said to have missed, or to be too wide.
FALSE_ALARMS = 0.01
# With this many independent misses due, they say as much about their own clustering as the errors do.
TELLING_MISSES = 20
# With fewer misses due than this on a stream, near misses help to show spells of large errors.
FEW_MISSES = 100
# The degrees of freedom that its peers lend to a series or a horizon.
BORROWED_FREEDOM = 4

ONE_TIME = "all were issued at one time, so one shock could explain any coverage"
ONE_STRETCH = "their errors overlap so much that they amount to one forecast"


@dataclass(frozen=True)
class Coverage:
    """Of one lane, with a value for each group. `peers`, as series or horizons are, share what they show."""

    batches: Batches
    misses: Floats  # [group, batch]
    alpha: float
    correlation: float
    peers: bool = False
    due: Floats | None = None  # each group's target miss rate, if it varies by row
    near_effect: Floats | float = 0.0  # the clustering of labels that came near a bound or passed it

    @cached_property
    def miss_rate(self) -> Floats:
        return np.asarray(self.misses.sum(axis=1) / self.batches.n)

    @property
    def target(self) -> Floats | float:
        return self.alpha if self.due is None else self.due

    def effective_size(self, level: float = SIGNIFICANCE / 2) -> Floats:
        """For a one-sided test at that level: the surer it must be, the less an estimated variance is trusted."""
        each = self.batches
        seen, freedom = self._seen_effect
        effect = np.maximum(seen * small_sample_factor(level, freedom), self._expected_effect)
        # Even if all streams miss together, separate stretches of time do not.
        least = np.minimum(each.stretches, each.periods / longest_memory(each.periods))
        return np.asarray(np.maximum(each.n / effect, np.minimum(least, each.n)))

    def interval(self, chosen: NDArray[np.integer] | slice = slice(None)) -> pl.DataFrame:
        size, rate, enough = self.effective_size()[chosen], self.miss_rate[chosen], self.batches.enough[chosen]
        low, high = lowest_rate(np.stack([1 - rate, rate]) * size, size, SIGNIFICANCE / 2)
        given = pl.DataFrame({"coverage_low": low, "coverage_high": 1 - high, "effective_n": size})
        note = np.where(self.batches.periods[chosen] < 2, ONE_TIME, ONE_STRETCH)
        return given.select(
            pl.when(pl.Series(enough)).then(pl.all()), coverage_note=pl.when(pl.Series(~enough)).then(pl.Series(note))
        )

    def figures(self, name: str) -> pl.DataFrame:
        """By `group`: the coverage under that name, and its interval."""
        ends = self.interval().select(pl.col(f"coverage_{end}").alias(f"{name}_{end}") for end in ("low", "high"))
        return ends.with_columns(pl.Series(name, 1 - self.miss_rate), group=self.batches.groups.astype(np.uint32))

    def short(self, level: float = FALSE_ALARMS, usual: Floats | None = None) -> Mask:
        """Which are shown to miss more often than alpha, or else than the `usual` rate."""
        allowed = self.target if usual is None else usual
        return self._shown(beyond_tolerance(self.miss_rate, allowed), self.miss_rate, allowed, level)

    def generous(self) -> Mask:
        suspect = self.miss_rate < self.target * (1 - EXCESS)
        return self._shown(suspect, 1 - self.miss_rate, 1 - self.target, FALSE_ALARMS)

    def promises(self) -> list[str]:
        worst = worst_held(self.target)
        held = self._shown(~self.short(SIGNIFICANCE / 2), 1 - self.miss_rate, 1 - worst, SIGNIFICANCE / 2)
        return list(np.select([self.short(), held], ["missed", "held"], "unclear").tolist())

    def _shown(self, suspect: Mask, rate: Floats, chance: Floats | float, level: float) -> Mask:
        """Which of the suspects have a rate that is shown to be above `chance`."""
        shown = suspect & self.batches.enough
        if shown.any():
            size = self.effective_size(level)
            shown = at_least(rate * size, size, chance, shown) < level
        return shown

    @cached_property
    def _seen_effect(self) -> tuple[Floats, Floats]:
        """The variance of the misses over that of independent ones, and its degrees of freedom."""
        each = self.batches
        variance, independent = each.variance(self.misses), each.n * self.miss_rate * (1 - self.miss_rate)
        own = np.maximum(variance / np.where(independent > 0, independent, 1), self.near_effect)
        if not self.peers or not independent[each.enough].any():
            return own, each.freedom
        # A long horizon's misses cluster more than a short one's, so they share only what memory does not explain.
        usual = variance_factor(each.stream_memory, each.periods)
        own = within_peers(own)
        shared = usual * (own * independent)[each.enough].sum() / (usual * independent)[each.enough].sum()
        blended = (each.freedom * own + BORROWED_FREEDOM * shared) / (each.freedom + BORROWED_FREEDOM)
        # Series that move together are worth fewer than their number.
        worth = each.enough.sum() / (1 + (each.enough.sum() - 1) * self.correlation)
        return np.maximum(shared, blended), each.freedom * min(worth, 20)

    @cached_property
    def _expected_effect(self) -> Floats:
        """The same from the errors, which counts for less as misses accumulate."""
        each = self.batches
        effect = variance_factor(each.stream_memory, each.periods) * (
            1 + np.maximum(each.n / each.periods - 1, 0) * self.correlation
        )
        return np.asarray(1 + (effect - 1) * TELLING_MISSES / (TELLING_MISSES + self.alpha * each.stretches))


def worst_held(alpha: Floats | float) -> Floats:
    """The miss rate that a promise must rule out to be held. It is never more than ten points over alpha."""
    return np.asarray(alpha + np.minimum(MARGIN * np.minimum(alpha, 1 - alpha), 0.1))


def beyond_tolerance(miss_rate: Floats | float, alpha: Floats | float) -> Mask:
    return np.asarray(miss_rate > alpha * (1 + TOLERANCE) + 1e-12)


def of_misses(
    scenario: ScenarioSets, rows: Mask, miss: Mask, alpha: float, by: tuple[str, ...], weights: Floats | None = None
) -> Coverage:
    """`rows` picks at least one of the labelled forecasts. `miss` and `weights` have a value for each that it picks."""
    each = batches(scenario, rows, by) if weights is None else batches(scenario, rows, by).weighted(weights)
    alphas, peers = money.row_alphas(scenario), "series" in by or "horizon" in by
    due = None if alphas is None else each.sums(alphas[rows]).sum(axis=1) / each.n
    return Coverage(each, each.sums(miss), alpha, dependence(scenario).correlation, peers, due)


@remembered
def coverage(scenario: ScenarioSets, lane: int, by: tuple[str, ...]) -> Coverage:
    """Of a lane that has labelled sets."""
    sets, alpha = scenario.lane_sets(lane), scenario.lanes["alpha"][lane]
    counted = of_misses(scenario, scenario.loaded.answered[lane], sets["miss"].to_numpy(), alpha, by)
    sparse = scenario.shape == Shape() and not counted.peers and alpha * counted.batches.periods.max() <= FEW_MISSES
    return replace(counted, near_effect=_near_effect(counted.batches, sets)) if sparse else counted


@remembered
def path_coverage(scenario: ScenarioSets, lane: int, by: tuple[str, ...]) -> Coverage:
    """Of a lane that has whole paths."""
    return of_misses(scenario, *whole_paths(scenario, lane), scenario.lanes["alpha"][lane], by)


def promised_coverage(scenario: ScenarioSets, lane: int, by: tuple[str, ...]) -> Coverage:
    return (path_coverage if judges_paths(scenario) else coverage)(scenario, lane, by)


@remembered
def weighted_coverage(scenario: ScenarioSets, lane: int, by: tuple[str, ...]) -> Coverage | None:
    """Of what was promised, if any of it has a weight."""
    (rows, miss), weights = promised(scenario, lane), money.weights(scenario)
    if weights is None or not (kept := rows & (weights > 0)).any():
        return None
    return of_misses(scenario, kept, miss[kept[rows]], scenario.lanes["alpha"][lane], by, weights[kept])


def _near_effect(each: Batches, sets: pl.DataFrame) -> Floats:
    position = (2 * pl.col("label") - pl.col("lower") - pl.col("upper")) / pl.col("width")
    nearness = sets.select(position.abs().fill_nan(0).fill_null(1.2).clip(upper_bound=1.2) ** 2).to_series().to_numpy()
    sums = each.sums(nearness)
    independent = each.sums(np.square(nearness)).sum(axis=1) - np.square(sums.sum(axis=1)) / each.n
    return np.where(independent > 1e-6 * each.n, each.variance(sums) / np.maximum(independent, 1e-9), 0.0)
