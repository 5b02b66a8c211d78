"""How large an error others suggest: the panel's other series at this horizon, and the series' other horizons."""

import math

import numpy as np

from driftline.engine.calibration.rule import Record
from driftline.engine.compiling.kernels import kernel
from driftline.strategies.calibrators.auto.arithmetic import TINY, averaged, ratio
from driftline.strategies.calibrators.auto.forecasts import Centred
from driftline.strategies.calibrators.auto.outcomes import memory

# Errors grow as a power of the horizon. The first guess at it is worth so many labels.
HORIZON_POWER, HORIZON_POWER_WORTH, HORIZON_SPAN = 0.3, 10.0, 720.0
MEAN_OVER_GEOMETRIC = 1.4  # of errors' sizes
CUSHION = 0.1  # of the resolution or the errors' size, added before a logarithm is taken
SETTLED = 200.0  # the labels after which a lone stream's factors hardly move, and leave change to the tails

# Of the errors other than zero: their count, and the mean logs of their sizes, as they are and over their levels.
MODEL = {"factor_count": 0.0, "log_factors": np.zeros(2)}
# Means of the log horizon, its square, the error's size, and the product of those two.
SERIES = dict.fromkeys(("log_horizon", "log_horizon_square", "size", "size_by_log_horizon"), 0.0)


@kernel
def _level(forecast: Centred, own_size: float) -> float:
    # The stream's own errors are added, since a forecast that crosses zero is no surer there.
    return max(ratio(abs(forecast.centre) + forecast.resolution, forecast.unit) + CUSHION * own_size, TINY)


@kernel
def from_panel(model: Record, forecast: Centred, own_size: float) -> tuple[float, float]:
    """If errors are constant, and if they are in proportion to the level."""
    mean = MEAN_OVER_GEOMETRIC if model.factor_count else 0.0
    return mean * math.exp(model.log_factors[0]), mean * math.exp(model.log_factors[1]) * _level(forecast, own_size)


@kernel
def fit_panel(model: Record, forecast: Centred, own_size: float, error: float) -> None:
    if error == 0.0:
        return
    count = model.factor_count = model.factor_count + 1.0
    logs, span = model.log_factors, 2.0 * memory(model)
    if count >= SETTLED and model.streams == 1.0:
        count = span
    size = math.log(abs(error) + CUSHION * ratio(forecast.resolution, forecast.unit))
    logs[0] = averaged(logs[0], size, count, span)
    logs[1] = averaged(logs[1], size - math.log(_level(forecast, own_size)), count, span)


@kernel
def from_series(series: Record, forecast: Centred) -> float:
    """Weighing the horizons by their errors' sizes shifts the mean log horizon by the power times its variance."""
    if series.size == 0.0:
        return 0.0
    count, variance = min(series.labels, HORIZON_SPAN), series.log_horizon_square - series.log_horizon**2
    shift = series.size_by_log_horizon / series.size - series.log_horizon
    guess = 0.0 if forecast.is_unit_given else HORIZON_POWER
    power = (count * shift + HORIZON_POWER_WORTH * guess) / (count * variance + HORIZON_POWER_WORTH)
    return series.size * math.exp(power * (forecast.log_horizon - series.log_horizon - power * variance / 2.0))


@kernel
def fit_series(series: Record, forecast: Centred, error: float) -> None:
    count, horizon = series.labels, forecast.log_horizon
    series.log_horizon = averaged(series.log_horizon, horizon, count, HORIZON_SPAN)
    series.log_horizon_square = averaged(series.log_horizon_square, horizon * horizon, count, HORIZON_SPAN)
    series.size = averaged(series.size, abs(error), count, HORIZON_SPAN)
    series.size_by_log_horizon = averaged(series.size_by_log_horizon, abs(error) * horizon, count, HORIZON_SPAN)


@kernel
def start_again(model: Record) -> None:
    model.factor_count = 0.0


@kernel
def leave_panel(model: Record, forecast: Centred, own_size: float, constant: float, proportional: float) -> None:
    """The factors settle where they give the scales that the stream has now, which the tails were made with."""
    model.log_factors[0] = math.log(max(constant / MEAN_OVER_GEOMETRIC, TINY))
    model.log_factors[1] = math.log(max(proportional / MEAN_OVER_GEOMETRIC / _level(forecast, own_size), TINY))
    model.factor_count = SETTLED if model.factor_count else 0.0
