"""Events as the tables that say the same, for a caller that answers with rows."""

import math
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from typing import Any

import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.names import plain_text
from driftline.engine.schema import ID
from driftline.feeds.records.fields import Event, Values, event_fields
from driftline.feeds.records.values import read_name, read_time

_CLASS, _QUANTILE = "p_", "q"


def tabulated(feeds: Iterable[Iterable[Event]]) -> tuple[pl.DataFrame | None, pl.DataFrame | None, dict[str, Any]]:
    """The forecasts, the labels, and the settings that name the forecasts' columns."""
    forecasts, labels = list[Values](), list[Values]()
    for number, events in enumerate(feeds, 1):
        reached, leading = None, list[Values]()
        for place, event in enumerate(events, 1):
            try:
                row = _row(event)
            except ValueError as error:
                raise InputError(f"feed {number}, event {place}: {error}.") from None
            if "y" not in row:
                reached = row["time"]
                while leading:
                    leading.pop()["known_at"] = reached
            elif "known_at" in row:
                reached = row["known_at"]
            elif reached is not None:  # Just after the forecasts of one time is just ahead of any later ones.
                row["known_at"] = _just_after(reached)
            else:
                leading.append(row)
            (labels if "y" in row else forecasts).append(row)
    if all(row["horizon"] == 1 and "target_time" not in row for row in forecasts):  # It was only the default.
        for row in (*forecasts, *labels):
            row.pop("horizon", None)
    tables = [
        pl.DataFrame(rows, infer_schema_length=None, strict=False) if rows else None for rows in (forecasts, labels)
    ]
    if tables[0] is None:
        return None, tables[1], {}
    columns = tables[0].columns
    if tables[1] is not None and "target_time" in columns:
        tables[1] = tables[1].rename({"time": "target_time"}, strict=False)
    named: dict[str, Any] = {name: name for name in ("time", "target_time", "horizon", "scale", ID) if name in columns}
    named |= {end: ends for end in ("lower", "upper") if (ends := [name for name in columns if name.startswith(end)])}
    if any(name.startswith(_CLASS) for name in columns):
        named["probabilities"] = _CLASS
    return tables[0], tables[1], named


def _row(event: Event) -> Values:
    fields, own_keys = event_fields(event, has_classes=True)
    if "features" in fields:
        raise ValueError("calibrate takes Forecast and Label events. For a forecaster, give a table")
    row = {key: value for key, value in (fields | (own_keys or {})).items() if value is not None or key == "y"}
    row |= {key: read_time(key, row[key]) for key in ("time", "target_time", "known_at") if key in row}
    row["series"] = read_name("series", row.get("series", "series"))
    if ID in row:
        row[ID] = plain_text(row[ID])
    for key, prefix in (("probabilities", _CLASS), ("quantiles", _QUANTILE)):
        row |= {f"{prefix}{name}": value for name, value in row.pop(key, {}).items()}
    for end in ("lower", "upper"):
        if isinstance(row.get(end), list):
            row |= {f"{end}_{place}": value for place, value in enumerate(row.pop(end), 1)}
    return row


def _just_after(time: Any) -> Any:
    if isinstance(time, date):
        return time + (timedelta(microseconds=1) if isinstance(time, datetime) else timedelta(days=1))
    return math.nextafter(time, math.inf) if isinstance(time, float) else time + 1
