"""Points under their series' own name, indexed by target time, as darts and sktime give them.

The outcomes look just the same, so a table is read so only beside a table of labels.
"""

import functools
from collections.abc import Sequence

from driftline.feeds.layouts.layout import Layout
from driftline.feeds.layouts.models import Model
from driftline.feeds.layouts.peeking import are_numbers, first_cells
from driftline.feeds.layouts.reshaped import reshaped
from driftline.feeds.tables import ROW, ReadOptions, Table


class Indexed(Layout):
    title = "points indexed by their target time"
    holds_targets = yields_to_names = True

    def fits(self) -> bool:
        return bool(self.time_column() and self.points) and not super().models(self.columns)

    def is_answered_by(self, labels: Table) -> bool:
        """Other tables have a time and numbers too, but neither as an index nor under the outcomes' names."""
        is_bare = self.time_column() in self.table.indexes and len(self.points) == len(self.columns) - 1
        return is_bare or all(map(labels.find, self.points))

    @functools.cached_property
    def points(self) -> list[str]:
        others = [name for name in self.columns if name != self.time_column() and name not in self.table.indexes]
        return [name for name, cells in first_cells(self.table, others).items() if are_numbers(cells)]

    def time_column(self) -> str | None:
        return super().time_column() or self.numbered_index()

    def models(self, spare: Sequence[str]) -> list[Model]:
        points = [name for name in spare if name in self.points]
        return [Model("", points[0])] if len(points) == 1 else super().models(spare)

    def reshaped(self, options: ReadOptions) -> Layout:
        """Several columns are several series."""
        time, names = self.time_column(), self.points
        if time and len(names) == len(self.columns) - 1 > 1:
            wide = self.table.read({time: "time", **dict.fromkeys(names, "number")})
            long = wide.unpivot(names, index=[time, ROW], variable_name="series", value_name="forecast")
            self.table = reshaped(long, self.table, options)
        return self
