"""Feeds through a session: from their start, or from where an earlier attempt had got to."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from typing import TypeVar

import numpy as np

from driftline.engine.agents import State
from driftline.engine.events import Events, ForecastRows, Labels
from driftline.engine.pipeline import Outcome, Pipeline
from driftline.engine.session.session import Session, with_pauses

# Told of each block once it is done. It gets no outcomes for one that a checkpoint covered.
Watcher = Callable[[Events, Sequence[Outcome]], Awaitable[None]]
Rows = TypeVar("Rows", ForecastRows, Labels)

STREAM_COMMIT_SECONDS = 0.2


class Replay:
    """`saved` is its part of the checkpoint. Without one, agents are rebuilt from the committed events, unrecorded."""

    def __init__(self, session: Session, pipeline: Pipeline, watch: Watcher, saved: State | None = None) -> None:
        self._session, self._pipeline, self._watch = session, pipeline, watch
        self._is_restored, self._is_stream = saved is not None, session.commit_seconds is not None
        self._resumed_at = self._position = session.manifest.get("position")
        # A stream can break off within an instant, so the events that were taken of its last one are noted.
        self._last_instant: set[tuple[object, ...]] = set((saved or {}).get("last_instant", ()))
        self._taken_before = frozenset(self._last_instant)
        self._is_sound = True  # not if a block was left half done

    async def run(self, blocks: AsyncGenerator[Events, None]) -> None:
        if not self._is_stream:
            return await self._session.drive(blocks, self._take, self._commit)
        try:
            await self._session.drive(with_pauses(blocks, STREAM_COMMIT_SECONDS), self._take, self._commit)
        except BaseException:
            if self._is_sound and self._session.has_news:
                await self._commit()
                await self._session.settle()
            raise

    async def _take(self, events: Events | None) -> None:
        if events and self._resumed_at is not None:
            done, events = self._parted(events, self._resumed_at)
            if done.blocks and not self._is_restored:
                self._pipeline.process(done)
            await self._watch(done, ())
        if not (events and events.blocks):
            return
        self._is_sound = False
        outcomes = self._pipeline.process(events)
        self._session.take([outcomes])
        if self._is_stream:
            earlier = self._last_instant if events.last_time == self._position else set()
            last = events.split(events.last_time)[1]
            self._last_instant = earlier.union(*(_keys(each) for each in (last.forecasts, last.labels) if each))
        self._position, self._is_sound = events.last_time, True
        await self._watch(events, outcomes)

    async def _commit(self) -> None:
        await self._session.commit({"position": self._position}, lambda _: {"last_instant": list(self._last_instant)})

    def _parted(self, events: Events, position: int) -> tuple[Events, Events]:
        """Those that were committed, and the rest."""
        if not self._taken_before:
            return events.split(position + 1)
        done, rest = events.split(position)
        return done, Events(self._untaken(rest.forecasts, position), self._untaken(rest.labels, position))

    def _untaken(self, rows: Rows | None, position: int) -> Rows | None:
        if not rows or rows.known_at[0] > position:
            return rows
        return rows.take(np.array([key not in self._taken_before for key in _keys(rows)])) or None


def _keys(rows: ForecastRows | Labels) -> list[tuple[object, ...]]:
    columns = [rows.known_at, rows.series, rows.horizon, *(() if rows.case is None else rows.case.T)]
    if isinstance(rows, Labels):
        columns += [rows.target, np.ascontiguousarray(rows.value).view(np.int64)]
    return list(zip(*(each.tolist() for each in columns), strict=True))
