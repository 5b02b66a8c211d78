"""A run that stays open: it takes lines or whole blocks, and carries on from its folder after any kind of stop."""

import contextlib
import itertools
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from driftline.engine.agents import State
from driftline.engine.errors import InputError, RunError
from driftline.engine.events import Events
from driftline.engine.log.folder import RunFolder
from driftline.engine.log.journal import Journal
from driftline.engine.log.names import MANIFEST, REJECTED
from driftline.engine.log.reading import Log
from driftline.engine.log.receipts import Receipt
from driftline.engine.session.blocks import events_of, stored_events
from driftline.engine.session.session import Item, Session
from driftline.feeds.live.lines import Bookmark, Position
from driftline.feeds.records.dialect import Dialect
from driftline.feeds.records.parser import Record
from driftline.jobs.job import Job
from driftline.live.leaps import Doubt
from driftline.live.memory import Sets
from driftline.live.responder import Responder, Taken
from driftline.live.state import Done, RunState
from driftline.running.execution import finish
from driftline.settings.experiment import Experiment
from driftline.settings.stored import check_unchanged, started_calibrators

COMMIT_SECONDS = 60.0
_STRETCH_SECONDS = 3600.0  # of live lines, to one receipt
_MOST_BOOKMARKS = 1000
_MOST_INPUTS = 100

Entry = dict[str, Any]


@contextlib.asynccontextmanager
async def opened(
    path: Path, experiment: Experiment, sources: Iterable[Any] = (), *, writes: bool = True
) -> AsyncIterator["OpenRun"]:
    """What was neither committed nor put in the journal leaves no trace."""
    with Session.open(path, sources) if writes else contextlib.nullcontext(Session()) as session:
        if experiment.overwrite or not (path / MANIFEST).exists():
            RunFolder(path).check_free(experiment.overwrite)
            yield OpenRun(session, experiment)
        else:
            yield OpenRun(session, experiment).reopen(Log(path)) if writes else _read(Log(path), experiment)


def state_of(log: Log, experiment: Experiment) -> RunState:
    """As of the last commit and the journal. It takes no lock and writes nothing, so a writer may be at work."""
    _check_is_whole(log.manifest["settings"].get("partitions"))
    return _read(log, experiment).state


def _check_is_whole(partitions: int | None) -> None:
    if partitions:
        raise RunError("This run is split into partitions, so only calibrate can carry it on.")


def _read(log: Log, experiment: Experiment) -> "OpenRun":
    while True:
        commits = log.manifest["commits"]
        try:
            run = OpenRun(Session.reading(log), experiment).reopen(log)
        except (InputError, FileNotFoundError):
            if (log := Log(log.folder)).manifest["commits"] == commits:
                raise
        else:
            # An empty journal may be one that a later commit has just cleared away.
            if run.has_lines or (log := Log(log.folder)).manifest["commits"] == commits:
                return run


