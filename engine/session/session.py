"""A run, from its lock to its last commit. A replay, a daily call and `live` differ only in what they feed it."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

from driftline.engine.agents import State
from driftline.engine.errors import InputError
from driftline.engine.files import check_folder
from driftline.engine.log import names
from driftline.engine.log.checkpoint import Snapshot, read_state, size_of
from driftline.engine.log.folder import RunFolder
from driftline.engine.log.journal import Journal
from driftline.engine.log.reading import Log
from driftline.engine.log.receipts import Receipt
from driftline.engine.log.recorder import ExtraRows, Recorder
from driftline.engine.pipeline import Outcome

Item = TypeVar("Item")
Done = Sequence[Sequence[Outcome]]

# A large state makes a replay's commits rarer, so that checkpoints never cost more than the log does.
_CHECKPOINT_BYTES_PER_ROW = 64
# A call to a larger state stores its blocks, and a checkpoint only once taking those again would cost as much.
_SMALL_STATE_BYTES = 1 << 21
_BYTES_WRITTEN_PER_ROW_REDONE = 400
_MOST_CALLS_TO_REDO = 4
_MOST_ROWS_TO_KEEP = 1 << 22
_MOST_TIME_IN_COMMITS = 0.1


class Session:
    """With no folder, or one that it only reads, the run is in memory and commits do nothing.

    `commit_seconds` is for input that cannot be read again: commits then fall by the clock too, and no error takes
    back what was committed.
    """

    def __init__(self, folder: RunFolder | None = None, *, writes: bool = False) -> None:
        self.folder, self.writes = folder, writes
        self.journal = Journal(folder.path if folder else Path())
        self.commit_seconds: float | None = None
        self.is_held = False  # no commit may fall for now
        self.has_news = False  # since the last commit
        self._recorder: Recorder | None = None
        self._is_new = False
        self._state_bytes = self._rows_to_redo = self._rows = 0
        self._blocks: list[State] | None = None
        self._committed_at, self._commit_took = time.monotonic(), 0.0

    @classmethod
    @contextlib.contextmanager
    def open(cls, path: Path, sources: Iterable[Any] = ()) -> Iterator[Self]:
        """Holds the folder's lock. A new run that could not be carried on leaves nothing behind."""
        folder, failure = RunFolder(path), None
        with folder.locked():
            check_folder(path, sources)
            folder.mend_overwrite()
            session = cls(folder, writes=True)
            try:
                yield session
            except BaseException as error:
                failure = error
                raise
            finally:
                session._close(failure)

    @classmethod
    def reading(cls, log: Log) -> Self:
        """It takes no lock, so a writer may remove files from under it."""
        folder = RunFolder(log.folder)
        folder.manifest = log.manifest
        return cls(folder)

    @property
    def manifest(self) -> dict[str, Any]:
        return self.folder.manifest if self.folder else {}

    @property
    def holds_run(self) -> bool:
        return self.folder is not None and (self.folder.path / names.MANIFEST).exists()

    @property
    def is_due(self) -> bool:
        if self.is_held or not (self.has_news and self.writes and self._recorder):
            return False
        if self._recorder.rows >= max(self._recorder.commit_rows, self._state_bytes // _CHECKPOINT_BYTES_PER_ROW):
            return True
        if self.commit_seconds is None:
            return False
        waited = time.monotonic() - self._committed_at
        return waited > max(self.commit_seconds, self._commit_took / _MOST_TIME_IN_COMMITS)

    def start(self, manifest: Mapping[str, Any]) -> None:
        if self.folder and self.writes:
            self.folder.start(manifest)
            self._is_new = True

    def reopen(self, manifest: Mapping[str, Any]) -> None:
        """`manifest` is that of the run as it would start now."""
        if self.folder and self.writes:
            self.folder.reopen()
            self.folder.amend(manifest)

    def attach(self, recorder: Callable[[RunFolder], Recorder]) -> State | None:
        """Loads the newest checkpoint into the recorder's pipeline, if there is one, and returns the caller's part."""
        if not self.folder:
            return None
        if self._recorder:
            self._recorder.close()
        self._recorder, self.has_news = recorder(self.folder), False
        if not self.manifest["checkpoint"]:
            return None
        state = read_state(self.folder.checkpoint)
        self._state_bytes, self._rows_to_redo = size_of(state), 0
        try:
            self._recorder.pipeline.load(state["pipeline"])
        except (KeyError, IndexError, TypeError) as error:
            raise InputError(f"{self.folder.checkpoint} does not fit this run. Restore it, or run again.") from error
        return state["own"]

    def calls_to_redo(self) -> Iterator[tuple[list[State], State]]:
        """The blocks of each call since the checkpoint, and what its caller stored with them."""
        if not self.folder:
            return
        for commit in self.folder.states.to_redo:
            call = read_state(self.folder.path / names.blocks(commit))
            self._rows_to_redo += call["rows"]
            yield call["blocks"], call["own"]

    async def drive(
        self,
        source: AsyncGenerator[Item, None],
        take: Callable[[Item], Awaitable[None]],
        commit: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        """The loop of every run. Without `commit`, all that it takes is for one commit, which the caller makes."""
        async with contextlib.aclosing(source):
            async for item in source:
                await take(item)
                if self._recorder and self.is_due:
                    await (commit or self._recorder.write_ahead)()

    def begin_call(self) -> None:
        """From here to the next commit, all that is taken comes as blocks."""
        self._rows, self._blocks = 0, [] if self._state_bytes > _SMALL_STATE_BYTES and self.writes else None

    def take(self, done: Done, block: Callable[[], State] | None = None) -> None:
        """What the pipeline did, for the log; and in a call, the block that would make it do so again."""
        self.has_news = True
        if self._recorder and self.writes:
            for outcomes in done:
                self._recorder.add(outcomes)
        if block and self._blocks is not None:
            self._rows += sum(len(each.numbered) + len(each.matched) for outcomes in done for each in outcomes)
            self._blocks = [*self._blocks, block()] if self._rows <= _MOST_ROWS_TO_KEEP else None

    async def commit(
        self,
        changes: Mapping[str, Any],
        own: Callable[[bool], State] | None = None,
        preview: Callable[[], Done] | None = None,
    ) -> None:
        """Starts a commit, once the one before has ended. `changes` go into the manifest.

        `own` gives the caller's state: whole for a checkpoint, or else the part that a call's blocks do not bring back.
        `preview` processes what is still waiting, after the checkpoint is taken. Reports see its rows until the next
        commit. It spoils the pipeline, so nothing may follow but closing.
        """
        if not (self.folder and self.writes and self._recorder):
            return
        await self._recorder.wait()
        started, pipeline, checkpoint, blocks = time.monotonic(), self._recorder.pipeline, None, None
        if self._blocks is not None and own:
            blocks = Snapshot({"blocks": self._blocks, "rows": self._rows, "own": own(False)})
        if pipeline.is_stateful and not changes.get("finished") and (not blocks or self._is_checkpoint_due()):
            checkpoint = Snapshot({"pipeline": pipeline.save(), "own": own(True) if own else {}})
            self._state_bytes = checkpoint.size
        self._recorder.commit(changes, checkpoint, blocks, preview() if preview else ())
        self._committed_at, self._blocks, self.has_news = time.monotonic(), None, False
        self._commit_took = self._committed_at - started

    async def settle(self) -> None:
        """Waits for the commit that is under way."""
        if self._recorder:
            await self._recorder.wait()

    async def finish(self, changes: Mapping[str, Any], extra_rows: ExtraRows | None = None) -> None:
        """Closes the run for good."""
        await self.settle()  # or the commit before would write the extra rows too
        if self._recorder:
            self._recorder.extra_rows = extra_rows
        await self.commit({**changes, "finished": True, "position": None})
        await self.settle()
        self.journal.close()
        self.journal.drop_through(self.journal.last)

    def undo(self, calls: int) -> list[Receipt]:
        """Returns the receipts of those calls. No agent is loaded: the manifest is made to name an earlier state."""
        assert self.folder
        self.folder.reopen()
        return self.folder.undo(calls, self.journal)

    def _is_checkpoint_due(self) -> bool:
        assert self.folder
        to_redo = (self._rows_to_redo + self._rows) * _BYTES_WRITTEN_PER_ROW_REDONE
        return to_redo >= self._state_bytes or len(self.folder.states.to_redo) >= _MOST_CALLS_TO_REDO

    def _close(self, failure: BaseException | None) -> None:
        assert self.folder
        if self._recorder:
            self._recorder.close()
        self.journal.close()
        if self._is_new and self._is_hopeless(failure):
            self.folder.abandon()
        elif self.folder.written_ahead:
            self.folder.reopen()

    def _is_hopeless(self, failure: BaseException | None) -> bool:
        is_empty = not (self.journal.last or self.manifest["commits"])
        if self.commit_seconds is not None:
            return is_empty
        # Bad input must be changed, and changed input cannot be resumed.
        is_a_fault = isinstance(failure, Exception) and not isinstance(failure, OSError)
        return isinstance(failure, InputError) or (is_a_fault and is_empty)


async def with_pauses(source: AsyncGenerator[Item, None], seconds: float) -> AsyncGenerator[Item | None, None]:
    """Also yields None while the source is idle. If it is cancelled, it first yields what the source still gives up."""
    async with contextlib.aclosing(source):
        while True:
            asked: asyncio.Future[Item | None] = asyncio.ensure_future(anext(source, None))
            try:
                while not (await asyncio.wait([asked], timeout=seconds))[0]:
                    yield None
            except (asyncio.CancelledError, GeneratorExit) as stop:
                asked.cancel()
                (last,) = await asyncio.gather(asked, return_exceptions=True)
                if isinstance(stop, asyncio.CancelledError) and not isinstance(last, BaseException):
                    yield last
                raise
            if (item := asked.result()) is None:
                return
            yield item
