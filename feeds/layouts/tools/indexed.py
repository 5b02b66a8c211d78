"""Points under their series' own name, indexed by target time, as darts and sktime give them.

The outcomes look just the same, so a table is read so only beside a table of labels.
"""

from collections.abc import Sequence

from driftline.feeds.layouts.layout import Layout
from driftline.feeds.layouts.models import Model
from driftline.feeds.layouts.peeking import holds_numbers
from driftline.feeds.layouts.reshaped import reshaped
from driftline.feeds.tables import ROW, ReadOptions


class Indexed(Layout):
    title = "points indexed by their target time"
    holds_targets = yields_to_names = True

    def fits(self) -> bool:
        time, *others = self.table.columns
        is_indexed = time == self.time_column() and bool(others) and not super().models(others)
        return is_indexed and all(holds_numbers(self.table, name) for name in others)

    def time_column(self) -> str | None:
        return super().time_column() or self.numbered_index()

    def models(self, spare: Sequence[str]) -> list[Model]:
        return [Model("", spare[0])] if len(spare) == 1 else []

    def reshaped(self, options: ReadOptions) -> Layout:
        """Several columns are several series."""
        time, *names = self.table.columns
        if len(names) > 1:
            wide = self.table.read({time: "time", **dict.fromkeys(names, "number")})
            long = wide.unpivot(names, index=[time, ROW], variable_name="series", value_name="forecast")
            self.table = reshaped(long, self.table, options)
        return self
