"""Signs that a table's timing is not as it was read, so that labels may arrive too early. Each names its cure.

None of them changes the reading, since each sign also has innocent causes.
"""

import re
from collections.abc import Iterator

import polars as pl

from driftline.feeds.layouts.layout import FOLDS, LIKELY_TARGET_TIMES
from driftline.feeds.layouts.peeking import are_in_blocks, first_rows, keep_pace, leads
from driftline.feeds.layouts.roles import Named, Roles
from driftline.feeds.layouts.schedule import Schedule
from driftline.feeds.tables import ColumnType
from driftline.feeds.timing.issues import starts_of_runs
from driftline.feeds.timing.options import DAY_BEFORE_AT_NOON

DAY_AHEAD = re.compile(r"day.?ahead", re.IGNORECASE)

_MOST_CANDIDATES = 32
_FEWEST_SIGNS = 5
_EARLY = "labels arrive too early"
_IF_FURTHER = f"Unless they look one step ahead, {_EARLY}: name it with --target-time, and add --horizon."


def doubts(schedule: Schedule, named: Named, is_delayed: bool) -> list[str]:
    """For a table of forecasts. `is_delayed` says that --arrival holds its labels back."""
    if (roles := schedule.roles).known_at:
        return []
    if roles.target_time:
        found = _of_two_times(roles, schedule, is_delayed)
    elif roles.time:
        found = _of_a_lone_time(roles, named)
    else:
        found = _of_no_time(roles)
    return [f"{roles.table.name}: {doubt}" for doubt in found]


def doubts_of_future(schedule: Schedule, history: Schedule) -> list[str]:
    if not (schedule.is_one_issue and len(history.keys)):
        return []
    if not schedule.keys.select(pl.col("target").min() <= history.keys["target"].min()).item():
        return []
    return [
        f"{schedule.roles.table.name} starts no later than the history does, so it was taken as issued before any "
        "label. Keep only its rows about the future; in Prophet, set include_history=False."
    ]


def question_of_repeats(roles: Roles, found: list[str]) -> str | None:
    """Where times repeat, the run would stop at the first duplicate. A doubt about the timing explains that better."""
    if not roles.time or roles.target_time or roles.known_at or roles.needs.id or (rows := _keys(roles)) is None:
        return None
    if (repeats := len(rows) - rows.n_unique()) < _FEWEST_SIGNS:
        return None
    lead = f"{repeats:,} rows duplicate the series and '{roles.time}' of another."
    cases = "If each row is a case of its own, add --id row."
    if found:
        return f"{found[0]} As it stands, {lead} {cases}"
    sequence = pl.concat_str(pl.lit(""), *roles.series, *filter(None, [roles.model]), separator="/")
    starts = starts_of_runs(rows.select(sequence=sequence, target=roles.time))
    if starts is None or starts.n_unique() < _FEWEST_SIGNS:
        roles.notes.append(f"{roles.table.name}: {lead} {cases}")  # The run itself will show two of them.
        return None
    return (
        f"In {roles.table.name}, {lead} If that is the time that forecasts are about, add --horizon "
        f"1..{starts.rle().struct.field('len')[0]}. If the rows are of several series, name their column with "
        f"--series. {cases}"
    )


def unused_dates(roles: Roles) -> list[str]:
    """Dates under an unfamiliar name may be anything, but the rows may well run newest first."""
    table = roles.table
    if roles.time or roles.target_time or not (dated := next(_spare_dates(roles), None)):
        return []
    cure = f"--time '{dated}'"
    if dated in map(table.find, LIKELY_TARGET_TIMES):
        cure = f"--target-time '{dated}', and say how far ahead they are with --horizon"
    return [
        f"{table.name} has no time column, so its rows were taken as oldest first. "
        f"To go by the dates in '{dated}', set {cure}."
    ]


