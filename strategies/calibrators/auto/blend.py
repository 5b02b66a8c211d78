"""Each expert's bound at an end, and their weighted mean. Every end of every class of size has weights of its own.

The weights follow the gradient of the quantile loss (exponentiated gradient), so they find the best mixture, not only
the best expert.
"""

import math

import numpy as np

from driftline.engine.calibration.rule import Fields, Record
from driftline.engine.compiling.kernels import kernel
from driftline.engine.events import Floats
from driftline.strategies.calibrators.auto.arithmetic import clipped
from driftline.strategies.calibrators.auto.outcomes import memory
from driftline.strategies.calibrators.auto.scale import CONSTANT, EXPERTS, FITTED, OWN, PROPORTIONAL, Scales
from driftline.strategies.calibrators.auto.sizes import CLASSES, classes

HEAD_START = 1.0  # the fitted expert's, in log weight
OTHER_CLASSES = 0.3  # what their regrets count for
USUAL_TAIL = 0.05  # further out, the largest plausible error grows as an exponential's quantile does

Ends = tuple[float, float, float, float]


def model_fields(levels: Floats) -> Fields:
    tails = np.minimum(levels, 1 - levels)
    return {
        "rarities": np.maximum(np.vectorize(math.log)(tails) / math.log(USUAL_TAIL), 1.0),
        "regrets": np.zeros((CLASSES, *levels.shape, EXPERTS)),
        "regret_squares": np.zeros((CLASSES, *levels.shape)),
        "weights": np.zeros((CLASSES, *levels.shape, EXPERTS)),
    }


@kernel(inline="always")
def expert_ends(model: Record, ticket: Record, scales: Scales, size_class: int, alpha: int, side: int) -> Ends:
    """As errors. The stream's own size stands in for a fit that could not be made."""
    quantiles, limit = model.quantiles, scales.limit * model.rarities[alpha, side]
    own = fitted = scales.own * quantiles[size_class, alpha, side, OWN]
    if ticket.usual:
        fitted = ticket.usual * (ticket.bias + ticket.scale * quantiles[size_class, alpha, side, FITTED])
    return (
        clipped(scales.constant * quantiles[size_class, alpha, side, CONSTANT], -limit, limit),
        clipped(scales.proportional * quantiles[size_class, alpha, side, PROPORTIONAL], -limit, limit),
        clipped(own, -limit, limit),
        clipped(fitted, -limit, limit),
    )


@kernel(inline="always")
def blended(model: Record, ends: Ends, size_class: int, alpha: int, side: int) -> float:
    total = 0.0
    for expert in range(EXPERTS):
        total += model.weights[size_class, alpha, side, expert] * ends[expert]
    return total


@kernel
def judge(model: Record, ticket: Record, scales: Scales, size_class: int, error: float, floor: float) -> None:
    """Adds a label to the regrets. The fitted expert is judged by what it predicted at the time."""
    regrets, squares, kept = model.regrets, model.regret_squares, 1.0 - classes(model) / memory(model)
    for alpha in range(int(model.alphas)):
        for side in range(int(model.first_side), int(model.last_side) + 1):
            ends, level = expert_ends(model, ticket, scales, size_class, alpha, side), model.levels[alpha, side]
            end, yardstick, square = blended(model, ends, size_class, alpha, side), scales.own, 0.0
            for expert in range(EXPERTS):
                yardstick += abs(ends[expert]) / EXPERTS
            slope = ((error < end) - level) / (min(level, 1.0 - level) * yardstick)
            if max(end, error) <= floor:
                slope = 0.0
            for expert in range(EXPERTS):
                regret = slope * (end - ends[expert])
                regrets[size_class, alpha, side, expert] = kept * regrets[size_class, alpha, side, expert] + regret
                square += regret * regret / EXPERTS
            squares[size_class, alpha, side] = kept * squares[size_class, alpha, side] + square


@kernel
def reweigh(model: Record) -> None:
    weights, count = model.weights, classes(model)
    for size_class in range(count):
        for alpha in range(int(model.alphas)):
            for side in range(int(model.first_side), int(model.last_side) + 1):
                squares, best, total = 1.0, -math.inf, 0.0
                for other in range(count):
                    part = 1.0 if other == size_class else OTHER_CLASSES
                    squares += part * part * model.regret_squares[other, alpha, side]
                for expert in range(EXPERTS):
                    regret = 0.0
                    for other in range(count):
                        part = 1.0 if other == size_class else OTHER_CLASSES
                        regret += part * model.regrets[other, alpha, side, expert]
                    logged = regret / math.sqrt(squares) + HEAD_START * (expert == FITTED)
                    weights[size_class, alpha, side, expert], best = logged, max(best, logged)
                for expert in range(EXPERTS):
                    weight = math.exp(weights[size_class, alpha, side, expert] - best)
                    weights[size_class, alpha, side, expert], total = weight, total + weight
                for expert in range(EXPERTS):
                    weights[size_class, alpha, side, expert] /= total


@kernel
def leave_panel(model: Record, size_class: int) -> None:
    """It takes one stream's part of its class's regrets."""
    part = min(CLASSES / model.streams, 1.0)
    for alpha in range(int(model.alphas)):
        for side in range(2):
            model.regret_squares[0, alpha, side] = part * model.regret_squares[size_class, alpha, side]
            for expert in range(EXPERTS):
                model.regrets[0, alpha, side, expert] = part * model.regrets[size_class, alpha, side, expert]
