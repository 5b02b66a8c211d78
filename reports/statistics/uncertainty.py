"""Errors of means over sets that depend on each other, by the method of batch means.

Sets go into batches by issue time, all streams together, and the spread of the batches gives the variance. So it
allows for series that move together, and for spells that are short beside a batch.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftline.reports.breakdown import grouping
from driftline.reports.loading import Mask, renumbered
from driftline.reports.scenario import ScenarioSets, remembered, take
from driftline.reports.statistics.dependence import dependence, variance_factor
from driftline.reports.statistics.distributions import Floats, at_least

SIGNIFICANCE = 0.05
FEWEST_BATCHES, MOST_BATCHES = 10, 200

_Ints = NDArray[np.intp]


@dataclass(frozen=True)
class Batches:
    """Of some forecasts, in groups. Every array but `cell` has a row for each group that has any."""

    groups: _Ints
    cell: _Ints  # each forecast's place in `counts`, flattened
    counts: Floats  # [group, batch]
    periods: Floats  # distinct issue times
    memory: Floats  # how many of those are worth one independent period
    stream_memory: Floats  # the same along one stream, which is less where series keep their own clocks
    weights: Floats | None = None  # of each forecast

    def weighted(self, weights: Floats) -> "Batches":
        """Each group's weights are scaled so that `n` is Kish's effective size. Some must be above 0."""
        total, squares = (self.sums(each).sum(axis=1) for each in (weights, np.square(weights)))
        scaled = weights * (total / squares)[self.cell // self.counts.shape[1]]
        return replace(self, counts=self.sums(scaled), weights=scaled)

    @cached_property
    def n(self) -> Floats:
        return np.asarray(self.counts.sum(axis=1))

    @cached_property
    def stretches(self) -> Floats:
        """How many independent periods the group is worth."""
        return self.periods / variance_factor(self.memory, self.periods)

    @cached_property
    def enough(self) -> Mask:
        """Whether there is anything to take a spread from."""
        return (self._used >= 2) & ((self.stretches >= 2) | (self.memory < 1.5))

    @cached_property
    def freedom(self) -> Floats:
        return np.maximum(1, np.minimum(self._even_batches, 1.5 * self.stretches) - 1)

    def sums(self, values: NDArray[Any]) -> Floats:
        values = values if self.weights is None else values * self.weights
        cell, weights = (self.cell[values], None) if values.dtype == np.bool_ else (self.cell, values)
        return np.bincount(cell, weights, self.counts.size).reshape(self.counts.shape).astype(np.float64)

    def variance(self, sums: Floats) -> Floats:
        """Of each group's total."""
        residuals = sums - self.counts * (sums.sum(axis=1) / self.n)[:, None]
        squares = np.square(residuals).sum(axis=1)
        # Batches that resemble their neighbours hide variance. Either the errors' memory or the batches may show it.
        alike = (residuals[:, 1:] * residuals[:, :-1]).sum(axis=1) / np.where(squares > 0, squares, 1)
        alike = np.clip(alike + 1 / self._used - 0.5 / np.sqrt(self._used), 0, 0.7) * (self._used >= FEWEST_BATCHES)
        hidden = np.maximum(self._hidden_by_memory, (1 + alike) / (1 - alike))
        return np.asarray(squares * hidden / np.maximum(1 - 1 / self._even_batches, 1e-9))

    @cached_property
    def _used(self) -> Floats:
        return np.asarray(np.count_nonzero(self.counts, axis=1), np.float64)

    @cached_property
    def _even_batches(self) -> Floats:
        """The number of equal batches that these are worth."""
        return np.asarray(np.square(self.n) / np.square(self.counts).sum(axis=1))

    @cached_property
    def _hidden_by_memory(self) -> Floats:
        whole, part = (variance_factor(self.memory, self.periods / each) for each in (1, self._used))
        return np.asarray(whole * (1 - 1 / self._used) / np.maximum(part - whole / self._used, 1e-9))


@remembered
def batches(scenario: ScenarioSets, rows: Mask, by: tuple[str, ...]) -> Batches:
    """`rows` picks at least one of the scenario's forecasts."""
    codes = grouping(scenario, by).codes
    code = take(np.zeros(len(rows), np.uint8) if codes is None else codes, rows)
    stream, moment = take(scenario.column("stream"), rows), take(scenario.column("moment"), rows)
    # A piece is a run of rows in one stream and one group. There are few, so most of the work is done on them.
    starts = np.flatnonzero(np.concatenate([[True], (stream[1:] != stream[:-1]) | (code[1:] != code[:-1])]))
    lengths = np.diff(starts, append=len(stream))
    groups, group = renumbered(code[starts])
    first, last = np.full(len(groups), np.iinfo(np.intp).max), np.zeros(len(groups), np.intp)
    np.minimum.at(first, group, np.minimum.reduceat(moment, starts).astype(np.intp))
    np.maximum.at(last, group, np.maximum.reduceat(moment, starts).astype(np.intp))
    span, n = last - first + 1, np.bincount(group, lengths)
    # The groups' spans, laid end to end, give each row a place on one line.
    offset = np.cumsum(span) - span
    place = (offset - first)[group].repeat(lengths)
    place += moment
    taken, place = renumbered(place)
    periods = np.diff(np.searchsorted(taken, offset), append=len(taken)).astype(np.float64)

    def mean(of_streams: Floats) -> Floats:
        return np.bincount(group, of_streams[stream[starts]] * lengths) / n

    steps = dependence(scenario).memory
    memory = 1 + mean((steps - 1) * _pace(scenario)) * periods / span
    wanted = np.clip(np.minimum(np.sqrt(periods), periods / (2 * memory)), FEWEST_BATCHES, MOST_BATCHES)
    wanted = np.floor(np.minimum(wanted, periods))[:, None]
    ends = np.ceil(np.minimum(np.arange(wanted.max() + 1), wanted) * periods[:, None] / wanted).astype(np.intp)
    sizes = np.diff(ends).ravel()
    cell = np.arange(len(sizes)).repeat(sizes)[place]
    counts = np.bincount(cell, minlength=len(sizes)).reshape(len(groups), -1).astype(np.float64)
    return Batches(groups.astype(np.intp), cell, counts, periods, memory, np.minimum(memory, mean(steps)))


@cache
def bernoulli_band(window: int, alpha: float) -> tuple[float, float]:
    """Where a window's coverage lies at least 95% of the time if misses are independent with probability alpha."""
    reach = 5 + 5 * (window * alpha * (1 - alpha)) ** 0.5
    misses = np.arange(max(0, int(window * alpha - reach)), min(window, int(window * alpha + reach)), dtype=np.float64)
    at_most = 1 - at_least(misses + 1, np.full(len(misses), window), alpha)
    fewest, most = misses[0] + np.searchsorted(at_most, [SIGNIFICANCE / 2, 1 - SIGNIFICANCE / 2])
    return 1 - int(most) / window, 1 - int(fewest) / window


@remembered
def _pace(scenario: ScenarioSets) -> Floats:
    """How many of the scenario's issue times pass with each step of a stream."""
    moment = scenario.column("moment")
    lengths = scenario.lengths(np.ones(len(moment), np.bool_))
    ends = np.cumsum(lengths)
    first, last = (moment[each.clip(0, len(moment) - 1)].astype(np.float64) for each in (ends - lengths, ends - 1))
    return np.asarray(np.maximum(1, (last - first) / np.maximum(lengths - 1, 1)))
