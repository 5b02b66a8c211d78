"""One sweep on one worker and on two, as local processes and on a Dask cluster on loopback.

    python -m benchmarks.scale.sweep_scaling

The sweep runs with this process and its workers held to as many cores as there are workers, so that a lone worker's
threads cannot borrow the other's core. A last row lifts that.
"""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

import driftline
from benchmarks.timing import Table, parse_options, progress, require, seconds_of

GRID = {"seeds": [1, 2, 3, 4], "delay": [0, 20, 250], "aci.gamma": [0.001, 0.005, 0.02]}
CALIBRATORS = ["aci", "dtaci", "agaci", "saocp"]
FULL_STEPS, QUICK_STEPS = 400_000, 2_000


@contextlib.contextmanager
def held_to(cores: int) -> Iterator[None]:
    """Workers that start inside inherit the limit."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


class Timer:
    def __init__(self, steps: int) -> None:
        self._settings = {"job": "simulate", "process": "bursts", "steps": steps, "calibrators": CALIBRATORS}
        self._expected: pl.DataFrame | None = None

    def local(self, workers: int, cores: int) -> float:
        with held_to(cores):
            return self._seconds(workers=workers)

    def dask(self, workers: int) -> float:
        from distributed import LocalCluster

        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with held_to(workers), LocalCluster(n_workers=workers, threads_per_worker=1, **loopback) as cluster:
            return self._seconds(dask=cluster.scheduler_address)

    def _seconds(self, **where: object) -> float:
        progress(f"Sweeping with {where}")
        sweeps = []
        with tempfile.TemporaryDirectory() as folder:
            settings = self._settings | where | {"grid": GRID, "out": Path(folder)}
            seconds = seconds_of(lambda: sweeps.append(driftline.sweep(**settings)))
            results = sweeps[0].brief().select("calibrator", "arrival", "n", "coverage", "infinite_share")
        self._expected = results if self._expected is None else self._expected
        require(sweeps[0].finished and results.equals(self._expected), f"the sweep with {where} and the first")
        return seconds


def main() -> None:
    options = parse_options(__doc__)
    steps = QUICK_STEPS if options.quick else FULL_STEPS
    Timer(QUICK_STEPS).local(1, 1)  # compiles the kernels
    timer, table = Timer(steps), Table("Sweeps on two workers", "one worker", options)
    repeats = [
        (timer.local(2, 2), timer.local(1, 1), timer.local(1, 2), timer.dask(2), timer.dask(1))
        for _ in range(options.repeats)
    ]
    two, one, one_unheld, dask_two, dask_one = zip(*repeats, strict=True)
    table.add_speedup("local processes, a core each", two, one, "s", at_least=1.6)
    table.add_speedup("Dask workers, a core each", dask_two, dask_one, "s", at_least=1.6)
    table.add_speedup("local processes, the lone one on both cores", two, one_unheld, "s", at_least=1.6)
    table.notes.append(
        f"The data is simulated: 12 cells of {steps:,} steps and 6 calibrators. The time is that of `driftline.sweep`, "
        "with the workers' imports but not a cluster's start. Every sweep gave the same counts and coverage."
    )
    table.print("distributed")


if __name__ == "__main__":
    main()
