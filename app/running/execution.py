"""Carries out an experiment, new or resumed, in its folder."""

import asyncio
import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from driftline.engine.agents import Stream
from driftline.engine.errors import InputError
from driftline.engine.log.folder import RunFolder
from driftline.engine.log.reading import Log
from driftline.engine.ordering.merge import merged
from driftline.engine.session.replay import STREAM_COMMIT_SECONDS, Replay
from driftline.engine.session.session import Session
from driftline.feeds.tables.opening import expanded
from driftline.jobs.job import Job
from driftline.jobs.own_feeds import is_own_feed, own_feeds_job
from driftline.jobs.replay import replay_job, simulation_job
from driftline.running.assembly import Assembly, assemble
from driftline.running.partitions import choose_partitions, partitions_of
from driftline.running.watcher import Watcher
from driftline.settings.experiment import Experiment
from driftline.settings.stored import check_unchanged, started_calibrators


async def execute(
    experiment: Experiment, path: Path, *, resume: bool = False, watcher: Watcher | None = None, job: Job | None = None
) -> None:
    """With `resume`, a run already in the folder is carried on, once its settings and inputs prove to be these.

    A sweep brings its own `job`.
    """
    watcher = watcher or Watcher()
    experiment.data, experiment.labels = expanded(experiment.data), expanded(experiment.labels)
    async with contextlib.AsyncExitStack() as cleanup:
        session = cleanup.enter_context(Session.open(path, [*experiment.data, *experiment.labels]))
        earlier = Log(path).verified() if resume and session.holds_run else None
        if earlier:
            if job is None and earlier.manifest.get("is_cell"):
                raise InputError(f"{path} is a cell of a sweep. To carry it on, run the sweep again.")
            experiment.calibrators = started_calibrators(experiment.calibrators, earlier.manifest)
        elif not (job and job.extra.get("is_cell")):
            RunFolder(path).check_free(experiment.overwrite)
        watcher.stage("Reading")
        job = job or await open_job(experiment, cleanup)
        choose_partitions(experiment, job, earlier)
        watcher.stage("Loading kernels (compiled on first use)")
        assembly = assemble(experiment, job)
        manifest, pipeline = await asyncio.to_thread(assembly.manifest), assembly.pipeline
        if earlier:
            check_unchanged(earlier, manifest)
            if earlier.finished:
                return
        session.commit_seconds = STREAM_COMMIT_SECONDS if job.is_stream else None
        session.reopen(manifest) if earlier else session.start(manifest)
        for feed in job.feeds:
            if isinstance(feed, Stream) and (position := session.manifest["position"]) is not None:
                feed.carry_on(position)
        watcher.started(assembly)
        replay = Replay(session, pipeline, watcher.block, session.attach(assembly.recorder))
        blocks, notes = merged(job.feeds, pipeline.numbering.names, experiment.queue_size), []
        if experiment.partitions:
            with partitions_of(assembly, job, path) as partitions:
                await replay.run(partitions.sharing_out(blocks))
                notes = await partitions.replay(execute)
        else:
            await replay.run(blocks)
        await finish(session, assembly, [*job.notes, *notes], {})


async def finish(session: Session, assembly: Assembly, notes: Sequence[str], changes: Mapping[str, Any]) -> None:
    session.take([assembly.pipeline.finish()])
    await session.finish(
        {**changes, "notes": [*notes, *_explanations(assembly), *assembly.advice()]}, assembly.job.extra_rows
    )


async def open_job(experiment: Experiment, cleanup: contextlib.AsyncExitStack) -> Job:
    """Jobs are imported as needed, since each brings its own kernels."""
    if experiment.job in ("volatility", "demo"):
        from driftline.jobs.volatility import volatility_job

        return await asyncio.to_thread(volatility_job, experiment)
    if experiment.job == "election":
        from driftline.jobs.election import election_job

        return await asyncio.to_thread(election_job, experiment)
    if experiment.job == "live":
        raise InputError("A live run reads lines as they come. Start it, or carry it on, with driftline live.")
    if any(map(is_own_feed, [*experiment.data, *experiment.labels])):
        return await own_feeds_job(experiment, cleanup)
    return await asyncio.to_thread(simulation_job if experiment.job == "simulate" else replay_job, experiment)


def _explanations(assembly: Assembly) -> list[str]:
    """Says why, where a run has nothing to show."""
    notes, scenarios = [], {each.name: each for each in assembly.pipeline.scenarios}
    warmup = assembly.experiment.warmup
    needed = min(map(assembly.setup.warmup_for, assembly.setup.alphas)) if warmup is None else warmup
    for arrival, counts in assembly.pipeline.counts().items():
        scenario = f" with {arrival}" if len(assembly.pipeline.scenarios) > 1 else ""
        if counts["issued"] and not counts["labelled"]:
            notes.append(f"No set could be scored{scenario}, because none got a label.")
        if counts["issued"] or not counts["rows_read"]:
            continue
        is_unlabelled = not scenarios[arrival].calibrators.has_scores
        if counts["hindsight"] == counts["rows_read"]:
            cause = "every forecast was issued after its label was known. Check --time, --target-time and --known-at"
        elif is_unlabelled and counts["labels_without_forecast"] > counts["warm_up"] / 2:
            cause = "the labels do not match the forecasts' series and times. Check --series and --target-time"
            if assembly.job.schema.has_ids:
                cause = "the labels' ids match no forecast's. Ids are text, so 007 is not 7"
        elif is_unlabelled and counts["warm_up"]:
            cause = "no label reached the calibrators. Check --label, and that --arrival does not drop them all"
        elif counts["warm_up"] or assembly.experiment.job == "election":
            cause = (
                f"a stream must first see {needed:,} labels, and none had by its last forecast. A longer horizon or "
                "delay makes labels later. Give more data, lower --warmup, or share labels across series with --pool"
            )
        else:
            cause = "there were no forecasts: they were empty, or the forecaster never had enough history"
        notes.append(f"No sets were issued{scenario}: {cause}.")
    return notes
