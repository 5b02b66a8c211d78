"""Puts together the agents of a run, and the manifest that describes them."""

from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any

from driftline.engine.calibration.lanes import ChosenRule
from driftline.engine.calibration.rule import Setup
from driftline.engine.forecasting import Forecasting
from driftline.engine.log.folder import RunFolder
from driftline.engine.log.parts import Tables
from driftline.engine.log.reading import FORMAT_VERSION
from driftline.engine.log.recorder import Recorder
from driftline.engine.numbered import END
from driftline.engine.ordering.merge import SeriesNames
from driftline.engine.ordering.numbering import Numbering
from driftline.engine.paths import pointwise
from driftline.engine.pipeline import Pipeline, Scenario
from driftline.engine.schema import Schema
from driftline.engine.totals.spec import PARTS, logged_name
from driftline.engine.totals.streams import Totals, TotalStreams
from driftline.feeds.arrivals.model import ArrivalModel
from driftline.feeds.arrivals.spec import AS_GIVEN, parse_arrival
from driftline.jobs.job import Job, limits_of
from driftline.running.derived import check_derived, paths_for, totals_for
from driftline.running.shapes import calibrators_for, distribution_for, setup_for, sharing_for
from driftline.settings.experiment import Experiment
from driftline.strategies.calibrators import catalog
from driftline.strategies.calibrators.auto import unproven
from driftline.version import __version__


@dataclass
class Assembly:
    experiment: Experiment
    job: Job
    setup: Setup
    chosen_rules: list[ChosenRule]
    pipeline: Pipeline

    @property
    def totals(self) -> list[TotalStreams]:
        """Those of the first arrival scenario."""
        totals = self.pipeline.scenarios[0].totals
        return totals.streams if isinstance(totals, Totals) else []

    def recorder(self, folder: RunFolder) -> Recorder:
        schema, specs = self.job.schema, [chosen.spec for chosen in self.chosen_rules]
        distribution = distribution_for(self.experiment)
        tables = Tables(schema.clock, specs, self.experiment.alphas, schema.classes, distribution=distribution)
        return Recorder(folder, self.pipeline, tables, self.experiment.commit_rows or self.job.commit_rows)

    def advice(self, since: int = -END) -> list[str]:
        """Notes on the sets so far; of those on totals, only the ones about issues `since` a time."""
        share = min(scenario.calibrators.wants_floor for scenario in self.pipeline.scenarios)
        note = f"No label is negative, but {share:.0%} of lower bounds are. If none can be, add --floor 0."
        wants_floor = share and self.experiment.floor is None and self.setup.side != "upper"
        notes = [*([note] if wants_floor else []), *self.pipeline.numbering.limits.notes]
        if PARTS in self.experiment.total or not self.totals:
            calibrators = [scenario.calibrators for scenario in self.pipeline.scenarios]
            notes += unproven.notes(calibrators, self.pipeline.numbering.names.names)
        for streams in self.totals:
            doubts = unproven.notes([streams.calibrators], streams.groups.names)
            notes += [*streams.notes(since), *(f"--total {streams.spec.text}: {each}" for each in doubts)]
        return notes

    def manifest(self) -> dict[str, Any]:
        job, arrivals = self.job, [scenario.name for scenario in self.pipeline.scenarios]
        carried = [*job.schema.carried, *self.pipeline.numbering.sharing.calendar_groups]
        return {
            "format_version": FORMAT_VERSION,
            "driftline_version": __version__,
            "job": self.experiment.job,
            "title": job.title,
            "simulated": job.simulated,
            "notes": job.notes,
            "reading": list(job.reading),
            "side": self.setup.side,
            "classes": job.schema.classes.names if job.schema.classes else None,
            "model_column": job.schema.model_column,
            "settings": self.experiment.recorded(),
            "inputs": [{"name": table.name, "sha256": table.sha256} for table in job.tables],
            "calibrators": [catalog.describe(chosen) for chosen in self.chosen_rules],
            "alphas": self.experiment.alphas,
            "arrivals": arrivals,
            "carried": list(map(logged_name, carried))
            if self.experiment.total and self.experiment.job != "election"
            else carried,
            "local_window": job.local_window,
            "counts": self.pipeline.counts(),
            "position": None,
            **job.extra,
        }


def assemble(experiment: Experiment, job: Job) -> Assembly:
    """Fills in the experiment's default calibrators, so that the manifest records what ran."""
    schema, trial = job.schema, job.forecaster() if job.forecaster else None
    setup = setup_for(experiment, job, trial)
    check_derived(experiment, job, setup)
    own_setup = pointwise(setup) if experiment.joint else setup
    experiment.calibrators = experiment.calibrators or catalog.defaults(setup)
    chosen_rules = _chosen_rules(experiment, schema, own_setup)
    calibrators = calibrators_for(experiment, job, own_setup, chosen_rules)
    specs = {spec.text: spec for spec in map(parse_arrival, experiment.arrivals or [AS_GIVEN])}
    least_delay = min(spec.delay if isinstance(spec.delay, timedelta) else timedelta(0) for spec in specs.values())
    least_ticks = least_delay // timedelta(microseconds=1) * (schema.clock.ticks_per_second // 10**6)
    names, limits = SeriesNames(), limits_of(experiment)
    numbering = Numbering(names, schema, job.matcher, sharing_for(experiment, job, chosen_rules), limits, least_ticks)

    def forecasting() -> Forecasting | None:
        build, alphas = job.forecaster, len(setup.alphas)
        return build and Forecasting(build, schema.features, alphas, names, schema.clock, schema.classes, setup.side)

    learns = hasattr(trial, "learn")
    scenarios = [
        Scenario(
            name,
            ArrivalModel(spec, schema.clock, names.names, experiment.seed),
            own := calibrators(),
            forecasting() if learns else None,
            paths_for(experiment, job, setup, own.columns) if experiment.joint else None,
            totals_for(experiment, job, setup, partial(_chosen_rules, experiment, schema), names.names),
        )
        for name, spec in specs.items()
    ]
    shared = job.block_forecaster or (None if learns else forecasting())
    pipeline = Pipeline(numbering, scenarios, shared, schema.classes, is_split=bool(experiment.partitions))
    return Assembly(experiment, job, setup, chosen_rules, pipeline)


def _chosen_rules(experiment: Experiment, schema: Schema, setup: Setup) -> list[ChosenRule]:
    """`raw` is left out where the models have no band at these levels. The reading has a note on that."""
    if not schema.lacks_own_bands:
        return catalog.chosen_rules(experiment.calibrators, setup)
    choices = [each for each in experiment.calibrators if not (isinstance(each, str) and each.strip().lower() == "raw")]
    return [each for each in catalog.chosen_rules(choices, setup) if each.spec != "raw"]
