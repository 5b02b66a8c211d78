"""How far forecast errors hang together, along a stream and across streams.

A short run has too few misses to show whether they cluster: it may have none. Its errors always show it.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from driftline.reports.scenario import ScenarioSets, remembered
from driftline.reports.statistics.distributions import Floats, small_sample_factor

Ints = NDArray[np.integer]

# Errors count for at most this many mean deviations, so that no outlier decides.
CLIP = 3.0
# What the other streams of a horizon say about one of them is worth this many of its own steps.
BORROWED_STEPS = 20
# Among this many peers, none is granted more than this multiple of the clustering that nine in ten stay within.
MANY_PEERS, MOST_BEYOND_PEERS = 20, 3.0
# A miss forgets sooner than its error. For normal errors its memory is 0.4 times as long where forecasts overlap, and
# 0.7 times where errors fade geometrically. Heavy tails lengthen the first.
OVERLAP_MEMORY, FADING_MEMORY = 0.6, 0.75
# With this many steps before a narrowed report's span, those alone say how a stream behaves when all is well.
ENOUGH_HISTORY = 30
# With fewer steps than this, or than two horizons, forecasts that overlap are taken to be as good as one.
TELLING_STEPS = 16


@dataclass(frozen=True)
class Dependence:
    memory: Floats  # of each stream: how many of its steps are worth one independent step
    correlation: float  # between the misses of two streams at one time


@remembered
def dependence(scenario: ScenarioSets) -> Dependence:
    forecasts, earlier = scenario.loaded.forecasts, scenario.loaded.earlier
    if earlier.height:
        # Measured within the span, a run of misses would excuse itself as one long spell of chance.
        long = earlier.group_by("stream").len().filter(pl.col("len") >= ENOUGH_HISTORY)
        forecasts = pl.concat([earlier, forecasts.join(long, on="stream", how="anti")]).sort("stream", "id")
    memory = np.ones(scenario.streams.height)
    if forecasts.is_empty():
        return Dependence(memory, 0.0)
    streams, lengths = forecasts["stream"].rle().struct.unnest().select("value", "len").to_numpy().astype(np.int64).T
    starts = np.cumsum(lengths) - lengths
    # Cutoffs that lie far apart do not overlap, however long the horizon, and then labels have no delay.
    delay = np.maximum.reduceat(forecasts["delay"].to_numpy(), starts)
    overlap = np.minimum(scenario.streams["horizon"].to_numpy()[streams], delay + 1).clip(min=1)
    standard = _standardised(_errors(forecasts, bool(scenario.shape.classes)), starts, lengths)
    squares, neighbours = np.square(standard), standard * np.roll(standard, 1)
    neighbours[starts] = 0
    products, energy = (np.add.reduceat(each, starts).astype(np.float64) for each in (neighbours, squares))
    memory[streams] = _memory(products, energy, lengths, overlap)
    usual = float(np.average(memory[streams], weights=lengths))
    return Dependence(memory, _correlation(standard, squares, forecasts["moment"].to_numpy().astype(np.intp), usual))


def longest_memory(steps: Floats | Ints) -> Floats:
    """Unless horizons say otherwise, dependence is taken to end within this. A longer spell is a change, not chance."""
    return np.maximum(1, np.minimum(4 * np.sqrt(steps), steps / 3))


def within_peers(clustering: Floats) -> Floats:
    """A stream that has broken, by sticking or by a jump, misses in one long spell, and would excuse itself by that."""
    if len(clustering) < MANY_PEERS:
        return clustering
    return np.minimum(clustering, MOST_BEYOND_PEERS * max(1.0, float(np.quantile(clustering, 0.9))))


def variance_factor(memory: Floats | float, steps: Floats) -> Floats:
    """By how much dependence multiplies the variance of a sum of that many steps, if it fades geometrically."""
    return memory - (memory**2 - 1) / (2 * steps) * (1 - ((memory - 1) / (memory + 1)) ** steps)


def _errors(forecasts: pl.DataFrame, of_classes: bool) -> Floats:
    label = pl.col("label")
    if of_classes:  # they have no error, but a label that seldom changes is missed in spells
        return forecasts.select((label == label.mode().min()).cast(pl.Float64)).to_series().to_numpy()
    error = label - pl.col("forecast")
    return forecasts.select(pl.when(error.is_finite()).then(error).otherwise(label)).to_series().to_numpy()


def _standardised(errors: NDArray[np.floating], starts: Ints, lengths: Ints) -> NDArray[np.float32]:
    def means(values: NDArray[np.floating]) -> NDArray[np.floating]:
        return (np.add.reduceat(values, starts) / lengths).astype(values.dtype)

    centre = means(errors)
    centred = errors - centre.repeat(lengths)
    spread = means(np.abs(centred))
    # Rounding must not pass for variation.
    centred /= np.where(spread > 1e-12 * np.abs(centre), spread, np.inf).repeat(lengths)
    standard = centred.astype(np.float32).clip(-CLIP, CLIP)
    standard -= means(standard).repeat(lengths)
    return standard


def _memory(neighbours: Floats, squares: Floats, lengths: Ints, overlap: Ints) -> Floats:
    varies = squares > 0
    # Taking out the mean biases the autocorrelation of a short stream downward (Marriott and Pope 1954).
    own = (lengths * neighbours / np.where(varies, squares, 1) + 1) / np.maximum(lengths - 4, lengths / 2)
    weight = (lengths - 1) * varies
    total = np.bincount(overlap, weight)[overlap]
    shared = np.bincount(overlap, weight * own)[overlap] / np.maximum(total, 1)

    def steps(autocorrelation: Floats) -> Floats:
        square = np.minimum(np.square(autocorrelation), 1 - 1e-9)
        # Errors that look overlapped are taken to be, for as long as the horizon says.
        overlapped = OVERLAP_MEMORY * (overlap - 1) * square
        fading = FADING_MEMORY * ((1 + square) / (1 - square) - overlap)
        return np.minimum(1 + np.maximum(overlapped, fading), np.maximum(overlap, longest_memory(lengths)))

    memory = (weight * steps(own) + BORROWED_STEPS * steps(shared)) / (weight + BORROWED_STEPS)
    for each in np.flatnonzero(np.bincount(overlap) >= MANY_PEERS):
        memory[overlap == each] = within_peers(memory[overlap == each])
    telling = (total > 0) & (lengths >= np.minimum(2 * overlap, TELLING_STEPS))
    return np.where(telling, memory, np.maximum(memory * (total > 0), overlap))


def _correlation(standard: NDArray[np.float32], squares: NDArray[np.float32], moment: Ints, memory: float) -> float:
    counts = np.bincount(moment)
    own = np.bincount(moment, squares)
    pairs = float(((counts - 1) * own).sum())
    if pairs <= 0:
        return 0.0
    errors = min(1.0, max(0.0, float(np.square(np.bincount(moment, standard)).sum() - own.sum()) / pairs))
    # A few issue times may all have been calm, so the shared part of the variance is taken at its upper limit.
    common = errors * float(small_sample_factor(0.025, np.array([np.count_nonzero(counts > 1) / memory - 1]))[0])
    errors = common / (common + 1 - errors)
    # Close above the correlation of one tail's misses, at the usual alphas, for normal errors.
    return errors * (1 + 2 * errors) / 3
