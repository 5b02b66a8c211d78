"""skforecast's `backtesting_forecaster` and its relatives: indexed by target time, with a `fold` for each issue.

Several series are told apart by `level`. The band is lower_bound and upper_bound, quantiles such as q_0.05, or
bootstrap samples. Older versions have no `fold`.
"""

import re
from collections.abc import Sequence
from types import MappingProxyType

from driftline.feeds.layouts.layout import Layout
from driftline.feeds.layouts.models import Model, from_samples
from driftline.feeds.layouts.peeking import are_folds, first_cells

_SAMPLE = re.compile(r"pred[_ ]boot[_ ]\d+", re.IGNORECASE)
_QUANTILE = re.compile(r"q[_ ]0\.\d+", re.IGNORECASE)


class Skforecast(Layout):
    title = "a skforecast backtest"
    holds_targets = True
    names = MappingProxyType({"series": ("level",), "fold": ("fold",), "model": ("estimator_id",)})
    folds = "shared"
    band_name = quantile_pattern = "{model}calibrated_q_{q:g}"

    def fits(self) -> bool:
        has_quantiles = any(map(_QUANTILE.fullmatch, self.table.columns))
        if fold := self.table.find("fold"):
            target = self.time_column() if self.has("pred") or has_quantiles else None
            return target is not None and are_folds(self.table, fold, target)
        has_band = has_quantiles or self.has("lower_bound", "upper_bound") or bool(self._samples)
        self.is_doubtful = not self.has("level")
        return self.has("pred") and (self.has("level") or has_band) and bool(self.table.dated_index())

    def time_column(self) -> str | None:
        """An index that starts at 0 only numbers the rows: a backtest's starts after the training data."""
        if (found := super().time_column()) or not (index := self.numbered_index()):
            return found
        return None if "0" in first_cells(self.table, [index])[index] else index

    def models(self, spare: Sequence[str]) -> list[Model]:
        point = self.find(spare, "pred")
        return [self.band_of(point) if point else self.unnamed_model()]

    def band_of(self, point: str) -> Model:
        return from_samples("", self._samples).with_point(point) if self._samples else super().band_of(point)

    @property
    def _samples(self) -> list[str]:
        return list(filter(_SAMPLE.fullmatch, self.table.columns))
