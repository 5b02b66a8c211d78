"""When each row of one table was issued and how far it looks, where the table has no column for one or the other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from driftline.engine.events import Ints
from driftline.engine.ordering.clock import NEVER, Clock
from driftline.feeds.layouts.label_columns import LabelRoles
from driftline.feeds.layouts.peeking import first_rows
from driftline.feeds.layouts.roles import Roles
from driftline.feeds.table_feed import holds_no_forecast, require_cells, series_names
from driftline.feeds.tables import ROW, ColumnType
from driftline.feeds.tables.cells.text import present
from driftline.feeds.timing.calendar import Calendar
from driftline.feeds.timing.issues import Past, before_starts, starts_of_one_issue, starts_of_runs, starts_of_windows
from driftline.feeds.timing.periods import moments

_SURVEY_ROWS = 1 << 20
_ENOUGH_KEYS = 1 << 15


@dataclass(frozen=True)
class Schedule:
    roles: Roles
    name: str  # of the series, if no column gives one
    clock: Clock
    keys: pl.DataFrame  # of the whole table where issue times are derived, and otherwise of its first rows
    calendar: Calendar | None = None
    issues: Ints | None = None  # ticks for each of the keys, where they are derived
    horizons: Ints | None = None  # likewise
    is_one_issue: bool = False
    is_in_runs: bool = False

    @classmethod
    def of(cls, roles: Roles, name: str, clock: Clock) -> Self:
        unkeyed, table = cls(roles, name, clock, pl.DataFrame()), roles.table
        if not (roles.target_time and table.estimated_rows):
            return unkeyed
        kinds: dict[str, ColumnType] = roles.wanted
        kinds |= {roles.fold: "time" if roles.layout.folds == "starts" else "text"} if roles.fold else {}
        wanted = {column: kinds[column] for column in roles.keys if column != roles.id}
        if not roles.derives_issue:
            rows = next(table.batches(wanted, _SURVEY_ROWS)).drop_nulls()
        elif len(rows := table.read(wanted)) > len(rows.drop_nulls()):
            rows = table.read(wanted | roles.values)
            require_cells(table, rows := rows.filter(~holds_no_forecast(rows, roles.keys, roles.values)), list(wanted))
        keys = unkeyed._keys_of(rows).with_columns(rows[ROW])
        keys = keys.with_columns(sequence=keys["series"] + "/" + rows[roles.model] if roles.model else keys["series"])
        if roles.fold:
            folds = rows[roles.fold]
            keys = keys.with_columns(fold=unkeyed._moments(folds) if roles.layout.folds == "starts" else folds)
        return replace(unkeyed, keys=keys.with_columns(horizon=rows[roles.horizon]) if roles.horizon else keys)

    @property
    def measures_horizons(self) -> bool:
        roles = self.roles
        return bool(roles.time and roles.target_time and not (roles.horizon or roles.horizons))

    @property
    def needs_calendar(self) -> bool:
        return self.measures_horizons or self.roles.derives_issue

    @property
    def is_open(self) -> bool:
        """Whether nothing has said when the forecasts were issued."""
        return self.roles.derives_issue and self.issues is None

    @property
    def last_issue(self) -> int:
        """Among the keys, where the table has a column of issue times."""
        return int(self.clock.ticks(self.keys["issue"]).max(initial=-NEVER)) if "issue" in self.keys else -NEVER

    @property
    def has_whole_days(self) -> bool:
        """Whether the targets are days, and not moments."""
        return self.clock.is_calendar and not self.clock.has_time_of_day(self.clock.ticks(self.keys["target"])).any()

    @property
    def waits_for_the_day(self) -> bool:
        """At noon, the day's own outcome is not yet known."""
        return bool(self.roles.issued and self.roles.issued.needs_time_of_day and self.has_whole_days)

    @property
    def waits_for_the_round(self) -> bool:
        """A hub's round is due days before its reference date, and may still be forecasting that date's count."""
        roles, find = self.roles, self.roles.table.find
        if not (roles.time and roles.target_time and self.clock.scale == "date"):
            return False
        if roles.time == find("reference_date") and (roles.layout.is_long or find("target_end_date")):
            return True
        return roles.layout.is_long and bool((self.keys["target"] <= self.keys["issue"]).any())

    def settled(self, calendar: Calendar, past: Past | None = None) -> Self:
        """`past` is given for a table that follows a history."""
        roles, keys, done = self.roles, self.keys, replace(self, calendar=calendar)
        if past and self.measures_horizons:
            return replace(self, calendar=calendar.widened(keys, past.horizons))
        if not roles.derives_issue:
            return done
        if roles.issued:
            issues = roles.issued.times(keys["target"])
            is_given = roles.horizon or roles.horizons
            horizons = self._given() if is_given else calendar.horizons(keys.with_columns(issue=issues))
        elif roles.horizon or (roles.horizons and roles.horizons.count == 1 and not roles.fold):
            issues = calendar.before(keys, horizons := self._given())
        else:
            first = roles.horizons.first if roles.horizons else 1
            if (starts := self._starts(calendar)) is not None:
                done = replace(done, is_in_runs=not (roles.fold or roles.horizons))
            elif roles.layout.is_one_issue:
                first = past.horizons[0] if past else 1
                starts, late = starts_of_one_issue(keys, calendar, past)
                if late:
                    roles.notes.append(
                        f"{roles.table.name}: {len(late):,} series, such as '{late[0]}', seemed to lack their first "
                        "rows, and were taken as issued when they were due. A column of issue times would settle it."
                    )
                done = replace(done, is_one_issue=True)
            else:
                return done
            issues = before_starts(keys.with_columns(start=starts), calendar, first)
            if past and not calendar.has_time_off:
                calendar = calendar.widened(keys.with_columns(issue=issues), past.horizons)
            both = pl.concat([keys.select("series", "target"), keys.select("series", target=starts)])
            horizons = np.subtract(*np.split(calendar.positions(both), 2)) + first
        return replace(done, calendar=calendar, issues=self.clock.ticks(issues), horizons=horizons)

    def measured(self, frame: pl.DataFrame) -> Ints:
        """The horizons of rows that hold whole issues."""
        assert self.calendar is not None
        return self.calendar.horizons(self._keys_of(frame, is_named=self.calendar.goes_by_series))

    def reach(self) -> list[int]:
        """The horizons among the keys, ascending."""
        if self.horizons is not None:
            horizons = self.horizons
        elif self.measures_horizons and self.calendar:
            horizons = self.calendar.horizons(self.keys)
        else:
            horizons = self._given()
        return pl.Series(horizons).unique().sort().to_list() or [1]

    def _given(self) -> Ints:
        if horizons := self.roles.horizons:
            return np.full(len(self.keys), horizons.first)
        return self.keys["horizon"].to_numpy() if self.roles.horizon else np.ones(1, np.int64)

    def _starts(self, calendar: Calendar) -> pl.Series | None:
        """For each row, the first target of those that were issued with it, if the table shows several issues."""
        roles, keys, first = self.roles, self.keys, pl.col("target").min()
        if roles.fold:
            ways = {"own": first.over("series", "fold"), "shared": first.over("fold"), "starts": pl.col("fold")}
            return keys.select(ways[roles.layout.folds]).to_series()
        if roles.horizons:
            return starts_of_windows(keys, calendar, roles.horizons, lambda place: roles.table.where(keys[ROW][place]))
        return None if roles.known_at else starts_of_runs(keys)

    def _keys_of(self, rows: pl.DataFrame, is_named: bool = True) -> pl.DataFrame:
        roles = self.roles
        times = {"target": roles.target_time, "issue": roles.time}
        keys = {key: self._moments(rows[name]) for key, name in times.items() if name}
        return pl.DataFrame({"series": series_names(rows, roles.series if is_named else (), self.name), **keys})

    def _moments(self, times: pl.Series) -> pl.Series:
        return moments(self.clock, self.clock.ticks(times))