class OpenRun:
    """Lines go into the journal as they are taken. The manifest's `position` is the last entry that its parts cover.

    No commit covers a forecast that is in doubt, so it can be undone by going back to the last commit.
    """

    dialect: Dialect
    state: RunState

    def __init__(self, session: Session, experiment: Experiment) -> None:
        self._session, self._journal, self._experiment = session, session.journal, experiment
        session.commit_seconds = COMMIT_SECONDS
        self.is_started = False
        self._responder: Responder | None = None
        self._first_limit = experiment.most_pending
        self._new_limit: Entry = {}  # until the journal or a checkpoint has it
        self._committed = 0
        self._doubted: list[int] = []  # journal entries
        self._last_call = 0
        self._stretch_began: float | None = None  # if the last call is a stretch of lines that goes on
        self.bookmarks: dict[int, Bookmark] = {}  # the latest last
        self.rejected = 0
        self.kept: dict[str, Any] = {}  # how its tables are read
        self.usual: State = {}  # what its calls usually bring
        self._notes: list[str] = []

    @property
    def responder(self) -> Responder:
        _check_is_whole(self._experiment.partitions)
        self._responder = self._responder or Responder(self.state)
        return self._responder

    @property
    def first_reading(self) -> list[str]:
        return list(self._session.manifest.get("reading", []))

    @property
    def has_lines(self) -> bool:
        """Whether the journal has entries that no commit covers."""
        return self._journal.last > self._committed

    def start(self, dialect: Dialect, job: Job | None = None) -> None:
        """`job` is the table's, if the run starts from one."""
        self.dialect, self.state = dialect, RunState(self._experiment, dialect, self._first_limit)
        about = {"title": job.title, "reading": list(job.reading), "simulated": job.simulated} if job else {}
        self._session.start(self.state.assembly.manifest() | about | self._described())
        self._session.attach(self.state.assembly.recorder)
        self.is_started = True

    def reopen(self, earlier: Log) -> "OpenRun":
        check_is_open(earlier)
        experiment, manifest = self._experiment, earlier.manifest
        experiment.calibrators = started_calibrators(experiment.calibrators, manifest)
        self.dialect = Dialect.from_stored(manifest["live"])
        self._first_limit = manifest["live"].get("first_most_pending", manifest["settings"]["most_pending"])
        state = RunState(experiment, self.dialect, self._first_limit)
        check_unchanged(earlier, now := state.assembly.manifest() | {"inputs": manifest["inputs"]})
        self._committed, self.is_started = manifest["position"] or 0, True
        self._last_call = manifest.get("call", {}).get("call", 0)
        self._session.reopen(now)
        self._recover(state)
        if self.state.most_pending != experiment.most_pending:
            self.state.limit(experiment.most_pending)
            self._new_limit = {"most_pending": experiment.most_pending}
        return self

    async def drive(self, lines: AsyncGenerator[Item, None], take: Callable[[Item], Awaitable[None]]) -> None:
        await self._session.drive(lines, take, self.commit)

    async def call(self, blocks: AsyncGenerator[Events, None], take: Callable[[Events], Awaitable[None]]) -> None:
        """`take` is to give each block's news to `self.take`. Nothing is kept until `end_call`."""
        if not self.state.pipeline.is_stateful:
            raise InputError("A run that stays open needs calibrators that have save() and load(). Add them.")
        if self._doubted:
            self.keep_leap()
        if self.has_lines:
            await self.commit()
            await self.settle()
            self._end_stretch()
        self._responder = None
        if not self._new_limit:
            self._session.begin_call()
        await self._session.drive(blocks, take)

    def take(self, events: Events, until: int, refills: bool) -> Done:
        done = self.state.take_block(events, until, refills)

        def block() -> State:
            issued = events.forecasts and vars(Sets.of(done[:1], len(self.state.schema.classes or ())))
            return {"events": stored_events(events), "until": until, "refills": refills, "issued": issued}

        self._session.take(done, block)
        return done

    def receipt(self, kind: str) -> Receipt:
        return self.state.tally.receipt(self._last_call + (self._stretch_began is None), kind, self.state.forecasts)

    async def end_call(self, receipt: Receipt, digests: Mapping[str, str], notes: Sequence[str]) -> None:
        """`digests` are of the call's files, by path, so that nothing is written over them."""
        known = {each["name"]: each["sha256"] for each in self._session.manifest.get("inputs", [])} | dict(digests)
        inputs = [{"name": name, "sha256": digest} for name, digest in known.items()]
        del inputs[_MOST_INPUTS // 2 : -_MOST_INPUTS // 2]
        self._notes = list(dict.fromkeys([*self._notes, *notes]))
        self.state.tally.learn_habits()
        settings = self._session.manifest.get("settings", {}) | {"most_pending": self.state.most_pending}
        changes = {"inputs": inputs, "settings": settings, "call": asdict(receipt)}
        await self._commit(changes, self._journal.last, self.state.deliver_waiting)
        await self.settle()

    def take_lines(self, messages: Sequence[Record], doubt: Doubt | None = None) -> Taken:
        """Call `note_lines` next, then give the answers, and then `catch_up`. With `doubt`, they can be undone."""
        if doubt and not self._doubted:
            self._journal.close()
        self.state.leaps.doubt = doubt or self.state.leaps.doubt
        taken = self.responder.take(messages)
        self._session.take(taken.done)
        return taken

    def note_lines(self, texts: Sequence[bytes], rejected: int, bookmark: Bookmark, doubt: Doubt | None = None) -> None:
        entry = {"lines": [text.decode() for text in texts], "from": bookmark, "rejected": rejected}
        if self._new_limit:
            self._journal.append(self._new_limit)
            self._new_limit = {}
        self._journal.append(entry | {"doubt": asdict(doubt)} if doubt else entry)
        if doubt:
            self._doubt([*self._doubted, self._journal.last])
        self._note_input(bookmark, rejected)

    def catch_up(self) -> Done:
        if done := self.responder.catch_up():
            self._session.take(done)
        return done

    def keep_leap(self) -> None:
        if self._session.writes:
            self._journal.append({"kept": self._doubted})
        self._doubt([])
        self.state.leaps.keep()

    def doubted_lines(self) -> list[str]:
        entries = enumerate(Journal(self._journal.folder).entries_after(self._doubted[0] - 1), self._doubted[0])
        return [text for number, entry in entries if number in self._doubted for text in entry["lines"]]

    def undo_leap(self) -> None:
        """Call `settle` first."""
        self._journal.append({"undone": self._doubted})
        self._recover()

    async def commit(self, through: int | None = None, preview: Callable[[], Done] | None = None) -> None:
        """Of lines. With `preview`, it is their last."""
        await self.settle()
        changes, now = {}, time.monotonic()
        if self.has_lines or self._stretch_began is not None:
            changes["call"] = asdict(receipt := self.receipt("live"))
            self._last_call, self._stretch_began = receipt.call, self._stretch_began or now
            if preview or now - self._stretch_began > _STRETCH_SECONDS:
                self._end_stretch()
        await self._commit(changes, self._journal.last if through is None else through, preview)

    async def stop(self) -> None:
        """The last commit. Reports also get what the state must not take in yet, until the next commit replaces it."""
        if not self.is_started:
            return
        if self._responder:
            self.catch_up()
        through, doubted = None, []
        if self._doubted:
            await self.settle()
            through = self._doubted[0] - 1
            doubted = self._recover(through=through)

        def preview() -> Done:
            return [*(each for entry in doubted for each in self._redo(entry)), *self.state.deliver_waiting()]

        await self.commit(through, preview)
        await self.settle()

    async def finish(self) -> None:
        """Closes the run for good."""
        changes = {"call": asdict(self.receipt("live"))} if self.has_lines else {}
        await finish(self._session, self.state.assembly, self._described()["notes"], changes)

    async def settle(self) -> None:
        """Waits for the commit that is under way."""
        await self._session.settle()
        if self._session.writes and self._session.manifest["checkpoint"]:
            self._journal.drop_through(self._committed)

    async def _commit(self, changes: Mapping[str, Any], through: int, preview: Callable[[], Done] | None) -> None:
        self._journal.close()
        self._committed, self._new_limit, described = through, {}, self._described()
        goes_on = self._stretch_began is not None or self.has_lines
        described["notes"] += self.state.assembly.advice()
        await self._session.commit(
            {"position": through, "call_goes_on": goes_on, **described, **changes}, self._save, preview
        )

    def _end_stretch(self) -> None:
        self.state.tally.learn_habits()
        self.state.tally.restart(self.state.forecasts)
        self._stretch_began = None

    def _doubt(self, entries: list[int]) -> None:
        self._doubted, self._session.is_held = entries, bool(entries)

    def _recover(self, state: RunState | None = None, through: int | None = None) -> list[Entry]:
        """Goes back to the last commit, and takes the journal again. Returns the entries past `through`."""
        self.state, self._responder = state or RunState(self._experiment, self.dialect, self._first_limit), None
        self.bookmarks, self.rejected = {}, 0
        self._doubt([])
        # Agents that cannot be checkpointed are rebuilt from the whole journal.
        start = self._committed if (saved := self._session.attach(self.state.assembly.recorder)) else 0
        if saved:
            self._load(saved)
        del saved  # so that its arrays can grow in place
        for blocks, own in self._session.calls_to_redo():
            for block in blocks:
                issued = Sets(**block["issued"]) if block["issued"] else None
                self.state.take_block(events_of(block["events"]), block["until"], block["refills"], issued)
            self._load(own)
        if self._stretch_began is None:
            self.state.tally.restart(self.state.forecasts)
        self._journal.close()
        undone = {number for entry in self._journal.entries_after(start) for number in entry.get("undone", ())}
        later = []
        for entry in itertools.islice(self._journal.entries_after(start), self._journal.last - start):
            if through is not None and self._journal.last > through:
                later.append(entry)
                continue
            if self._journal.last in undone:
                self.state.leaps.undo(Doubt(**entry["doubt"]))
                entry = {"from": entry["from"], "rejected": entry["rejected"] + len(entry["lines"]), "lines": []}
            done = self._redo(entry)
            if self.has_lines:
                self._session.take(done)
            elif self._journal.last == self._committed and self._stretch_began is None:
                self.state.tally.restart(self.state.forecasts)
        return later

    def _save(self, is_whole: bool) -> State:
        own = {"kept": self.kept, "usual": self.usual, "notes": self._notes, "tally": self.state.tally.save()}
        if not is_whole:
            return own
        bookmarks = [[*each[:2], list(each.position)] for each in self.bookmarks.values()]
        return own | {"desk": self.state.save(), "rejected": self.rejected, "bookmarks": bookmarks}

    def _load(self, saved: State) -> None:
        self.kept, self.usual, self._notes = saved.get("kept", {}), saved.get("usual", {}), saved.get("notes", [])
        if "tally" in saved:
            self.state.tally.load(saved["tally"])
        if "desk" in saved:
            self.state.load(saved["desk"])
            self.rejected = saved["rejected"]
            for stored in saved["bookmarks"] if "bookmarks" in saved else [[1, "", saved["input"]]]:
                self._note_input(Bookmark.of(stored), 0)

    def _redo(self, entry: Entry) -> Done:
        state = self.state
        if "input" in entry:  # as log format 1 wrote them: a line each, a rejected line, or a stop
            self._note_input(Bookmark(1, "", Position(*entry["input"])), not entry.keys() & {"text", "pause"})
            if "pause" in entry and not self._experiment.pool:
                return state.deliver_waiting()
        elif "from" in entry:
            self._note_input(Bookmark.of(entry["from"]), entry["rejected"])
        if "most_pending" in entry:
            state.limit(entry["most_pending"])
        if "kept" in entry:
            self._doubt([])
            state.leaps.keep()
        if not (texts := [entry["text"]] if "text" in entry else entry.get("lines")):
            return []
        messages = [self.responder.parse(text.encode()) for text in texts]
        if "doubt" in entry:
            self._doubt([*self._doubted, self._journal.last])
            state.leaps.doubt = Doubt(**entry["doubt"])
        elif not state.leaps.doubt:
            state.leaps.follow(each.time for each in messages if each.is_forecast and each.time is not None)
        return self.responder.take(messages).done + self.responder.catch_up()

    def _note_input(self, bookmark: Bookmark, rejected: int) -> None:
        self.rejected += rejected
        self.bookmarks.pop(bookmark.number, None)
        self.bookmarks[bookmark.number] = bookmark
        if len(self.bookmarks) > _MOST_BOOKMARKS:
            del self.bookmarks[next(iter(self.bookmarks))]

    def _described(self) -> dict[str, Any]:
        counted = {
            f"Lines kept aside in {REJECTED}": self.rejected,
            "Forecasts given up on, past --most-pending, and counted as missing": self.state.abandoned,
        }
        return {
            "live": {"form": self.dialect.stored(), "first_most_pending": self._first_limit},
            "notes": [*self._notes, *(f"{what}: {count:,}." for what, count in counted.items() if count)],
        }


def check_is_open(log: Log) -> None:
    if not log.is_open:
        raise InputError(
            f"{log.folder} holds a run that is closed to new forecasts. Choose another --out, or add --overwrite."
        )
