from dataclasses import dataclass

from driftline.engine.calibration.rule import Record, Rule, Setup
from driftline.engine.calibration.window import Scores


@dataclass(frozen=True)
class Raw(Rule):
    """The forecaster's own band, uncalibrated: a baseline for quantile forecasts."""

    name = "raw"
    shows_own_band = True

    def refusal(self, setup: Setup) -> str | None:
        if setup.bands or setup.own_bands:
            return None
        return f"it shows a forecast's own band, and these forecasts are {'classes' if setup.classes else 'points'}"

    def warmup(self, alpha: float, setup: Setup) -> int:
        return 0

    @staticmethod
    def issue(state: Record, ticket: Record, scores: Scores, event: Record) -> float:
        return 0.0

    @staticmethod
    def revise(state: Record, ticket: Record, scores: Scores, event: Record) -> None:
        """It learns nothing, so there is nothing to undo."""
