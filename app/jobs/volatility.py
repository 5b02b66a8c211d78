"""The paper's section 2.2: intervals for tomorrow's squared return around a rolling GARCH forecast."""

import importlib.util
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from driftline.engine.agents import State
from driftline.engine.errors import InputError, suggestion
from driftline.engine.events import Floats, Observations
from driftline.engine.schema import Schema
from driftline.feeds.clocks import common_clock
from driftline.feeds.prices.reading import read_prices
from driftline.feeds.prices.returns import return_observations
from driftline.feeds.table_feed import BlockFeed
from driftline.feeds.tables import open_table
from driftline.jobs.job import FORECASTER_BLOCK, FORECASTER_COMMIT, Job, distinct_stems, titled
from driftline.settings.experiment import Experiment
from driftline.strategies.forecasters.garch.plausibility import were_replaced
from driftline.strategies.forecasters.garch.return_bounds import ReturnBounds
from driftline.strategies.forecasters.garch.rolling import RollingGarch

SCORES = ("normalized", "absolute")


class _Replayed:
    """Stands in for the GARCH model, where an observation's features are what it gave."""

    def __init__(self, normalized: bool) -> None:
        self.normalized, self.freedoms, self.replaced = normalized, np.empty(0), 0

    @staticmethod
    def observations(returns: Observations, stored: Floats, window: int) -> Observations:
        variances, freedoms = stored.T if stored.ndim == 2 else (stored, np.full(len(stored), np.inf))
        is_replaced = np.append(np.zeros(window), were_replaced(variances[window:], returns.features[1:, 0], window))
        return replace(returns, features=np.column_stack([variances, freedoms, is_replaced]))

    def predict_block(self, observations: Observations, names: Sequence[str]) -> tuple[Floats, Floats | None]:
        variances, self.freedoms, is_replaced = observations.features.T
        self.replaced += int(is_replaced.sum())
        return variances.copy(), variances.copy() if self.normalized else None

    def save(self) -> State:
        return {"replaced": self.replaced}

    def load(self, state: State) -> None:
        self.replaced = state.get("replaced", 0)


def volatility_job(experiment: Experiment, stored: Sequence[Floats] = ()) -> Job:
    """`stored` holds forecasts that were computed earlier: for each file, a row for each return.

    A row is a variance and its degrees of freedom. An earlier version stored the variance alone.
    """
    score = "normalized" if experiment.score == "normalised" else experiment.score
    if score not in SCORES:
        raise InputError(f"Volatility has no score '{score}'. {suggestion(str(score), SCORES)}")
    forecaster = RollingGarch(
        experiment.fit_window, score == "normalized", experiment.backend, experiment.model, experiment.distribution
    )
    is_demo = experiment.job == "demo"
    tables = [open_table(source, experiment.read_options) for source in ([_sp500()] if is_demo else experiment.data)]
    prices = [read_prices(table, experiment.column, experiment.time) for table in tables]
    for table, each in zip(tables, prices, strict=True):
        if len(each.frame) < experiment.fit_window + 2:
            raise InputError(
                f"{table.name} has {len(each.frame):,} prices, and the first forecast needs "
                f"{experiment.fit_window + 2:,}. Give a longer history, or a shorter --fit-window."
            )
    times = {table.name: each.frame["time"].dtype for table, each in zip(tables, prices, strict=True)}
    clock = common_clock(times, {}, tables)
    forecasts = [
        return_observations(table, each, clock, squared=not experiment.returns)
        for table, each in zip(tables, prices, strict=True)
    ]
    if stored:
        forecasts = [
            _Replayed.observations(*pair, experiment.fit_window) for pair in zip(forecasts, stored, strict=True)
        ]
    is_quick = experiment.backend == "native" or bool(stored)
    block_size = experiment.block_size or (FORECASTER_BLOCK if is_quick else 64)
    names = distinct_stems(tables)
    subject = "Volatility" if not experiment.returns else "Value at risk" if experiment.side else "Returns"
    variances = _Replayed(forecaster.normalized) if stored else forecaster
    has_shape = experiment.distribution == "normal" or all(each.ndim == 2 for each in stored)
    job = Job(
        title=f"{subject} of the S&P 500" if is_demo else titled(subject, names),
        feeds=[
            BlockFeed(table, name, each, block_size) for table, name, each in zip(tables, names, forecasts, strict=True)
        ],
        schema=Schema(clock, own_bands=has_shape),
        tables=tables,
        notebooks=[each.notes for each in prices],
        reading=[
            f"Series: {'the S&P 500' if is_demo else 'one for each file'}, priced at '{prices[0].column}'.",
            f"Issued: before each price, from a {experiment.model} fit to the last {experiment.fit_window:,} returns.",
            f"Ahead: 1 step, to the {'return' if experiment.returns else 'squared return'} that this price completes.",
            "Labels: arriving before the next forecast (assumed; if later, add --arrival).",
        ],
        rows=sum(len(each.frame) - 1 for each in prices),
        block_forecaster=ReturnBounds(variances, not experiment.returns, experiment.alphas, experiment.side),
        commit_rows=FORECASTER_COMMIT if is_quick else 1024,
    )
    if experiment.side == "lower" and not experiment.returns:
        job.notebooks = [*job.notebooks, ["The bound is on the squared return. For value at risk, add --returns."]]
    return job


def _sp500() -> Path:
    """Found without importing arch, which takes seconds."""
    arch = importlib.util.find_spec("arch")
    if arch is None or arch.origin is None:
        raise InputError("The demo's prices come with the package arch, which is not installed. Install it.")
    return Path(arch.origin).parent / "data" / "sp500" / "sp500.csv.gz"
