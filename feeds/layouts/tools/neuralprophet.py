"""NeuralProphet's `predict`: ds, y, and `yhat3` for the forecast of ds from three steps before, beside `yhat3 5.0%`."""

import re
from collections.abc import Sequence
from types import MappingProxyType

import polars as pl

from driftline.feeds.layouts.layout import Layout
from driftline.feeds.layouts.models import Model
from driftline.feeds.layouts.reshaped import reshaped
from driftline.feeds.tables import ROW, ReadOptions

_FORECAST = re.compile(r"yhat(?P<horizon>[1-9]\d*)(?P<level> [\d.]+%)?", re.IGNORECASE)


class NeuralProphet(Layout):
    title = "NeuralProphet's forecasts"
    holds_targets = is_doubtful = yields_to_names = True
    names = MappingProxyType({"series": ("ID",)})
    usual_horizon = 1
    band_name = quantile_pattern = "{model}calibrated {percent:.1f}%"

    def fits(self) -> bool:
        return self.has("ds", "yhat1") and not self.has("cutoff")

    def models(self, spare: Sequence[str]) -> list[Model]:
        return [self.band_of(self.table.find("yhat1") or "yhat")]

    def reshaped(self, options: ReadOptions) -> Layout:
        """With a row for each horizon that has a forecast."""
        table, by_horizon = self.table, dict[int, dict[str, str]]()
        for match in filter(None, map(_FORECAST.fullmatch, table.columns)):
            by_horizon.setdefault(int(match["horizon"]), {})[match[0]] = f"yhat{match['level'] or ''}"
        if len(by_horizon) < 2:
            return self
        numbers = [name for columns in by_horizon.values() for name in columns]
        rest = [name for name in table.columns if name not in numbers]
        wide = table.read({**dict.fromkeys(rest, "text"), **dict.fromkeys(numbers, "number")})
        long = [
            wide.select(*rest, ROW, pl.lit(horizon).alias("horizon"), *columns).rename(columns).drop_nulls("yhat")
            for horizon, columns in by_horizon.items()
        ]
        if idle := len(wide) - pl.concat(each[ROW] for each in long).n_unique():
            self.notes.append(f"{table.name}: {idle:,} rows hold no forecast, and were left out.")
        self.table = reshaped(pl.concat(long, how="diagonal").sort(ROW, maintain_order=True), table, options)
        return self
