"""A run that is split by series: each partition is a run of its own, inside the whole one's folder.

The whole run reads the input once, and leaves each partition its blocks in a file. It calibrates nothing itself but
the totals over series. A partition's work can be done again from the start, so any worker may take it, or die.
"""

import asyncio
import contextlib
import pickle
import re
import shutil
import tempfile
import uuid
import zlib
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from driftline.engine.errors import InputError
from driftline.engine.events import Block, Events
from driftline.engine.log import names as log_names
from driftline.engine.log.reading import Log
from driftline.engine.totals.spec import parse_total
from driftline.jobs.job import Job
from driftline.running.assembly import Assembly
from driftline.running.cluster import all_done, connected, local_client
from driftline.running.derived import is_across_partitions
from driftline.settings.experiment import Experiment
from driftline.version import __version__

ROWS_PER_PARTITION = 400_000
_MOST_PARTITIONS = 1024
# A table of so many rows, and so many at its first instant, is split unasked: one process might not hold its state.
_HUGE_ROWS, _WIDE_ROWS = 16_000_000, 50_000
_SPOOL = ".blocks-"
_ROW = re.compile(r"<row (-?\d+)>")

Result = TypeVar("Result")


def choose_partitions(experiment: Experiment, job: Job, earlier: Log | None = None) -> None:
    """Fills in the setting. It follows from the data, so that the sets cannot depend on the number of workers."""
    is_asked = bool(experiment.workers or experiment.dask)
    if experiment.workers and experiment.dask:
        raise InputError("Give --workers for processes on this machine, or --dask for a cluster, not both.")
    if (experiment.partitions or experiment.dask) and (job.schema.has_ids or job.is_stream):
        what = "Ids must be unique across all series" if job.schema.has_ids else "A stream is answered as it comes"
        raise InputError(f"{what}, so this run cannot be split. Leave out --partitions and --dask.")
    if earlier:
        experiment.partitions = experiment.partitions or earlier.manifest["settings"].get("partitions")
    elif not experiment.partitions and experiment.job in ("replay", "live") and (is_asked or _is_huge(job)):
        is_whole = experiment.pool or job.schema.has_ids or _own_totals(experiment) is None
        count = 1 if is_whole else 1 << max(0, ((job.rows or 0) // ROWS_PER_PARTITION).bit_length() - 1)
        experiment.partitions = min(count, _MOST_PARTITIONS) if count > 1 or experiment.dask else None
    if is_asked and not experiment.partitions:
        note = "This run is not split, so one process did the work. A new run can be split with --partitions."
        job.notebooks = [*job.notebooks, [note]]


def _is_huge(job: Job) -> bool:
    return (job.rows or 0) >= _HUGE_ROWS and any(getattr(feed, "width", 0) >= _WIDE_ROWS for feed in job.feeds)


def _own_totals(experiment: Experiment) -> list[str] | None:
    """The specs that each partition can serve alone. None if that leaves it nothing to do."""
    own = [text for text in experiment.total if not is_across_partitions(parse_total(text), experiment)]
    return own if own or not experiment.total else None


@dataclass
class Share:
    """One partition's feed. Its messages point to rows by number, which the whole run then puts into words."""

    path: Path
    names: list[str]

    def where(self, row: int) -> str:
        return f"<row {row}>"

    async def blocks(self) -> AsyncGenerator[Events, None]:
        with self.path.open("rb") as file:
            while file.peek(1):
                yield pickle.load(file)


Work = Callable[[Experiment, Job, Path], Awaitable[Result]]


class Partitions:
    def __init__(self, assembly: Assembly, job: Job, folder: Path, spool: Path, client: Callable[[], Any]) -> None:
        self._assembly, self._job, self._folder, self._spool, self._client = assembly, job, folder, spool, client
        self._names, experiment = assembly.pipeline.numbering.names, assembly.experiment
        count = (experiment.partitions or 0) * (_own_totals(experiment) is not None)
        self._shares = [Share(spool / f"{number}.blocks", []) for number in range(count)]
        self._places = np.zeros((0, 2), np.int64)  # [series, its partition or its code there]
        for share in self._shares:
            share.path.touch()

    async def sharing_out(self, blocks: AsyncGenerator[Events, None]) -> AsyncGenerator[Events, None]:
        """Passes the blocks on only if the whole run has totals to make."""
        async with contextlib.aclosing(blocks):
            async for events in blocks:
                self._place_new_series()
                for share, *own in zip(self._shares, *map(self._parted, vars(events).values()), strict=True):
                    if any(own):
                        with share.path.open("ab") as file:
                            pickle.dump(Events(*own), file, pickle.HIGHEST_PROTOCOL)
                if self._assembly.totals:
                    yield events

    async def run(self, work: Work[Result]) -> list[Result]:
        """Raises the first partition's error, but only once all have stopped writing."""
        import cloudpickle

        whole, numbers = self._assembly.experiment, range(len(self._shares))
        unsplit = {"partitions": None, "workers": None, "dask": None, "out": None, "overwrite": False}
        experiment = whole.changed(data=[], labels=[], total=_own_totals(whole) or [], **unsplit)
        for number, share in enumerate(self._shares):
            job = replace(self._job, feeds=[share], tables=(), notebooks=(), extra={})
            task = work, experiment, job, log_names.partition(self._folder, number)
            (self._spool / f"{number}.task").write_bytes(cloudpickle.dumps(task))
        if client := await asyncio.to_thread(self._client):
            keys = [f"driftline-{uuid.uuid4().hex}" for _ in numbers]
            await all_done(client, client.map(_on_worker, numbers, spool=self._spool, version=__version__, key=keys))
        else:
            for number in numbers:
                if not await _perform(number, self._spool):
                    break
        results = []
        for number in numbers:
            results.append(result := pickle.loads((self._spool / f"{number}.result").read_bytes()))
            if isinstance(result, Exception):
                raise InputError(self._worded(str(result))) if isinstance(result, InputError) else result
        return results

    async def replay(self, execute: Callable[..., Awaitable[None]]) -> list[str]:
        """Returns the partitions' notes."""

        async def work(experiment: Experiment, job: Job, folder: Path) -> None:
            await execute(experiment, folder, resume=True, job=job)

        await self.run(work)
        return self.notes([manifest["notes"] for manifest in self.take_account()])

    def take_account(self) -> list[dict[str, Any]]:
        """Adds the partitions' counts to the whole run's, and returns their manifests."""
        manifests = [Log(log_names.partition(self._folder, number)).manifest for number in range(len(self._shares))]
        self._assembly.pipeline.elsewhere = [manifest["counts"] for manifest in manifests]
        return manifests

    def notes(self, of_each: Sequence[Sequence[str]]) -> list[str]:
        """Those that differ only in their figures are told once."""
        alike: dict[str, list[str]] = {}
        for note in (note for notes in of_each for note in notes):
            alike.setdefault(re.split(r"[\d'<]", note.removeprefix("--total"))[0] or note, []).append(note)
        return [
            self._worded(notes[0])
            + ("" if notes == notes[:1] * len(of_each) else f" (Of one partition; {len(notes):,} had such a note.)")
            for notes in alike.values()
        ]

    def _worded(self, text: str) -> str:
        return _ROW.sub(lambda found: self._names.where_row(int(found[1])), text)

    def _place_new_series(self) -> None:
        """By a hash of the name, so that a series keeps its partition from call to call, with all its models."""
        new = []
        for name in self._names.names[len(self._places) :] if self._shares else ():
            subject = name.rpartition("/")[0] if self._job.schema.model_column else name
            number = zlib.crc32(subject.encode(errors="replace")) * len(self._shares) >> 32
            new.append((number, len(self._shares[number].names)))
            self._shares[number].names.append(name)
        if new:
            self._places = np.concatenate([self._places, new])

    def _parted(self, block: Block | None) -> list[Any]:
        if not (block and self._shares):
            return [None] * len(self._shares)
        number = self._places[block.series, 0].astype(np.int16)
        block, ends = replace(block, series=self._places[block.series, 1]), np.bincount(number).cumsum()
        pieces = [block.take(rows) or None for rows in np.split(np.argsort(number, kind="stable"), ends[:-1])]
        return pieces + [None] * (len(self._shares) - len(pieces))


@contextlib.contextmanager
def partitions_of(
    assembly: Assembly, job: Job, folder: Path | None, *, holds_lock: bool = True
) -> Iterator[Partitions]:
    """Local workers start up while the input is being read."""
    how = assembly.experiment
    with contextlib.ExitStack() as cleanup:
        home = folder if folder and folder.is_dir() else None
        for stale in home.glob(f"{_SPOOL}*") if home and holds_lock else ():
            shutil.rmtree(stale, ignore_errors=True)
        scratch = tempfile.TemporaryDirectory(prefix=_SPOOL, dir=home, ignore_cleanup_errors=True)
        spool = Path(cleanup.enter_context(scratch)).absolute()
        spool.chmod(spool.parent.stat().st_mode if home else 0o700)  # workers may run as another user
        local = local_client(how.workers) if how.workers and how.workers > 1 else contextlib.nullcontext()
        with ThreadPoolExecutor(1) as thread:
            client = thread.submit(cleanup.enter_context, connected(how.dask) if how.dask else local)
            yield Partitions(assembly, job, folder or spool, spool, client.result)


def _on_worker(number: int, spool: Path, version: str) -> None:
    if version != __version__:
        raise InputError(f"A Dask worker has Driftline {__version__}, not {version}. Install one version everywhere.")
    if not spool.is_dir():
        raise InputError(f"A Dask worker cannot see {spool.parent}. Give --out a folder that all of them share.")
    asyncio.run(_perform(number, spool))


async def _perform(number: int, spool: Path) -> bool:
    """Whether it went well. The result is a file, so Dask cannot lose it with a worker and start the task again."""
    import cloudpickle

    path, result = spool / f"{number}.result", None
    if not path.exists():
        work, *arguments = pickle.loads((spool / f"{number}.task").read_bytes())
        try:
            result = await work(*arguments)
        except Exception as error:
            result = error
        (unfinished := path.with_suffix(f".{uuid.uuid4().hex}")).write_bytes(cloudpickle.dumps(result))
        unfinished.replace(path)
    return not isinstance(result, Exception)
