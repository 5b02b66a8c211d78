"""How large an error to expect. Each expert has a view, which is what it divides errors by.

Two need no label of the stream's own: errors are constant, or in proportion to the forecast's level. The third takes
the stream's own mean size, and the last is a regression, which takes the bias off first.
"""

import math
from typing import NamedTuple

import numpy as np

from driftline.engine.calibration.rule import Fields, Record, Setup
from driftline.engine.compiling.kernels import kernel
from driftline.strategies.calibrators.auto import borrowing, regression
from driftline.strategies.calibrators.auto.arithmetic import TINY, averaged, clipped, log_ratio, ratio
from driftline.strategies.calibrators.auto.forecasts import Centred, Motion, freshness
from driftline.strategies.calibrators.auto.regression import FEATURES
from driftline.strategies.calibrators.auto.seasons import Season

EXPERTS = 4
CONSTANT, PROPORTIONAL, OWN, FITTED = range(EXPERTS)
USUAL_SPAN, LONG_SPAN = 92.0, 720.0

# What a stream borrows for its own size, in labels: from its panel; and for each label of its other horizons, up to
# a limit that falls as its own labels come, since horizons may differ in ways that no power follows.
PANEL_WORTH, HORIZON_WORTH, MOST_HORIZON_WORTH = 4.0, 0.25, 150.0
NOISE = 6.0  # what it borrows is within a factor of 1 + NOISE / √labels of its own mean
MOST_POOLED = 4.0  # and a shared expert's scale within this factor of its own
LEAST_SIZE, SPARE_SIZE = 0.25, 2.0  # in resolutions: one error that every mean includes, and the slack in those factors

RESIDUAL_SPANS = (2.0, 24.0)  # the first features are the residuals' mean sizes over these
SHORT_CHURN, CHURN, POOLED, STANDING, DAY_SIZE, WEEK_SIZE, LEVEL, BIAS, HEIGHT, ONE = range(2, FEATURES)
FIRST_WEIGHTS = {0: 0.1, 1: 0.25, POOLED: 0.2}  # large errors come in runs, and the panel knows something
POINTS_WEIGHTS = {LEVEL: 0.5}  # errors grow as the root of the level, which a band has allowed for
CALM, USUAL_HEIGHT = 0.1, 0.4
FIRST_REACH, REACH_PER_LABEL, MOST_REACH = 0.5, 0.01, 5.0  # in logs: a young fit may not extrapolate far
MOST_RESIDUAL, MOST_CHURN = 4.0, 1e30

# Outliers. The peaks fade with each label.
TAME_FROM, MOST_USUAL, MOST_PEAKS, FADE = 3.0, 8.0, 2.0, 0.995
WILD, WILD_UNTIL = 50.0, 8.0
PLAUSIBLE_FROM, PLAUSIBLE_PEAKS = 100.0, 1.5

STREAM = {
    "usual_size": 0.0,
    "long_size": 0.0,
    "peak": 0.0,
    "peak_level": 0.0,
    "residual_sizes": np.zeros(len(RESIDUAL_SPANS)),
    "usual_level": 0.0,  # these two are of the forecasts whose errors made `usual_size`
    "usual_churn": 0.0,
}
# `usual` is 0 if nothing was fitted. The fitted scale and the churn are in usual sizes.
TICKET = {"usual": 0.0, "scale_features": np.zeros(FEATURES, np.float32)}
TICKET |= dict.fromkeys(("scale", "churn", "known"), np.float32(0))


class Scales(NamedTuple):
    constant: float
    proportional: float
    own: float
    usual: float  # of late
    limit: float  # the largest error that is plausible


def model_fields(setup: Setup) -> Fields:
    """`fitted` is how many labels have trained the regression."""
    return {"scale_fit": regression.unfitted(FIRST_WEIGHTS | ({} if setup.bands else POINTS_WEIGHTS)), "fitted": 0.0}


@kernel
def plain_scales(stream: Record, series: Record, model: Record, forecast: Centred) -> Scales:
    labels, least = stream.labels, ratio(forecast.resolution, forecast.unit)
    constant, proportional = borrowing.from_panel(model, forecast, stream.long_size)
    by_horizon = borrowing.from_series(series, forecast) if series.labels > labels else 0.0
    horizon_worth = (
        min(HORIZON_WORTH * (series.labels - labels), MOST_HORIZON_WORTH / (labels + 1.0)) if by_horizon else 0.0
    )
    factor = 1.0 + NOISE / math.sqrt(labels) if labels else math.inf
    low, high = stream.long_size / factor, (stream.long_size + SPARE_SIZE * least) * factor if labels else math.inf
    by_horizon = clipped(by_horizon, low, high)
    if horizon_worth and model.streams == 1.0:  # its panel's errors are then its own few
        part = horizon_worth / (horizon_worth + labels)
        constant, proportional = (
            constant + part * (by_horizon - constant),
            proportional + part * (by_horizon - proportional),
        )
    pooled = clipped(constant if forecast.is_unit_given else proportional, low, high)
    panel_worth = PANEL_WORTH if model.factor_count else 0.0
    worth = labels + panel_worth + horizon_worth
    borrowed = ratio(panel_worth * pooled + horizon_worth * by_horizon, worth)
    borrowed += LEAST_SIZE * least / (min(labels, USUAL_SPAN) + 1.0)
    own, usual = ratio(labels, worth) * stream.long_size + borrowed, ratio(labels, worth) * stream.usual_size + borrowed
    if model.streams > 1.0:
        low, high = own / MOST_POOLED, (own + SPARE_SIZE * least) * MOST_POOLED
        constant, proportional = clipped(constant, low, high), clipped(proportional, low, high)
    # Where errors are mostly tiny, those of a burst are vast in their scale, and one of each would multiply up.
    limit = math.inf
    if labels >= PLAUSIBLE_FROM and stream.peak > 0.0:
        limit = PLAUSIBLE_PEAKS * max(stream.peak, stream.churn[0]) * max(1.0, ratio(forecast.level, stream.peak_level))
    return Scales(constant, proportional, own, usual, limit)


