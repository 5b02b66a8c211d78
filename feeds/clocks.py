"""Finds the one clock on which all of a run's time columns can be compared."""

import math
from collections.abc import Iterable, Mapping, Sequence

import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.ordering.clock import Clock
from driftline.feeds.layouts.label_columns import LabelRoles
from driftline.feeds.layouts.roles import Roles
from driftline.feeds.tables import Table


def common_clock(
    issue_times: Mapping[str, pl.DataType], other_times: Mapping[str, pl.DataType], tables: Sequence[Table] = ()
) -> Clock:
    """Each mapping gives a column's type by its description. Issue times decide how the log shows times.

    `tables` are those that the columns were read from, which remember the UTC offsets that they had.
    """
    clocks = {name: Clock.of(dtype) for name, dtype in {**issue_times, **other_times}.items()}
    calendars = {name: clock for name, clock in clocks.items() if clock.is_calendar}
    if not calendars:
        return Clock("number" if any(clock.scale == "number" for clock in clocks.values()) else "integer")
    if numbers := [name for name in clocks if name not in calendars]:
        raise InputError(
            f"Times cannot be compared: {next(iter(calendars))} holds dates, but {numbers[0]} holds plain numbers. "
            "Check --time, --target-time and --known-at. If the numbers stand for dates, save them as dates."
        )
    moments = {name: clock for name, clock in calendars.items() if clock.scale != "date"}
    zoned = [name for name, clock in moments.items() if clock.zone]
    if zoned and (naive := [name for name in moments if name not in zoned]):
        raise InputError(f"{zoned[0]} has a time zone, but {naive[0]} has none. Give its zone with --timezone.")
    zones = [moments[name].zone for name in zoned]
    zone = next((each for each in zones if each != "UTC"), zones[0] if zones else None)
    issues_dates = not moments.keys() & issue_times.keys()
    if shifted := [table for table in tables if table.utc_offsets] if zone == "UTC" else []:
        zone = _zone_for_offsets(shifted, has_dates=len(moments) < len(calendars), issues_dates=issues_dates)
    if issues_dates:
        return Clock("date", None if zone == "UTC" else zone)
    return Clock("ns" if any(clock.scale == "ns" for clock in moments.values()) else "us", zone)


def clock_of_tables(forecasts: Sequence[Roles], labels: Sequence[LabelRoles], of_run: Clock | None) -> Clock:
    """`of_run` is the clock of an open run that they are to join."""
    issues = _merged(map(_issue_types, forecasts))
    columns = [(roles.table, [roles.target_time, roles.known_at]) for roles in forecasts]
    columns += [(roles.table, [roles.time, roles.known_at]) for roles in labels]
    others = _merged(_time_types(table, names) for table, names in columns)
    if of_run is None:
        return common_clock(issues, others, [table for table, _ in columns])
    own = common_clock(issues, others, [table for table, _ in columns]) if issues or others else of_run
    if own.is_calendar != of_run.is_calendar:
        if not forecasts:
            raise InputError(
                f"Times cannot be compared: {next(iter(others))} and the run's must both be dates, or numbers."
            )
        return own  # The run's clock cannot read these times at all, and the run will refuse them.
    for name, dtype in (issues | others).items():
        if isinstance(dtype, pl.Datetime) and of_run.scale != "date":
            _check_zone(name, dtype.time_zone, of_run.zone)
    return of_run


def _merged(types: Iterable[Mapping[str, pl.DataType]]) -> dict[str, pl.DataType]:
    """All frames have one name, so two columns of different types may have one description."""
    merged: dict[str, pl.DataType] = {}
    for name, dtype in (pair for each in types for pair in each.items()):
        merged[name if merged.get(name, dtype) == dtype else f"another {name}"] = dtype
    return merged


def _check_zone(name: str, zone: str | None, of_run: str | None) -> None:
    """A run in UTC may be so only because its first times had offsets, so its wall need not be theirs."""
    if zone and not of_run:
        raise InputError(
            f"{name} has a time zone, but the run's times have none. Write them as before, with no offsets; "
            "or start again with --overwrite and --timezone."
        )
    if not zone and of_run and of_run.startswith(("UTC", "Etc/")):
        raise InputError(f"The run's times have a time zone, but {name} has none. Give its zone with --timezone.")


def _issue_types(roles: Roles) -> dict[str, pl.DataType]:
    if not roles.has_times:
        return {"the row number": pl.Int64()}
    types = _time_types(roles.table, [roles.time or roles.target_time])
    if roles.issued and any(dtype.is_numeric() for dtype in types.values()):
        raise InputError(f"--issued needs dates, and '{roles.target_time}' holds numbers. Use --horizon instead.")
    if not (roles.issued and roles.issued.needs_time_of_day):
        return types
    return {f"{name}, with --issued,": pl.Datetime("us") if each == pl.Date else each for name, each in types.items()}


def _time_types(table: Table, columns: Sequence[str | None]) -> dict[str, pl.DataType]:
    """By description. A column with no times at all has no type."""
    types = {}
    for name in filter(None, columns):
        filled = (batch[name] for batch in table.batches({name: "time"}, 4096) if batch[name].count())
        if (cells := next(filled, None)) is not None:
            types[f"column '{name}' of {table.name}"] = cells.dtype
    return types


def _zone_for_offsets(tables: Sequence[Table], *, has_dates: bool, issues_dates: bool) -> str:
    """Offsets name no zone. Dates beside them get the whole hour of offset that brings no label early."""
    if not has_dates:
        zone, reading = "UTC", "are shown in UTC. For local hours and days"
    else:
        hours = [offset / 3600 for table in tables for offset in table.utc_offsets]
        east = min(max(math.ceil(max(hours)) if issues_dates else math.floor(min(hours)), -12), 14)
        zone = f"Etc/GMT{-east:+d}" if east else "UTC"  # These names count westward.
        reading = f"stand beside dates, which were taken as days at UTC{east:+d}. For exact local days"
    note = f"{tables[0].name}: times with UTC offsets {reading}, name their zone with --timezone."
    if note not in tables[0].notes:
        tables[0].notes.append(note)
    return zone
