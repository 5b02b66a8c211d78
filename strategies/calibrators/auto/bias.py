"""The error to expect: a robust regression on recent errors, the calendar and the forecast itself."""

import numpy as np

from driftline.engine.calibration.rule import Record
from driftline.engine.compiling.kernels import kernel
from driftline.strategies.calibrators.auto import regression
from driftline.strategies.calibrators.auto.arithmetic import averaged, clipped
from driftline.strategies.calibrators.auto.forecasts import Centred, Motion, freshness
from driftline.strategies.calibrators.auto.regression import FEATURES
from driftline.strategies.calibrators.auto.seasons import Season

ERROR_SPANS = (1.0, 12.0, 90.0)  # the first features are the mean errors over these
DAY_ERROR, WEEK_ERROR, MONTH_ERROR, MOVE, LAST_LABEL, DAY_LABEL, WEEK_LABEL, HEIGHT, ONE = range(3, FEATURES)
MOST_FEATURE = 8.0
HUBER = 1.5  # in predicted scales

STREAM = {"errors": np.zeros(len(ERROR_SPANS))}
MODEL = {"bias_fit": regression.unfitted({})}
TICKET = {"bias": np.float32(0), "bias_features": np.zeros(FEATURES, np.float32)}  # the bias is in usual sizes


@kernel
def predict(
    stream: Record, model: Record, ticket: Record, forecast: Centred, motion: Motion, season: Season, usual: float
) -> None:
    x = ticket.bias_features
    for k in range(len(ERROR_SPANS)):
        x[k] = stream.errors[k] / usual * freshness(motion, ERROR_SPANS[k])
    x[DAY_ERROR], x[WEEK_ERROR], x[MONTH_ERROR] = season.day_error, season.week_error, season.month_error

    # Rival forecasts, each as its distance from this one: the one before, the last label, the season's labels.
    near, far = forecast.unit * (usual + motion.churn), forecast.unit * usual + motion.spread
    x[MOVE] = motion.move / near
    x[LAST_LABEL] = (stream.last_label - forecast.centre) / (far if motion.staleness else near) * freshness(motion, 1.0)
    x[DAY_LABEL], x[WEEK_LABEL] = season.day_label / far, season.week_label / far
    x[HEIGHT], x[ONE] = motion.height, 1.0
    for k in range(FEATURES):
        x[k] = clipped(np.float64(x[k]), -MOST_FEATURE, MOST_FEATURE)
    ticket.bias = regression.predict(model.bias_fit, x)


@kernel
def fit(model: Record, ticket: Record, error: float, scale: float) -> None:
    """A late label trains today's weights on the features as they were. It counts for more where `scale` is small.

    Both it and `error` are in usual sizes.
    """
    residual = (error - regression.predict(model.bias_fit, ticket.bias_features)) / scale
    slope, curvature = clipped(residual, -HUBER, HUBER), HUBER / max(abs(residual), HUBER)
    regression.step(model.bias_fit, ticket.bias_features, slope / scale, curvature / (scale * scale), model.streams)


@kernel
def track(stream: Record, error: float) -> None:
    for k in range(len(ERROR_SPANS)):
        stream.errors[k] = averaged(stream.errors[k], error, stream.labels, ERROR_SPANS[k])


@kernel
def leave_panel(model: Record) -> None:
    regression.loosen(model.bias_fit)
