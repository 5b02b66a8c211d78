"""Keeps the miss rate on target, whatever the experts do. The bound in docs/auto.md rests on this part alone.

A debt is the misses so far beyond the target. Each class of size has one for each end, and so has each series while
it shares a model. The two ends of a set owe the same, unless they are calibrated apart.
"""

import math

import numpy as np

from driftline.engine.calibration.rule import REVISE, Fields, Record
from driftline.engine.compiling.kernels import kernel
from driftline.engine.events import Floats
from driftline.strategies.calibrators.auto.arithmetic import ratio
from driftline.strategies.calibrators.auto.sizes import CLASSES

LOWER, UPPER = 0, 1
PATIENCE, SERIES_PATIENCE = 20.0, 10.0
TOGETHER = 0.4  # the share of a panel's sets that count toward a class's lag: twice its own, as series miss together
GAIN, SERIES_GAIN = 0.3, 0.4  # widths for each unit of push
STRETCH = 3.0  # at a push of one over this, a lone stream's bound has moved out to the constant expert's
MOST_CREDIT = 3.0  # a push this far below zero has closed the set, and more credit would only be spent in a burst
BACKSTOP = 10.0

# As last released, to take back if it is revised; and whether it lay outside the run's limits.
TICKET = {"label": 0.0, "was_outside": np.float32(0)}


def model_fields(targets: Floats) -> Fields:
    return {
        "targets": targets,
        "lag_weights": 2 * np.sqrt(np.minimum(targets, 1 - targets)),
        "debts": np.zeros((CLASSES, len(targets), 2)),
        "judged": np.zeros(CLASSES),
        "largest_error": 0.0,
    }


def series_fields(alphas: int) -> Fields:
    return {"debts": np.zeros((alphas, 2))}


@kernel(inline="always")
def patience(model: Record, size_class: int, alpha: int) -> float:
    """The debt that makes one unit of push. Late feedback is stable only if it is gentle."""
    streams = max(TOGETHER * model.streams, 1.0)
    lag = model.lag * streams + (streams - 1.0) / 2.0  # in sets
    return PATIENCE + math.sqrt(model.judged[size_class]) + model.lag_weights[alpha] * lag


@kernel(inline="always")
def outward(model: Record, size_class: int, alpha: int, side: int, width: float, shortfall: float) -> float:
    """How far its class's debt moves a bound. `shortfall` is how far the constant expert's lies beyond it."""
    push = model.debts[size_class, alpha, side] / patience(model, size_class, alpha)
    is_stretched = push > 0.0 and shortfall > 0.0 and model.streams == 1.0
    return GAIN * push * width + (min(STRETCH * push, 1.0) * shortfall if is_stretched else 0.0)


@kernel
def series_gain(stream: Record, series: Record, model: Record) -> float:
    """Widths for each miss that the series owes. Its horizons share one debt, and so count as one."""
    if model.streams == 1.0:
        return 0.0
    share = ratio(stream.labels, max(series.labels, stream.labels))
    return SERIES_GAIN * share / (SERIES_PATIENCE + math.sqrt(stream.labels))


@kernel(inline="always")
def needs_backstop(model: Record, size_class: int, alpha: int, side: int) -> bool:
    debt = model.debts[size_class, alpha, side]
    return debt >= BACKSTOP * PATIENCE and debt >= BACKSTOP * patience(model, size_class, alpha)


@kernel(inline="always")
def _misses(model: Record, bounds: Floats, alpha: int, side: int, label: float, is_outside: float) -> float:
    below, above = label < bounds[alpha, LOWER], label > bounds[alpha, UPPER]
    return 1.0 if is_outside or ((above if side == UPPER else below) if model.by_tail else below or above) else 0.0


@kernel
def charge(series: Record, model: Record, ticket: Record, event: Record, bounds: Floats, size_class: int) -> None:
    """Adds a label's misses to the debts, in place of its last release's. A sure set earns no credit."""
    for alpha in range(len(bounds)):
        if math.isnan(bounds[alpha, LOWER]):
            continue
        least = -MOST_CREDIT * patience(model, size_class, alpha)
        for side in range(int(model.first_side), int(model.last_side) + 1):
            excess = _misses(model, bounds, alpha, side, event.label, event.missed)
            if event.action == REVISE:
                excess -= _misses(model, bounds, alpha, side, ticket.label, np.float64(ticket.was_outside))
            elif not ticket.is_sure:
                excess -= model.targets[alpha]
            model.debts[size_class, alpha, side] = max(model.debts[size_class, alpha, side] + excess, least)
            if model.streams > 1.0:
                series.debts[alpha, side] += excess
    ticket.label, ticket.was_outside = event.label, event.missed


@kernel
def note(model: Record, size_class: int, error: float, is_judged: bool) -> None:
    model.judged[size_class] += is_judged
    model.largest_error = max(model.largest_error, abs(error))


@kernel
def leave_panel(model: Record) -> None:
    model.judged[0] = model.largest_error = 0.0
    for alpha in range(int(model.alphas)):
        model.debts[0, alpha, LOWER] = model.debts[0, alpha, UPPER] = 0.0
