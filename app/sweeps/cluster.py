"""A pool on a Dask `distributed` cluster. Tasks and failures go through Dask; data and logs, through shared storage."""

import contextlib
import math
import queue
import time
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cloudpickle

from driftline.engine.errors import InputError
from driftline.running import cluster
from driftline.sweeps.tasks import ATTEMPTS, Failure, Task
from driftline.version import __version__

_SHARE = "Every worker must see the inputs and --out at the same paths, and be able to write to --out."


class Cluster:
    def __init__(self, client: Any, token: Path, inputs: Sequence[Path]) -> None:
        self._client, self._token, self._inputs = client, token, inputs
        self._held: dict[Any, Task] = {}
        self._done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._threads, self._counted_at, self._manned_at = 0, -math.inf, time.monotonic()

    def check_workers(self) -> int:
        """How many there are. One that joins later is checked by each of its tasks."""
        answers = self._client.run(_complaint, self._token, self._inputs, __version__, on_error="return")
        for worker, answer in answers.items():
            if isinstance(answer, ImportError):
                answer = f"cannot import Driftline: {answer}. Install it on the scheduler and on every worker."
            # A worker that has just gone is the scheduler's business.
            if answer and not isinstance(answer, OSError):
                raise InputError(f"The Dask worker at {worker} {answer}")
        return len(answers)

    def capacity(self) -> int:
        if (now := time.monotonic()) - self._counted_at > 1:
            self._threads, self._counted_at = self._count_threads(), now
        if self._threads:
            self._manned_at = now
        elif now - self._manned_at > cluster.PATIENCE_SECONDS:
            raise InputError(
                f"The Dask cluster has had no workers for {cluster.PATIENCE_SECONDS} seconds. "
                "Start some with `dask worker`, and run the sweep again: finished cells are kept."
            )
        # Twice as many, so that no worker waits for the round trip.
        return max(1, 2 * self._threads)

    def submit(self, task: Task) -> None:
        arguments = (cloudpickle.dumps(task), task.path.name, self._token, __version__)
        future = self._client.submit(_attempt, *arguments, key=f"driftline-{uuid.uuid4().hex}")
        self._held[future] = task
        future.add_done_callback(self._done.put)

    def next_result(self) -> tuple[Task, Failure | None] | None:
        try:
            future = self._done.get(timeout=0.5)
        except queue.Empty:
            return None
        task = self._held.pop(future)
        try:
            return task, future.result()
        except Exception as error:
            self._count_threads()
            return task, Failure(f"Dask could not run it: {type(error).__name__}: {error}", is_worth_retrying=True)

    def close(self) -> None:
        if self._held and self._client.status == "running":
            with contextlib.suppress(OSError):
                self._client.cancel(list(self._held))

    def _count_threads(self) -> int:
        with contextlib.suppress(OSError):
            if self._client.status == "running":
                return sum(self._client.nthreads().values())
        raise InputError("The Dask scheduler has gone. Start it, and run the sweep again: finished cells are kept.")


def _complaint(token: Path, inputs: Sequence[Path], version: str) -> str | None:
    """On a worker: why it cannot take part."""
    if __version__ != version:
        return f"has Driftline {__version__}, not {version}. Install the same version everywhere."
    try:
        (token / f"worker-{uuid.uuid4().hex}").touch()
    except OSError:
        return f"does not share {token.parent} with this machine. {_SHARE}"
    return next((f"cannot see {path}. {_SHARE}" for path in inputs if not path.exists()), None)


def _attempt(pickled_task: bytes, name: str, token: Path, version: str) -> Failure | None:
    """Dask moves the tasks of a dead worker to another. Counting the starts keeps one cell from killing them all."""
    from driftline.sweeps.work import perform

    if complaint := _complaint(token, (), version):
        return Failure(f"Its Dask worker {complaint}")
    for attempt in range(ATTEMPTS):
        if not (started := token / f"{name}-{attempt}").exists():
            started.touch()
            return perform(pickled_task, token)
    return Failure("Its Dask worker died each time. If memory ran out, raise the workers' --memory-limit.")
