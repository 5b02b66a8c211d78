"""A distribution that is known at a few levels, read at any other.

Between two levels a quantile is linear in the normal score, so a normal is read exactly. Past the outermost level it
goes on at the slope from the middle to there, so each tail keeps its own spread.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from driftline.engine.events import Floats, Ints

GRIDS = {
    "deciles": [tenth / 10 for tenth in range(1, 10)],
    "hub": [0.01, 0.025, *(twentieth / 20 for twentieth in range(1, 20)), 0.975, 0.99],
}

CHANCE = "calibrated_chance"  # its column, in the log and in results

_SAME_LEVEL = 1e-9


def quantile_column(level: float) -> str:
    """In the log."""
    return f"calibrated_quantile_{level!r}"


def at_levels(levels: Sequence[float], values: Floats, wanted: ArrayLike) -> Floats:
    """`values` is [row, level] at the ascending `levels`. `wanted` is [level], or [row, level] if it differs by row."""
    from scipy.special import ndtri

    asked, known = np.atleast_2d(np.asarray(wanted, np.float64)), np.asarray(levels, np.float64)
    nearest = np.abs(asked[..., None] - known).argmin(axis=-1)
    start, end = _stretch(known, np.searchsorted(known, asked))
    scores = ndtri(known)
    first, second, exact = (np.take_along_axis(values, each, axis=1) for each in (start, end, nearest))
    with np.errstate(invalid="ignore", divide="ignore"):
        share = (ndtri(asked) - scores[start]) / (scores[end] - scores[start])
        read = np.where(first == second, first, first + share * (second - first))
    # Beside an infinite quantile the arithmetic may have no answer.
    read = np.where(np.isnan(read) & ~np.isnan(first) & ~np.isnan(second), exact, read)
    return np.where(np.abs(known[nearest] - asked) < _SAME_LEVEL, exact, read)


def bands_at(
    levels: Sequence[float], values: Floats, alphas: Sequence[float], side: str | None
) -> tuple[Floats, Floats]:
    """[row, alpha, lower or upper]; and the same with NaN where the levels do not reach, so the model gave no band.

    Both ends of a lone bound are that bound.
    """
    tails = np.asarray(alphas) / (1 if side else 2)
    wanted = np.column_stack([1 - tails if side == "upper" else tails, tails if side == "lower" else 1 - tails])
    bands = at_levels(levels, values, wanted.ravel()).reshape(len(values), -1, 2)
    return bands, np.where(are_within(levels, wanted).all(axis=1, keepdims=True), bands, np.nan)


def are_within(levels: Sequence[float], wanted: ArrayLike) -> np.ndarray:
    asked = np.asarray(wanted)
    return (asked > levels[0] - _SAME_LEVEL) & (asked < levels[-1] + _SAME_LEVEL)


def chance_above(levels: Sequence[float], values: Floats, threshold: Floats | float) -> Floats:
    """For each row, the chance that its label exceeds the threshold. It is the inverse of `at_levels`."""
    from scipy.special import ndtr, ndtri

    limit, scores = np.broadcast_to(threshold, len(values)), ndtri(np.asarray(levels))
    passed = np.count_nonzero(values <= limit[:, None], axis=1)
    start, end = _stretch(np.asarray(levels), passed)
    first, second = values[np.arange(len(values)), start], values[np.arange(len(values)), end]
    with np.errstate(invalid="ignore", divide="ignore"):
        score = scores[start] + (limit - first) / (second - first) * (scores[end] - scores[start])
    edges = np.concatenate([[-np.inf], scores, [np.inf]])
    # Where quantiles tie or are infinite there is no slope, and the level that was passed stands.
    score = np.where(
        np.isnan(score), scores[np.maximum(passed - 1, 0)], np.clip(score, edges[passed], edges[passed + 1])
    )
    return np.where(np.isnan(limit) | np.isnan(values).any(axis=1), np.nan, ndtr(-score))


def _stretch(levels: Floats, passed: Ints) -> tuple[Ints, Ints]:
    """The two levels whose line holds a place, given how many levels lie below that place."""
    last, middle = len(levels) - 1, int(np.abs(levels - 0.5).argmin())
    start = np.where(passed > last, max(min(middle, last - 1), 0), np.maximum(passed - 1, 0))
    return start, np.where(passed == 0, min(max(middle, 1), last), np.minimum(passed, last))
