"""Sorts a panel's forecasts into classes by size, each of about a fifth. A stream that is alone has one class."""

import math

from driftline.engine.calibration.rule import Record
from driftline.engine.compiling.kernels import kernel
from driftline.strategies.calibrators.auto.arithmetic import averaged
from driftline.strategies.calibrators.auto.outcomes import memory

EDGES = (-0.93, -0.28, 0.28, 0.93)  # of the log size, in mean deviations from its mean
CLASSES = len(EDGES) + 1

MODEL = {"sized": 0.0, "mean_log_size": 0.0, "log_size_deviation": 0.0}


@kernel
def classes(model: Record) -> int:
    return 1 if model.streams == 1.0 else CLASSES


@kernel
def classify(model: Record, centre: float) -> int:
    if centre == 0.0 or classes(model) == 1:
        return 0
    model.sized += 1.0
    size, span = math.log(abs(centre)), memory(model)
    model.mean_log_size = averaged(model.mean_log_size, size, model.sized, span)
    gap, size_class = size - model.mean_log_size, 0
    model.log_size_deviation = averaged(model.log_size_deviation, abs(gap), model.sized, span)
    for edge in EDGES:
        size_class += gap > edge * model.log_size_deviation
    return size_class
