"""BigQuery's ML.FORECAST and AI.FORECAST. The band's level is in the column confidence_level."""

from collections.abc import Sequence
from types import MappingProxyType

from driftline.engine.errors import InputError
from driftline.feeds.layouts.layout import Layout
from driftline.feeds.layouts.models import Model


class BigQuery(Layout):
    title = "BigQuery's forecasts"
    holds_targets = True
    names = MappingProxyType({"target_time": ("forecast_timestamp",), "series": ("id",)})
    band_name = "{model}calibrated_{end}_bound{level_if_several}"

    def fits(self) -> bool:
        return self.has("forecast_timestamp", "forecast_value")

    def models(self, spare: Sequence[str]) -> list[Model]:
        return [self.band_of(self.table.require("forecast_value", "--forecast"))]

    def band_of(self, point: str) -> Model:
        lower, upper = (self.table.find(f"prediction_interval_{end}_bound") for end in ("lower", "upper"))
        band = (lower, upper) if lower and upper else None
        if not (band and (column := self.table.find("confidence_level"))):
            return Model("", point, band=band)
        levels = self.table.read({column: "number"})[column].drop_nulls().unique()
        if len(levels) > 1:
            raise InputError(f"{self.table.name} has bands of several levels in '{column}'. Keep the rows of one.")
        if levels.is_empty():
            return Model("", point, band=band)
        return Model("", point, quantiles={(1 - levels[0]) / 2: band[0], (1 + levels[0]) / 2: band[1]})
