"""How the lines and later tables of an open run spell its schema. The manifest keeps both."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import polars as pl

from driftline.engine.schema import Schema
from driftline.feeds.carried import as_type_or_wider
from driftline.feeds.timing.calendar import Calendar

_TYPES: dict[str, pl.DataType] = {
    "text": pl.String(),
    "integer": pl.Int64(),
    "number": pl.Float64(),
    "flag": pl.Boolean(),
    "date": pl.Date(),
}


@dataclass(frozen=True)
class Dialect:
    schema: Schema
    calendar: Calendar | None = None  # what a horizon counts; with none, a record that gives no horizon has horizon 1
    keys: Mapping[str, str] = field(default_factory=dict)  # a table's names for the keys of a line
    types: Mapping[str, pl.DataType] = field(default_factory=dict)  # of the carried columns; text if it is not here
    names_as_spelt: bool = False  # in log format 1, the series 7.0 is not 7

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """From the manifest's "live", of any format."""
        if "form" not in stored:
            shape = {name: stored["shape"][name] for name in ("has_targets", "has_bands")}
            return cls(Schema.from_stored(shape | {"clock": stored["clock"]}), names_as_spelt=True)
        form = stored["form"]
        calendar = Calendar.load(form["calendar"]) if form["calendar"] else None
        types = {name: _type(kind) for name, kind in form["carried"].items()}
        return cls(Schema.from_stored(form), calendar, form["keys"], types, form["names_as_spelt"])

    def stored(self) -> dict[str, Any]:
        """The "form" in the manifest's "live"."""
        return self.schema.stored() | {
            "calendar": self.calendar and self.calendar.save(),
            "carried": {name: self._type_name(name) for name in self.schema.carried},
            "keys": dict(self.keys),
            "names_as_spelt": self.names_as_spelt,
        }

    @property
    def reading(self) -> list[str]:
        """How records are read, in plain sentences."""
        ahead = "1 step"
        if self.calendar:
            ahead = f"the distance to its target time, where horizon 1 is {self.calendar.spelled(1, 1, False)}"
        return [
            "Series: as each line names it.",
            "Issued: at each line's time, or else at the count of earlier forecasts.",
            f"Ahead: as each line's horizon says, or else {ahead}.",
            "Labels: arriving at their known_at, or else when their line comes.",
        ]

    def fitted(self, carried: pl.DataFrame | None, rows: int) -> pl.DataFrame | None:
        """With the run's columns, and its types where they hold the values."""
        if not (names := self.schema.carried):
            return None
        given = {} if carried is None else carried.to_dict()
        if absent := set(names) - given.keys():
            given |= dict.fromkeys(absent, pl.repeat(None, rows, dtype=pl.String, eager=True))
        return pl.DataFrame({name: as_type_or_wider(given[name], _type(self._type_name(name))) for name in names})

    def _type_name(self, column: str) -> str:
        dtype = self.types.get(column, _TYPES["text"])
        if isinstance(dtype, pl.Datetime):
            return f"time {dtype.time_zone or ''}".strip()
        if dtype.is_numeric():
            return "integer" if dtype.is_integer() else "number"
        return next((name for name, known in _TYPES.items() if known == dtype), "text")


def _type(name: str) -> pl.DataType:
    return _TYPES[name] if name in _TYPES else pl.Datetime("us", name.removeprefix("time").strip() or None)
