"""A user's own feed: any iterator, async or not, of Observation, Forecast and Label events."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Iterator
from typing import Any

import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.events import UNTIMED, Events, Label
from driftline.engine.names import Names
from driftline.engine.ordering.clock import NEVER
from driftline.engine.ordering.validation import OUT_OF_ORDER
from driftline.feeds.records.blocks import Gathered
from driftline.feeds.records.dialect import Dialect
from driftline.feeds.records.fields import Event, Fields, event_fields
from driftline.feeds.records.first import time_type
from driftline.feeds.records.parser import Asked, Parser, Record
from driftline.feeds.records.values import read_time, read_word

_MOST_LEADING_LABELS = 1 << 16


class EventFeed:
    """Call `peek` and then `agree`, before the run reads it."""

    def __init__(self, events: AsyncIterable[Event] | Iterable[Event], source: str, block_size: int) -> None:
        self._series = Names()
        self.names = self._series.names
        self.first: Fields | None = None  # its first forecast or observation; None for a feed of labels alone
        self.models: list[str] = []
        self.time_types: dict[str, pl.DataType] = {}
        self._source, self._block_size = source, block_size
        self._events: Any = aiter(events) if isinstance(events, AsyncIterable) else _made_async(events)
        self._peeked: list[Event] = []
        self._rows = self._forecasts = 0
        self._reached = self._started_at = -NEVER

    def where(self, row: int) -> str:
        return f"{self._source}, event {row}"

    async def peek(self) -> None:
        """Reads up to the first forecast; or, if that names a model, through its instant, to meet the others."""
        async for event in self._events:
            self._peeked.append(event)
            with self._naming(len(self._peeked)):
                fields = event_fields(event, has_classes=True)
                time = event.known_at if event.time is None and isinstance(event, Label) else event.time
                if time is not None and not self.first:
                    self.time_types = {self._source: time_type(read_time("time", time))}
                if isinstance(event, Label):
                    if len(self._peeked) >= _MOST_LEADING_LABELS:
                        break
                    continue
                self.first = self.first or fields
                if (model := getattr(event, "model", None)) is None or event.time != self.first[0]["time"]:
                    break
                self.models = list(dict.fromkeys([*self.models, read_word("model", model)]))

    def agree(self, dialect: Dialect, asked: Asked) -> None:
        self._dialect, self._asked = dialect, asked
        self._parser, self._block = Parser(dialect, asked), Gathered(dialect, asked)
        self.notes = self._parser.notes

    async def close(self) -> None:
        if close := getattr(self._events, "aclose", None):
            await close()

    async def blocks(self) -> AsyncGenerator[Events, None]:
        async for _ in self._read():
            if len(self._block) >= self._block_size:
                yield self._take()
        yield self._take()

    async def _read(self) -> AsyncGenerator[None, None]:
        """Adds each event to the block in hand."""
        for event in self._peeked:
            yield self._add(event)  # type: ignore[func-returns-value]
        async for event in self._events:
            yield self._add(event)  # type: ignore[func-returns-value]

    def _take(self) -> Events:
        block, self._block = self._block, Gathered(self._dialect, self._asked)
        return Events(block.forecasts(), block.labels())

    def _add(self, event: Event) -> None:
        self._rows += 1
        try:
            record = self._parser.event(event)
            self._add_forecast(record) if record.is_forecast else self._add_label(record)
        except ValueError as error:
            raise self._named(self._rows, error) from None

    def _add_forecast(self, record: Record) -> None:
        assert record.time is not None and record.own_keys is not None
        if not self.first:
            raise ValueError("it comes in a feed of labels. Give the labels a feed of their own")
        if self._dialect.schema.has_ids:
            record.id = record.id or str(self._forecasts // max(1, len(self.models)))
        elif "id" in record.own_keys and "id" not in self._dialect.schema.carried:
            raise ValueError("either every forecast has an id, or none has")
        if not self.models and "model" in record.own_keys and "model" not in self._dialect.schema.carried:
            raise ValueError("either every forecast names its model, or none does")
        self._forecasts += 1
        self._block.add_forecast(record, self._reach(record.time), self._series.code(record.series[0]), self._rows)

    def _add_label(self, record: Record) -> None:
        """Among forecasts, one with no known_at is known just after the event before it. Apart, it is known on time."""
        known_at, target, has_id = record.known_at, record.time or 0, record.id is not None
        follows, by_steps = known_at is None and self.first is not None, False
        if known_at is None and not follows:
            known_at = UNTIMED if record.time is None else target
            by_steps = has_id or not self._dialect.schema.has_targets
        known_at = max(self._reached, self._started_at) if known_at is None else self._reach(known_at)
        for series in [0] if has_id else map(self._series.code, record.series):
            self._block.add_label(record, known_at, series, self._rows, target, follows, by_steps)

    def _reach(self, time: int) -> int:
        if time < self._reached:
            raise ValueError(OUT_OF_ORDER)
        self._reached = time
        return time

    @contextlib.contextmanager
    def _naming(self, row: int) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise self._named(row, error) from None

    def _named(self, row: int, error: ValueError) -> InputError:
        return InputError(f"{self.where(row)}: {str(error).removesuffix('.')}.")


class EventStream(EventFeed):
    """An async feed. A block is whatever has come by the time that the run can take one, so none waits for more."""

    def unsent(self) -> Events:
        return self._take()

    def carry_on(self, position: int) -> None:
        if self.first and self._dialect.schema.clock.tick(read_time("time", self.first[0]["time"])) >= position:
            self._started_at = position

    async def blocks(self) -> AsyncGenerator[Events, None]:
        has_news, has_room = asyncio.Event(), asyncio.Event()

        async def listen() -> None:
            async for _ in self._read():
                has_news.set()
                if len(self._block) >= self._block_size:
                    has_room.clear()
                    await has_room.wait()

        listener = asyncio.create_task(listen())
        listener.add_done_callback(lambda _: has_news.set())
        try:
            while self._block or not listener.done():
                await has_news.wait()
                has_news.clear()
                has_room.set()
                yield self._take()
            listener.result()
        finally:
            listener.cancel()
            await asyncio.gather(listener, return_exceptions=True)


async def _made_async(events: Iterable[Any]) -> AsyncGenerator[Any, None]:
    for event in events:
        yield event