def _of_no_time(roles: Roles) -> Iterator[str]:
    fold = roles.layout.find(roles.spare, *FOLDS)
    if fold and not (roles.horizon or roles.horizons) and are_in_blocks(roles.table, fold):
        yield (
            f"each row was taken as forecast one step ahead. If each '{fold}' was forecast all at once, {_EARLY}: "
            "save the table with the times that it is about, or name a column of horizons with --horizon."
        )


def _of_a_lone_time(roles: Roles, named: Named) -> Iterator[str]:
    layout, table, time = roles.layout, roles.table, roles.time
    assert time is not None
    if roles.horizon and _labels_go_by_time(roles):
        yield (
            f"rows with the same '{time}' have the same label at every horizon, so that seems to be the time that "
            f"forecasts are about, and not when they were issued. If so, name it with --target-time."
        )
    if roles.horizon or roles.horizons:
        return
    if type(layout).holds_targets and time == layout.time_column() and not layout.has("forecast"):
        yield f"'{time}' was taken for the issue time, but in {layout.title} it is the target time. {_IF_FURTHER}"
    for name in _spare_dates(roles):
        if name in map(table.find, named.carry or ()) or (lead := leads(table, name, time)) is None:
            continue
        if len(lead) < _FEWEST_SIGNS or not keep_pace(table, name, time):
            continue
        if (lead > 0).all():
            yield (
                f"'{name}' is always before '{time}'. If that is when forecasts were issued, {_EARLY}: "
                f"add --time '{name}' --target-time '{time}'."
            )
        elif (lead < 0).all():
            yield (
                f"'{name}' is always after '{time}'. If that is the time that forecasts are about, {_EARLY}: "
                f"add --target-time '{name}'."
            )
    if point := next(filter(DAY_AHEAD.search, [*roles.forecast, *roles.lower]), None):
        yield (
            f"'{point}' was taken as forecast one step ahead. If it is a day ahead, {_EARLY}: "
            f"add --issued '{DAY_BEFORE_AT_NOON}', or whenever it was."
        )


def _of_two_times(roles: Roles, schedule: Schedule, is_delayed: bool) -> Iterator[str]:
    if not (roles.time and schedule.measures_horizons and schedule.calendar and len(keys := schedule.keys)):
        return
    first, last = (reach := schedule.reach())[0], reach[-1]
    if first == 0 < last and (keys["issue"] == keys["target"]).any():
        yield (
            f"each label was taken as known to the forecasts issued at its time. If '{roles.time}' is the first time "
            f"that is forecast, and not the last that was seen, {_EARLY}: "
            f"use --horizon 1..{last + 1} instead of --time."
        )
    elif (
        not is_delayed
        and schedule.has_whole_days
        and schedule.clock.has_time_of_day(schedule.clock.ticks(keys["issue"])).any()
    ):
        yield (
            f"each day's label was taken as known at its start, before the forecasts issued that day. If it is known "
            f"only once the day is over, {_EARLY}: add --arrival delay=1d."
        )


def _spare_dates(roles: Roles) -> Iterator[str]:
    return filter(roles.table.holds_dates, roles.spare[:_MOST_CANDIDATES])


def _keys(roles: Roles) -> pl.DataFrame | None:
    wanted: dict[str, ColumnType] = dict.fromkeys(filter(None, [*roles.series, roles.model, roles.horizon]), "text")
    wanted[roles.time or ""] = "time"
    rows = first_rows(roles.table, wanted)
    return None if rows is None else rows.select(list(wanted)).drop_nulls()


def _labels_go_by_time(roles: Roles) -> bool:
    keys = [*roles.series, roles.time or ""]
    wanted = [*keys, roles.horizon or "", roles.label or ""]
    if not roles.label or (rows := first_rows(roles.table, dict.fromkeys(wanted, "text"), 4096)) is None:
        return False
    rows = rows.drop_nulls()
    times, labels = rows.n_unique(keys), rows[roles.label].n_unique()
    is_shared = rows.n_unique([*keys, roles.label]) == times <= rows.n_unique(wanted) - _FEWEST_SIGNS
    return is_shared and labels >= _FEWEST_SIGNS
