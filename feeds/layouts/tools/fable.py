"""R's fable: .model, the keys, the index, a distribution under the response's name, and .mean.

`stretch_tsibble` numbers the issues in .id. `hilo` adds a band as `90%`, spelt `[1, 2]90`, and
`unpack_hilo` makes that `90%_lower` and `90%_upper`.
"""

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from types import MappingProxyType

import polars as pl

from driftline.feeds.layouts.layout import Layout
from driftline.feeds.layouts.models import Model
from driftline.feeds.layouts.peeking import first_cells
from driftline.feeds.layouts.reshaped import reshaped
from driftline.feeds.tables import ReadOptions

_SPELLED = r"^(?:\w+\(.*\d.*\)|sample\[\d+\])$"
_HILO = r"^\[\s*(?P<lower>[^,]+?)\s*,\s*(?P<upper>[^\]]+?)\s*\][\d.]+$"
_NORMAL = r"^N\([^,]+, *([0-9.e+-]+)\)$"


class Fable(Layout):
    title = "a fable"
    holds_targets = True
    names = MappingProxyType({"fold": (".id",), "model": (".model",)})
    band_name = "{model}calibrated_{level}%_{end}"

    def fits(self) -> bool:
        return self.has(".model", ".mean")

    def reshaped(self, options: ReadOptions) -> Layout:
        """With two columns for each band that is spelt in one."""
        table = self.table
        levels = first_cells(table, [name for name in table.columns if name.endswith("%")])
        if packed := [name for name, cells in levels.items() if cells.str.contains(_HILO).any()]:
            ends = (pl.col(name).str.extract_groups(_HILO).name.prefix_fields(f"{name}_") for name in packed)
            self.table = reshaped(pl.concat(table.cells()).with_columns(ends).unnest(packed), table, options)
        return self

    def time_column(self) -> str | None:
        return super().time_column() or self.table.find("year", "index")

    def distribution(self) -> str | None:
        columns = self.table.columns
        found = (name for name, cells in first_cells(self.table, columns).items() if cells.str.contains(_SPELLED).any())
        return next((name for name in found if name != self.table.find(".model")), None)

    def models(self, spare: Sequence[str]) -> list[Model]:
        point = self.table.require(".mean", "--forecast")
        model = self.unnamed_model(point)
        if model.has_band or not (distribution := self.distribution()):
            return [model]
        if not first_cells(self.table, [distribution])[distribution].str.contains(_NORMAL).any():
            return [model]
        deviation = pl.col(distribution).str.extract(_NORMAL).cast(pl.Float64, strict=False).sqrt()
        return [
            replace(
                model,
                compute=lambda level: pl.col(point) + NormalDist().inv_cdf(level) * deviation,
                inputs={distribution: "text"},
                computed_from=f"the normal distributions in '{distribution}', whose variances fable rounds",
            )
        ]
