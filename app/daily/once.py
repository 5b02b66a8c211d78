"""A call with no run to keep: a replay that logs nothing."""

from pathlib import Path

from driftline.daily.awaiting import Awaiting, Calibrated, labels_in
from driftline.daily.partitioned import Answered, Blocks, gathered
from driftline.daily.request import Request, with_default_calibrator
from driftline.engine.events import Events
from driftline.engine.ordering.merge import merged
from driftline.engine.session.session import Session
from driftline.jobs.inputs import Inputs
from driftline.jobs.job import Job
from driftline.jobs.replay import replay_job
from driftline.running.assembly import Assembly, assemble
from driftline.running.partitions import choose_partitions, partitions_of
from driftline.settings.experiment import Experiment


async def calibrate_once(request: Request) -> Calibrated:
    experiment = request.tables
    job = replay_job(experiment, inputs := Inputs(experiment))
    replacing = request.check_replaceable(inputs)
    choose_partitions(with_default_calibrator(experiment, job), job)
    assembly = assemble(experiment, job)
    if not experiment.partitions:
        answered = await _answer(assembly, _blocks(assembly))
    else:
        with partitions_of(assembly, job, None) as partitions:
            own = await _answer(assembly, partitions.sharing_out(_blocks(assembly)))
            answered = gathered(own, await partitions.run(_answer_share), assembly, partitions)
    notes = [*job.notes, *replacing, *answered.notes]
    if unmatched := next(iter(assembly.pipeline.counts().values()))["labels_without_forecast"]:
        keys = "ids, which are text" if job.schema.has_ids else "series and times"
        notes.append(f"Labels that match no forecast: {unmatched:,}. If they should, compare their {keys}.")
    return Calibrated(inputs, job, inputs.sources, assembly, answered.rows, notes, totals=answered.totals)


async def _answer_share(experiment: Experiment, job: Job, folder: Path) -> Answered:
    return await _answer(assembly := assemble(experiment, job), _blocks(assembly))


def _blocks(assembly: Assembly) -> Blocks:
    return merged(assembly.job.feeds, assembly.pipeline.numbering.names, assembly.experiment.queue_size)


async def _answer(assembly: Assembly, blocks: Blocks) -> Answered:
    awaiting = Awaiting(len(assembly.job.schema.classes or ()))

    async def take(events: Events) -> None:
        awaiting.add_issued(assembly.pipeline.process(events), events.forecasts)
        awaiting.strike_off(labels_in(events.forecasts, events.labels))

    await Session().drive(blocks, take)
    return Answered.of(assembly, awaiting.rows, (), None)
