"""The streams that a `Calibrator` has met, numbered by the engine's own rules and then remembered."""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from driftline.engine.agents import State
from driftline.engine.errors import InputError
from driftline.engine.events import ForecastRows
from driftline.engine.names import name_of
from driftline.engine.ordering.sharing import CALENDAR_GROUPS
from driftline.engine.ordering.validation import check_block
from driftline.running.assembly import Assembly

Key = tuple[Any, ...]  # series, horizon, and the value of each group
_EPOCH = datetime(1970, 1, 1)


@dataclass(slots=True)
class KnownStream:
    owners: tuple[int, ...]  # pool, stream, panel, series and horizon
    steps: list[int]  # its one item counts the forecasts of its series at its horizon, in all groups


class Streams:
    def __init__(self, assembly: Assembly) -> None:
        self._numbering, self._calibrators = assembly.pipeline.numbering, assembly.pipeline.scenarios[0].calibrators
        self._model_column = assembly.job.schema.model_column
        self._zone = ZoneInfo(zone) if (zone := assembly.job.schema.clock.zone) else None
        self.groups = self._numbering.sharing.groups
        self.known: dict[Key, KnownStream] = {}
        self._steps: dict[tuple[int, int], list[int]] = {}

    def group_values(self, groups: Mapping[str, Any] | None, time: Any) -> Key:
        given = dict(groups or {})
        if unknown := given.keys() - set(self.groups):
            raise InputError(f"predict(): this Calibrator was not made with the group '{min(unknown)}'.")
        for name in self.groups:
            if name not in given and name in CALENDAR_GROUPS and time is not None:
                moment = _moment(time, self._zone)
                given[name] = moment.isoweekday() if name == "weekday" else getattr(moment, name)
            elif name not in given:
                needed = "time=" if name in CALENDAR_GROUPS else f"groups={{'{name}': ...}}"
                raise InputError(f"predict(): this Calibrator is grouped by '{name}', so pass {needed}.")
        return tuple(given[name] for name in self.groups)

    def find(self, keys: Sequence[Key]) -> list[KnownStream]:
        if new := [key for key in dict.fromkeys(keys) if key not in self.known]:
            self._add(new)
        return [self.known[key] for key in keys]

    def save(self) -> State:
        steps = np.array([(*key, count) for key, (count,) in self._steps.items()], np.int64).reshape(-1, 3)
        return {"names": self._numbering.names.names, "numbering": self._numbering.save(), "steps": steps}

    def load(self, state: State) -> None:
        self.take_numbers(state["names"], state["numbering"])
        self._steps = {(series, horizon): [count] for series, horizon, count in state["steps"].tolist()}

    def take_numbers(self, names: Sequence[str], numbering: State) -> None:
        self._numbering.names.restore(names)
        self._numbering.load(numbering)

    def wall_time(self, time: Any) -> float:
        return math.nan if time is None else (_moment(time, self._zone) - _EPOCH).total_seconds()

    def _add(self, keys: Sequence[Key]) -> None:
        try:
            horizons = np.array([operator.index(key[1]) for key in keys], np.int64)
        except (TypeError, OverflowError):
            raise InputError("predict(): the horizon must be a whole number.") from None
        names, zeros = [name_of(key[0]) or "" for key in keys], np.zeros(len(keys), np.int64)
        carried = {name: [name_of(key[2 + at]) for key in keys] for at, name in enumerate(self.groups)}
        if self._model_column:
            carried.setdefault(self._model_column, [name.rpartition("/")[2] for name in names])
        rows = ForecastRows(
            known_at=zeros,
            series=np.array([self._numbering.names.code(name) for name in names], np.int64),
            horizon=horizons,
            row=zeros,
            carried=pl.DataFrame(carried, dict.fromkeys(carried, pl.String)),
        )
        check_block(rows, lambda _: "predict()")
        assigned, steps = self._numbering.owners(rows)
        columns = [assigned["pool"], assigned.get("stream", zeros), assigned.get("panel", zeros), rows.series, horizons]
        pool, stream, panel, series, _ = (int(each.max()) for each in columns)
        self._calibrators.reach(pool, series, stream, panel)
        for key, owners, step in zip(keys, np.column_stack(columns).tolist(), steps.tolist(), strict=True):
            self.known[key] = KnownStream(tuple(owners), self._steps.setdefault((owners[3], owners[4]), [step]))


def _moment(time: Any, zone: ZoneInfo | None) -> datetime:
    """As the clock in `zone` shows it, or else its own."""
    if isinstance(time, np.datetime64):
        time = time.astype("datetime64[us]").item()
    if isinstance(time, datetime) and time == time:
        return (time.astimezone(zone) if zone and time.tzinfo else time).replace(tzinfo=None)
    if isinstance(time, date) and time == time:
        return datetime(time.year, time.month, time.day)
    raise InputError(f"predict(): the time {time!r} must be a date or a datetime.")
