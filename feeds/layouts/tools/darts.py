"""A darts TimeSeries as a frame: indexed by target time, with `NAME_q0.050` for quantiles or `NAME_s0` for samples.

`historical_forecasts` keeps each forecast's last point by default, and saves nothing that says how far ahead that is.
"""

import re
from collections.abc import Sequence

import polars as pl

from driftline.feeds.layouts.layout import LABELS, Layout
from driftline.feeds.layouts.models import Model, from_samples
from driftline.feeds.layouts.reshaped import reshaped
from driftline.feeds.tables import ROW, ReadOptions

_PART = re.compile(r"(?P<component>.+)[_ ](?P<part>q[01]\.\d{2,3}|s\d+)", re.IGNORECASE)
_FEWEST_SAMPLES = 10


class Darts(Layout):
    title = "darts forecasts"
    holds_targets = True
    names_its_models = True
    band_name = quantile_pattern = "{model}calibrated_q{q:.3f}"

    def fits(self) -> bool:
        # Older versions give a quantile two decimals, as anyone might.
        self.is_doubtful = any(re.search(r"_q0\.\d\d$", column) for column in self.table.columns)
        return bool(self._components) and not self.has("cutoff")

    def models(self, spare: Sequence[str]) -> list[Model]:
        return [
            self.by_name.get(name) or from_samples(name, list(parts.values()))
            for name, parts in self._components.items()
        ]

    def find_label(self, spare: Sequence[str]) -> str | None:
        """The actual series, joined on, has the component's own name."""
        return self.find(spare, *self._components)

    def time_column(self) -> str | None:
        return super().time_column() or self.numbered_index()

    def reshaped(self, options: ReadOptions) -> Layout:
        """Several components are several series, unless they share a label, as models do."""
        table, components = self.table, self._components
        if len(components) < 2 or table.find(*(name for name in LABELS if name not in components)):
            return self
        numbers = [column for parts in components.values() for column in parts.values()]
        numbers += [name for name in components if name in table.columns]
        rest = [column for column in table.columns if column not in numbers]
        wide = table.read({**dict.fromkeys(rest, "text"), **dict.fromkeys(numbers, "number")})
        long = [
            wide.select(
                *rest,
                ROW,
                *([pl.col(name).alias("y")] if name in table.columns else []),
                *(pl.col(column).alias(f"forecast_{part}") for part, column in parts.items()),
                pl.lit(name).alias("series"),
            )
            for name, parts in components.items()
        ]
        layout = Darts(reshaped(pl.concat(long, how="diagonal"), table, options))
        layout.files = self.files
        return layout

    @property
    def _components(self) -> dict[str, dict[str, str]]:
        found: dict[str, dict[str, str]] = {}
        for match in filter(None, map(_PART.fullmatch, self.table.columns)):
            found.setdefault(match["component"], {})[match["part"].lower()] = match[0]
        return {name: parts for name, parts in found.items() if self._is_whole(name, parts)}

    def _is_whole(self, name: str, parts: dict[str, str]) -> bool:
        is_sampled = "s0" in parts and len(parts) >= _FEWEST_SAMPLES
        return is_sampled or (name in self.by_name and "q" in {part[0] for part in parts})
