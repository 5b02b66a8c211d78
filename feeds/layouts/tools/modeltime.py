"""R's `modeltime_forecast`: .model_id, .model_desc, .key, .index, .value, and a band in .conf_lo and .conf_hi.

It is one issue. The outcomes, if they were asked for, are further rows whose .key is "actual".
"""

from collections.abc import Sequence
from types import MappingProxyType

import polars as pl

from driftline.feeds.layouts.layout import Layout
from driftline.feeds.layouts.models import Model
from driftline.feeds.layouts.reshaped import reshaped
from driftline.feeds.tables import ROW, SAVED_INDEX, ReadOptions


class Modeltime(Layout):
    title = "modeltime's forecasts"
    holds_targets = is_one_issue = True
    names = MappingProxyType({"target_time": (".index",), "model": (".model_desc",)})

    def fits(self) -> bool:
        return self.has(".index", ".value")

    def models(self, spare: Sequence[str]) -> list[Model]:
        return [self.band_of(self.table.require(".value", "--forecast"))]

    def reshaped(self, options: ReadOptions) -> Layout:
        """With each outcome beside its forecasts, as y."""
        table = self.table
        key, index, value, number, model = map(table.find, (".key", ".index", ".value", ".model_id", ".model_desc"))
        if not (key and index and value):
            return self
        rows = table.read(dict.fromkeys(table.columns, "text"))
        is_actual = rows[key].str.to_lowercase().eq_missing("actual")
        forecasts, actuals = rows.filter(~is_actual), rows.filter(is_actual)
        if number and model and forecasts.n_unique([number, model]) > forecasts[model].n_unique():
            forecasts = forecasts.with_columns(pl.concat_str(model, number, separator=" ").alias(model))
        if len(actuals) and not table.find("y"):
            others = [name for name in table.columns if not (name.startswith(".") or SAVED_INDEX.fullmatch(name))]
            on = [index]
            for name in sorted(others, key=lambda each: actuals[each].n_unique()):  # the series, if there are several
                on += [name] if actuals.n_unique([*on, name]) > actuals.n_unique(on) else []
            outcomes = actuals.select(*on, y=value).unique(maintain_order=True)
            forecasts = forecasts.join(outcomes, on=on, how="left", maintain_order="left")
            if unused := len(actuals.join(forecasts, on=on, how="anti")):
                self.notes.append(f"{table.name}: {unused:,} outcomes have no forecast, and were left out.")
        self.table = reshaped(forecasts.select(pl.exclude(ROW), ROW), table, options)
        return self
