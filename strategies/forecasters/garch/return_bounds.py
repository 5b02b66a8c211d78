"""Forecasts of a return or its square, from those of its variance, with the band that the fitted model itself gives.

A lower bound on the return is the value at risk.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Protocol

import numpy as np

from driftline.engine.agents import State
from driftline.engine.events import Floats, Observations


class Variances(Protocol):
    normalized: bool
    freedoms: Floats  # of Student's t, for each forecast of the last block; infinite for normal errors

    @property
    def replaced(self) -> int: ...
    def predict_block(self, observations: Observations, names: Sequence[str]) -> tuple[Floats, Floats | None]: ...
    def save(self) -> State: ...
    def load(self, state: State) -> None: ...


class ReturnBounds:
    """Forecasts a return of zero, or if `squared` its variance. Normalized errors are in the model's own scale."""

    def __init__(self, variances: Variances, squared: bool, alphas: Sequence[float], side: str | None) -> None:
        self.variances, self._squared, self._scale = variances, squared, np.empty(0)
        tails = np.array(alphas)[:, None] / (1 if side else 2)
        self._signs = np.array({None: (1, -1), "lower": (1, 1), "upper": (-1, -1)}[side])
        # Each end is a quantile of the lower half, mirrored or squared.
        self._levels = np.where(self._signs > 0, 1 - tails, tails) / 2 if squared else tails.repeat(2, axis=1)

    @property
    def replaced(self) -> int:
        return self.variances.replaced

    def predict_block(self, observations: Observations, names: Sequence[str]) -> tuple[Floats, Floats | None]:
        variance = self.variances.predict_block(observations, names)[0]
        self._scale = variance.copy() if self._squared else np.sqrt(variance)
        return variance if self._squared else 0.0 * self._scale, self._scale if self.variances.normalized else None

    def own_bands(self, value: Floats, scale: Floats | None) -> Floats:
        """Of the last block."""
        ends = np.vectorize(NormalDist().inv_cdf)(self._levels)
        if np.isfinite(freedom := self.variances.freedoms[:, None, None]).any():
            from scipy.special import stdtrit

            # arch scales Student's t to a variance of 1.
            ends = np.where(np.isfinite(freedom), stdtrit(freedom, self._levels) * np.sqrt(1 - 2 / freedom), ends)
        return np.asarray(self._scale[:, None, None] * (np.square(ends) if self._squared else ends * self._signs))

    def save(self) -> State:
        return self.variances.save()

    def load(self, state: State) -> None:
        self.variances.load(state)
