"""AutoGluon's predictions: item_id, timestamp, mean and a column for each quantile, such as 0.1.

`backtest_predictions` gives a frame for each window, and nothing in a frame says when it was issued.
"""

from collections.abc import Sequence

from driftline.feeds.layouts.layout import Layout
from driftline.feeds.layouts.models import Model


class AutoGluon(Layout):
    title = "AutoGluon's predictions"
    holds_targets = True
    band_name = quantile_pattern = "{model}calibrated_{q:g}"

    def fits(self) -> bool:
        self.is_doubtful = not self.has("mean")
        return self.has("item_id", "timestamp") and self.has_bare_quantiles

    def models(self, spare: Sequence[str]) -> list[Model]:
        return [self.unnamed_model(self.find(spare, "mean"))]
