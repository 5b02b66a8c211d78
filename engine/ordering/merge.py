"""Merges feeds by known time. Each has a bounded queue of its own, so that no result depends on which is faster."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from driftline.engine.agents import Feed, Stream
from driftline.engine.events import Block, Events, ForecastRows, Labels
from driftline.engine.names import Names
from driftline.engine.ordering.clock import NEVER
from driftline.engine.ordering.validation import Where, check_block

AnyBlock = TypeVar("AnyBlock", bound=Block)
Rows = TypeVar("Rows", ForecastRows, Labels)


class SeriesNames(Names):
    """One code per series name, across all feeds, and the feed to blame for a bad row of it."""

    def __init__(self) -> None:
        super().__init__()
        self._wheres: Sequence[Where] = ()  # by the feed's rank
        self._recoding: dict[int, Any] = {}

    def recode(self, events: Events, feed: Feed, rank: int) -> Events:
        """Also folds the feed's rank into each row's number, so that `where` can name the feed."""
        codes = self._recoding.get(rank, np.empty(0, np.int64))
        # A feed that reads ahead already knows later names, and timing must not decide their codes.
        named = [block for block in events.blocks if not _is_found_by_id(block)]
        needed = max((int(block.series.max()) for block in named), default=-1) + 1
        if new := [self.code(name) for name in feed.names[len(codes) : needed]]:
            codes = self._recoding[rank] = np.append(codes, new)

        def recoded(block: Rows | None) -> Rows | None:
            if not block:
                return None
            row = block.row if len(self._wheres) == 1 else block.row * len(self._wheres) + rank
            return replace(block, series=block.series if _is_found_by_id(block) else codes[block.series], row=row)

        return Events(recoded(events.forecasts), recoded(events.labels))

    def blame(self, *wheres: Where) -> None:
        """One for each feed, in order of rank."""
        self._wheres = wheres

    def where(self, block: ForecastRows | Labels, index: int) -> str:
        return self.where_row(int(block.row[index]))

    def where_row(self, folded: int) -> str:
        row, rank = divmod(int(folded), len(self._wheres))
        return self._wheres[rank](row)


def _is_found_by_id(block: Block) -> bool:
    return isinstance(block, Labels) and block.case is not None


class _End:
    pass


class _Inlet:
    def __init__(self, feed: Feed, rank: int, queue_size: int) -> None:
        self.feed, self.rank = feed, rank
        self.queue: asyncio.Queue[Events | BaseException | _End] = asyncio.Queue(queue_size)
        self.held: list[Events] = []
        self.reached = -NEVER  # no event to come is earlier
        self.is_closed = False
        self._read: list[Events] = []  # a block that waits for room in the queue

    async def pump(self) -> None:
        """However the feed ends, the queue is told, or `pull` would wait for ever. A Polars panic is no Exception."""
        last: BaseException | _End = _End()
        try:
            async with contextlib.aclosing(self.feed.blocks()) as blocks:
                async for events in blocks:
                    if self.is_closed:  # the feed has swallowed its cancellation
                        return
                    self._read = [events]
                    await self.queue.put(events)
                    self._read = []
        except (asyncio.CancelledError, GeneratorExit) as error:
            # Raised again as they are, these would pass for a quiet stop.
            last = RuntimeError(f"A feed raised {type(error).__name__}.")
            last.__cause__ = error
        except BaseException as error:
            last = error
        if not self.is_closed:
            # In the queue, an error surfaces at the same point of the run however fast the feed was.
            await self.queue.put(last)

    async def pull(self, names: SeriesNames) -> None:
        item = await self.queue.get()
        if isinstance(item, _End):
            self.reached = NEVER
        elif isinstance(item, BaseException):
            raise item
        else:
            self._hold(item, names)

    def drain(self, names: SeriesNames) -> None:
        """Holds all that the feed has sent so far, without waiting for more."""
        queued = [self.queue.get_nowait() for _ in range(self.queue.qsize())]
        unsent = [self.feed.unsent()] if isinstance(self.feed, Stream) else []
        for item in (*queued, *self._read, *unsent):
            if isinstance(item, Events):
                self._hold(item, names)

    def _hold(self, events: Events, names: SeriesNames) -> None:
        if events.blocks:
            for block in (events.forecasts, events.labels):
                if block:
                    check_block(block, self.feed.where, not_before=self.reached)
            self.held.append(names.recode(events, self.feed, self.rank))
            self.reached = events.last_time

    def take_before(self, time: int) -> list[Events]:
        halves = [events.split(time) for events in self.held]
        self.held = [later for _, later in halves if later.blocks]
        return [earlier for earlier, _ in halves]


async def merged(feeds: Sequence[Feed], names: SeriesNames, queue_size: int) -> AsyncGenerator[Events, None]:
    """Whole instants in order of time; within one, by the feed's rank and then its own order. Close it after use.

    A stream cannot be read again. So if one fails, or is cancelled, the last instant comes first, whole or not.
    """
    inlets = [_Inlet(feed, rank, queue_size) for rank, feed in enumerate(feeds)]
    names.blame(*(feed.where for feed in feeds))
    pumps = [asyncio.create_task(inlet.pump()) for inlet in inlets]

    def stop_pumps() -> None:
        for inlet, pump in zip(inlets, pumps, strict=True):
            inlet.is_closed = True
            pump.cancel()

    try:
        passed = -NEVER
        while passed < NEVER:
            try:
                for inlet in inlets:
                    while inlet.reached <= passed:
                        await inlet.pull(names)
                # A queue that need not wait never yields, and cancellation would go unseen.
                await asyncio.sleep(0)
            except (Exception, asyncio.CancelledError):
                if any(isinstance(feed, Stream) for feed in feeds):
                    stop_pumps()
                    if (last := _last_of(inlets, names)).blocks:
                        yield last
                raise
            passed = min(inlet.reached for inlet in inlets)
            if (events := _taken(inlets, passed)).blocks:
                yield events
    finally:
        stop_pumps()
        await asyncio.gather(*pumps, return_exceptions=True)


def _last_of(inlets: Sequence[_Inlet], names: SeriesNames) -> Events:
    for inlet in inlets:
        inlet.drain(names)
    return _taken(inlets, min(*(inlet.reached for inlet in inlets), NEVER - 1) + 1)


def _taken(inlets: Sequence[_Inlet], before: int) -> Events:
    pieces = [piece for inlet in inlets for piece in inlet.take_before(before)]
    return Events(
        _in_order([piece.forecasts for piece in pieces if piece.forecasts]),
        _in_order([piece.labels for piece in pieces if piece.labels]),
    )


def _in_order(blocks: list[AnyBlock]) -> AnyBlock | None:
    if not blocks:
        return None
    block = type(blocks[0]).concat(blocks)
    if len(blocks) > 1 and (block.known_at[1:] < block.known_at[:-1]).any():
        return block.take(np.argsort(block.known_at, kind="stable"))
    return block
