from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from driftline.engine.calibration.rule import Fields, Record, Rule, Setup
from driftline.engine.calibration.window import Scores, quantile


@dataclass(frozen=True)
class ACI(Rule):
    """Adaptive conformal inference: the level moves by gamma after each hit or miss.

    Gibbs and Candès 2021, equation 2. With `momentum`, equation 3: past misses count too, weighted by momentum^age.
    """

    name = "aci"

    gamma: Annotated[float, Field(ge=0, le=1)] = 0.005
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.0

    def state(self, alpha: float, setup: Setup) -> Fields:
        return {"level": alpha, "gamma": self.gamma, "momentum": self.momentum, "misses": 0.0, "weight": 0.0}

    @staticmethod
    def issue(state: Record, ticket: Record, scores: Scores, event: Record) -> float:
        return quantile(scores, state.level)

    @staticmethod
    def learn(state: Record, ticket: Record, scores: Scores, event: Record) -> None:
        state.misses = state.momentum * state.misses + event.missed
        state.weight = state.momentum * state.weight + 1.0
        state.level += state.gamma * (event.alpha - state.misses / state.weight)

    @staticmethod
    def revise(state: Record, ticket: Record, scores: Scores, event: Record) -> None:
        state.level -= state.gamma * event.excess
