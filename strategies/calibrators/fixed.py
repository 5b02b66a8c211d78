from dataclasses import dataclass

from driftline.engine.calibration.rule import Fields, Record, Rule, Setup
from driftline.engine.calibration.window import Scores, quantile


@dataclass(frozen=True)
class Fixed(Rule):
    """The window's quantile at the target level, with no feedback."""

    name = "fixed"

    def state(self, alpha: float, setup: Setup) -> Fields:
        return {"level": alpha}

    @staticmethod
    def issue(state: Record, ticket: Record, scores: Scores, event: Record) -> float:
        return quantile(scores, state.level)

    @staticmethod
    def revise(state: Record, ticket: Record, scores: Scores, event: Record) -> None:
        """The window is its only memory, and the engine corrects that."""
