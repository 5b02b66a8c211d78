"""Sorts a panel's forecasts into classes by size, each of about a fifth. A stream that is alone has one class."""

import math

from driftline.engine.calibration.rule import Record
from driftline.engine.compiling.kernels import kernel
from driftline.strategies.calibrators.auto.arithmetic import averaged
from driftline.strategies.calibrators.auto.outcomes import memory

EDGES = (-0.93, -0.28, 0.28, 0.93)  # of the log size, in mean deviations from its mean
CLASSES = len(EDGES) + 1
LEAST_SIZE = 0.1  # of the errors' size

MODEL = {"sized": 0.0, "mean_log_size": 0.0, "log_size_deviation": 0.0}


@kernel
def classes(model: Record) -> int:
    return 1 if model.streams == 1.0 else CLASSES


@kernel
def classify(model: Record, centre: float, error_size: float) -> int:
    """By the forecast, or by the size of its errors where that is far larger, as it is for a return."""
    size = max(abs(centre), LEAST_SIZE * error_size)
    if size == 0.0 or classes(model) == 1:
        return 0
    model.sized += 1.0
    size, span = math.log(size), memory(model)
    model.mean_log_size = averaged(model.mean_log_size, size, model.sized, span)
    gap, size_class = size - model.mean_log_size, 0
    model.log_size_deviation = averaged(model.log_size_deviation, abs(gap), model.sized, span)
    for edge in EDGES:
        size_class += gap > edge * model.log_size_deviation
    return size_class
