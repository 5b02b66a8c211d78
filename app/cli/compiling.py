"""Compiles every kernel ahead of its first use, by running a little of each kind of work."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from driftline.cli.messages import say
from driftline.cli.progress import progress_display
from driftline.engine.compiling.cache import writable_folder
from driftline.engine.errors import InputError
from driftline.feeds.live.line_reader import LineReader
from driftline.feeds.simulated import simulate
from driftline.live.serving import Outlets, serve
from driftline.reports.charts import vega
from driftline.running.hosting import to_completion
from driftline.runs import run
from driftline.settings.experiment import Experiment
from driftline.strategies.calibrators.catalog import RULES


def compile_kernels() -> None:
    if not (folder := writable_folder()):
        raise InputError("There is nowhere to keep the kernels. Name a folder that can be written in NUMBA_CACHE_DIR.")
    work = _work()
    with progress_display() as progress:
        task = progress.add_task("", total=len(work))
        for name, do in work.items():
            progress.update(task, description=f"Compiling {name}")
            do()
            progress.advance(task)
    say(f"The kernels are in {folder}")
    say("They suit this model of processor. For an image that runs on others, set NUMBA_CPU_NAME=generic in it first.")


def _work() -> dict[str, Callable[[], Any]]:
    points = simulate("iid", steps=30, series=2).select("time", "series", "forecast", "y")
    bands = points.with_columns(lower=pl.col("forecast") - 1, upper=pl.col("forecast") + 1)
    ahead = points.join(pl.DataFrame({"horizon": [1, 2]}), how="cross")
    # Enough streams that the loop takes them one at a time.
    many = simulate("iid", steps=40, series=2000)

    def calibrate(name: str) -> None:
        # A few rules are compiled for each number of alphas.
        for alphas in ([0.1], [0.1, 0.2], [0.1, 0.2, 0.3]):
            run(bands, lower="lower", upper="upper", calibrators=name, alphas=alphas)

    return {
        **{name: partial(calibrate, name) for name in RULES},
        "late labels": lambda: run(points.drop("y"), labels=points.drop("forecast"), arrivals="jitter=3"),
        "cases": lambda: run(points, id="row", calibrators="aci"),
        "quantiles": lambda: run(points, quantiles="hub"),
        "totals and paths": lambda: run(ahead, calibrators="aci", total=["all", "horizons=all", "parts"], joint=True),
        "many series": lambda: run(many, calibrators="aci"),
        "live runs": partial(_answer_live, points),
        "GARCH": lambda: run(job="demo", calibrators="aci"),
        "the election": lambda: run(job="election", calibrators="aci"),
        "the page": vega.script,
    }


def _answer_live(points: pl.DataFrame) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        points.write_ndjson(lines := Path(temporary, "lines.jsonl"))
        experiment, outlets = Experiment.of({"job": "live"}), Outlets(lambda _: None, say)
        to_completion(serve(experiment, Path(temporary, "run"), LineReader(lines, False), outlets, closes=True))
