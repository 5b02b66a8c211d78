"""Anyone's forecasts, or anyone's data and a forecaster, from tables."""

from driftline.engine.errors import InputError
from driftline.engine.ordering.matching import Matcher
from driftline.feeds.simulated import simulate
from driftline.feeds.tables.formats.frames import FRAME
from driftline.jobs.forecasting import forecaster_for, with_forecaster
from driftline.jobs.inputs import Inputs
from driftline.jobs.inputs import block_size_for as block_size_for
from driftline.jobs.job import Job, titled
from driftline.settings.experiment import Experiment, is_path


def replay_job(experiment: Experiment, inputs: Inputs | None = None) -> Job:
    inputs = inputs or Inputs(experiment)
    if inputs.questions:
        raise InputError(" ".join(dict.fromkeys(inputs.questions[:2])))
    feeds = inputs.feeds if inputs.has_forecasts else []
    names = [str(each) if is_path(each) else getattr(each, "display_name", FRAME) for each in inputs.sources]
    job = Job(
        titled("Replay", [str(name).replace("\\", "/").rstrip("/").rsplit("/")[-1] for name in names]),
        [*inputs.label_feeds, *feeds],
        inputs.schema,
        tables=inputs.tables,
        notebooks=inputs.notebooks,
        rows=sum(feed.rows for feed in feeds),
        forecaster=forecaster_for(experiment),
        reading=inputs.lines,
        matcher=Matcher() if inputs.label_feeds else None,
    )
    return job if experiment.forecaster is None else with_forecaster(job, experiment, inputs.feeds)


def simulation_job(experiment: Experiment) -> Job:
    frame = simulate(experiment.process, experiment.steps, experiment.seed, experiment.streams)
    job = replay_job(experiment.changed(data=[frame]))
    job.title, job.simulated = f"Simulated: {experiment.process}", True
    job.reading = [
        "Series: each simulated stream is one.",
        "Issued: at every step.",
        f"Ahead: {f'1 to {experiment.ahead:,} steps' if experiment.ahead > 1 else '1 step'}.",
        "Labels: arriving with the step that they are about, unless --arrival delays them.",
    ]
    return job
