"""ACI and DtACI as plain loops, with a switch for each way in which a peer's rule departs from Driftline's.

Where two rules differ, their results cannot be equal. So one loop must reproduce Driftline under one setting and the
peer under the other, which shows that the switches are the whole difference.
"""

import bisect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Quantile = Callable[[list[float], float], float]

ALPHA, GAMMA, WINDOW = 0.1, 0.005, 1250
# As online-conformal fixes them.
DTACI_ETA = math.sqrt(3 / 100 * (math.log(800) + 2) * 3) / (ALPHA * (1 - ALPHA))
DTACI_SIGMA, DTACI_WARMUP = 0.005, 11


def empirical(ordered: list[float], level: float, correction: int = 0) -> float:
    k = math.ceil((len(ordered) + correction) * (1 - level) - 1e-9)
    return math.inf if k > len(ordered) else ordered[k - 1] if k >= 1 else -math.inf


def conformal(ordered: list[float], level: float) -> float:
    return empirical(ordered, level, correction=1)


def interpolated(ordered: list[float], level: float) -> float:
    return float(np.quantile(ordered, np.clip(1 - level, 0, 1))) if ordered else 0.0


class Path(NamedTuple):
    thresholds: Floats  # NaN in warm-up
    last_level: float


def aci(
    scores: Floats,
    *,
    quantile: Quantile = conformal,
    warmup: int = 10,
    window: int = WINDOW,
    delay: int = 0,
    gamma: float = GAMMA,
) -> Path:
    values, thresholds, level = scores.tolist(), [], ALPHA
    ordered: list[float] = []
    for step in range(len(values)):
        arriving = step - delay
        thresholds.append(quantile(ordered, level) if max(arriving, 0) >= warmup else math.nan)
        if arriving < 0:
            continue
        if not math.isnan(thresholds[arriving]):
            level += gamma * (ALPHA - (values[arriving] > thresholds[arriving]))
        bisect.insort(ordered, values[arriving])
        if arriving >= window:
            del ordered[bisect.bisect_left(ordered, values[arriving - window])]
    return Path(np.array(thresholds), level)


def dtaci(scores: Floats, *, window: int = WINDOW, clips: bool = False) -> Floats:
    """The thresholds. With `clips`, levels stay in [0, 1] and a level equal to beta is a hit."""
    gammas, levels, weights = 0.001 * 2.0 ** np.arange(8), np.full(8, 1 - 0.9 if clips else ALPHA), np.full(8, 1 / 8)
    alpha, thresholds = levels[0], np.full(len(scores), np.nan)
    for step in range(DTACI_WARMUP, len(scores)):
        recent = np.sort(scores[max(step - window, 0) : step])
        ordered, beta = recent.tolist(), np.mean(recent >= scores[step])
        thresholds[step] = empirical(ordered, weights @ levels)
        weights = weights * np.exp(-DTACI_ETA * (alpha * (beta - levels) - np.minimum(beta - levels, 0)))
        weights = (1 - DTACI_SIGMA) * weights / weights.sum() + DTACI_SIGMA / 8
        if clips:
            levels = np.clip(levels + gammas * (alpha - (levels > beta)), 0, 1)
        else:
            levels = levels + gammas * (alpha - np.array([scores[step] > empirical(ordered, each) for each in levels]))
    return thresholds


class UsersACI:
    """ACI as a user would write it for Driftline."""

    def __init__(self, alpha: float) -> None:
        self.alpha = self.level = alpha

    def issue(self, scores: Any) -> float:
        return scores.quantile(self.level)

    def learn(self, score: float, threshold: float, missed: bool) -> None:
        self.level += GAMMA * (self.alpha - missed)
