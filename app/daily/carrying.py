"""A call that starts an open run, or carries one on. Its news goes into one commit, or none of it does."""

from functools import partial
from pathlib import Path

import numpy as np

from driftline.daily.awaiting import PASSED, Awaiting, Calibrated
from driftline.daily.leaping import LeapWatch
from driftline.daily.news import News
from driftline.daily.partitioned import Answered, Blocks, answer_in_partitions
from driftline.daily.reading import form_of, read
from driftline.daily.request import Request, with_default_calibrator
from driftline.daily.suspicion import Suspicion
from driftline.engine.errors import InputError
from driftline.engine.events import Events
from driftline.engine.log.reading import Log
from driftline.engine.log.receipts import Receipt
from driftline.engine.ordering.merge import merged
from driftline.jobs.job import Job
from driftline.live.open_run import OpenRun, opened
from driftline.running.partitions import choose_partitions
from driftline.settings.experiment import absolute

_QUEUE_SIZE = 2


async def calibrate_in_run(request: Request, folder: Path) -> Calibrated:
    of_run = request.run
    async with opened(folder, of_run, request.sources, writes=not request.choices.dry_run) as run:
        reading = read(request, run)
        inputs, job = reading.inputs, reading.job
        dialect, replacing = form_of(inputs, job), request.check_replaceable(inputs)
        of_run.workers, of_run.dask = (tables := request.tables).workers, tables.dask
        choose_partitions(of_run, job, Log(folder) if run.is_started else None)
        if not run.is_started:
            with_default_calibrator(of_run, job)
            run.start(dialect, job)
        elif objection := run.dialect.schema.objection(dialect.schema):
            raise InputError(f"{inputs.history.table.name} cannot join the run in {folder}: {objection}.")
        has_arrival_times = any(feed.roles.known_at for feed in job.feeds)  # type: ignore[attr-defined]
        answer = partial(_answer, has_arrival_times, request.choices.accept)
        blocks, is_first = merged(job.feeds, run.state.names, _QUEUE_SIZE), not run.state.forecasts
        if of_run.partitions:
            answered = await answer_in_partitions(answer, run, job, blocks, request)
        else:
            answered = await answer(run, folder, blocks)
        receipt = answered.receipt
        assert receipt
        is_first = receipt.call == 1 if of_run.partitions else is_first
        run.kept = reading.kept
        await run.end_call(receipt, _checksums(job), job.notes if is_first else ())
        notes = [*job.notes, *replacing, *answered.notes]
        if not is_first:  # A day's few lines say only what is read differently.
            job.reading = [line for line in job.reading if line not in run.first_reading]
        if is_first and not (inputs.history.roles.label or inputs.label_feeds):
            notes.append("No labels were found. If a column holds them, name it with --label and add --overwrite.")
        return Calibrated(
            inputs, job, reading.sources, run.state.assembly, answered.rows, notes, receipt, answered.totals
        )


async def _answer(has_arrival_times: bool, accept: bool, run: OpenRun, folder: Path, blocks: Blocks) -> Answered:
    call = _Call(run, folder, has_arrival_times)
    await run.call(blocks, call.take)
    receipt = call.receipt(accept)
    return Answered.of(run.state.assembly, call.awaiting.rows, call.notes, receipt)


def _checksums(job: Job) -> dict[str, str]:
    files = [table for table in job.tables if Path(table.name).expanduser().exists()]
    return {str(absolute(table.name)): table.sha256 for table in files}


class _Call:
    def __init__(self, run: OpenRun, folder: Path, has_arrival_times: bool) -> None:
        self._run, self._news = run, News(folder, run.state, has_arrival_times)
        self._leaps, self._suspicion = LeapWatch(run.state, run.usual), Suspicion(run.state, run.usual)
        self.awaiting = Awaiting(len(run.state.schema.classes or ()))
        self.notes: list[str] = []
        self._abandoned = run.state.abandoned

    async def take(self, events: Events) -> None:
        sifted = self._news.sift(events)
        if sifted.repeated:
            self.awaiting.add(sifted.repeated)
        if (news := Events(sifted.forecasts, sifted.labels)).blocks:
            # Labels alone do not move time on: forecasts from before they were known may still come.
            until = Events(news.forecasts).last_time if news.forecasts else min(self._run.state.now, events.last_time)
            self._leaps.see(news)
            self.awaiting.add_issued(self._run.take(news, until, sifted.refills)[0], news.forecasts)
            self._suspicion.see(news)
        self.awaiting.strike_off(sifted.all_labels)

    def receipt(self, accept: bool) -> Receipt:
        """Raises InputError if the call is to be refused."""
        receipt, news = self._run.receipt("calibrate"), self._news
        receipt.forecasts_repeated, receipt.forecasts_left_out = news.forecasts_repeated, news.forecasts_left_out
        excused = min(receipt.labels_unmatched, news.maybe_of_warm_up)
        receipt.labels_repeated += news.labels_repeated + excused
        receipt.labels_unmatched -= excused
        if unknown := news.unknown_labels:
            receipt.labels_repeated -= len(unknown)
            receipt.labels_unmatched += len(unknown)
            self._suspicion.see(Events(None, unknown))
        if leap := self._leaps.worst():
            if leap.is_refused and not accept:
                raise InputError(f"{leap.words} Nothing was taken. Correct it; or, if it is right, add --accept.")
            receipt.accepted = leap.is_refused
            receipt.warnings.append(leap.words)
        if (rows := self.awaiting.rows) and 2 * (passed := int(np.count_nonzero(rows.status == PASSED))) > len(rows):
            receipt.warnings.append(
                f"{passed:,} of {len(rows):,} forecasts get no set, since the run has gone on to {receipt.time}. "
                "Check their times; or, if an earlier call leapt ahead, undo it."
            )
        if abandoned := self._run.state.abandoned - self._abandoned:
            receipt.warnings.append(
                f"More than {self._run.state.most_pending:,} forecasts await labels, which is the limit, so the oldest "
                f"{abandoned:,} now count as missing. A new run can be split with --partitions."
            )
        receipt.warnings += self._suspicion.warnings(receipt, bool(rows))
        self._run.usual, self.notes = self._suspicion.learnt(receipt, bool(rows)) | self._leaps.learnt(), news.notes
        if receipt.labels_unmatched:
            self.notes.append(
                f"Labels that match no forecast: {receipt.labels_unmatched:,}. They count only if their forecasts come."
            )
        return receipt
