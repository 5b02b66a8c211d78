"""Which forecasts share a calibrator's state.

A *panel* is the forecasts of one model and group at one horizon. A *pool* is a panel if the run pools, and otherwise
one series' part of it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from driftline.engine.agents import State
from driftline.engine.errors import RunError
from driftline.engine.events import ForecastRows, Ints
from driftline.engine.names import name_of
from driftline.engine.numbered import grown
from driftline.engine.ordering.clock import Clock
from driftline.engine.ordering.index import KeyIndex

CALENDAR_GROUPS = ("hour", "weekday", "month")
MOST_STREAMS = 10_000_000

_UNKNOWN = -1
_FEW_ROWS = 64


class Sharing:
    """`groups` and `model_column` name carried columns, or for `calendar_groups` columns that it adds to them."""

    def __init__(
        self,
        clock: Clock,
        *,
        pool: bool = False,
        groups: Sequence[str] = (),
        calendar_groups: Sequence[str] = (),
        model_column: str | None = None,
        has_set_rules: bool = False,
    ) -> None:
        self.clock, self.groups, self.calendar_groups = clock, list(groups), list(calendar_groups)
        self._pool, self._model_column, self._has_set_rules = pool, model_column, has_set_rules
        self._panels, self._streams = KeyIndex(), KeyIndex()
        self._models: dict[str | None, int] = {}
        self._groups: dict[tuple[str | None, ...], int] = {}
        self._respelt: dict[tuple[str | None, ...], int] = {}  # stored groups, by the names that they have today
        self._model_of_series = np.zeros(0, np.int64)

    def with_calendar(self, rows: ForecastRows) -> pl.DataFrame | None:
        """The carried columns, with the calendar's groups among them."""
        if not self.calendar_groups:
            return rows.carried
        times = self.clock.times(_about(rows))
        times = times.cast(pl.Datetime("us")) if times.dtype == pl.Date else times
        added = [getattr(times.dt, name)().cast(pl.Int64).alias(name) for name in self.calendar_groups]
        return pl.DataFrame(added) if rows.carried is None else rows.carried.with_columns(added)

    def assign(self, rows: ForecastRows, stream: Ints) -> dict[str, Any]:
        """The columns of `Numbered` that say whose state each forecast uses. `stream` numbers series and horizons."""
        group = self._group_codes(rows) if self.groups and len(rows) else None
        if group is not None:
            stream = self._streams.intern(stream, group)
            if len(self._streams) > MOST_STREAMS:
                raise RunError(
                    f"Streams times groups is past the limit of {MOST_STREAMS:,}. "
                    "Check that each --group column has few values."
                )
        if not (self._pool or self._has_set_rules):
            return {"pool": stream}
        model = self.models_of(rows)
        panel = self._panels.intern(model if group is None else model + (group << 32), rows.horizon)
        if not self._has_set_rules:
            return {"pool": panel}
        pool = panel if self._pool else stream
        return {"pool": pool, "stream": stream, "panel": panel, "wall_time": self.wall_time(_about(rows))}

    def wall_time(self, ticks: Ints) -> Any:
        """Seconds since 1970 on the local clock, or None if the times are not a calendar's."""
        if not self.clock.is_calendar:
            return None
        if self.clock.zone and self.clock.scale != "date":
            ticks = self.clock.times(ticks).dt.replace_time_zone(None).to_physical().to_numpy()
        elif self.clock.zone:
            return self.clock.times(ticks).to_physical().to_numpy() * 86_400.0
        return ticks / self.clock.ticks_per_second

    def save(self) -> State:
        indexes = {"panels": self._panels.save(), "streams": self._streams.save()}
        return indexes | {"models": self._models, "groups": self._groups, "model_of_series": self._model_of_series}

    def load(self, state: State) -> None:
        self._panels.load(state["panels"])
        if "streams" in state:
            self._streams.load(state["streams"])
            self._models, self._groups = state["models"], state["groups"]
            self._respelt = {tuple(map(name_of, name)): code for name, code in self._groups.items()}
            self._model_of_series = state["model_of_series"]

    def models_of(self, rows: ForecastRows) -> Ints:
        """A series belongs to the model that its first forecast named."""
        if self._model_column is None or not len(rows):
            return np.zeros(len(rows), np.int64)
        known = self._model_of_series = grown(self._model_of_series, int(rows.series.max()) + 1, fill=_UNKNOWN)
        if len(new := np.flatnonzero(known[rows.series] == _UNKNOWN)):
            new = new[np.sort(np.unique(rows.series[new], return_index=True)[1])]
            is_named = rows.carried is not None and self._model_column in rows.carried
            names = rows.carried[self._model_column].gather(new).cast(pl.String) if is_named else [None] * len(new)  # type: ignore[index]
            known[rows.series[new]] = [self._models.setdefault(name, len(self._models)) for name in names]
        return known[rows.series]

    def _group_codes(self, rows: ForecastRows) -> Ints:
        """By text, so that 7 in a table and "7" on a line are one group. An empty cell is a group too."""
        assert rows.carried is not None
        texts = pl.DataFrame([rows.carried[name].cast(pl.String) for name in self.groups])
        distinct = texts.unique(maintain_order=True) if len(texts) > _FEW_ROWS else texts
        codes = np.array([*map(self._group_code, distinct.iter_rows())], np.int64)
        if distinct is texts:
            return codes
        coded = distinct.with_columns(pl.Series("\0code", codes))
        return texts.join(coded, on=self.groups, how="left", nulls_equal=True, maintain_order="left")[
            "\0code"
        ].to_numpy()

    def _group_code(self, cells: tuple[str | None, ...]) -> int:
        name = tuple(map(name_of, cells))
        if name not in self._groups:
            self._groups[name] = self._respelt.get(name, len(self._groups))
        return self._groups[name]


def _about(rows: ForecastRows) -> Ints:
    return rows.known_at if rows.target is None else rows.target
