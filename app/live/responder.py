"""Takes the lines that are waiting through the pipeline together, with the result of taking them one by one."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from driftline.engine.errors import InputError, RunError
from driftline.engine.events import ANY_HORIZON, Forecasts
from driftline.engine.ordering.clock import NEVER
from driftline.engine.ordering.keys import case_keys
from driftline.feeds.records.blocks import Gathered
from driftline.feeds.records.parser import Parser, Record
from driftline.jobs.own_feeds import asked_by
from driftline.live.answers import Wording
from driftline.live.memory import HINDSIGHT
from driftline.live.state import Done, RunState
from driftline.live.total_lines import total_lines

_MOST_NUMBERS = 1 << 22


@dataclass(slots=True)
class Taken:
    """The dictionaries are by the record's place. `totals` are the lines of the totals that it completed."""

    answers: dict[int, str] = field(default_factory=dict)
    totals: dict[int, list[str]] = field(default_factory=dict)
    problems: dict[int, str] = field(default_factory=dict)
    done: Done = field(default_factory=list)

    @property
    def lines(self) -> list[str]:
        if not self.totals:
            return [self.answers[place] for place in sorted(self.answers)]
        return [line for place in sorted(self.answers) for line in (self.answers[place], *self.totals.get(place, ()))]


class Responder:
    """A line is checked against the earlier ones before it joins a block, so that a bad one changes nothing.

    A turn is one forecast or one label of a block.
    """

    def __init__(self, state: RunState) -> None:
        self._state, self._dialect, self._asked = state, state.dialect, asked_by(state.assembly.experiment)
        self._schema, self._numbering = self._dialect.schema, state.pipeline.numbering
        self._parser = Parser(self._dialect, self._asked, state.names.as_stored)
        self.parse = self._parser.line
        self._wording = Wording(self._schema, state.assembly)
        state.names.blame(lambda row: "a live line")
        self._streams: dict[str, dict[int, int]] = {}  # each one's last time, by series and horizon
        self._issues: dict[str, tuple[int, dict[int, int]]] = {}  # a series' issue time, and its targets' horizons
        self._series_times: dict[str, int] = {}
        self._cases: dict[tuple[str, str | None], tuple[str, int, int]] = {}  # series, horizon, time, by id and model
        for series, horizon, time in zip(*(each.tolist() for each in self._numbering.latest()), strict=True):
            name = state.names.names[series]
            self._streams.setdefault(name, {})[horizon] = time
            self._series_times[name] = max(time, self.series_time(name))
        columns = len(self._schema.classes or ()) * len(state.assembly.chosen_rules)
        self._most_forecasts = max(1, _MOST_NUMBERS // max(1, columns))
        self._now, self._taken, self._is_lone = state.now, Taken(), False
        self._begin_block()

    @property
    def notes(self) -> list[str]:
        """On what was amiss in lines that were taken all the same."""
        return [*self._parser.notes, *self._numbering.limits.notes]

    def series_time(self, series: str) -> int:
        return self._series_times.get(series, -NEVER)

    def stream_time(self, record: Record) -> int | None:
        (name,) = record.series
        if record.horizon == ANY_HORIZON:
            return self._series_times.get(name)
        return self._streams.get(name, {}).get(record.horizon)

    def take(self, records: Sequence[Record]) -> Taken:
        """Call `catch_up` after each call. It does what a lone forecast's answer need not wait for."""
        self._taken, self._is_lone = Taken(), len(records) == 1
        self._room = min(self._state.forecasts_to_next_check, self._most_forecasts)
        if self._schema.has_ids:
            self._recall_cases([each.id for each in records if each.is_forecast and each.id])
        for place, record in enumerate(records):
            if problem := self._add_forecast(place, record) if record.is_forecast else self._add_label(record):
                self._taken.problems[place] = problem
        if self._places:
            self._flush()
        return self._taken

    def catch_up(self) -> Done:
        self._taken = Taken()
        self._flush()
        self._state.catch_up()
        return self._taken.done

    def _begin_block(self) -> None:
        self._block = Gathered(self._dialect, self._asked)
        self._untils: list[int] = []  # how far time has got, at each turn
        self._places: list[int] = []  # of the forecasts
        self._room = min(self._state.forecasts_to_next_check, self._most_forecasts)

    def _recall_cases(self, ids: Sequence[str]) -> None:
        self._cases, held = {}, self._state.matcher.forecasts
        rows, places = held.find(*case_keys(ids).T)
        for row, case in zip(rows.tolist(), held.records[places], strict=True):
            name = self._state.names.names[case["series"]]
            self._cases[ids[row], self._parser.model_of(name)] = name, int(case["horizon"]), int(case["time"])

    def _add_forecast(self, place: int, record: Record) -> str | None:
        if record.horizon == ANY_HORIZON and (problem := self._count_horizon(record)):
            return problem
        (name,), horizon, count = record.series, record.horizon, self._state.forecasts + len(self._places)
        time = count if record.time is None else record.time
        streams = self._streams.get(name) or self._streams.setdefault(name, {})
        if self._schema.has_ids:
            record.id = record.id or str(count)
            if earlier := self._cases.get(case := (record.id, self._parser.model_of(name))):
                return self._repeat_case(place, record, *earlier)
            if time < streams.get(horizon, -NEVER):
                return self._too_late(record, time)
            self._cases[case] = name, horizon, time
        elif time <= streams.get(horizon, -NEVER):
            return self._repeat(place, record, time)
        series = self._state.names.code(name)
        known_at = record.target if record.known_at is None else record.known_at
        if is_known := record.label is not None and known_at is not None and known_at < time:
            self._add_own_label(record, series, time)
        streams[horizon] = self._now = time
        if time > self._series_times.get(name, -NEVER):
            self._series_times[name] = time
        self._block.add_forecast(record, time, series, len(self._untils))
        self._untils.append(time)
        self._places.append(place)
        if record.label is not None and not is_known:
            if self._is_lone and self._room > 1:
                self._flush()
            self._add_own_label(record, series, time)
        if len(self._places) >= self._room:
            self._flush()
        return None

    def _count_horizon(self, record: Record) -> str | None:
        """For data with days off that no rule gives, where a horizon is a place among the targets of one issue."""
        (name,), time, target, calendar = record.series, record.time, record.target, self._dialect.calendar
        assert time is not None and target is not None and calendar and calendar.counted_from is not None
        issue, horizons = self._issues.get(name, (None, {}))
        if time > self.series_time(name):
            horizons = {}
        elif issue != time:
            self._flush()
            horizons = self._state.memory.horizons(self._state.names.code(name), time)
        self._issues[name] = time, horizons
        if target not in horizons and target < max(horizons, default=target):
            return 'a later target of this issue time came first. Send them in order, or give each a "horizon"'
        record.horizon = horizons.setdefault(target, calendar.counted_from + len(horizons))
        return None

    def _add_own_label(self, record: Record, series: int, time: int) -> None:
        """With no time of its own, it arrives by the count of steps."""
        key, is_bare = time if record.target is None else record.target, record.known_at is record.target is None
        known_at = key if record.known_at is None else record.known_at
        self._block.add_label(record, known_at, series, len(self._untils), key, is_bare, is_bare)
        self._untils.append(self._now)

    def _add_label(self, record: Record) -> str | None:
        """With no time of its own, it is known now: just after its series' last forecast, or with an id the run's."""
        key, has_id = (record.time if record.target is None else record.target) or 0, record.id is not None
        needs_horizon = record.horizon == ANY_HORIZON and not (self._schema.has_targets or has_id)
        if needs_horizon and any(len(self._streams.get(name, ())) > 1 for name in record.series):
            return 'its series has forecasts at several horizons, so it needs a "horizon"'
        for name in record.series[:1] if has_id else record.series:
            if (known_at := record.known_at) is None:
                known_at = self._now if has_id else self._series_times.get(name, -NEVER)
            series = 0 if has_id else self._state.names.code(name)
            self._block.add_label(record, known_at, series, len(self._untils), key, record.known_at is None, False)
            self._untils.append(self._now)
        return None

    def _repeat_case(self, place: int, record: Record, name: str, horizon: int, time: int) -> str | None:
        """It may be sent again at a later time."""
        if (name, horizon) == (record.series[0], record.horizon) and self._repeat(place, record, time) is None:
            return None
        earlier = f"series '{name}' at {self._schema.clock.show(time)}"
        return f"the id '{record.id}' already has another forecast: that of {earlier}. Give each case an id of its own"

    def _repeat(self, place: int, record: Record, time: int) -> str | None:
        series, lone = self._state.names.code(record.series[0]), Gathered(self._dialect, self._asked)
        if any(row[:3] == (time, series, record.horizon) for row in self._block.keys):
            self._flush()
        lone.add_forecast(record, time, series, 0)
        (is_found,), (is_changed,), sets = self._state.memory.find(_forecasts_in(lone))
        if not is_found:
            return self._too_late(record, time)
        if is_changed:
            lacks_horizon = self._schema.has_targets and "horizon" not in record.fields
            cure = '. If this is another horizon, give "horizon"' if lacks_horizon else ""
            return f"{_stream(record)} already has a different forecast at {self._schema.clock.show(time)}{cure}"
        (self._taken.answers[place],) = self._wording.answers([record], [time], sets)
        if record.label is not None and sets.status[0] != HINDSIGHT:
            self._add_own_label(record, series, time)
        return None

    def _too_late(self, record: Record, time: int) -> str:
        last, moment = map(self._schema.clock.show, (self._streams[record.series[0]][record.horizon], time))
        return f"{_stream(record)} already has a forecast at {last}, so one at {moment} comes too late"

    def _flush(self) -> None:
        block, state, untils = self._block, self._state, self._untils
        if not untils:
            return
        forecasts = _forecasts_in(block) if self._places else None
        # A line cannot be refused for the labels that came before it.
        self._numbering.limits.refuses_many, state.pipeline.takes_lines = False, True
        try:
            done = state.take(forecasts, block.labels(), np.array(untils) if len(untils) > 1 else untils[0])
        except InputError as error:
            raise RunError(str(error)) from error
        self._numbering.limits.refuses_many, state.pipeline.takes_lines = True, False
        self._taken.done.extend(done)
        if forecasts is not None:
            times = forecasts.known_at.tolist()
            if len(done[0][0].numbered.id) == len(times):
                answers = self._wording.issued(block.records, times, done[0])
            else:
                answers = self._wording.answers(block.records, times, state.memory.find(forecasts)[2])
            self._taken.answers.update(zip(self._places, answers, strict=True))
        if self._places and done[0][0].kinds:
            turns = [row[3] for row in block.keys]
            for turn, line in total_lines(done[0], self._schema.clock, self._wording.intervals):
                self._taken.totals.setdefault(self._places[bisect.bisect_right(turns, turn) - 1], []).append(line)
        self._begin_block()


def _forecasts_in(block: Gathered) -> Forecasts:
    forecasts = block.forecasts()
    assert isinstance(forecasts, Forecasts)
    return forecasts


def _stream(record: Record) -> str:
    return f"series '{record.series[0]}' at horizon {record.horizon}"