@kernel
def begin(stream: Record, ticket: Record, forecast: Centred, motion: Motion, usual: float) -> bool:
    """Whether the stream knows enough for the regressions."""
    ticket.usual = usual if stream.labels and usual * forecast.unit > TINY else 0.0
    ticket.known, ticket.churn = stream.labels, min(ratio(motion.churn, ticket.usual), MOST_CHURN)
    return ticket.usual > 0.0


@kernel
def predict(
    stream: Record, model: Record, ticket: Record, forecast: Centred, motion: Motion, season: Season, scales: Scales
) -> None:
    x, usual, calm = ticket.scale_features, scales.usual, CALM * scales.usual
    for k in range(len(RESIDUAL_SPANS)):
        x[k] = log_ratio(stream.residual_sizes[k], usual) * freshness(motion, RESIDUAL_SPANS[k])
    x[SHORT_CHURN] = log_ratio(motion.short_churn + calm, stream.usual_churn + calm)
    x[CHURN] = log_ratio(motion.churn + calm, stream.usual_churn + calm)
    x[POOLED] = log_ratio(scales.proportional, usual)
    # How far it stands from the others: the panel's streams, or else its own forecasts.
    x[STANDING] = log_ratio(scales.constant, usual) if model.streams > 1.0 else abs(motion.height) - USUAL_HEIGHT
    x[DAY_SIZE], x[WEEK_SIZE] = log_ratio(season.day_size, 1.0), log_ratio(season.week_size, 1.0)
    x[LEVEL] = log_ratio(forecast.level, stream.usual_level)
    x[BIAS] = log_ratio(1.0 + abs(ticket.bias), 1.0)
    x[HEIGHT], x[ONE] = motion.height, 1.0
    reach = min(FIRST_REACH + REACH_PER_LABEL * model.fitted, MOST_REACH)
    ticket.scale = math.exp(clipped(regression.predict(model.scale_fit, x), -MOST_REACH, reach))


@kernel
def fit(model: Record, ticket: Record, residual: float) -> float:
    """A step on the gamma likelihood of a residual's size. Returns the scale that today's weights had given it."""
    scale = math.exp(clipped(regression.predict(model.scale_fit, ticket.scale_features), -MOST_REACH, MOST_REACH))
    slope = min(abs(residual) / scale, MOST_RESIDUAL) - 1.0
    regression.step(model.scale_fit, ticket.scale_features, slope, 1.0, model.streams)
    model.fitted += 1.0
    return scale


@kernel
def drops_wild_start(stream: Record, error: float) -> bool:
    """The first labels have nothing to be tamed by. If one now dwarfs the others, the stream should start again."""
    if not TAME_FROM - 1.0 <= stream.labels < WILD_UNTIL:
        return False
    others = stream.long_size + (abs(error) - stream.peak) / stream.labels
    if not stream.peak > WILD * others > 0.0:
        return False
    stream.peak = stream.long_size = stream.usual_size = 0.0
    return True


@kernel
def tamed(stream: Record, known: float, error: float, usual: float) -> float:
    """The error as means may use it. A lone outlier is cut short; the limit doubles each time that it is reached."""
    limit = max(MOST_USUAL * usual, MOST_PEAKS * stream.peak)
    if known >= TAME_FROM and limit > 0.0:
        error = clipped(error, -limit, limit)
    stream.peak = max(FADE * stream.peak, abs(error))
    return error


@kernel
def track(stream: Record, ticket: Record, level: float, error: float, residual: float) -> float:
    """Returns the residual's size over the usual."""
    count, sizes = stream.labels, stream.residual_sizes
    stream.usual_size = averaged(stream.usual_size, abs(error), count, USUAL_SPAN)
    stream.long_size = averaged(stream.long_size, abs(error), count, LONG_SPAN)
    stream.peak_level = max(FADE * stream.peak_level, level)
    stream.usual_level = averaged(stream.usual_level, level, count, USUAL_SPAN)
    churn = ticket.churn * ticket.usual if ticket.usual else stream.churn[1]
    stream.usual_churn = averaged(stream.usual_churn, churn, count, USUAL_SPAN)
    for k in range(len(RESIDUAL_SPANS)):
        sizes[k] = averaged(sizes[k], abs(residual), count, RESIDUAL_SPANS[k])
    return ratio(abs(residual), sizes[1])


@kernel
def leave_panel(model: Record) -> None:
    regression.loosen(model.scale_fit)
