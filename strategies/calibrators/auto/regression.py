"""A linear fit whose weights may drift: a Kalman filter, which is also an online Newton method.

A fit is one array. Its first rows are the covariance of the weights, and the next is the weights.
"""

import math
from collections.abc import Mapping

import numpy as np

from driftline.engine.compiling.kernels import kernel
from driftline.engine.events import Floats

FEATURES = 12
WEIGHTS, _GAIN = FEATURES, FEATURES + 1
PRIOR = 1 / 50  # each weight's variance at first
DRIFT = 1e-6  # what a label from each stream adds to it
LOOSENING = 0.2  # of the way back to the prior


def unfitted(weights: Mapping[int, float]) -> Floats:
    fit = PRIOR * np.eye(FEATURES + 2, FEATURES)
    fit[WEIGHTS, list(weights)] = list(weights.values())
    return fit


@kernel
def predict(fit: Floats, features: Floats) -> float:
    total = 0.0
    for j in range(FEATURES):
        total += fit[WEIGHTS, j] * features[j]
    return total


@kernel
def step(fit: Floats, features: Floats, slope: float, curvature: float, streams: float) -> None:
    """One Newton step on a loss with this downward slope and curvature at the prediction."""
    for j in range(FEATURES):
        fit[_GAIN, j] = 0.0
    for i in range(FEATURES):
        feature = np.float64(features[i])
        for j in range(FEATURES):
            fit[_GAIN, j] += fit[i, j] * feature
    variance = 0.0
    for j in range(FEATURES):
        variance += fit[_GAIN, j] * features[j]
    damping = 1.0 / (1.0 + curvature * variance)
    root = math.sqrt(curvature * damping)  # on both factors, so that the covariance stays exactly symmetric
    for j in range(FEATURES):
        fit[WEIGHTS, j] += fit[_GAIN, j] * (damping * slope)
        fit[_GAIN, j] *= root
    drift = DRIFT / streams
    for i in range(FEATURES):
        gain = fit[_GAIN, i]
        for j in range(FEATURES):
            fit[i, j] -= gain * fit[_GAIN, j]
        fit[i, i] += drift * (1.0 - fit[i, i] / PRIOR)


@kernel
def loosen(fit: Floats) -> None:
    """Keeps the weights, but is nearly as ready to change them as at first."""
    for i in range(FEATURES):
        for j in range(FEATURES):
            fit[i, j] *= 1.0 - LOOSENING
        fit[i, i] += LOOSENING * PRIOR
