"""What a run builds on top of its forecasts' own sets: totals, and bands for whole paths."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import polars as pl

from driftline.engine.calibration.lanes import ChosenRule
from driftline.engine.calibration.setup import Setup
from driftline.engine.errors import InputError
from driftline.engine.ordering.limits import carried_column
from driftline.engine.paths import Paths, pointwise
from driftline.engine.schema import Schema
from driftline.engine.totals.spec import TotalSpec, parse_total
from driftline.engine.totals.streams import Makings, Totals, TotalStreams
from driftline.jobs.job import Job
from driftline.running.shapes import calibrators_for, sharing_for
from driftline.settings.experiment import Experiment


def check_derived(experiment: Experiment, job: Job, setup: Setup) -> None:
    schema, specs = job.schema, _specs(experiment)
    if not (specs or experiment.joint):
        return
    option = "--total" if specs else "--joint"
    problems = {
        "Classes cannot be added up, so they take no --total.": specs and setup.classes,
        "A set of classes has no width to stretch, so it takes no --joint.": experiment.joint and setup.classes,
        f"{option} takes the rows of one issue together, and with --id each is a case of its own.": schema.has_ids,
        f"{option} takes the rows of one issue together, so it needs issue times. Name their column with --time.": (
            not schema.has_times
        ),
        "This forecaster supplies scores for its own forecasts, which say nothing of a --total.": (
            specs and setup.supplied_scores
        ),
        "--joint stretches bands about their middles, and these forecasts are lone bounds. Give points or bands.": (
            experiment.joint and schema.side
        ),
        "--joint is for bands. Quantiles, chances and costs are about one horizon at a time, so run them apart.": (
            experiment.joint and (experiment.quantiles or experiment.chance_above is not None or experiment.cost)
        ),
    }
    for problem, applies in problems.items():
        if applies:
            raise InputError(problem)


def paths_for(experiment: Experiment, job: Job, setup: Setup, columns: int) -> Paths:
    return Paths(setup, columns, sharing_for(experiment.changed(pool=True), job, []))


def totals_for(
    experiment: Experiment, job: Job, setup: Setup, choose: Callable[[Setup], list[ChosenRule]], names: Sequence[str]
) -> Totals | None:
    """Those of one arrival scenario. A total's limits are the sums of its parts', so they go by row."""
    limits = {name: limit for name in ("floor", "ceiling") if math.isfinite(limit := getattr(setup, name))}
    specs, setup = _specs(experiment), replace(setup, floor=-math.inf, ceiling=math.inf)
    averaged = [name for name in (experiment.weight, *(experiment.cost or {}).values()) if isinstance(name, str)]

    def streams(spec: TotalSpec) -> TotalStreams:
        is_joint = experiment.joint and spec.horizons is None
        own = pointwise(setup) if is_joint else setup
        calibrators = calibrators_for(experiment, job, own, rules := choose(own))()
        paths = paths_for(experiment, job, setup, calibrators.columns) if is_joint else None
        makings = Makings(calibrators, sharing_for(experiment, job, rules), paths, averaged, limits)
        return TotalStreams(_as_carried(spec, job.schema), job.schema, names, makings)

    if experiment.partitions:
        specs = [spec for spec in specs if is_across_partitions(spec, experiment)]
    return Totals({spec.text: None if spec.is_parts else streams(spec) for spec in specs}) if specs else None


def is_across_partitions(spec: TotalSpec, experiment: Experiment) -> bool:
    return spec.over_series and experiment.partitions != 1


def _as_carried(spec: TotalSpec, schema: Schema) -> TotalSpec:
    carried = pl.DataFrame(schema=list(schema.carried))
    found = {name: carried_column(carried, name).name for name in spec.columns}
    horizons = found[spec.lead_column] if spec.lead_column else spec.horizons
    return replace(spec, by=tuple(found[name] for name in spec.by), horizons=horizons)


def _specs(experiment: Experiment) -> list[TotalSpec]:
    """An election's totals come from its model, not from streams."""
    return [] if experiment.job == "election" else [parse_total(text) for text in experiment.total]