def calendar_of(histories: Sequence[Schedule], labels: Sequence[LabelRoles]) -> Calendar:
    keys = [each.keys.select(name for name in ("series", "target", "issue") if name in each.keys) for each in histories]
    few = list(map(_thinned, keys))
    if (calendar := Calendar.of(pl.concat(few, how="diagonal"))).others:
        calendar = Calendar.of(pl.concat(keys, how="diagonal"))  # It must name every series that has its own period.
    if measured := [rows for each, rows in zip(histories, few, strict=True) if each.measures_horizons and len(rows)]:
        return calendar.fitted(pl.concat(measured))
    if not (histories[0].roles.derives_issue and labels and (time := (roles := labels[0]).time)):
        return calendar
    # Forecasts may be made for every sixth time only, where the labels have them all.
    rows = first_rows(roles.table, {**dict.fromkeys(roles.series, "text"), time: "time"})
    if rows is None or (rows := rows.drop_nulls()).is_empty():
        return calendar
    times = histories[0]._moments(rows[time])
    of_labels = Calendar.of(pl.DataFrame({"series": series_names(rows, roles.series), "target": times}))
    return of_labels if of_labels.is_finer_than(calendar) else calendar


def _thinned(keys: pl.DataFrame) -> pl.DataFrame:
    """Thousands of series have the very same times. A like share of each such kind shows as much as all of them."""
    if (one_in := len(keys) // _ENOUGH_KEYS) < 2:
        return keys
    hashed = pl.DataFrame({"series": keys["series"], "times": keys.drop("series").hash_rows()})
    kinds = hashed.group_by("series", maintain_order=True).agg(pl.col("times").sum())
    kept = kinds.filter(pl.int_range(pl.len()).over("times") % one_in == 0)
    return keys.filter(keys["series"].is_in(kept["series"].implode()))


def latest_label(schedules: Sequence[Schedule], labels: Sequence[LabelRoles], after: int) -> pl.Series | None:
    """The last time that has a label in any of these tables, if it is later than `after`."""
    columns = [(each.table, each.time, each.value) for each in labels]
    columns += [(each.roles.table, each.roles.target_time, each.roles.label or "") for each in schedules]
    clock, latest = schedules[0].clock, after
    for table, time, label in columns:
        for rows in table.batches({time: "time", label: "text"}, _SURVEY_ROWS) if time and label else ():
            times = rows.filter(present(rows[label]).is_not_null())[time or ROW].drop_nulls()
            latest = int(clock.ticks(times).max(initial=latest))
    return moments(clock, np.array([latest])) if latest > after else None
