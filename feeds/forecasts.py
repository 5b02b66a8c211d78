"""A table of forecasts as a feed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from driftline.engine.classes import Classes
from driftline.engine.events import Events, ForecastRows, Forecasts
from driftline.engine.ordering.clock import NEVER
from driftline.engine.ordering.keys import case_keys
from driftline.engine.schema import ID, MODEL, Schema
from driftline.feeds.carried import as_type_or_wider
from driftline.feeds.layouts.reading import Reading
from driftline.feeds.layouts.schedule import Schedule
from driftline.feeds.model_values import model_values
from driftline.feeds.table_feed import TableFeed, floats, holds_no_forecast, label_waits, require_cells
from driftline.feeds.tables import ROW, ColumnType
from driftline.feeds.time_order import PLACE, TimeOrder

POSITION, HORIZON, _ISSUE = (f"{ROW} {name}" for name in ("position", "horizon", "issue"))


class ForecastFeed(TableFeed):
    """Blocks grow from `block_size` rows up to `most_rows` where series are many.

    `rows_before` is the count of its first row, where rows stand for times or ids.
    """

    def __init__(
        self,
        schedule: Schedule,
        reading: Reading,
        classes: Classes | None,
        block_size: int,
        most_rows: int,
        rows_before: int = 0,
    ) -> None:
        self.schedule, self.roles, self.models = schedule, schedule.roles, schedule.roles.models
        roles = self.roles
        super().__init__(roles.table, schedule.clock, classes, [] if roles.series or roles.models else [schedule.name])
        self._reading, self._block_size, self._most_rows = reading, block_size, most_rows
        self._rows_before, self._numbers_rows = rows_before, bool(roles.needs.id and not roles.id)
        self._order = TimeOrder(roles.table, roles.time, counts_rows=self._numbers_rows or not roles.has_times)

    @property
    def rows(self) -> int:
        return self._order.rows * max(1, len(self.roles.found))

    @property
    def width(self) -> int:
        """About how many forecasts are issued at one time, as far as can be said before the table is read."""
        issues = self.schedule.issues
        counts = self._order.first_instants.values() if issues is None else [np.count_nonzero(issues == issues[:1])]
        return int(max(counts, default=1)) * max(1, len(self.roles.found))

    @property
    def schema(self) -> Schema:
        roles = self.roles
        return Schema(
            self.clock,
            has_times=roles.has_times,
            has_targets=bool(roles.target_time),
            has_ids=bool(roles.needs.id),
            label_wait=label_waits(self.clock, self._reading.waits_for_the_day, self._reading.waits_for_the_round),
            has_bands=roles.is_band,
            own_bands=roles.own_bands,
            lacks_own_bands=roles.lacks_own_bands,
            side=roles.side,
            levels=tuple(self._reading.levels),
            classes=self.classes,
            features=tuple(roles.features),
            carried=(*roles.carried.values(), *([MODEL] if self.models else []), *([ID] if roles.needs.id else [])),
            model_column=MODEL if self.models else None,
            models=tuple(self.models),
        )

    def read(self) -> Iterator[Events]:
        roles = self.roles
        self.tallies.clear()
        for frame in self._frames():
            if (is_idle := holds_no_forecast(frame, roles.keys, roles.values)).any():
                self._leave_out(frame.filter(is_idle))
                frame = frame.filter(~is_idle)
            require_cells(self.table, frame, [name for name in roles.keys if name in frame])
            if self.schedule.measures_horizons and HORIZON not in frame and len(frame):
                frame = frame.with_columns(pl.Series(HORIZON, self.schedule.measured(frame)))
            if roles.picked and roles.model:
                frame = frame.filter(frame[roles.model].is_in(roles.picked))
            if len(frame):
                yield Events(self._block(frame, self._shared_fields(frame)))

    def _wanted(self) -> dict[str, ColumnType]:
        return self.roles.wanted | ({self.roles.label: "text"} if self.classes and self.roles.label else {})

    def _frames(self) -> Iterator[pl.DataFrame]:
        """The wanted columns in order of issue. HORIZON and POSITION are used if a frame has them."""
        schedule = self.schedule
        if schedule.issues is None:
            return self._order.deepened(self._order.frames(self._wanted(), self._block_size), self._most_rows)
        whole = self.table.read(self._wanted()).with_columns(pl.int_range(pl.len()).alias(PLACE))
        if len(whole) > len(schedule.keys):
            self._leave_out(whole.join(schedule.keys, ROW, how="anti"))
            whole = whole.filter(whole[ROW].is_in(schedule.keys[ROW].implode()))
        whole = whole.with_columns(pl.Series(_ISSUE, schedule.issues), pl.Series(HORIZON, schedule.horizons))
        return whole.sort(_ISSUE, maintain_order=True).iter_slices(self._block_size)

    def _leave_out(self, rows: pl.DataFrame) -> None:
        self.tally("Rows that were left out, since they hold no forecast and lack a time or other key", rows[ROW])

    def _shared_fields(self, frame: pl.DataFrame) -> dict[str, Any]:
        """For each row's models in turn."""
        roles, count, copies = self.roles, len(frame), max(1, len(self.roles.found))
        horizon = HORIZON if HORIZON in frame else roles.horizon
        if _ISSUE in frame:
            issue = frame[_ISSUE].to_numpy()
        else:
            positions = None if roles.time else frame[POSITION if POSITION in frame else PLACE] + self._rows_before
            issue = self.clock.ticks(frame[roles.time or ROW] if positions is None else positions)
        columns: dict[str, Any] = {
            "known_at": issue,
            "horizon": frame[horizon].to_numpy() if horizon else np.full(count, getattr(roles.horizons, "first", 1)),
            "row": frame[ROW].to_numpy(),
            "target": self.clock.ticks(frame[roles.target_time]) if roles.target_time else None,
            "scale": floats(frame[roles.scale]) if roles.scale else None,
        }
        columns |= self._label_fields(frame, columns["target"])
        carried = self._carried(frame)
        if roles.needs.id:
            columns["case"] = case_keys(carried[-1])
        if copies > 1:
            columns = {name: each if each is None else each.repeat(copies, axis=0) for name, each in columns.items()}
            rows, models = np.divmod(np.arange(count * copies), copies)
            carried = [each.gather(rows) for each in carried]
            carried.insert(len(roles.carried), pl.Series(MODEL, self.models).gather(models))
        columns["series"] = np.zeros(count, np.int64)
        if roles.series or self.models:
            named_in = roles.model if copies == 1 and self.models else None
            models_in_turn = self.models if copies > 1 else ()
            columns["series"] = self._codes(frame, roles.series, self.schedule.name, models_in_turn, named_in)
        return columns | {"carried": pl.DataFrame(carried) if carried else None}

    def _label_fields(self, frame: pl.DataFrame, target: np.ndarray | None) -> dict[str, Any]:
        roles, count = self.roles, len(frame)
        if not roles.label:
            never = np.full(count, NEVER) if roles.target_time or roles.awaits_arrivals else None
            return {"label": np.full(count, np.nan), "label_known_at": never} if roles.awaits_labels else {}
        label = self._labels(frame[roles.label])
        if roles.known_at:
            known_at = self.clock.ticks(frame[roles.known_at])
            never_come = f"Labels with an empty '{roles.known_at}', which never arrive and so are unresolved"
            self.tally(never_come, frame[ROW].filter((known_at == NEVER) & ~np.isnan(label)))
            return {"label": label, "label_known_at": known_at}
        if roles.awaits_arrivals:
            return {"label": label, "label_known_at": np.full(count, NEVER)}
        wait = self.schema.label_wait
        return {"label": label, "label_known_at": target + wait if wait and target is not None else target}

    def _carried(self, frame: pl.DataFrame) -> list[pl.Series]:
        roles, columns = self.roles, []
        for name, logged in roles.carried.items():
            cells = frame[name] if name in frame else pl.repeat(None, len(frame), eager=True)
            dtype = roles.carried_types.get(name)
            columns.append((cells if dtype is None else as_type_or_wider(cells, dtype)).alias(logged))
        if roles.model and self.models and len(roles.found) < 2:
            columns.append(frame[roles.model].alias(MODEL))
        if roles.needs.id:
            ids = frame[roles.id] if roles.id else (frame[PLACE] + self._rows_before).cast(pl.String)
            columns.append(ids.alias(ID))
        return columns

    def _block(self, frame: pl.DataFrame, columns: dict[str, Any]) -> ForecastRows:
        roles = self.roles
        if roles.probabilities and self.classes:
            probabilities = frame.select(roles.probabilities[name] for name in self.classes.names).to_numpy(order="c")
            return Forecasts(value=np.fmax.reduce(probabilities, axis=1), probabilities=probabilities, **columns)
        values, is_crossed = model_values(roles, frame, self._reading.levels)
        if is_crossed.any():
            self.tally("Forecasts whose quantiles cross, and were put in order", frame[ROW].filter(is_crossed))
        return Forecasts(**values, **columns)
