"""A live run: lines in, answers out."""

import asyncio
import contextlib
import json
from collections import deque
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass, field
from pathlib import Path

from driftline.engine.errors import InputError, RunError
from driftline.engine.events import Events
from driftline.engine.log.names import REJECTED
from driftline.feeds.live.line_reader import LineReader
from driftline.feeds.live.lines import LONGEST_LINE, Lines
from driftline.feeds.records.first import dialect_of_line
from driftline.feeds.records.parser import Parser, Record
from driftline.jobs.own_feeds import asked_by
from driftline.live.leaps import Doubt
from driftline.live.open_run import OpenRun, opened
from driftline.live.responder import Responder
from driftline.live.state import RunState
from driftline.running.watcher import Watcher
from driftline.settings.experiment import Experiment

_MOST_LEADING_LINES = 10_000
_ASSUMED = (
    "From the first forecast, horizon 1 is taken to be {}, with no days off. "
    'If that is wrong, give each forecast a "horizon".'
)
_REHEARSALS: list[dict[str, object]] = [
    {"forecast": 0},
    {"lower": 0, "upper": 0},
    {"lower": 0},
    {"upper": 0},
    {"probabilities": {0: 1, 1: 0}},
]


@dataclass(frozen=True)
class Outlets:
    answer: Callable[[list[str]], None]
    warn: Callable[[str], None]
    watcher: Watcher | None = None


@dataclass
class _Waiting:
    """Lines that have been read, of which `done` have been taken."""

    lines: Lines
    parsed: list[Record | str | None] = field(default_factory=list)  # text says what is wrong; None is a blank line
    done: int = 0


async def serve(experiment: Experiment, path: Path, reader: LineReader | None, outlets: Outlets, closes: bool) -> None:
    """With no `reader`, it only commits what the journal holds. With `closes`, the end of input finishes the run."""
    async with opened(path, experiment, [reader.path] if reader else []) as run:
        server = _Server(run, path, outlets)
        if reader:
            _rehearse(experiment)
            async with contextlib.aclosing(reader.lines(run.bookmarks.values(), outlets.warn)) as input_lines:
                if not (run.is_started or await server.start(experiment, input_lines)):
                    return
                try:
                    await server.answer(input_lines)
                except asyncio.CancelledError:
                    with contextlib.suppress(BrokenPipeError):
                        await server.take(reader.cut_off())
                    await run.stop()
                    raise
                except BrokenPipeError:
                    await run.stop()
                    raise
        await (run.finish() if closes else run.stop())


