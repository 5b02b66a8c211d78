"""The paper's section 6: intervals for each county's votes, from the counties that reported before it."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.schema import Schema
from driftline.engine.totals.spec import PARTS, TOTAL
from driftline.feeds.election.counties import read_units
from driftline.feeds.election.simulated_country import simulated_country
from driftline.feeds.table_feed import BlockFeed
from driftline.feeds.tables import open_table
from driftline.jobs.election_totals import NightTotals
from driftline.jobs.job import Job
from driftline.settings.experiment import Experiment
from driftline.strategies.forecasters.election.regression import QuantileRegression

_BLOCK = 128
_ORDERS = {"time-zone": "order of time zone", "random": "random order", "size": "order of size"}


class Night:
    """The units of an experiment, and their totals."""

    def __init__(self, experiment: Experiment) -> None:
        if len(experiment.data) > 1:
            raise InputError("An election is one table of units. Give one file.")
        (source,) = experiment.data or [simulated_country(experiment.seed, has_states=bool(experiment.total))]
        self.table = open_table(source, experiment.read_options)
        choices = ("previous", "current", "order", "seed", "covariates", "unit", "time_zone", "still_out")
        numbers = {
            name: experiment.option_naming(name) for name, kind in experiment.row_columns.items() if kind == "number"
        }
        self.units = units = read_units(
            self.table, row_columns=numbers, **{name: getattr(experiment, name) for name in choices}
        )
        self.reported = int(np.isfinite(units.results[units.places]).sum())
        if experiment.still_out:
            self._check_unfinished(experiment)
        carried = units.observations.carried
        self.schema = Schema(
            units.clock, features=tuple(units.feature_names), carried=() if carried is None else tuple(carried.columns)
        )
        self.totals = NightTotals(experiment, self.table, units, self.schema)

    def _check_unfinished(self, experiment: Experiment) -> None:
        name, outcome, needed = self.table.name, experiment.current, experiment.warmup or 0
        if experiment.arrivals:
            raise InputError("On the night itself, all the results in the table are in. Leave out --arrival.")
        if self.reported == len(self.units.places):
            raise InputError(
                f"No unit in {name} is still out: all that can be forecast have a value for '{outcome}'. "
                "Leave it empty for those that have not reported, or replay the night without --save."
            )
        if self.reported < needed:
            raise InputError(
                f"Too few results are in: {self.reported:,} of the units in {name} have a value for '{outcome}', and "
                f"the model waits for {needed:,}. Try again when more have reported, or lower --warmup."
            )


def election_job(experiment: Experiment) -> Job:
    night = Night(experiment)
    table, units, totals = night.table, night.units, night.totals
    place = table.stem if experiment.data else "a simulated country"
    observations = units.observations
    if totals.kinds and observations.carried is not None:
        observations = replace(observations, carried=observations.carried.with_columns(pl.lit(PARTS).alias(TOTAL)))
    feed = BlockFeed(table, experiment.current, observations, experiment.block_size or _BLOCK)
    return Job(
        title=f"Election night: {place}",
        feeds=[feed],
        schema=night.schema,
        tables=[table],
        notebooks=[units.notes, totals.notes()],
        extra_rows=totals.rows if totals.kinds else None,
        reading=[
            f"Series: one, of the units' '{experiment.current}', in {_ORDERS[experiment.order]} (assumed).",
            "Issued: just before each unit reports, from the results that have arrived.",
            "Ahead: 1 step, to that unit's own result.",
            "Labels: arriving before the next unit's forecast (assumed; if later, add --arrival).",
        ],
        rows=len(units.observations),
        forecaster=partial(
            QuantileRegression, experiment.alphas, experiment.seed, experiment.warmup or 0, experiment.backend
        ),
        simulated=not experiment.data,
        local_window=300,
        commit_rows=2048,
        extra={"left_out": units.left_out, "covariates": units.feature_names[1:]},
    )
