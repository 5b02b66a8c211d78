"""Whether coverage changes over time, which a right long-run rate can hide.

An F test sets the spread between long spells against that between the pieces within them. The pieces carry the
clustering of overlapping forecasts and of series that move together, so neither passes for a change.
"""

import numpy as np

from driftline.reports.loading import Mask
from driftline.reports.scenario import ScenarioSets, take, typical_length
from driftline.reports.statistics.dependence import dependence, variance_factor
from driftline.reports.statistics.distributions import Floats, f_tail
from driftline.reports.statistics.paths import promised
from driftline.reports.statistics.relative import rows_of
from driftline.reports.statistics.standing import Candidate, Swing

# How often any of several candidates whose coverage never changes may be said to stray.
FALSE_ALARMS = 0.03
FEWEST_SPELLS, MOST_SPELLS = 4, 200
FEWEST_PIECES, MOST_PIECES = 3, 10
# As a share of alpha. A smaller swing is not worth a sentence, however sure it is.
LEAST_SWING = 0.4


def swing(scenario: ScenarioSets, candidate: Candidate, candidates: int) -> Swing | None:
    """None unless spells differ by more than chance allows."""
    lengths = scenario.lengths(promised(scenario, candidate.lane)[0] & rows_of(scenario, candidate.model))
    # Cases with ids share their steps.
    steps = min(typical_length(lengths), int(scenario.column("moment").max()) + 1)
    memory = np.average(dependence(scenario).memory, weights=lengths)
    room = int(steps / max(5, 4 * memory))
    spells = min(max(FEWEST_SPELLS, steps // scenario.window), room // FEWEST_PIECES, MOST_SPELLS)
    if spells < 2:
        return None
    pieces, streams = min(MOST_PIECES, room // spells), np.flatnonzero(lengths >= steps / 4)
    counts, misses = _tally(scenario, candidate, lengths >= steps / 4, spells, pieces)
    # A series that always covers less than another is no change over time, even if it starts later.
    excess = misses - counts * (misses.sum(axis=(1, 2)) / counts.sum(axis=(1, 2)))[:, None, None]
    long, short = variance_factor(memory, steps / np.array([spells, spells * pieces]))
    # Summed, streams show a small change that they share. Apart, they show changes that cancel out.
    views = [[each.sum(axis=0, keepdims=True) for each in (counts, misses, excess)], [counts, misses, excess]]
    views = views[: len(streams)]
    for apart, (counts, misses, excess) in enumerate(views):
        chance, worst = _f_test(counts, excess, short / long)
        sizes = counts[worst].sum(axis=1)
        covered = 1 - misses[worst].sum(axis=1)[sizes >= sizes.max() / 4] / sizes[sizes >= sizes.max() / 4]
        is_large = np.ptp(covered) >= LEAST_SWING * scenario.lanes["alpha"][candidate.lane]
        if is_large and chance < FALSE_ALARMS / candidates / len(views):
            return Swing(float(covered.min()), float(covered.max()), int(streams[worst]) if apart else None)
    return None


def _tally(
    scenario: ScenarioSets, candidate: Candidate, chosen: Mask, spells: int, pieces: int
) -> tuple[Floats, Floats]:
    """The sets and the misses of the chosen streams, as [stream, spell, piece]."""
    answered, miss = promised(scenario, candidate.lane)
    rows = answered & chosen.repeat(scenario.lengths(rows_of(scenario, None)))
    miss = take(miss, take(rows, answered))
    moment, cells = take(scenario.column("moment"), rows), spells * pieces
    first, last = int(moment.min()), int(moment.max())
    cell = (np.arange(-first, last + 1 - first) * cells // (last + 1 - first))[moment]
    cell += (np.arange(chosen.sum()) * cells).repeat(scenario.lengths(rows)[chosen])
    counts, misses = (np.bincount(each, minlength=chosen.sum() * cells) for each in (cell, cell[miss]))
    return counts.reshape(-1, spells, pieces).astype(np.float64), misses.reshape(-1, spells, pieces).astype(np.float64)


def _f_test(counts: Floats, excess: Floats, allowance: float) -> tuple[float, int]:
    """The p-value, and the stream that swings most. Streams may move as one, so they count as one."""
    sizes = counts.sum(axis=2)
    rates = excess.sum(axis=2) / np.maximum(sizes, 1)
    between = (np.square(rates) * sizes).sum(axis=1)
    within = (np.square(excess - counts * rates[:, :, None]) / np.maximum(counts, 1)).sum()
    spells, pieces = np.count_nonzero(sizes) / len(counts), np.count_nonzero(counts) / len(counts)
    above, below = spells - 1, pieces - spells
    if min(above, below) < 1 or not between.any():
        return 1.0, 0
    chance = f_tail(allowance * between.sum() / above / (within / below), above, below) if within else 0.0
    return chance, int(between.argmax())
