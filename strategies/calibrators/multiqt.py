from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from driftline.engine.calibration.rule import ABOVE, BELOW, BOTH, Fields, Record, Rule, Setup, band, shared
from driftline.engine.calibration.window import Scores, newest
from driftline.engine.compiling.kernels import kernel
from driftline.engine.events import Floats
from driftline.strategies.calibrators.tails import refusal_without_tails
from driftline.strategies.calibrators.yardsticks import finite_quantile

RECENT = 50

# The lanes share these rows, each with a place per quantile level in ascending order, and then the step.
OFFSETS, ISSUED, BLOCK_MEANS, BLOCK_SIZES, ROWS = range(5)
STEP = -1


@dataclass(frozen=True)
class MultiQT(Rule):
    """Multi-level quantile tracking: the ends of every alpha's set are tracked together, and the sets always nest.

    Ding, Gibbs and Tibshirani 2025. The lowest quantile's lane runs first, and does the work that all lanes share.
    """

    name = "multiqt"
    needs_both_tails = True

    rate: Annotated[float, Field(gt=0)] = 0.1

    def state(self, alpha: float, setup: Setup) -> Fields:
        return {
            "rate": self.rate,
            "bands": float(setup.bands),
            "alphas": np.array(setup.alphas),
            "largest": np.zeros(RECENT // 10 + 1),
            "tails_cross": float(setup.side is not None and setup.alphas[-1] > 0.5),  # so each is put in order apart
        }

    def ticket(self) -> Fields:
        return {"step": 0.0}

    def refusal(self, setup: Setup) -> str | None:
        return refusal_without_tails(setup)

    def warmup(self, alpha: float, setup: Setup) -> int:
        return setup.warmup_for(setup.alphas[0])

    def sides(self, setup: Setup) -> Mapping[int, int]:
        return {BELOW: BOTH, ABOVE: BOTH}

    def shared_size(self, setup: Setup) -> int:
        return ROWS * 2 * len(setup.alphas) + 1

    @staticmethod
    def start(state: Record, ticket: Record, scores: Scores, event: Record) -> None:
        # A band is a first guess at its quantiles; a point is not.
        if _place(event) == 0 and not state.bands:
            offsets = _row(event, OFFSETS)
            for index in range(len(state.alphas)):
                offsets[-1 - index] = finite_quantile(scores, state.alphas[index])
                offsets[index] = -offsets[-1 - index]

    @staticmethod
    def issue(state: Record, ticket: Record, scores: Scores, event: Record) -> float:
        place, offsets, issued = _place(event), _row(event, OFFSETS), _row(event, ISSUED)
        if place == 0:
            for index in range(len(state.alphas)):
                lower, upper = band(event, index)
                issued[index] = lower + offsets[index] * event.scale
                issued[-1 - index] = upper + offsets[-1 - index] * event.scale
            cut = len(state.alphas) if state.tails_cross else 0
            for part in (issued[:cut], issued[cut:]):
                _make_isotonic(part, _row(event, BLOCK_MEANS), _row(event, BLOCK_SIZES))
        lower, upper = band(event, event.alpha_index)
        sign, edge = (1, upper) if event.side == ABOVE else (-1, -lower)
        threshold = (sign * issued[place] - edge) / event.scale
        # Rounding on the way back from a threshold to an end must not carry it past the end of the wider set.
        nudge = 2.0**-52 * max(abs(threshold), abs(edge) / event.scale, abs(issued[place]) / event.scale, 1e-290)
        while event.alpha_index and edge + threshold * event.scale > sign * issued[place + sign]:
            threshold, nudge = threshold - nudge, 2 * nudge
        issued[place] = sign * (edge + threshold * event.scale)
        return threshold

    @staticmethod
    def learn(state: Record, ticket: Record, scores: Scores, event: Record) -> None:
        if _place(event) == 0:
            step = state.rate * _large_residual(scores, state.largest)
            if step > 0 or shared(event)[STEP] == 0:
                shared(event)[STEP] = step if step > 0 else state.rate * abs(max(event.below, event.above))
        ticket.step = shared(event)[STEP] if event.side == ABOVE else -shared(event)[STEP]
        _row(event, OFFSETS)[_place(event)] += ticket.step * event.excess

    @staticmethod
    def revise(state: Record, ticket: Record, scores: Scores, event: Record) -> None:
        _row(event, OFFSETS)[_place(event)] += ticket.step * event.excess


@kernel
def _row(event: Record, row: int) -> Floats:
    levels = event.shared_size // ROWS
    return shared(event)[row * levels : (row + 1) * levels]


@kernel
def _place(event: Record) -> int:
    return event.alpha_index if event.side == BELOW else event.shared_size // ROWS - 1 - event.alpha_index


@kernel
def _make_isotonic(values: Floats, means: Floats, sizes: Floats) -> None:
    """The nearest ascending sequence in least squares, by pooling adjacent violators."""
    blocks = 0
    for value in values:
        mean, size = value, 1.0
        while blocks and means[blocks - 1] > mean:
            blocks -= 1
            size += sizes[blocks]
            mean += (means[blocks] - mean) * sizes[blocks] / size
        means[blocks], sizes[blocks] = mean, size
        blocks += 1
    place = 0
    for block in range(blocks):
        for _ in range(int(sizes[block])):
            values[place] = means[block]
            place += 1


@kernel
def _large_residual(scores: Scores, largest: Floats) -> float:
    """The 0.9-quantile of the last 50 absolute scores; their largest, if that is zero."""
    count = min(scores.count, RECENT)
    last = count // 10
    for place in range(last + 1):
        largest[place] = 0.0
    for age in range(count):
        residual, place = abs(newest(scores, age)), last
        if residual > largest[last]:
            while place and largest[place - 1] < residual:
                largest[place] = largest[place - 1]
                place -= 1
            largest[place] = residual
    return largest[last] if largest[last] > 0 else largest[0]
