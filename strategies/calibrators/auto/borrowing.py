"""How large an error others suggest: the panel's other series at this horizon, and the series' other horizons."""

import math

from driftline.engine.calibration.rule import Record
from driftline.engine.compiling.kernels import kernel
from driftline.strategies.calibrators.auto.arithmetic import TINY, averaged, clipped, ratio
from driftline.strategies.calibrators.auto.forecasts import Forecast
from driftline.strategies.calibrators.auto.outcomes import memory

# Errors grow as a power of the level, and of the horizon. Each guess at the power is worth so many labels.
LEVEL_POWER, LEVEL_POWER_WORTH, MOST_LEVEL_POWER = 0.7, 20.0, 1.2
HORIZON_POWER, HORIZON_POWER_WORTH, HORIZON_SPAN = 0.3, 10.0, 720.0
MEAN_OVER_GEOMETRIC = 1.4  # of errors' sizes
CUSHION = 0.1  # of the resolution or the errors' size, added before a logarithm is taken
SETTLED = 200.0  # the labels after which a lone stream's law hardly moves, and leaves change to the tails

# Moments of the logs of the level, and of the sizes of the errors other than zero.
MODEL = dict.fromkeys(("errors", "log_level", "log_size", "log_size_in_units", "level_variance", "covariance"), 0.0)
# Means of the log horizon, its square, the error's size, and the product of those two.
SERIES = dict.fromkeys(("log_horizon", "log_horizon_square", "size", "size_by_log_horizon"), 0.0)


@kernel
def _log_level(forecast: Forecast, own_size: float) -> float:
    # The stream's own errors are added, since a forecast that crosses zero is no surer there.
    return math.log(max(abs(forecast.centre) + forecast.resolution + CUSHION * own_size * forecast.unit, TINY))


@kernel
def from_panel(model: Record, forecast: Forecast, own_size: float) -> tuple[float, float]:
    """If errors are constant, and if they are a power of the level."""
    if model.errors == 0.0:
        return 0.0, 0.0
    count = min(model.errors, memory(model))
    power = (count * model.covariance + LEVEL_POWER_WORTH * LEVEL_POWER) / (
        count * model.level_variance + LEVEL_POWER_WORTH
    )
    size = model.log_size + clipped(power, 0.0, MOST_LEVEL_POWER) * (_log_level(forecast, own_size) - model.log_level)
    constant = math.exp(model.log_size_in_units)
    return MEAN_OVER_GEOMETRIC * constant, MEAN_OVER_GEOMETRIC * ratio(math.exp(size), forecast.unit)


@kernel
def fit_panel(model: Record, forecast: Forecast, own_size: float, error: float) -> None:
    if error == 0.0:
        return
    count = model.errors = model.errors + 1.0
    span = 2.0 * memory(model)
    if count >= SETTLED and model.streams == 1.0:
        count = span
    level = _log_level(forecast, own_size)
    size = math.log(max(abs(error) * forecast.unit + CUSHION * forecast.resolution, TINY))
    level_gap, size_gap = level - model.log_level, size - model.log_size
    model.log_level = averaged(model.log_level, level, count, span)
    model.log_size = averaged(model.log_size, size, count, span)
    model.log_size_in_units = averaged(model.log_size_in_units, size - math.log(forecast.unit), count, span)
    model.level_variance = averaged(model.level_variance, level_gap * (level - model.log_level), count, span)
    model.covariance = averaged(model.covariance, size_gap * (level - model.log_level), count, span)


@kernel
def from_series(series: Record, forecast: Forecast) -> float:
    """Weighing the horizons by their errors' sizes shifts the mean log horizon by the power times its variance."""
    if series.size == 0.0:
        return 0.0
    count, variance = min(series.labels, HORIZON_SPAN), series.log_horizon_square - series.log_horizon**2
    shift = series.size_by_log_horizon / series.size - series.log_horizon
    guess = 0.0 if forecast.is_unit_given else HORIZON_POWER
    power = (count * shift + HORIZON_POWER_WORTH * guess) / (count * variance + HORIZON_POWER_WORTH)
    return series.size * math.exp(power * (forecast.log_horizon - series.log_horizon - power * variance / 2.0))


@kernel
def fit_series(series: Record, forecast: Forecast, error: float) -> None:
    count, horizon = series.labels, forecast.log_horizon
    series.log_horizon = averaged(series.log_horizon, horizon, count, HORIZON_SPAN)
    series.log_horizon_square = averaged(series.log_horizon_square, horizon * horizon, count, HORIZON_SPAN)
    series.size = averaged(series.size, abs(error), count, HORIZON_SPAN)
    series.size_by_log_horizon = averaged(series.size_by_log_horizon, abs(error) * horizon, count, HORIZON_SPAN)


@kernel
def start_again(model: Record, forecast: Forecast, own_size: float, count: float) -> None:
    """From one stream's own size, which is worth `count` errors."""
    size = max(own_size / MEAN_OVER_GEOMETRIC, TINY)
    model.errors, model.log_level = count if own_size else 0.0, _log_level(forecast, own_size)
    model.log_size, model.log_size_in_units = math.log(max(size * forecast.unit, TINY)), math.log(size)
    model.level_variance = model.covariance = 0.0
