"""What the labels themselves say: how many there are, how finely they are measured, and where they stop."""

import math

import numpy as np

from driftline.engine.calibration.rule import Record
from driftline.engine.compiling.kernels import kernel
from driftline.strategies.calibrators.auto.arithmetic import averaged

MEMORY, MEMORY_PER_STREAM, MOST_MEMORY = 3000.0, 200.0, 1e6  # in labels
LAG_SPAN = 100.0  # for each stream
OWN_FLOOR_FROM = 20.0  # labels; before that, the panel says whether one can be negative
FALSE_NEGATIVES = 3.0  # negative forecasts that must have been wrong before the floor overrules one

STREAM = {
    "labels": 0.0,
    "last_label": 0.0,
    "zero_run": 0.0,  # forecasts of zero that came true, in a row
    "negative_labels": np.float32(0),
    "false_negatives": np.float32(0),
}
MODEL = {
    "streams": 0.0,  # that have had a label
    "labels": 0.0,
    "negative_labels": 0.0,
    "smallest_step": math.inf,  # between labels
    "raw_size": 0.0,
    "lag": 0.0,  # how many forecasts a stream makes while one awaits its label
    "horizon": 0.0,
}
SERIES = {"labels": 0.0, "has_labels": 0.0}


@kernel
def memory(model: Record) -> float:
    return min(max(MEMORY, MEMORY_PER_STREAM * model.streams), MOST_MEMORY)


@kernel
def resolution(model: Record) -> float:
    """The least error that matters, such as 1 for counts. It keeps scales from falling to zero in a quiet spell."""
    return min(model.smallest_step, 2.0 * model.raw_size)


@kernel
def floor(stream: Record, panel: Record, centre: float) -> float:
    """Zero while labels have never been negative, unless the forecast is and has not been wrong about that before."""
    is_crossed = stream.negative_labels > 0.0 if stream.labels >= OWN_FLOOR_FROM else panel.negative_labels > 0.0
    return 0.0 if not is_crossed and (centre >= 0.0 or stream.false_negatives >= FALSE_NEGATIVES) else -math.inf


@kernel
def is_new(stream: Record, series: Record) -> bool:
    """The stream is asked too, since its series' record may be the younger."""
    series.has_labels = series.has_labels or stream.labels
    return not series.has_labels


@kernel
def note(stream: Record, model: Record, panel: Record, event: Record, centre: float, lag: float) -> None:
    label, panel.horizon = event.label, event.horizon
    panel.streams += stream.labels == 0.0
    panel.labels += 1.0
    panel.lag = averaged(panel.lag, lag, panel.labels, LAG_SPAN * panel.streams)
    if event.has_history:
        model.labels += 1.0
        model.lag = averaged(model.lag, lag, model.labels, LAG_SPAN)
    panel.negative_labels += label < 0.0
    stream.negative_labels += label < 0.0
    stream.false_negatives += centre < 0.0 <= label
    if centre == 0.0:
        stream.zero_run = stream.zero_run + 1.0 if label == 0.0 else 0.0
    if label != stream.last_label:
        model.smallest_step = min(model.smallest_step, abs(label - stream.last_label))
    model.raw_size = averaged(model.raw_size, abs(label - centre), model.labels, memory(model))


@kernel
def count(stream: Record, series: Record, label: float, is_outlier: bool) -> None:
    """Of a label that the means are about to take in."""
    stream.labels += 1.0
    series.labels, series.has_labels = series.labels + 1.0, 1.0
    if not is_outlier:
        stream.last_label = label


@kernel
def start_again(stream: Record, series: Record) -> None:
    """Each mean of the stream and its series will be that of the next label alone."""
    stream.labels = series.labels = 0.0


@kernel
def leave_panel(model: Record, raw_size: float) -> None:
    model.streams, model.smallest_step, model.raw_size = 1.0, math.inf, raw_size
