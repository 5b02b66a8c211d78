"""A table of outcomes that come apart from their forecasts, perhaps with arrival times and revisions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from driftline.engine.classes import Classes
from driftline.engine.events import ANY_HORIZON, UNTIMED, Events, Labels
from driftline.engine.ordering.clock import Clock
from driftline.engine.ordering.keys import case_keys
from driftline.feeds.layouts.label_columns import LabelRoles
from driftline.feeds.layouts.reading import Reading
from driftline.feeds.table_feed import TableFeed, label_waits, require_cells
from driftline.feeds.tables import ROW
from driftline.feeds.time_order import PLACE, TimeOrder


class LabelFeed(TableFeed):
    """`reading` is that of the forecasts that these labels answer. Each label goes to every one of their models."""

    def __init__(
        self, roles: LabelRoles, reading: Reading, clock: Clock, classes: Classes | None, block_size: int
    ) -> None:
        super().__init__(table := roles.table, clock, classes)
        self.roles, self._reading, self._block_size = roles, reading, block_size
        self.notes += roles.notes
        self._wanted = roles.wanted
        self._wanted[roles.value] = "text" if classes else "number"
        if order := roles.known_at or roles.time:
            table.hold(self._wanted)
        # With no column to go by, row n answers the forecast of row n.
        self._order = TimeOrder(table, order, counts_rows=not (roles.id if roles.goes_by_id else roles.time))
        if not table.has_rows():
            self.notes.append(f"{table.name} has a header but no rows, so it gives no labels.")

    def read(self) -> Iterator[Events]:
        roles = self.roles
        self.tallies.clear()
        for frame in self._order.frames(self._wanted, self._block_size):
            for column, value in roles.only.items():
                is_meant = frame[column].eq_missing(value)
                self.tally(
                    f"Labels that were left out, since their '{column}' is not {value}", frame[ROW].filter(~is_meant)
                )
                frame = frame.filter(is_meant)
            if arrival := roles.known_at or (roles.goes_by_id and roles.time):
                # A row with neither a value nor an arrival stands for a label that never came.
                frame = frame.filter(frame[arrival].is_not_null() | frame[roles.value].is_not_null())
            require_cells(self.table, frame, [roles.time, roles.known_at, *roles.series, roles.horizon, roles.id])
            yield Events(labels=self._by_id(frame) if roles.goes_by_id else self._by_time(frame))

    def _by_id(self, frame: pl.DataFrame) -> Labels:
        roles, zeros = self.roles, np.zeros(len(frame), np.int64)
        arrival = roles.known_at or roles.time
        return Labels(
            known_at=self.clock.ticks(frame[arrival]) if arrival else zeros + UNTIMED,
            series=zeros,
            target=zeros,
            case=case_keys(frame[roles.id] if roles.id else frame[PLACE].cast(pl.String)),
            by_steps=np.full(len(frame), not roles.known_at),
            **self._shared_fields(frame),
        )

    def _by_time(self, frame: pl.DataFrame) -> Labels:
        roles, reading = self.roles, self._reading
        known_at = time = self.clock.ticks(frame[roles.time or PLACE])
        if roles.known_at:
            is_snapshot = reading.waits_for_the_round and roles.known_at == self.table.find("as_of")
            known_at = self.clock.ticks(frame[roles.known_at]) + label_waits(self.clock, False, is_snapshot)
        else:
            known_at = time + label_waits(self.clock, reading.waits_for_the_day, reading.waits_for_the_round)
        by_steps = np.full(len(frame), not (roles.known_at or reading.named.target_time))
        columns = {"known_at": known_at, "target": time, "by_steps": by_steps, **self._shared_fields(frame)}
        columns = {name: each.repeat(len(reading.models) or 1) for name, each in columns.items()}
        return Labels(series=self._codes(frame, roles.series, models=reading.models), **columns)

    def _shared_fields(self, frame: pl.DataFrame) -> dict[str, Any]:
        roles = self.roles
        return {
            "horizon": frame[roles.horizon].to_numpy() if roles.horizon else np.full(len(frame), ANY_HORIZON),
            "value": self._labels(frame[roles.value]),
            "row": frame[ROW].to_numpy(),
            "after": np.zeros(len(frame), np.bool_),
        }