class _Server:
    def __init__(self, run: OpenRun, folder: Path, outlets: Outlets) -> None:
        self._run, self._folder, self._outlets = run, folder, outlets
        self._noted: set[str] = set()
        self._backlog: deque[_Waiting] = deque()

    async def start(self, experiment: Experiment, input_lines: AsyncGenerator[Lines | None, None]) -> bool:
        """Reads up to the first sound forecast, which shows what kind of times and forecasts the run has."""
        count, problem = 0, ""
        async for lines in input_lines:
            if lines is None:
                continue
            self._backlog.append(_Waiting(lines))
            for index, text in enumerate(lines.texts):
                count += bool(text.strip())
                try:
                    if text.strip() and (dialect := dialect_of_line(text, asked_by(experiment))):
                        first = Parser(dialect, asked_by(experiment)).line(text)
                        self._run.start(dialect)
                        if dialect.calendar and first.fields.get("horizon") is None:
                            self._outlets.warn(_ASSUMED.format(dialect.calendar.spelled(1, 1, False)))
                        return True
                except RunError:
                    raise
                except ValueError as error:
                    if not problem:
                        problem = f" {_worded(lines, index, error)}"
                        self._outlets.warn(f"Waiting for a first forecast:{problem}")
                if count >= _MOST_LEADING_LINES:
                    break
            if count >= _MOST_LEADING_LINES:
                break
        if count:
            raise InputError(
                f"No line was a valid forecast, out of {count:,}, so no run was started.{problem} "
                'Each line must be one JSON object, such as {"time": 1, "forecast": 10.5}.'
            )
        self._outlets.warn("No forecast came, so no run was started.")
        return False

    async def answer(self, input_lines: AsyncGenerator[Lines | None, None]) -> None:
        if self._outlets.watcher:
            self._outlets.watcher.started(self._run.state.assembly)
        await self.take(None)
        await self._run.drive(input_lines, self.take)

    async def take(self, lines: Lines | None) -> None:
        """If it is cancelled, another call takes the lines that were left."""
        if lines is not None:
            self._backlog.append(_Waiting(lines))
        while self._backlog:
            waiting = self._backlog[0]
            waiting.parsed = waiting.parsed or [self._parsed(text) for text in waiting.lines.texts]
            if waiting.done == len(waiting.parsed):
                self._backlog.popleft()
            elif self._run.state.leaps.doubt:
                await self._take_in_doubt(waiting)
            else:
                await self._take(waiting, *self._up_to_a_leap(waiting))

    def _parsed(self, text: bytes) -> Record | str | None:
        try:
            return self._run.responder.parse(text)
        except ValueError as error:
            return str(error) if text.strip() or len(text) > LONGEST_LINE else None

    def _up_to_a_leap(self, waiting: _Waiting) -> tuple[int, Doubt | None]:
        """How far the lines can go together. A leap goes alone, unless a later one of them already bears it out."""
        leaps, parsed = self._run.state.leaps, waiting.parsed
        stop = waiting.done + 1 if self._outlets.watcher else len(parsed)
        for index in range(waiting.done, stop):
            record = parsed[index]
            if type(record) is not Record or not record.is_forecast or record.time is None:
                continue
            if record.time <= leaps.front:
                continue
            series, time = record.series[0], record.time
            if leaps.is_leap(time) and not _is_borne_out(series, time, parsed, index + 1, stop):
                if index > waiting.done:
                    return index, None
                if not leaps.is_insisted_on(leap := Doubt(series, time, self._run.responder.series_time(series))):
                    return index + 1, leap
            leaps.follow([time])
        return stop, None

    async def _take_in_doubt(self, waiting: _Waiting) -> None:
        run, parsed, record = self._run, waiting.parsed, waiting.parsed[waiting.done]
        doubt = run.state.leaps.doubt
        assert doubt
        if not (isinstance(record, Record) and record.is_forecast):
            later = (
                index for index in range(waiting.done, len(parsed)) if getattr(parsed[index], "is_forecast", False)
            )
            await self._take(waiting, next(later, len(parsed)), None)
            return
        series, time = record.series[0], doubt.time + 1 if record.time is None else record.time
        is_borne_out = run.state.leaps.is_borne_out(series, time, run.responder.stream_time(record))
        if is_borne_out is None:
            await self._take(waiting, waiting.done + 1, doubt if (series, time) == (doubt.series, doubt.time) else None)
        elif is_borne_out:
            run.keep_leap()
        else:
            texts, show = run.doubted_lines(), run.dialect.schema.clock.show
            problem = (
                f"The forecast of series '{doubt.series}' at {show(doubt.time)} is undone: its time is far ahead, "
                f"and {waiting.lines.where(waiting.done)} goes on from {show(time)}. If it was right, send it again."
            )
            await run.settle()
            self._keep_aside([(text.encode(), problem) for text in texts])
            run.undo_leap()

    async def _take(self, waiting: _Waiting, stop: int, doubt: Doubt | None) -> None:
        run, lines, parsed, had_abandoned = self._run, waiting.lines, waiting.parsed, self._run.state.abandoned
        indices = [index for index in range(waiting.done, stop) if type(parsed[index]) is Record]
        records: list[Record] = [parsed[index] for index in indices]  # type: ignore[misc]
        taken = run.take_lines(records, doubt)
        for place, problem in taken.problems.items():
            parsed[indices[place]] = problem
        bad = [index for index in range(waiting.done, stop) if type(parsed[index]) is str]
        if bad:
            self._keep_aside([(lines.texts[index], _worded(lines, index, parsed[index])) for index in bad])
        texts = [record.text for place, record in enumerate(records) if place not in taken.problems]
        # A last line with no line break may only be half written, so a restart reads it again.
        run.note_lines(texts, len(bad), lines.bookmark(stop if lines.is_complete or texts else 0), doubt)
        waiting.done = stop
        try:
            if self._outlets.watcher:
                for outcomes in taken.done + run.catch_up():
                    await self._outlets.watcher.block(Events(), outcomes)
        finally:
            if taken.answers:
                self._outlets.answer(taken.lines)
        run.catch_up()
        for note in run.responder.notes:
            if (topic := note.partition(":")[0]) not in self._noted:
                self._noted.add(topic)
                self._outlets.warn(note)
        if run.state.abandoned and not had_abandoned:
            self._outlets.warn("More forecasts await labels than --most-pending. The oldest now count as missing.")

    def _keep_aside(self, bad: list[tuple[bytes, str]]) -> None:
        with (self._folder / REJECTED).open("a", encoding="utf-8") as file:
            for text, problem in bad:
                self._outlets.warn(f"Kept aside in {REJECTED}: {problem}")
                kept = text[:LONGEST_LINE].decode(errors="backslashreplace").rstrip("\r")
                file.write(json.dumps({"error": problem, "text": kept}) + "\n")


def _is_borne_out(series: str, time: int, parsed: list[Record | str | None], start: int, stop: int) -> bool:
    """Whether the very next forecast is as late. That is the usual way, and it saves taking the leap alone."""
    for index in range(start, stop):
        record = parsed[index]
        if isinstance(record, Record) and record.is_forecast and (record.series[0], record.time) != (series, time):
            return record.time is None or record.time >= time
    return False


def _worded(lines: Lines, index: int, problem: object) -> str:
    return f"{lines.where(index)}: {str(problem).removesuffix('.')}."


def _rehearse(experiment: Experiment) -> None:
    """Checks the settings and loads the kernels, so that neither waits for the first forecast."""
    failure = None
    for forecast in _REHEARSALS:
        named = dict.fromkeys([*experiment.groups, *experiment.row_columns], 1)
        lines = [{"time": f"2000-01-0{day}", "y": 0, "id": day, **named, **forecast} for day in range(1, 5)]
        texts = [json.dumps(line).encode() for line in lines]
        dialect = dialect_of_line(texts[0], asked_by(experiment))
        assert dialect
        try:
            responder = Responder(RunState(experiment, dialect, experiment.most_pending))
        except RunError as error:
            failure = failure or error
            continue
        with contextlib.suppress(ValueError):
            for together in (texts[:1], texts[1:2], texts[2:]):
                responder.take(list(map(responder.parse, together)))
                responder.catch_up()
        return
    assert failure
    raise failure
