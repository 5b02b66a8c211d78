"""What a commit, a restart and a report cost in an open run that has made many commits.

    python -m benchmarks.serving.long_life

The peer is a run with the same rows, written in 50 commits.
"""

import asyncio
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import driftline
from benchmarks.timing import Table, figure, parse_options, progress, ratios, require, seconds_of
from driftline.engine.events import Events
from driftline.engine.log.folder import RunFolder
from driftline.engine.log.names import is_run
from driftline.engine.ordering.merge import merged
from driftline.engine.session.session import Session
from driftline.jobs.replay import replay_job
from driftline.running.assembly import assemble
from driftline.settings.experiment import Experiment

SERIES, FEW = 20, 50
CALIBRATORS = ["aci", "fixed", "steady"]


def data(steps: int) -> pl.DataFrame:
    step, which = np.divmod(np.arange(steps * SERIES), SERIES)
    y = np.random.default_rng(0).standard_normal(len(step))
    return pl.DataFrame({"time": step, "series": which.astype(str), "forecast": 0.0, "y": y})


async def write(path: Path, frame: pl.DataFrame, steps_per_commit: int) -> float:
    """Adds the frame's steps to the run, and returns the mean seconds of a commit, with the merges that fell due."""
    experiment = Experiment.of({"data": frame, "calibrators": CALIBRATORS, "window": 100})
    assembly, seconds = assemble(experiment, replay_job(experiment)), []
    with Session.open(path) as session:
        (session.reopen if is_run(path) else session.start)(assembly.manifest())
        session.attach(assembly.recorder)
        async for block in merged(assembly.job.feeds, assembly.pipeline.numbering.names, 2):
            for events, is_whole in pieces(block, steps_per_commit):
                session.take([assembly.pipeline.process(events)])
                if is_whole:
                    start = time.perf_counter()
                    await session.commit({})
                    await session.settle()
                    seconds.append(time.perf_counter() - start)
    return float(np.mean(seconds))


def pieces(block: Events, steps: int) -> Iterator[tuple[Events, bool]]:
    """Cut at each multiple of `steps`, with whether the piece reaches it."""
    while block.forecasts:
        end = (int(block.forecasts.known_at[0]) // steps + 1) * steps
        piece, block = block.split(end)
        yield piece, piece.last_time == end - 1


def report(path: Path) -> str:
    return driftline.open_run(path).to_json()


def main() -> None:
    options = parse_options(__doc__)
    many, further = (100, 8) if options.quick else (5000, 128)
    frame = data(many + further)
    history, news = frame.head(many * SERIES), frame.tail(further * SERIES)
    table = Table(f"An open run after {many:,} commits", f"after {FEW}", options)
    with tempfile.TemporaryDirectory() as scratch:
        runs = [Path(scratch, "many"), Path(scratch, "few")]
        for run, commits in zip(runs, (many, FEW), strict=True):
            progress(f"Making {commits:,} commits")
            asyncio.run(write(run, history, many // commits))
        require(driftline.open_run(runs[0]).sets().equals(driftline.open_run(runs[1]).sets()), "the two runs' sets")
        report(runs[1])

        def commit(run: Path) -> float:
            copy = Path(shutil.copytree(run, Path(tempfile.mkdtemp(dir=scratch), "copy")))
            return asyncio.run(write(copy, news, 1))

        measures = {
            "a commit": (commit, 2),
            "a report": (lambda run: seconds_of(report, run), 2),
            "reopening for writing": (lambda run: seconds_of(RunFolder(run).reopen), None),
        }
        for name, (measure, target) in measures.items():
            progress(f"Timing {name}")
            ours, theirs = zip(*([1e3 * measure(run) for run in runs] for _ in range(options.repeats)), strict=True)
            table.add(name, figure(ours, "ms"), figure(theirs, "ms"), ratios(ours, theirs), "times", under=target)
        files = [len(list(run.glob("*/*.parquet"))) for run in runs]
    table.notes.append(
        f"The data is simulated: {SERIES} series and {len(CALIBRATORS)} calibrators, and {files[0]} parts against "
        f"{files[1]}. A commit is the mean of {further} more, of one step each, merges included. A report is opening "
        "the run, with its checksums, and `to_json()`."
    )
    table.print()


if __name__ == "__main__":
    main()
