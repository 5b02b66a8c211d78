"""What a run's first forecast shows of all the others. A ValueError says what is wrong with it."""

from dataclasses import replace
from datetime import date, datetime
from numbers import Integral
from typing import Any

import numpy as np
import polars as pl

from driftline.engine.classes import Classes
from driftline.engine.ordering.clock import Clock
from driftline.engine.ordering.sharing import CALENDAR_GROUPS
from driftline.engine.quantiles import bands_at
from driftline.engine.schema import ID, Schema
from driftline.feeds.records.dialect import Dialect
from driftline.feeds.records.fields import FORECAST_KEYS, Values, line_fields
from driftline.feeds.records.horizons import first_period
from driftline.feeds.records.parser import Asked
from driftline.feeds.records.values import read_quantiles, read_time, tick_of
from driftline.feeds.timing.calendar import Calendar


def dialect_of_line(text: bytes, asked: Asked) -> Dialect | None:
    """None if the line is no forecast."""
    fields, own_keys = line_fields(text, {})
    if FORECAST_KEYS.isdisjoint(fields):
        return None
    time = read_time("time", 0 if fields.get("time") is None else fields["time"])
    clock, calendar = Clock("us", "UTC") if getattr(time, "tzinfo", None) else Clock.of(time_type(time)), None
    clock = in_zone(clock, asked.timezone)
    if fields.get("target_time") is not None and fields.get("time") is not None:
        target = read_time("target_time", fields["target_time"])
        # Targets that are days are counted in days, at whatever hour the forecast is made.
        issue = time.date() if isinstance(time, datetime) and type(target) is date else time
        calendar = Calendar(first_period(clock, tick_of(clock, issue), tick_of(clock, target)))
    return replace(dialect_of(fields, own_keys or {}, clock, asked), calendar=calendar)


def dialect_of(fields: Values, own_keys: Values, clock: Clock, asked: Asked) -> Dialect:
    ends = [end for end in ("lower", "upper") if fields.get(end) is not None]
    probabilities, own = fields.get("probabilities"), {key.lower() for key in own_keys}
    groups = [name for name in asked.groups if name not in CALENDAR_GROUPS or name in own]
    schema = Schema(
        clock=clock,
        has_targets=fields.get("target_time") is not None,
        has_ids=asked.id is not None,
        has_bands=bool(ends),
        side=ends[0] if len(ends) == 1 else None,
        classes=Classes(list(probabilities)) if isinstance(probabilities, dict) else None,
        features=tuple(fields.get("features", ())),
        carried=tuple(dict.fromkeys([*groups, *asked.columns, *([ID] if asked.id else [])])),
    )
    is_wanted = asked.quantiles or (not ends and (asked.own_bands or fields.get("forecast") is None))
    if is_wanted and fields.get("quantiles") is not None:
        schema = _with_quantiles(schema, fields, asked)
    return Dialect(schema, types={name: pl.Float64() for name, kind in asked.columns.items() if kind == "number"})


def time_type(time: date | float) -> pl.DataType:
    if isinstance(time, date):
        return pl.Series([time]).dtype
    return pl.Int64() if isinstance(time, Integral) else pl.Float64()


def in_zone(clock: Clock, zone: str | None) -> Clock:
    return replace(clock, zone=zone) if zone and clock.is_calendar else clock


def _with_quantiles(schema: Schema, fields: dict[str, Any], asked: Asked) -> Schema:
    """As in a table: they give the band that is calibrated, unless a point or a band stands beside them."""
    levels, _ = read_quantiles(fields["quantiles"])
    schema = replace(schema, levels=levels if asked.quantiles else ())
    if schema.has_bands:
        return schema
    is_reached = ~np.isnan(bands_at(levels, np.array([levels]), asked.alphas, asked.side)[1])
    if fields.get("forecast") is not None:
        return replace(schema, own_bands=asked.own_bands and bool(is_reached.any()))
    return replace(schema, has_bands=True, own_bands=not is_reached.all(), lacks_own_bands=not is_reached.any())
