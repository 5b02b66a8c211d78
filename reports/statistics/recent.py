"""How a run has done lately, and whether its coverage has collapsed, overall or in a part.

The latest labels to arrive are set against earlier blocks of as many. Only those earlier blocks say how far misses
cluster, so a collapse cannot excuse itself as one long spell of chance.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from driftline.reports.loading import Mask
from driftline.reports.scenario import ScenarioSets, remembered, take
from driftline.reports.statistics.distributions import Floats, at_least, small_sample_factor
from driftline.reports.statistics.parts import OVERALL, PART, kinds, named_groups
from driftline.reports.statistics.paths import promised

# How often a sound scenario may be said to have collapsed, over all its calibrators, alphas and parts.
FALSE_ALARMS = 0.01
LATELY = 100  # labels, or one for each stream if that is more
FEWEST_BLOCKS, MOST_BLOCKS = 4, 400
# A past collapse must not excuse the next, so the worst blocks may multiply the others' variance by this at most.
MOST_FROM_THE_WORST = 3.0
# Misses that come in bursts have a longer tail than a binomial count of the same variance, so clustering counts double.
LONG_TAIL = 2.0

_Ints = NDArray[np.intp]


def collapsed_from(alpha: float) -> float:
    """The least miss rate that is a collapse: 28% for a target of 90%, and 3% for 99%."""
    return min(3 * alpha, alpha + (1 - alpha) / 5)


def lately(scenario: ScenarioSets, lane: int) -> pl.DataFrame:
    """For each model, the coverage of the latest labels."""
    table, ends, lengths, total, _ = _in_order_of_arrival(scenario, lane, OVERALL)
    n = np.minimum(lengths, _latest(scenario))
    return table.with_columns(n=n, coverage=1 - (total[ends] - total[ends - n]) / n)


@remembered
def collapses(scenario: ScenarioSets, lane: int) -> pl.DataFrame:
    """The whole first, then the worst. Pooled runs have no one order of arrival, and so no present."""
    tables = [pl.DataFrame(schema=PART)]
    if len(scenario.sources) == 1 and promised(scenario, lane)[0].any():
        level = FALSE_ALARMS / 2 / scenario.lanes.height
        tables.append(_collapsed(scenario, lane, OVERALL, level))
        tables += [_collapsed(scenario, lane, kind, level / len(kinds(scenario))) for kind in kinds(scenario)]
    table = pl.concat(tables, how="diagonal_relaxed")
    return table.sort(pl.col("kind") != OVERALL, "coverage", maintain_order=True)


def _latest(scenario: ScenarioSets) -> int:
    return max(LATELY, scenario.streams.height // max(1, len(scenario.models)))


def _collapsed(scenario: ScenarioSets, lane: int, kind: str, level: float) -> pl.DataFrame:
    """Each over the window that shows it best."""
    table, ends, lengths, total, arrived = _in_order_of_arrival(scenario, lane, kind)
    alpha, windows = scenario.lanes["alpha"][lane], list(_windows(int(lengths.max())))
    level /= max(1, len(windows)) * len(ends)
    least, n, misses = np.full(len(ends), level), np.zeros(len(ends), np.int64), np.zeros(len(ends))
    for window in windows:
        long = np.flatnonzero(lengths >= window * (1 + FEWEST_BLOCKS))
        # It must last still: the window's later labels must show it too.
        end, half = ends[long], min(window // 2, _latest(scenario))
        rate, later = ((total[end] - total[end - each]) / each for each in (window, half))
        # A part whose labels ended long ago says nothing of the present.
        is_current = arrived.max() - arrived[end - 1] <= arrived[end - 1] - arrived[end - window]
        suspect = (np.minimum(rate, later) >= collapsed_from(alpha)) & is_current
        if suspect.any():
            usual, effect = _history(total, end - window, lengths[long] - window, window, alpha, level)
            size = window / effect
            chance = at_least(rate * size, size, usual, suspect)
            clearer = chance < least[long]
            found = long[clearer]
            least[found], n[found], misses[found] = chance[clearer], window, rate[clearer]
    return table.with_columns(n=n, coverage=1 - misses, short=True).filter(n > 0)


def _windows(longest: int) -> Iterator[int]:
    window = 10
    while window * (1 + FEWEST_BLOCKS) <= longest:
        yield window
        window = 25 if window == 10 else 2 * window


def _history(
    total: _Ints, ends: _Ints, lengths: _Ints, window: int, alpha: float, level: float
) -> tuple[Floats, Floats]:
    """For each part, its usual miss rate, and by how much dependence multiplies the variance of a window's misses."""
    blocks = np.minimum(lengths // window, MOST_BLOCKS)
    part = np.arange(len(ends)).repeat(blocks)
    end = ends[part] - window * (np.arange(len(part)) - (np.cumsum(blocks) - blocks)[part])
    misses = total[end] - total[end - window]

    def moments(values: np.ndarray) -> tuple[Floats, Floats]:
        mean = np.bincount(part, values) / blocks
        rate = np.clip(mean / window, alpha, max(alpha, 0.5))
        return rate, np.bincount(part, np.square(values - mean[part])) / (blocks - 1) / (window * rate * (1 - rate))

    rate, effect = moments(misses)
    calm = moments(np.minimum(misses, np.quantile(misses, 1 - min(alpha, 0.1), method="higher")))[1]
    effect = np.minimum(effect, MOST_FROM_THE_WORST * np.maximum(calm, 1))
    # Parts lend each other what they show, as each may have few blocks.
    effect = 1 + LONG_TAIL * (np.maximum(effect, np.average(effect, weights=blocks)) - 1).clip(min=0)
    return rate, effect * small_sample_factor(level, (blocks - 1.0) * min(len(ends), 20))


def _in_order_of_arrival(
    scenario: ScenarioSets, lane: int, kind: str
) -> tuple[pl.DataFrame, _Ints, _Ints, _Ints, _Ints]:
    """The parts; where each ends and its length; the running count of misses; and each label's place in the log."""
    rows, miss = promised(scenario, lane)
    table, code = named_groups(scenario, rows, kind)
    order, lengths = _order(scenario, rows, kind), np.bincount(code)
    total = np.concatenate([[0], np.cumsum(miss[order])])
    return table, np.cumsum(lengths), lengths, total, take(scenario.column("arrived"), rows)[order].astype(np.intp)


@remembered
def _order(scenario: ScenarioSets, rows: Mask, kind: str) -> NDArray[np.uint32]:
    keys = pl.DataFrame([named_groups(scenario, rows, kind)[1], take(scenario.column("arrived"), rows)])
    return keys.select((pl.nth(0).cast(pl.Int64) * 2**32 + pl.nth(1)).arg_sort()).to_series().to_numpy()
