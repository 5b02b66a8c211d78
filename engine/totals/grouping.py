"""Which rows are summed together. An *issue* is the rows of one group of series that share an issue time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from driftline.engine.agents import State
from driftline.engine.events import Block, Floats, Ints
from driftline.engine.names import names_of
from driftline.engine.numbered import END, grown
from driftline.engine.totals.spec import ALL, TotalSpec

STILL_OPEN, TOO_LATE = -2, -3  # in place of a position

Key = tuple[str | None, ...]


@dataclass(kw_only=True)
class Parts(Block):
    """Forecasts on their way into totals.

    `position` is where their issue ends in a block's order of events: twice an event's place, less one if before it.
    """

    id: Ints
    horizon: Ints
    group: Ints
    lead: Floats  # how many horizons to sum; NaN if its cell is empty
    position: Ints
    value: Floats
    scale: Floats
    bounds: Floats  # [row, column, end]: the sets that they got alone
    target: Ints | None = None
    bands: Floats | None = None
    own_bands: Floats | None = None
    quantiles: Floats | None = None
    floor: Floats | None = None
    ceiling: Floats | None = None
    carried: pl.DataFrame | None = None


class Groups:
    """Numbers the groups of one spec. Models are never mixed. An empty cell stands for its series' last value."""

    def __init__(self, spec: TotalSpec, series_names: Sequence[str], model_column: str | None) -> None:
        self._spec = spec
        self.columns = [*spec.by, *([model_column] if model_column else [])] if spec.over_series else []
        self.keys: list[Key] = []  # by group, the values of `columns`
        self._own_names: list[str] = []
        self.names = self._own_names if spec.over_series else series_names
        self._codes: dict[Key, int] = {}
        self._latest = np.zeros((0, 2))  # [series, group or lead]

    def of(self, series: Ints, carried: pl.DataFrame | None) -> tuple[Ints, Floats]:
        """Each row's group and lead. A lead that is no number is -1."""
        spec, group, lead = self._spec, series, np.full(len(series), np.nan)
        if len(self._latest) <= (most := int(series.max())):
            known, self._latest = len(self._latest), grown(self._latest, most + 1)
            self._latest[known:] = np.nan
        if spec.over_series:
            group = self._grouped(series, carried)
        if spec.lead_column and carried is not None:
            cells = carried[spec.lead_column]
            numbers = cells.cast(pl.Float64, strict=False)
            lead = np.where((numbers.is_null() & cells.is_not_null()).to_numpy(), -1, numbers.to_numpy())
            lead = self._filled(series, lead, 1)
        elif isinstance(spec.horizons, int):
            lead[:] = spec.horizons
        return group, lead

    def save(self) -> State:
        return {"keys": self.keys, "latest": self._latest}

    def load(self, state: State) -> None:
        self._latest = state["latest"]
        for key in state["keys"]:
            self._code(tuple(key))

    def _grouped(self, series: Ints, carried: pl.DataFrame | None) -> Ints:
        if not self.columns or carried is None:
            return np.full(len(series), self._code(()))
        cells = pl.DataFrame([carried[name].alias(str(place)) for place, name in enumerate(self.columns)])
        # Rows come in runs of one series, so only the first of each run is looked at.
        run = cells.select(pl.struct(pl.all()).rle_id()).to_series().to_numpy()
        cells = cells[np.flatnonzero(np.diff(run.astype(np.int64), prepend=-1))]
        by = len(self._spec.by)
        texts = pl.DataFrame([names_of(each) if at < by else each.cast(pl.String) for at, each in enumerate(cells)])
        distinct = texts.unique(maintain_order=True)
        coded = distinct.with_columns(code=np.array([self._code(key) for key in distinct.iter_rows()], np.int64))
        joined = texts.join(coded, on=texts.columns, how="left", nulls_equal=True, maintain_order="left")
        group = joined["code"].to_numpy()[run]
        is_empty = texts.select(pl.any_horizontal(pl.all().is_null())).to_series().to_numpy()[run]
        filled = self._filled(series, np.where(is_empty, np.nan, group), 0)
        return np.where(np.isnan(filled), group, filled).astype(np.int64)

    def _filled(self, series: Ints, values: Floats, column: int) -> Floats:
        if np.isnan(values).any():
            frame = pl.DataFrame({"series": series, "value": values}, nan_to_null=True)
            values = frame.select(pl.col("value").forward_fill().over("series")).to_series().to_numpy()
            values = np.where(np.isnan(values), self._latest[series, column], values)
        self._latest[series, column] = values
        return values

    def _code(self, key: Key) -> int:
        if key not in self._codes:
            self._codes[key] = len(self.keys)
            self.keys.append(key)
            self._own_names.append("/".join([*([] if self._spec.by else [ALL]), *(each or "(empty)" for each in key)]))
        return self._codes[key]


class OpenIssues:
    """Decides when an issue that comes line by line is over.

    That is once every series of the group's last issue has sent as many rows as it did then, or else when a later
    forecast or label comes. A row that follows is too late, and its series is waited for from the next issue on.
    """

    def __init__(self, members: pl.DataFrame, held: Parts | None) -> None:
        """`members` has the `group`, `time`, `series` and `rows` of each group's last issue."""
        self._last: dict[int, tuple[int, Counter[int]]] = {}
        self._open: dict[int, tuple[int, Counter[int]]] = {}
        self._earliest = -END
        for group, time, series, rows in members.select("group", "time", "series", "rows").iter_rows():
            self._last.setdefault(group, (time, Counter()))[1][series] = rows
        for group, time, series in _keys(held):
            self._open.setdefault(group, (time, Counter()))[1][series] += 1

    def members(self) -> pl.DataFrame:
        rows = [(group, time, *each) for group, (time, sent) in self._last.items() for each in sent.items()]
        return pl.DataFrame(rows, dict.fromkeys(("group", "time", "series", "rows"), pl.Int64), orient="row")

    def positions(self, held: Parts | None, new: Parts | None, order: Ints, times: Ints) -> Ints:
        """Of the held rows and then the new ones. `times` has, for each event, the first instant that it is part of."""
        keys, late = _keys(new), []
        ends: dict[tuple[int, int], int] = {}
        for place, (entry, time) in enumerate(zip(order.tolist(), times.tolist(), strict=True)):
            if time > self._earliest:
                ends |= {self._end(group): 2 * place - 1 for group, (at, _) in list(self._open.items()) if at < time}
                self._earliest = min((at for at, _ in self._open.values()), default=END)
            if entry < 0:
                continue
            group, _, series = keys[entry]
            ended, before = self._last.get(group, (-END, Counter()))
            if time <= ended or time < self._open.get(group, (time,))[0]:
                before[series] += time == ended
                late.append(entry)
                continue
            sent = self._open.setdefault(group, (time, Counter()))[1]
            sent[series] += 1
            self._earliest = min(self._earliest, time)
            if before and len(sent) >= len(before) and sent[series] >= before[series] and sent >= before:
                ends[self._end(group)] = 2 * place
        positions = np.array([ends.get(key[:2], STILL_OPEN) for key in _keys(held) + keys], np.int64)
        positions[np.array(late, np.int64) + len(positions) - len(keys)] = TOO_LATE
        return positions

    def _end(self, group: int) -> tuple[int, int]:
        self._last[group] = self._open.pop(group)
        return group, self._last[group][0]


def _keys(parts: Parts | None) -> list[tuple[int, int, int]]:
    columns = (parts.group, parts.known_at, parts.series) if parts else ()
    return list(zip(*(each.tolist() for each in columns), strict=True))
