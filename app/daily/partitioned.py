"""A call to a run that is split by series. It is a call to each partition, and counts once the whole run commits it.

Every partition gets every call. One that is ahead of the whole run, after a refusal, a crash or `undo`, is taken back.
"""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from driftline.daily.awaiting import Rows
from driftline.daily.request import Request
from driftline.daily.total_rows import TotalsAwaiting, awaiting_totals
from driftline.engine.errors import InputError
from driftline.engine.events import Events
from driftline.engine.log import names
from driftline.engine.log.reading import Log
from driftline.engine.log.receipts import MOST_NAMES, Receipt, Scored
from driftline.engine.log.states import States
from driftline.engine.numbered import END
from driftline.engine.ordering.merge import merged
from driftline.engine.session.session import Session
from driftline.feeds.records.dialect import Dialect
from driftline.jobs.job import Job
from driftline.live.open_run import OpenRun, opened
from driftline.running.assembly import Assembly
from driftline.running.partitions import Partitions, partitions_of
from driftline.settings.experiment import Experiment


@dataclass
class Answered:
    """What a run, or one of its partitions, makes of a call."""

    rows: Rows | None
    notes: list[str]
    totals: dict[str, TotalsAwaiting]
    names: Sequence[str]  # of the series
    receipt: Receipt | None = None

    @classmethod
    def of(cls, assembly: Assembly, rows: Rows | None, notes: Sequence[str], receipt: Receipt | None) -> "Answered":
        totals = {each.spec.text: awaiting_totals(each, rows) for each in assembly.totals if rows}
        # A later call is not told again of totals that went wrong long ago.
        since = -END if not receipt or receipt.call == 1 else int(rows.known_at.min()) if rows else END
        return cls(rows, [*notes, *assembly.advice(since)], totals, assembly.pipeline.numbering.names.names, receipt)


Blocks = AsyncGenerator[Events, None]
Answer = Callable[[OpenRun, Path, Blocks], Awaitable[Answered]]


async def answer_in_partitions(answer: Answer, run: OpenRun, job: Job, blocks: Blocks, request: Request) -> Answered:
    """`answer` takes a call's blocks into one open run."""
    folder, writes, assembly = request.folder, not request.choices.dry_run, run.state.assembly
    assert folder
    with partitions_of(assembly, job, folder, holds_lock=writes) as partitions:
        own = await answer(run, folder, partitions.sharing_out(blocks))
        assert own.receipt
        try:
            answers = await partitions.run(partial(_call, answer, run.dialect, own.receipt.call - 1, writes))
        except Exception:
            if writes and own.receipt.call > 1:
                take_back(folder, own.receipt.call - 1)
            raise
        if writes:
            partitions.take_account()
        receipts = [each.receipt for each in answers if each.receipt]
        receipt = _added_up(own.receipt, receipts, partitions) if receipts else own.receipt
        return replace(gathered(own, answers, assembly, partitions), receipt=receipt)


async def _call(
    answer: Answer, dialect: Dialect, calls: int, writes: bool, experiment: Experiment, job: Job, folder: Path
) -> Answered:
    if calls:
        if writes:
            _take_back(folder, calls)
        most = max(experiment.most_pending, Log(folder).manifest["settings"]["most_pending"])
        experiment = experiment.changed(most_pending=most)
    async with opened(folder, experiment.changed(overwrite=not calls), writes=writes) as run:
        if not run.is_started:
            run.start(dialect, job)
        answered = await answer(run, folder, merged(job.feeds, run.state.names, experiment.queue_size))
        assert answered.receipt
        await run.end_call(answered.receipt, {}, ())
        return answered


def gathered(own: Answered, answers: Sequence[Answered], assembly: Assembly, partitions: Partitions) -> Answered:
    """`own` is the whole run's, which has only the totals over series."""
    code, rows = assembly.pipeline.numbering.names.code, []
    totals = {text: [each] for text, each in own.totals.items()}
    for each in answers:
        codes = np.array([code(name) for name in each.names], np.int64)
        rows += [replace(each.rows, series=codes[each.rows.series])] if each.rows else []
        for text, awaiting in each.totals.items():
            totals.setdefault(text, []).append(replace(awaiting, series=codes[awaiting.series]))
    notes = [note for note in own.notes if note.startswith("--total")]
    notes = [*notes, *partitions.notes([each.notes for each in answers])] if answers else own.notes
    joined = {text: TotalsAwaiting.concat(each) for text, each in totals.items()}
    return Answered(Rows.concat(rows) if rows else None, notes, joined, own.names)


def _added_up(own: Receipt, receipts: Sequence[Receipt], partitions: Partitions) -> Receipt:
    changes: dict[str, Any] = {}
    for name in {each.name for each in fields(Receipt)} - {"call", "kind", "at"}:
        values = [value for each in receipts if (value := getattr(each, name)) is not None]
        if name == "warnings":
            changes[name] = partitions.notes(values)
        elif name == "scored":
            changes[name] = [
                Scored(
                    same[0].calibrator, same[0].alpha, sum(each.n for each in same), sum(each.covered for each in same)
                )
                for same in zip(*filter(None, values), strict=True)
            ]
        elif values and isinstance(values[0], list):
            changes[name] = sorted(each for value in values for each in value)[:MOST_NAMES]
        elif values and isinstance(values[0], str):  # times, of which a longer number is a later one
            changes[name] = max(values, key=lambda time: (len(time.partition(".")[0]), time))
        elif values:
            changes[name] = any(values) if isinstance(values[0], bool) else sum(values)
    changes["sets_new"] += own.sets_new  # those of the totals over series
    return replace(own, **changes)


def check_can_go_back(folder: Path, to_call: int) -> None:
    for log in map(Log, names.partitions(folder) if to_call > 0 else ()):
        if _calls(log) - len(States.of(log.manifest).points) > to_call:
            raise InputError(f"{folder} cannot go back that far. Undo fewer calls, or start again with --overwrite.")


def take_back(folder: Path, to_call: int) -> None:
    for partition in names.partitions(folder):
        _take_back(partition, to_call)


def _take_back(partition: Path, to_call: int) -> None:
    if (ahead := _calls(Log(partition)) - to_call) < 0:
        raise InputError(f"{partition} has had fewer calls than its run. Restore the whole run from one copy.")
    if ahead:
        with Session.open(partition) as session:
            session.undo(ahead)


def _calls(log: Log) -> int:
    return int(log.manifest.get("call", {}).get("call", 0))
