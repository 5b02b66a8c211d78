"""What a stream's forecasts say before any label: their centre, their unit, and how they have been moving."""

import math
from typing import NamedTuple

import numpy as np

from driftline.engine.calibration.rule import Fields, Record, Setup, band
from driftline.engine.compiling.kernels import kernel
from driftline.strategies.calibrators.auto.arithmetic import averaged, ratio

SHORT_SPAN, CHURN_SPAN, WIDTH_SPAN, CENTRE_SPAN = 2.0, 12.0, 24.0, 90.0
LEAST_UNIT = 0.01  # of the usual half-width, since a band may have none

STREAM = {
    "forecasts": 0.0,
    "answered": 0.0,  # the number of the latest forecast to have had its label
    "last_centre": 0.0,
    "mean_centre": 0.0,
    "spread": 0.0,  # the mean distance of the centres from their mean
    "churn": np.zeros(2),  # mean sizes of the moves from one forecast to the next, in units
    "half_width": 0.0,
}
TICKET = {"number": 0.0}


class Centred(NamedTuple):
    centre: float
    half_width: float
    unit: float
    is_unit_given: bool  # by a band or a scale, so that series of any size have like errors
    level: float  # what errors are expected to follow: the band, or else the centre
    resolution: float
    log_horizon: float


class Motion(NamedTuple):
    move: float  # from the forecast before
    height: float  # the centre among the stream's recent ones, from -2 to 2
    spread: float
    short_churn: float
    churn: float
    staleness: float  # how many forecasts came between the latest labelled one and this


def model_fields(setup: Setup) -> Fields:
    """A lone bound comes as a band of no width, but several make a band between them."""
    return {"has_bands": float(setup.bands and (not setup.side or len(setup.alphas) > 1))}


@kernel
def described(stream: Record, model: Record, event: Record, resolution: float) -> Centred:
    centre, half_width, share = event.value, 0.0, 0.5 / event.alphas
    if event.band_at:
        centre = 0.0
        for alpha in range(event.alphas):
            lower, upper = band(event, alpha)
            centre = averaged(centre, lower + (upper - lower) / 2.0, alpha + 1.0, math.inf)
            if upper > lower:
                model.has_bands = 1.0
        for alpha in range(event.alphas):
            lower, upper = band(event, alpha)
            half_width += share * abs(lower - centre) + share * abs(upper - centre)
    unit, level = event.scale, abs(centre) + resolution
    if model.has_bands:
        unit = level = max(half_width, resolution / 2.0) + LEAST_UNIT * stream.half_width
    is_given, log_horizon = model.has_bands > 0.0 or event.scale != 1.0, math.log(max(event.horizon, 1))
    return Centred(centre, half_width, unit, is_given, level / event.scale, resolution, log_horizon)


@kernel
def follow(stream: Record, ticket: Record, forecast: Centred) -> Motion:
    count = stream.forecasts = ticket.number = stream.forecasts + 1.0
    centre, churn, move = forecast.centre, stream.churn, 0.0
    if count > 1.0:
        move = centre - stream.last_centre
        churn[0] = averaged(churn[0], ratio(abs(move), forecast.unit), count - 1.0, SHORT_SPAN)
        churn[1] = averaged(churn[1], ratio(abs(move), forecast.unit), count - 1.0, CHURN_SPAN)
    stream.half_width = averaged(stream.half_width, forecast.half_width, count, WIDTH_SPAN)
    stream.last_centre, stream.mean_centre = centre, averaged(stream.mean_centre, centre, count, CENTRE_SPAN)
    gap = centre - stream.mean_centre
    stream.spread = averaged(stream.spread, abs(gap), count, CENTRE_SPAN)
    height = ratio(gap, 2.0 * stream.spread + abs(gap) / 2.0)
    return Motion(move, height, stream.spread, churn[0], churn[1], count - stream.answered - 1.0)


@kernel
def answer(stream: Record, ticket: Record) -> float:
    """Notes that a forecast has its label. Returns how many the stream has made since."""
    stream.answered = max(stream.answered, ticket.number)
    return stream.forecasts - ticket.number


@kernel
def freshness(motion: Motion, span: float) -> float:
    """From 1 down to 0: how much a mean of the last `span` labels can still say about this forecast."""
    return math.sqrt((span + 1.0) / (span + 1.0 + motion.staleness))
