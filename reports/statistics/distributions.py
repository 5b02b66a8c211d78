"""The beta distribution, and through it the binomial and Student's t.

scipy.special has these, but importing it costs half as much as NumPy and Polars together, on every run.
"""

import math
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

_MOST_TERMS = 100_000
_MOST_STEPS = 100
_FEW = 24
_log_gamma = np.vectorize(math.lgamma, otypes=[np.float64])


def beta_cdf(x: ArrayLike, a: ArrayLike, b: ArrayLike) -> Floats:
    """For x strictly between 0 and 1."""
    x, a, b = np.broadcast_arrays(*(np.asarray(each, np.float64) for each in (x, a, b)))
    return np.exp(_log_cdf_and_slope(np.log(x) - np.log1p(-x), a, b, _log_beta(a, b))[0])


def beta_quantile(chance: float, a: ArrayLike, b: ArrayLike) -> Floats:
    """Newton's method, which cannot fail here: the log of the distribution function is concave in the log odds."""
    a, b = np.broadcast_arrays(np.asarray(a, np.float64), np.asarray(b, np.float64))
    log_beta = _log_beta(a, b)
    odds = np.log(a / b) + NormalDist().inv_cdf(chance) * np.sqrt(1 / a + 1 / b)
    for _ in range(_MOST_STEPS):
        log_cdf, slope = _log_cdf_and_slope(odds, a, b, log_beta)
        step = (log_cdf - math.log(chance)) / slope
        odds = odds - step
        if np.all(np.abs(step) < 1e-7 * (1 + np.abs(odds))):
            break
    return np.exp(-np.logaddexp(0, -odds))


def at_least(events: Floats, trials: Floats, chance: Floats | float, wanted: NDArray[np.bool_] | bool = True) -> Floats:
    """The binomial chance of that many events or more, or 1 where it is not `wanted`. Counts need not be whole."""
    some, chances = (events > 0) & wanted, np.ones(len(events))
    chance = np.broadcast_to(chance, some.shape)[some].clip(1e-12, 1 - 1e-12)
    chances[some] = beta_cdf(chance, events[some], (trials - events + 1)[some])
    return chances


def lowest_rate(events: Floats, trials: Floats, level: float) -> Floats:
    """Clopper and Pearson's bound: at any lower rate, that many events have a chance under `level`."""
    some = events > 0
    return np.where(some, beta_quantile(level, np.where(some, events, 1), trials - events + 1), 0.0)


def t_two_sided(statistic: float, freedom: float) -> float:
    share = freedom / (freedom + statistic * statistic)
    return float(beta_cdf(share, freedom / 2, 0.5)) if 0 < share < 1 else share


def t_critical(level: float, freedom: Floats) -> Floats:
    """What Student's t exceeds with the chance `level`. Degrees of freedom are rounded down to a quarter."""
    distinct, which = np.unique(np.maximum(np.floor(freedom * 4 + 1e-9) / 4, 1), return_inverse=True)
    return np.array([_t_critical(level, each) for each in distinct.tolist()])[which]


def small_sample_factor(level: float, freedom: Floats) -> Floats:
    """How much to inflate an estimated variance, so that it may be treated as known (Korn and Graubard 1998)."""
    return np.square(t_critical(level, freedom) / NormalDist().inv_cdf(level))


def f_tail(statistic: float, above: float, below: float) -> float:
    """The chance that Fisher's F exceeds `statistic`, by the degrees of freedom above and below the line."""
    share = below / (below + above * statistic)
    return float(beta_cdf(share, below / 2, above / 2)) if 0 < share < 1 else share


@lru_cache(4096)
def _t_critical(level: float, freedom: float) -> float:
    return math.sqrt(freedom * (1 / float(beta_quantile(2 * level, freedom / 2, 0.5)) - 1))


def _log_beta(a: Floats, b: Floats) -> Floats:
    return np.asarray(_log_gamma(a) + _log_gamma(b) - _log_gamma(a + b))


def _log_cdf_and_slope(odds: Floats, a: Floats, b: Floats, log_beta: Floats) -> tuple[Floats, Floats]:
    log_x, log_rest = -np.logaddexp(0, -odds), -np.logaddexp(0, odds)
    log_density = a * log_x + b * log_rest - log_beta
    # The fraction converges quickly only in the lower tail, so the upper is mirrored.
    low = np.exp(log_x) < (a + 1) / (a + b + 2)
    near, far = np.where(low, a, b), np.where(low, b, a)
    log_tail = log_density + np.log(_continued_fraction(np.exp(np.where(low, log_x, log_rest)), near, far) / near)
    log_cdf = np.where(low, log_tail, np.log1p(-np.exp(np.where(low, -1.0, log_tail))))
    return log_cdf, np.exp(log_density - log_cdf)


def _continued_fraction(x: Floats, a: Floats, b: Floats) -> Floats:
    if x.size > _FEW:
        return np.asarray(_lentz(x, a, b, np.all))
    # On a few values, plain floats are many times quicker than arrays.
    values = zip(*(each.ravel().tolist() for each in (x, a, b)), strict=True)
    return np.reshape([_lentz(at, first, second, bool) for at, first, second in values], x.shape)


def _lentz(x: Any, a: Any, b: Any, every: Any) -> Any:
    """Equation 8.17.22 of the NIST Digital Library of Mathematical Functions, by Lentz's method."""
    c, d = 1.0, 1 / (1 - (a + b) * x / (a + 1))
    value = d
    for m in range(1, _MOST_TERMS):
        for term in (m * (b - m) / (a + 2 * m - 1), -(a + m) * (a + b + m) / (a + 2 * m + 1)):
            coefficient = term * x / (a + 2 * m)
            c, d = 1 + coefficient / c, 1 / (1 + coefficient * d)
            value = value * c * d
        if every(abs(c * d - 1) < 1e-11):
            break
    return value
