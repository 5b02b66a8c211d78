import math
from dataclasses import dataclass

from driftline.engine.calibration.rule import Fields, Record, Rule, Setup
from driftline.engine.calibration.window import Scores, quantile


@dataclass(frozen=True)
class Split(Rule):
    """Split conformal prediction: the quantile of the warm-up scores, frozen for good."""

    name = "split"

    def state(self, alpha: float, setup: Setup) -> Fields:
        return {"level": alpha, "threshold": math.inf}

    def warmup(self, alpha: float, setup: Setup) -> int:
        """A lone bound that is mostly missed lies in the other tail, which takes as many scores to find."""
        return setup.warmup_for(min(alpha, 1 - alpha) if setup.side else alpha)

    @staticmethod
    def issue(state: Record, ticket: Record, scores: Scores, event: Record) -> float:
        # A warm-up too short for a finite quantile would otherwise freeze it at everything.
        if state.threshold == math.inf:
            state.threshold = quantile(scores, state.level)
        return state.threshold

    @staticmethod
    def revise(state: Record, ticket: Record, scores: Scores, event: Record) -> None:
        """It learns nothing once frozen, so there is nothing to undo."""
