"""A call with no run to keep: a replay that logs nothing."""

from driftline.daily.awaiting import Awaiting, Calibrated, labels_in
from driftline.daily.request import Request, with_default_calibrator
from driftline.engine.events import Events
from driftline.engine.ordering.merge import merged
from driftline.engine.session.session import Session
from driftline.jobs.inputs import Inputs
from driftline.jobs.replay import replay_job
from driftline.running.assembly import assemble


async def calibrate_once(request: Request) -> Calibrated:
    experiment = request.tables
    job = replay_job(experiment, inputs := Inputs(experiment))
    replacing = request.check_replaceable(inputs)
    assembly = assemble(with_default_calibrator(experiment, job), job)
    pipeline, awaiting = assembly.pipeline, Awaiting(len(job.schema.classes or ()))

    async def take(events: Events) -> None:
        awaiting.add_issued(pipeline.process(events), events.forecasts)
        awaiting.strike_off(labels_in(events.forecasts, events.labels))

    await Session().drive(merged(job.feeds, pipeline.numbering.names, experiment.queue_size), take)
    return Calibrated(
        inputs, job, inputs.sources, assembly, awaiting.rows, [*job.notes, *replacing, *assembly.advice()]
    )
