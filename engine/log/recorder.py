"""Gathers what a pipeline does, and commits it to the log on a worker thread."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import polars as pl

from driftline.engine.log.checkpoint import Snapshot
from driftline.engine.log.compaction import SMALL_COMMIT_ROWS, Entry, marked
from driftline.engine.log.folder import RunFolder
from driftline.engine.log.names import TABLES
from driftline.engine.log.parts import Tables
from driftline.engine.pipeline import Outcome, Pipeline

ExtraRows = Callable[[str], Mapping[str, pl.DataFrame]]  # an arrival scenario's rows of each table, made by a job

_FEWEST_ROWS_AHEAD = 1 << 19


@dataclass
class _Rows:
    gathered: list[Sequence[Outcome]]
    previewed: Sequence[Sequence[Outcome]]
    names: list[str]
    is_small: bool


class Recorder:
    """Call `wait` before each commit."""

    def __init__(self, folder: RunFolder, pipeline: Pipeline, tables: Tables, commit_rows: int) -> None:
        self._folder, self.pipeline, self._tables, self.commit_rows = folder, pipeline, tables, commit_rows
        self._gathered: list[Sequence[Outcome]] = []
        self._parts: dict[str, list[Entry]] = {table: [] for table in TABLES}
        self.rows = 0
        self.extra_rows: ExtraRows | None = None
        self._worker = ThreadPoolExecutor(1, "driftline-log")
        self._writing: Future[None] | None = None

    def add(self, outcomes: Sequence[Outcome]) -> None:
        self._gathered.append(outcomes)
        self.rows += sum(max(outcome.answers.lower.size, len(outcome.matched)) for outcome in outcomes)

    async def write_ahead(self) -> None:
        """Puts parts in place for the next commit, so that its rows need not all fit in memory."""
        if self.rows >= _FEWEST_ROWS_AHEAD:
            await self.wait()
            self._writing = self._worker.submit(self._write_ahead, self._handed_over(()))

    def commit(
        self,
        changes: Mapping[str, Any],
        checkpoint: Snapshot | None = None,
        blocks: Snapshot | None = None,
        previewed: Sequence[Sequence[Outcome]] = (),
    ) -> None:
        changes = {**changes, "counts": self.pipeline.counts()}
        self._writing = self._worker.submit(self._commit, self._handed_over(previewed), changes, checkpoint, blocks)

    async def wait(self) -> None:
        if self._writing:
            # Shielded, or an interrupt could cancel a commit whose rows are no longer held anywhere else.
            await asyncio.shield(asyncio.wrap_future(self._writing))

    def close(self) -> None:
        """Lets a commit that has begun reach its end, so that the folder is never unlocked under it."""
        self._worker.shutdown()

    def _handed_over(self, previewed: Sequence[Sequence[Outcome]]) -> _Rows:
        is_small = self.rows < SMALL_COMMIT_ROWS and not self._folder.written_ahead
        rows = _Rows(self._gathered, previewed, list(self.pipeline.numbering.names.names), is_small)
        self._gathered, self.rows = [], 0
        return rows

    def _write_ahead(self, rows: _Rows) -> None:
        try:
            self._write_parts(rows)
        finally:
            self._folder.written_ahead += 1

    def _commit(
        self, rows: _Rows, changes: Mapping[str, Any], checkpoint: Snapshot | None, blocks: Snapshot | None
    ) -> None:
        self._folder.begin_commit(compacts=rows.is_small and not changes.get("finished"))
        self._write_parts(rows)
        if self.extra_rows:
            self._write_extra(self.extra_rows)
        parts, self._parts = self._parts, {table: [] for table in TABLES}
        self._folder.commit(parts, checkpoint.write if checkpoint else None, changes, blocks.write if blocks else None)

    def _write_extra(self, extra_rows: ExtraRows) -> None:
        self._folder.written_ahead += 1
        for number, scenario in enumerate(self.pipeline.scenarios):
            for table, frame in extra_rows(scenario.name).items():
                if len(frame):
                    made = frame.to_arrow(compat_level=pl.CompatLevel.oldest())
                    self._parts[table].append(self._folder.write_part(table, number, made))

    def _write_parts(self, rows: _Rows) -> None:
        for number, scenario in enumerate(self.pipeline.scenarios):
            for blocks, is_provisional in ((rows.gathered, False), (rows.previewed, True)):
                outcomes = [each[number] for each in blocks]
                for table in TABLES:
                    if table == "sets":
                        made = self._tables.sets(outcomes, scenario.name, rows.names)
                    else:
                        made = self._tables.labels(outcomes, scenario.name)
                    if made is not None:
                        entry = self._folder.write_part(table, number, made, is_provisional=is_provisional)
                        self._parts[table].append(marked(entry, rows.is_small and not is_provisional))
        rows.gathered.clear()
