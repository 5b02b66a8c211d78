"""Chronos's `predict_df`: the user's id and time columns, target_name, predictions and quantiles such as 0.1."""

from collections.abc import Sequence
from types import MappingProxyType

from driftline.feeds.layouts.layout import Layout
from driftline.feeds.layouts.models import Model


class Chronos(Layout):
    title = "Chronos's predictions"
    holds_targets = True
    names = MappingProxyType({"series": ("item_id", "id")})
    band_name = quantile_pattern = "{model}calibrated_{q:g}"

    def fits(self) -> bool:
        self.is_doubtful = not self.has("target_name")
        return self.has("predictions") and (self.has("target_name") or self.has_bare_quantiles)

    def models(self, spare: Sequence[str]) -> list[Model]:
        return [self.unnamed_model(self.find(spare, "predictions"))]

    def find_label(self, spare: Sequence[str]) -> str | None:
        """The truth, joined on, has the name that target_name gives."""
        if not (column := self.table.find("target_name")):
            return None
        names = self.table.read({column: "text"})[column].drop_nulls().unique()
        return self.find(spare, names[0]) if len(names) == 1 else None
