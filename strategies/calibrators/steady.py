import math
from dataclasses import dataclass

from driftline.engine.calibration.rule import Fields, Record, Rule, Setup
from driftline.engine.calibration.window import Scores, newest
from driftline.engine.compiling.kernels import kernel
from driftline.strategies.calibrators.yardsticks import finite_quantile

RECENT = 100  # how many scores make the unit, and how many labels the lag is averaged over
MARGIN = 0.1  # the push with no debt, in units
PATIENCE = 20.0  # the debt that adds one unit when labels are prompt
BACKSTOP = 10.0  # the push beyond which the range of all scores takes over as the unit


@dataclass(frozen=True)
class Steady(Rule):
    """The window's quantile, pushed by the running excess of misses, and the more gently the later labels come.

    It has no parameters and its sets are always finite. docs/steady.md proves its coverage bound.
    """

    name = "steady"

    def state(self, alpha: float, setup: Setup) -> Fields:
        return {"debt": 0.0, "lag": 0.0, "labels": 0.0, "low": math.inf, "high": -math.inf}

    def ticket(self) -> Fields:
        return {"labels": 0.0, "credit": 0.0}

    @staticmethod
    def issue(state: Record, ticket: Record, scores: Scores, event: Record) -> float:
        ticket.labels, ticket.credit = state.labels, 0.0
        if scores.count == 0:
            return 0.0
        state.low = min(state.low, finite_quantile(scores, 1.0))
        state.high = max(state.high, finite_quantile(scores, 0.0))
        base = finite_quantile(scores, event.alpha)
        unit, floor = _unit_and_floor(scores, base)
        push = MARGIN + state.debt / (PATIENCE + math.sqrt(event.alpha) * state.lag)
        threshold = base + unit * push + (state.high - state.low) * max(push - BACKSTOP, 0.0)
        # At the floor a hit earns nothing, or a stretch of tied scores would bank misses for later.
        if threshold > floor:
            ticket.credit = event.alpha
        return max(threshold, floor)

    @staticmethod
    def learn(state: Record, ticket: Record, scores: Scores, event: Record) -> None:
        state.debt += event.excess if event.missed else -ticket.credit
        # Only labels that arrive are counted, so those that never do cannot slow it down.
        state.lag += (state.labels - ticket.labels - state.lag) / min(state.labels + 1, RECENT)
        state.labels += 1
        state.low, state.high = min(state.low, event.score), max(state.high, event.score)

    @staticmethod
    def revise(state: Record, ticket: Record, scores: Scores, event: Record) -> None:
        state.debt += event.excess * (1 - event.alpha + ticket.credit)


@kernel
def _unit_and_floor(scores: Scores, base: float) -> tuple[float, float]:
    """The mean distance of the recent scores from `base`, and the smallest of them."""
    count, distance, smallest = min(scores.count, RECENT), 0.0, math.inf
    for age in range(count):
        score = newest(scores, age)
        distance, smallest = distance + abs(score - base), min(smallest, score)
    return distance / count, smallest
