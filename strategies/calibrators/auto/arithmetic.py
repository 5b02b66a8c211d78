"""Averages and ratios that stay finite when their inputs are zero."""

import math

from driftline.engine.compiling.kernels import kernel

TINY = 1e-290
LOG_OFFSET, LOG_LIMIT = 0.1, 20.0


@kernel
def averaged(mean: float, value: float, count: float, span: float) -> float:
    """The mean of `count` values, of which `value` is the last. Beyond `span` values, it forgets exponentially."""
    return mean + (value - mean) / (count if count < span else span)


@kernel
def clipped(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


@kernel
def ratio(value: float, unit: float) -> float:
    return value / unit if unit > 0.0 else 0.0


@kernel
def log_ratio(value: float, usual: float) -> float:
    """0 for a usual value, and bounded on both sides."""
    return math.log(min((value / usual + LOG_OFFSET) / (1.0 + LOG_OFFSET), LOG_LIMIT)) if usual > 0.0 else 0.0
