"""Reads an experiment's tables as far as is needed to say what they hold: their layouts, roles, clock and timing."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

from driftline.engine.classes import Classes
from driftline.engine.errors import InputError, suggestion
from driftline.engine.names import ONLY_SERIES
from driftline.engine.ordering.clock import NEVER
from driftline.engine.schema import Schema
from driftline.feeds.clocks import clock_of_tables
from driftline.feeds.forecasts import ForecastFeed
from driftline.feeds.labels import LabelFeed
from driftline.feeds.layouts.bands import lacks_raw
from driftline.feeds.layouts.description import describe, describe_future, question_of_horizon
from driftline.feeds.layouts.doubts import doubts, doubts_of_future, question_of_repeats
from driftline.feeds.layouts.finding import find_roles, has_label, roles_without_rows
from driftline.feeds.layouts.label_columns import find_label_roles
from driftline.feeds.layouts.layout import ISSUE_TIMES, LIKELY_ISSUE_TIMES, Layout
from driftline.feeds.layouts.opening import Opened, open_forecasts, open_observations, without_rows
from driftline.feeds.layouts.peeking import distinct_cells
from driftline.feeds.layouts.reading import Reading
from driftline.feeds.layouts.roles import Needs, Roles
from driftline.feeds.layouts.schedule import Schedule, calendar_of, latest_label
from driftline.feeds.timing.calendar import Calendar
from driftline.feeds.timing.issues import Past
from driftline.jobs.forecasting import check_forecaster, classes_for, observation_feed, observed
from driftline.jobs.job import FORECASTER_BLOCK, distinct_stems
from driftline.settings.experiment import Experiment

_BLOCK = 1 << 16
_DEEP_BLOCK = 1 << 19
_MOST_SETS_PER_BLOCK = 1 << 20
_MOST_PROBABILITIES_PER_BLOCK = 1 << 22
_MOST_DOUBTED = 3  # files, since many are alike
_DECILES = tuple(each / 10 for each in range(1, 10))


@dataclass(frozen=True)
class SoFar:
    """What an open run has had, as far as that bears on reading its next tables."""

    schema: Schema
    calendar: Calendar | None = None
    series: Sequence[str] = ()
    last_issue: int = -NEVER


class Inputs:
    """`questions` are what the user must still say before these can be replayed.

    A table with no labels beside one that has them is a future table, and is read as that history is. With the
    `earlier` reading of a run, all tables are read by it, and need no labels.
    """

    def __init__(
        self,
        experiment: Experiment,
        earlier: Reading | None = None,
        needs_labels: bool = True,
        run: SoFar | None = None,
    ) -> None:
        check_forecaster(experiment)
        self._experiment, self._earlier, self._run, options = experiment, earlier, run, experiment.read_options
        said = experiment.named
        if experiment.forecaster is None:
            named = earlier.named if earlier else said
            opened = open_forecasts(experiment.data, options, named, labels=experiment.labels, history=earlier)
        else:
            opened = open_observations(experiment.data, experiment.labels, options)
        self.sources, self.has_forecasts = opened.sources, bool(opened.layouts)
        self.tables = [*(table for layout in opened.layouts for table in layout.files), *opened.labels]
        self._needs = _needs_of(experiment, bool(opened.labels))
        found, histories, reading = self._roles_and_reading(opened.layouts)
        series_in = functools.partial(_series_in, histories[0], run.series if run else ())
        label_tables = [table.following(reading.spelling) for table in opened.labels]
        self._labels = [find_label_roles(each, said, self._needs, reading, series_in, options) for each in label_tables]
        self.clock = clock_of_tables(
            found if self.has_forecasts else [], self._labels, run.schema.clock if run else None
        )
        self.classes, self._class_lines = self._classes(found)
        names = distinct_stems([each.table for each in histories]) if reading.files_are_series else []
        by_table = dict(zip((each.table for each in histories), names, strict=False))
        schedules = [Schedule.of(each, by_table.get(each.table, ONLY_SERIES), self.clock) for each in found]
        self._is_history = [any(each is other for other in histories) for each in found]
        self._schedules = self._settled(schedules)
        self._reading = earlier or self._with_labels(reading, opened)
        self.feeds = self._forecast_feeds()
        size = block_size_for(experiment)
        self.label_feeds = [LabelFeed(each, self._reading, self.clock, self.classes, size) for each in self._labels]
        self.questions = self._questions(needs_labels)

    @property
    def history(self) -> ForecastFeed:
        """The first table that is no future table."""
        return self.feeds[self._is_history.index(True)]

    @property
    def schema(self) -> Schema:
        return self._run.schema if self._run and not self.has_forecasts else self.history.schema

    @functools.cached_property
    def reading(self) -> Reading:
        """For the tables to come."""
        first, earlier = self._histories[0], self._earlier
        if earlier:
            learnt = (each.calendar for each in self._schedules if each.calendar not in (None, earlier.calendar))
            return replace(earlier, calendar=next(learnt, earlier.calendar))
        if not (first.roles.target_time and first.roles.has_times):
            return self._reading
        calendar = first.calendar or self._calendar(self._histories)
        return replace(self._reading, calendar=calendar, horizons=_reach(self._histories))

    @property
    def lines(self) -> list[str]:
        """How the input was read, in plain words."""
        named, by_file = self._experiment.named, self._reading.files_are_series
        lines = [line for each in self._histories for line in describe(each, self._labels, named, by_file)]
        lines += [describe_future(each, named) for each in self._futures]
        topics = list(dict.fromkeys(line.partition(":")[0] for line in lines)) if self.has_forecasts else ["Labels"]
        lines = list(dict.fromkeys(lines))
        # Files may differ in their columns' names and their reach. Two ways for each topic are enough to show it.
        shown = [line for topic in topics for line in [each for each in lines if each.startswith(f"{topic}:")][:2]]
        return [*shown, *self._class_lines]

    @property
    def notebooks(self) -> list[list[str]]:
        """Lists of notes, which grow as the feeds are read."""
        feeds = [*self.label_feeds, *self.feeds]
        of_feeds = [notes for feed in feeds for notes in (feed.notes, feed.table.notes)]
        return [*(feed.roles.notes for feed in self.feeds), *of_feeds, *(table.notes for table in self.tables)]

    @property
    def _histories(self) -> list[Schedule]:
        return [each for each, is_history in zip(self._schedules, self._is_history, strict=True) if is_history]

    @property
    def _futures(self) -> list[Schedule]:
        return [each for each, is_history in zip(self._schedules, self._is_history, strict=True) if not is_history]

    def _roles_and_reading(self, layouts: Sequence[Layout]) -> tuple[list[Roles], list[Roles], Reading]:
        """The roles of all tables, in their order; those of the histories among them; and how those are read."""
        if reading := self._earlier:
            found = [self._roles(layout, reading) for layout in layouts]
            found = (
                _alike(found, self._run) if found else [roles_without_rows(without_rows(reading), self._needs, reading)]
            )
            return found, found, reading
        leader = max(layouts, key=self._is_like_a_history) if len(layouts) > 1 else layouts[0]
        by_layout = {leader: self._roles(leader)}
        histories = [each for each in layouts if each is leader or not self._is_future(each, by_layout[leader])]
        reading = Reading.of(by_layout[leader], self._experiment.named, files_are_series=len(histories) > 1)
        if len(layouts) > len(histories) > 1 and not reading.named.series:
            raise InputError("Beside several files of history, a table with no labels needs a --series column.")
        if self._needs.has_labels and reading.files_are_series and not (reading.named.series or self._needs.id):
            raise InputError("With --labels, several files of forecasts need a --series column to match labels by.")
        for layout in layouts:
            if layout is not leader:
                layout.table.following(reading.spelling)
                by_layout[layout] = self._roles(layout, None if layout in histories else reading)
        found = _alike([by_layout[layout] for layout in layouts], self._run)
        return found, [each for each in found if each.layout in histories], reading

    def _roles(self, layout: Layout, history: Reading | None = None) -> Roles:
        experiment = self._experiment
        roles = find_roles(layout, experiment.named, self._needs, history)
        roles = roles if experiment.forecaster is None else observed(roles, experiment)
        if not roles.table.has_rows():
            raise InputError(f"{roles.table.name} has a header but no rows.")
        if roles.lacks_own_bands and not history and _specs(experiment) == {"raw"}:
            raise lacks_raw(roles)
        if (roles.has_times or roles.carried) and experiment.forecaster is None:
            roles.table.hold(roles.wanted)
        return roles

    def _is_like_a_history(self, layout: Layout) -> tuple[bool, bool]:
        named = self._experiment.named
        issues = [named.time] if named.time else [*ISSUE_TIMES, *LIKELY_ISSUE_TIMES, *layout.names.get("fold", ())]
        return not self._needs.has_labels and has_label(layout, named), bool(layout.table.find(*issues))

    def _is_future(self, layout: Layout, history: Roles) -> bool:
        find, label = layout.table.find, history.label
        if not self._needs.has_labels:
            return bool(label and not find(label) and not has_label(layout, self._experiment.named))
        issue = history.time or history.fold
        return bool(issue and history.target_time and not find(issue, "time", *ISSUE_TIMES, *LIKELY_ISSUE_TIMES))

    def _with_labels(self, reading: Reading, opened: Opened) -> Reading:
        """The name of labels that came apart is kept, so that a later table of them is known for one."""
        first, label = self._histories[0], reading.named.label
        if not label and opened.labels and opened.labels[0].find(value := self._labels[0].value):
            label = None if first.roles.table.find(value) else value
        return replace(
            reading,
            named=replace(reading.named, label=label),
            label_days=opened.label_days,
            waits_for_the_day=first.waits_for_the_day,
            waits_for_the_round=first.waits_for_the_round,
        )

    def _classes(self, found: Sequence[Roles]) -> tuple[Classes | None, list[str]]:
        if self._experiment.forecaster is not None:
            columns = [(each.table, each.label) for each in found if each.label]
            return classes_for(self._experiment, [*columns, *((each.table, each.value) for each in self._labels)])
        if self._run and not self.has_forecasts:
            return self._run.schema.classes, []
        return Classes(list(found[0].probabilities)) if found[0].probabilities else None, []

    def _calendar(self, histories: Sequence[Schedule]) -> Calendar:
        # Where only lines have come so far, a day's rows are too few to show what their horizons count.
        known = (self._earlier and self._earlier.calendar) or (self._run and self._run.calendar)
        return known or calendar_of(histories, self._labels)

    def _settled(self, schedules: Sequence[Schedule]) -> list[Schedule]:
        if not any(each.needs_calendar for each in schedules):
            return list(schedules)
        pairs = list(zip(schedules, self._is_history, strict=True))
        calendar = self._calendar([each for each, is_history in pairs if is_history])
        last_issue = max(self._run.last_issue if self._run else -NEVER, *(each.last_issue for each in schedules))
        latest = functools.partial(latest_label, schedules, self._labels, last_issue)
        if self._earlier:
            return [each.settled(calendar, Past(self._earlier.horizons, latest)) for each in schedules]
        histories = [each.settled(calendar) for each, is_history in pairs if is_history]
        is_asked = all(self._is_history) or any(each.is_open for each in histories)
        past, done = None if is_asked else Past(_reach(histories), latest), iter(histories)
        return [next(done) if is_history else each.settled(calendar, past) for each, is_history in pairs]

    def _forecast_feeds(self) -> list[ForecastFeed]:
        """Where rows are counted, tables that await their labels carry on from those that have them."""
        experiment, reading, first = self._experiment, self._reading, self._schedules[0].roles
        sizes = [block_size_for(experiment, deep) for deep in (False, True)]
        if first.probabilities:
            sizes = [min(size, _MOST_PROBABILITIES_PER_BLOCK // len(first.probabilities)) for size in sizes]
        is_counted = (first.needs.id and not first.id) or not (first.has_times or reading.files_are_series)
        feeds, rows_before = {}, 0
        for place, schedule in sorted(enumerate(self._schedules), key=lambda each: each[1].roles.awaits_labels):
            if experiment.forecaster is None:
                feeds[place] = ForecastFeed(schedule, reading, self.classes, sizes[0], sizes[1], rows_before)
            else:
                feeds[place] = observation_feed(experiment, schedule, reading, self.classes, sizes[0], rows_before)
            if is_counted and len(feeds) < len(self._schedules):
                rows_before += len(schedule.roles.table.read({schedule.roles.table.columns[0]: "text"}))
        return [feeds[place] for place in sorted(feeds)]

    def _questions(self, needs_labels: bool) -> list[str]:
        questions = [question_of_horizon(each.roles) for each in (*self._histories, *self._futures) if each.is_open]
        if self._earlier:
            return questions
        if self._experiment.forecaster is None:
            is_delayed = any("delay" in each for each in self._experiment.arrivals)
            for schedule in self._histories[:_MOST_DOUBTED]:
                found = doubts(schedule, self._experiment.named, is_delayed)
                question = question_of_repeats(schedule.roles, found)
                questions += [question] if question else []
                schedule.roles.notes.extend(() if question else found)
            for schedule in self._futures:
                schedule.roles.notes.extend(doubts_of_future(schedule, self._histories[0]))
        if needs_labels and not self._labels:
            questions += [_question_of_label(each.roles) for each in self._histories if not each.roles.label]
        return questions


def block_size_for(experiment: Experiment, deep: bool = False) -> int:
    sets = max(1, len(experiment.calibrators)) * len(experiment.alphas) * max(1, len(experiment.arrivals))
    usual = FORECASTER_BLOCK if experiment.forecaster is not None else _DEEP_BLOCK if deep else _BLOCK
    return experiment.block_size or max(64, min(usual, _MOST_SETS_PER_BLOCK // sets))


def _specs(experiment: Experiment) -> set[object]:
    return {each.strip().lower() if isinstance(each, str) else None for each in experiment.calibrators}


def _needs_of(experiment: Experiment, has_labels: bool) -> Needs:
    costs = (experiment.cost or {}).values()
    reads_distribution = experiment.chance_above is not None or any(isinstance(each, str) for each in costs)
    return Needs(
        experiment.alphas,
        experiment.side,
        has_labels,
        has_forecaster=experiment.forecaster is not None,
        shows_raw=bool(_specs(experiment) & {"raw", "all"}),
        levels=experiment.quantiles or (_DECILES if reads_distribution else ()),
        id=experiment.id,
        row_columns={name: (kind, experiment.option_naming(name)) for name, kind in experiment.row_columns.items()},
    )


def _alike(found: Sequence[Roles], run: SoFar | None) -> list[Roles]:
    """Tables go together if their blocks have the same columns. One that lacks own bands gets empty ones."""

    def form(roles: Roles) -> list[object]:
        optional = (
            roles.series,
            roles.target_time,
            roles.known_at or roles.awaits_arrivals,
            roles.is_band,
            roles.scale,
        )
        named = (roles.carried.values(), roles.models, sorted(roles.probabilities))
        return [roles.has_times, *map(bool, optional), *map(list, named)]

    if odd := next((each for each in found if form(each) != form(found[0])), None):
        raise InputError(
            f"{odd.table.name} and {found[0].table.name} have different columns. "
            "Replay them apart; or, if only spare columns differ, name those to keep with --carry."
        )
    own_bands = run.schema.own_bands if run else any(each.own_bands for each in found)
    return [
        replace(each, own_bands=own_bands, lacks_own_bands=each.lacks_own_bands and not own_bands) for each in found
    ]


def _series_in(roles: Roles, known: Sequence[str], place: int) -> set[str]:
    """What the forecasts have in one of their series columns, here or among the series that a run has `known`."""
    joints = len(roles.series) + bool(roles.models) - 1
    earlier = {name.rsplit("/", joints)[place] for name in known if name.count("/") >= joints}
    return earlier | distinct_cells(roles.table, roles.series[place])


def _reach(schedules: Sequence[Schedule]) -> list[int]:
    return sorted({horizon for each in schedules for horizon in each.reach()})


def _question_of_label(roles: Roles) -> str:
    return (
        f"{roles.table.name} has no column 'y' of outcomes. {suggestion('y', roles.table.columns)} "
        "Name it with --label, or give a file of them with --labels."
    )
