"""The binomial distribution at counts that need not be whole, and Student's t."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

Floats = NDArray[np.float64]


def at_least(events: Floats, trials: Floats, chance: Floats | float) -> Floats:
    """The chance of that many events or more."""
    return np.where(events > 0, special.betainc(events, trials - events + 1, chance), 1.0)


def lowest_rate(events: Floats, trials: Floats, level: float) -> Floats:
    """Clopper and Pearson's bound: at any lower rate, that many events have a chance under `level`."""
    return np.where(events > 0, special.betaincinv(events, trials - events + 1, level), 0.0)


def t_critical(level: float, freedom: Floats) -> Floats:
    """What Student's t exceeds with the chance `level`. Degrees of freedom are rounded down to a quarter."""
    distinct, which = np.unique(np.maximum(np.floor(freedom * 4 + 1e-9) / 4, 1), return_inverse=True)
    return np.asarray(-special.stdtrit(distinct, level)[which])


def small_sample_factor(level: float, freedom: Floats) -> Floats:
    """How much to inflate an estimated variance, so that it may be treated as known (Korn and Graubard 1998)."""
    return np.asarray(np.square(t_critical(level, freedom) / special.ndtri(level)))
