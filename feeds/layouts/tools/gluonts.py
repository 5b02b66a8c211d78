"""GluonTS forecasts, a row for each step. Their `start_date` is the first target, so the issue is a period earlier."""

from collections.abc import Sequence
from types import MappingProxyType

from driftline.feeds.layouts.layout import Layout
from driftline.feeds.layouts.models import Model
from driftline.feeds.layouts.peeking import leads

_STARTS = ("start_date", "forecast_start", "forecast_start_date", "fcst_start_date")


class GluonTS(Layout):
    title = "GluonTS forecasts"
    holds_targets = True
    folds = "starts"
    names = MappingProxyType({"fold": _STARTS})
    band_name = quantile_pattern = "{model}calibrated_p{percent:g}"

    def fits(self) -> bool:
        has_forecasts = self.has("mean") or self.unnamed_model().has_band or self.unnamed_model().quantiles
        if not (has_forecasts and (start := self.table.find(*_STARTS)) and (target := self.time_column())):
            return False
        found = leads(self.table, start, target)
        return found is not None and found.min() == 0

    def models(self, spare: Sequence[str]) -> list[Model]:
        return [self.unnamed_model(self.find(spare, "mean"))]
