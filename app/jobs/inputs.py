"""Reads an experiment's tables as far as is needed to say what they hold: their layouts, roles, clock and timing."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from driftline.engine.classes import Classes
from driftline.engine.errors import InputError, suggestion
from driftline.engine.ordering.clock import Clock
from driftline.feeds.clocks import common_clock
from driftline.feeds.forecasts import ForecastFeed
from driftline.feeds.labels import LabelFeed
from driftline.feeds.layouts.bands import find_own_bands
from driftline.feeds.layouts.description import describe, describe_future, question_of_horizon
from driftline.feeds.layouts.doubts import doubts, doubts_of_future, question_of_repeats
from driftline.feeds.layouts.finding import find_roles, has_label
from driftline.feeds.layouts.label_columns import find_label_roles
from driftline.feeds.layouts.layout import ISSUE_TIMES, LIKELY_ISSUE_TIMES, Layout
from driftline.feeds.layouts.opening import open_forecasts, open_observations
from driftline.feeds.layouts.peeking import first_rows
from driftline.feeds.layouts.precedent import Precedent, spelled_out
from driftline.feeds.layouts.roles import Roles
from driftline.feeds.table_feed import ONLY_SERIES, series_names
from driftline.feeds.tables import ColumnType, expanded, open_table
from driftline.feeds.timing.calendar import Calendar
from driftline.feeds.timing.periods import moments
from driftline.jobs.forecasting import check_forecaster, observation_feed
from driftline.jobs.job import FORECASTER_BLOCK, distinct_stems
from driftline.settings.experiment import Experiment

_BLOCK = 1 << 16
_DEEP_BLOCK = 1 << 19
_MOST_SETS_PER_BLOCK = 1 << 20
_MOST_PROBABILITIES_PER_BLOCK = 1 << 22
_MOST_DOUBTED = 3  # files, since many are alike
_KEYS = ["series", "target"]


class Inputs:
    """`questions` are what the user must still say before these can be replayed.

    A table with no labels beside one that has them is a future table, and is read as that history is. With a
    `precedent` from an earlier run, all tables are read by it, and need no labels; `clock` is that run's.
    """

    def __init__(
        self,
        experiment: Experiment,
        precedent: Precedent | None = None,
        needs_labels: bool = True,
        clock: Clock | None = None,
    ) -> None:
        check_forecaster(experiment)
        self._experiment, self._given, options = experiment, precedent, experiment.read_options
        if experiment.forecaster is None:
            opened = open_forecasts(expanded(experiment.data), options, experiment.named, experiment.alphas)
        else:
            opened = open_observations(expanded(experiment.data), options)
        label_tables = [open_table(source, options) for source in expanded(experiment.labels) or opened.truths]
        self._labels_are_apart = bool(label_tables)
        self.tables = [*(table for layout in opened.layouts for table in layout.files), *label_tables]
        self.questions: list[str] = []
        self.future: list[ForecastFeed] = []
        self.feeds = self._forecast_feeds(opened.layouts)
        self._check_alike()
        self._number_rows()
        self.label_feeds = []
        for table in label_tables:
            roles = find_label_roles(table, experiment.named, self.history.roles, options)
            self.label_feeds.append(LabelFeed(roles, self.history.roles, block_size_for(experiment)))
        self._share_clock_and_classes(clock)
        self._settle_timing()
        if experiment.forecaster is None and not precedent:
            self._raise_doubts()
        if needs_labels and not (label_tables or precedent):
            self.questions += [_question_of_label(feed.roles) for feed in self._histories if not feed.roles.label]

    @property
    def history(self) -> ForecastFeed:
        return self._histories[0]

    @property
    def lines(self) -> list[str]:
        """How the input was read, in plain words."""
        experiment, labels = self._experiment, [feed.roles for feed in self.label_feeds]
        lines = [
            line
            for feed in self._histories
            for line in describe(
                feed.roles, feed.schedule, labels, experiment.named, experiment.alphas, self._files_are_series
            )
        ]
        lines += [describe_future(feed.roles, feed.schedule, experiment.named) for feed in self.future]
        topics = list(dict.fromkeys(line.partition(":")[0] for line in lines))
        lines = list(dict.fromkeys(lines))
        # Files may differ in their columns' names and their reach. Two ways for each topic are enough to show it.
        return [line for topic in topics for line in [each for each in lines if each.startswith(f"{topic}:")][:2]]

    @functools.cached_property
    def precedent(self) -> Precedent:
        if self._given:
            return self._given
        precedent = self._precedent_of(self.history)
        if not (self.history.roles.target_time and self.history.has_times):
            return precedent
        shortest = min(feed.schedule.reach()[0] for feed in self._histories)
        return replace(precedent, calendar=self._calendar, shortest=shortest)

    @property
    def _histories(self) -> list[ForecastFeed]:
        return [feed for feed in self.feeds if feed not in self.future]

    def _forecast_feeds(self, layouts: Sequence[Layout]) -> list[ForecastFeed]:
        if precedent := self._given:
            names = _series_names(layouts, precedent.files_are_series)
            feeds = [self._feed(layout, name, precedent) for layout, name in zip(layouts, names, strict=True)]
            self._files_are_series = precedent.files_are_series
            return feeds
        leader = max(layouts, key=self._is_like_a_history) if len(layouts) > 1 else layouts[0]
        roles = self._roles(leader, None)
        histories = [each for each in layouts if each is leader or not self._is_future(each, roles)]
        self._files_are_series = len(histories) > 1
        by_layout = {
            layout: self._feed(layout, name, None, roles if layout is leader else None)
            for layout, name in zip(histories, _series_names(histories, self._files_are_series), strict=True)
        }
        if futures := [each for each in layouts if each not in by_layout]:
            if self._files_are_series and not roles.series:
                raise InputError("Beside several files of history, a table with no labels needs a --series column.")
            precedent = self._precedent_of(by_layout[leader])
            self.future = [self._feed(layout, ONLY_SERIES, precedent) for layout in futures]
            by_layout |= zip(futures, self.future, strict=True)
        return [by_layout[layout] for layout in layouts]

    def _number_rows(self) -> None:
        """Where row numbers are the times, tables that await their labels carry on from those that have them."""
        if self.history.has_times or self._files_are_series:
            return
        feeds = sorted(self.feeds, key=lambda feed: feed.roles.awaits_labels)
        for earlier, later in itertools.pairwise(feeds):
            rows = len(earlier.table.read({earlier.table.columns[0]: "text"}))
            later.first_position = earlier.first_position + rows

    def _is_like_a_history(self, layout: Layout) -> tuple[bool, bool]:
        named = self._experiment.named
        issues = [named.time] if named.time else [*ISSUE_TIMES, *LIKELY_ISSUE_TIMES, *layout.names.get("fold", ())]
        return not self._labels_are_apart and has_label(layout, named), bool(layout.table.find(*issues))

    def _is_future(self, layout: Layout, history: Roles) -> bool:
        find = layout.table.find
        if not self._labels_are_apart:
            return (
                bool(history.label) and not find(history.label or "") and not has_label(layout, self._experiment.named)
            )
        issue = history.time or history.fold
        return bool(issue and history.target_time and not find(issue, "time", *ISSUE_TIMES, *LIKELY_ISSUE_TIMES))

    def _roles(self, layout: Layout, precedent: Precedent | None) -> Roles:
        experiment = self._experiment
        named = precedent.names_for(layout) if precedent else experiment.named
        has = {"has_labels": self._labels_are_apart, "has_forecaster": experiment.forecaster is not None}
        roles = find_roles(layout, named, experiment.alphas, **has)
        if precedent:
            precedent.apply(roles, self._labels_are_apart)
        asked = {each.strip().lower() for each in experiment.calibrators if isinstance(each, str)}
        if asked & {"raw", "all"}:
            find_own_bands(roles, experiment.alphas, experiment.side, is_needed="raw" in asked and not precedent)
        return roles

    def _feed(self, layout: Layout, name: str, precedent: Precedent | None, roles: Roles | None = None) -> ForecastFeed:
        experiment, roles = self._experiment, roles or self._roles(layout, precedent)
        sizes = [block_size_for(experiment, deep) for deep in (False, True)]
        if experiment.forecaster is not None:
            return observation_feed(experiment, layout.table, roles, name, sizes[0])
        if roles.probabilities:
            sizes = [min(size, _MOST_PROBABILITIES_PER_BLOCK // len(roles.probabilities)) for size in sizes]
        return ForecastFeed(layout.table, roles, name, *sizes)

    def _precedent_of(self, feed: ForecastFeed) -> Precedent:
        roles = feed.roles
        named = spelled_out(roles, self._experiment.named)
        return Precedent(
            named,
            roles.model,
            roles.models,
            roles.carried,
            feed.carried_types(),
            feed.has_times,
            self._files_are_series,
        )

    def _check_alike(self) -> None:
        first = self.history
        for feed in self.feeds:
            if feed.shape != first.shape:
                raise InputError(
                    f"{feed.table.name} and {first.table.name} have different columns. "
                    "Replay them apart; or, if only spare columns differ, name those to keep with --carry."
                )
        if self._labels_are_apart and self._files_are_series and len(self.feeds) > 1 and not first.roles.series:
            raise InputError("With --labels, several files of forecasts need a --series column to match labels by.")

    def _share_clock_and_classes(self, clock: Clock | None) -> None:
        issue_times = {name: dtype for feed in self.feeds for name, dtype in feed.issue_times.items()}
        others = [*(feed.other_times for feed in self.feeds), *(feed.times for feed in self.label_feeds)]
        other_times = {name: dtype for each in others for name, dtype in each.items()}
        tables = [feed.table for feed in (*self.feeds, *self.label_feeds)]
        self.own_clock = common_clock(issue_times, other_times, tables)
        # A clock of the wrong kind cannot read these times at all. Whoever gave it must refuse them.
        self.clock = clock if clock and clock.is_calendar == self.own_clock.is_calendar else self.own_clock
        probabilities = self.history.roles.probabilities
        self.classes = Classes(list(probabilities)) if probabilities else None
        for feed in (*self.feeds, *self.label_feeds):
            feed.clock, feed.classes = self.clock, self.classes
        for feed in self.feeds:
            feed.schedule.clock = self.clock

    def _settle_timing(self) -> None:
        if not any(feed.schedule.needs_calendar for feed in self.feeds):
            return
        for feed in (*self._histories, *self.future):
            follows = self._given or (feed in self.future and not self.questions)
            if not feed.schedule.settle(self._calendar, self.precedent.shortest if follows else 1):
                self.questions.append(question_of_horizon(feed.roles))
        for labels in self.label_feeds:
            labels.wait = self.history.schedule.label_wait

    def _raise_doubts(self) -> None:
        for feed in self._histories[:_MOST_DOUBTED]:
            found = doubts(feed.roles, feed.schedule, self._experiment.named)
            if question := question_of_repeats(feed.roles, found):
                self.questions.append(question)
            else:
                feed.roles.notes += found
        for feed in self.future:
            feed.roles.notes += doubts_of_future(feed.roles, feed.schedule, self.history.schedule)

    @functools.cached_property
    def _calendar(self) -> Calendar:
        if self._given and self._given.calendar:
            return self._given.calendar
        schedules = [feed.schedule for feed in self._histories]
        keys = [each.keys.select(name for name in (*_KEYS, "issue") if name in each.keys) for each in schedules]
        calendar = Calendar.of(pl.concat(keys, how="diagonal"))
        if measured := [
            rows for each, rows in zip(schedules, keys, strict=True) if each.measures_horizons and len(rows)
        ]:
            return calendar.fitted(pl.concat(measured))
        # Forecasts may be made for every sixth time only, where the labels have them all.
        of_labels = self._calendar_of_labels() if self.history.roles.derives_issue else None
        return of_labels if of_labels and of_labels.is_finer_than(calendar) else calendar

    def _calendar_of_labels(self) -> Calendar | None:
        roles = self.label_feeds[0].roles if self.label_feeds else None
        if not (roles and roles.time):
            return None
        wanted: dict[str, ColumnType] = {**dict.fromkeys(roles.series, "text"), roles.time: "time"}
        if (rows := first_rows(roles.table, wanted)) is None or (rows := rows.drop_nulls()).is_empty():
            return None
        times = moments(self.clock, self.clock.ticks(rows[roles.time]))
        return Calendar.of(pl.DataFrame({"series": series_names(rows, roles.series), "target": times}))


def block_size_for(experiment: Experiment, deep: bool = False) -> int:
    sets = max(1, len(experiment.calibrators)) * len(experiment.alphas) * max(1, len(experiment.arrivals))
    usual = FORECASTER_BLOCK if experiment.forecaster is not None else _DEEP_BLOCK if deep else _BLOCK
    return experiment.block_size or max(64, min(usual, _MOST_SETS_PER_BLOCK // sets))


def _series_names(layouts: Sequence[Layout], files_are_series: bool) -> list[str]:
    return distinct_stems([layout.table for layout in layouts]) if files_are_series else [ONLY_SERIES] * len(layouts)


def _question_of_label(roles: Roles) -> str:
    return (
        f"{roles.table.name} has no column 'y' of outcomes. {suggestion('y', roles.table.columns)} "
        "Name it with --label, or give a file of them with --labels."
    )
