"""From a run's settings to the shape of its sets, and the pairings that make no sense."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from driftline.engine.agents import Score
from driftline.engine.calibration.calibrators import Calibrators
from driftline.engine.calibration.class_sets import ClassCalibrators
from driftline.engine.calibration.distribution import Distribution, DistributionCalibrators
from driftline.engine.calibration.lanes import ChosenRule
from driftline.engine.calibration.setup import Setup
from driftline.engine.errors import InputError, suggestion
from driftline.engine.ordering.sharing import CALENDAR_GROUPS, Sharing
from driftline.engine.specs import construct, parse_spec
from driftline.jobs.job import Job
from driftline.settings.experiment import Experiment
from driftline.strategies.calibrators import catalog
from driftline.strategies.class_scores import class_score, is_class_score


def setup_for(experiment: Experiment, job: Job, forecaster: Any = None) -> Setup:
    if experiment.side and job.schema.side and experiment.side != job.schema.side:
        raise InputError(
            f"The forecasts are {job.schema.side} bounds, so --side cannot be {experiment.side}. Leave it out."
        )
    has_own_score = not (job.block_forecaster or job.schema.classes or experiment.score in (None, "absolute"))
    setup = Setup(
        alphas=tuple(experiment.alphas),
        window=experiment.window,
        # An election's warm-up is the forecaster's: calibrators start on its first scores.
        warmup=1 if experiment.job == "election" else experiment.warmup,
        conformal=experiment.quantile == "conformal",
        two_sided=experiment.two_sided,
        pool=experiment.pool,
        bands=job.schema.has_bands or bool(getattr(forecaster, "bands", False)),
        supplied_scores=bool(getattr(forecaster, "supplies_scores", False)),
        learn_revisions=experiment.learn_from == "latest",
        custom_score=has_own_score,
        own_bands=job.schema.own_bands,
        side=experiment.side or job.schema.side,
        classes=job.schema.classes is not None,
        floor=experiment.floor if isinstance(experiment.floor, float) else -math.inf,
        ceiling=experiment.ceiling if isinstance(experiment.ceiling, float) else math.inf,
        integer=experiment.integer,
    )
    _check(setup, experiment)
    return setup


def calibrators_for(
    experiment: Experiment, job: Job, setup: Setup, chosen_rules: Sequence[ChosenRule]
) -> Callable[[], Calibrators]:
    """Makes those of one arrival scenario."""
    if job.schema.classes:
        ranking = class_score(experiment.score)
        return functools.partial(
            ClassCalibrators, chosen_rules, setup, ranking, len(job.schema.classes), experiment.per_class
        )
    score = _score(experiment.score) if setup.custom_score else None
    if wanted := distribution_for(experiment):
        catalog.chosen_rules(experiment.calibrators, wanted.grid_setup(setup))  # refuses those that give no one bound

    def make() -> Calibrators:
        if wanted:
            calibrators: Calibrators = DistributionCalibrators(chosen_rules, setup, wanted, job.schema.levels)
        else:
            calibrators = Calibrators(chosen_rules, setup, score)
        if experiment.cost and setup.integer:
            calibrators.round_to_nearest()
        return calibrators

    return make


def distribution_for(experiment: Experiment) -> Distribution | None:
    costs = None
    if experiment.cost and any(isinstance(each, str) for each in experiment.cost.values()):
        costs = experiment.cost["under"], experiment.cost["over"]
    wanted = Distribution(tuple(experiment.quantiles), experiment.chance_above, costs)
    return wanted if wanted.tracked else None


def sharing_for(experiment: Experiment, job: Job, chosen_rules: Sequence[ChosenRule]) -> Sharing:
    groups = list(dict.fromkeys(experiment.groups))
    from_calendar = [name for name in groups if name not in job.schema.carried]
    for name in from_calendar:
        if name not in CALENDAR_GROUPS:
            known = [*job.schema.carried, *CALENDAR_GROUPS]
            raise InputError(f"There is no column '{name}' to --group by. {suggestion(name, known)}")
        if not job.schema.clock.is_calendar or (name == "hour" and job.schema.clock.scale == "date"):
            needed = "times of day" if name == "hour" else "dates"
            raise InputError(f"--group {name} needs {needed}, and this data has none. Name their column with --time.")
    return Sharing(
        job.schema.clock,
        pool=experiment.pool,
        groups=groups,
        calendar_groups=from_calendar,
        model_column=job.schema.model_column,
        has_set_rules=any(chosen.rule.sees_panels for chosen in chosen_rules),
    )


def _check(setup: Setup, experiment: Experiment) -> None:
    wanted = distribution_for(experiment)
    problems = {
        "Classes have no order, so they take no --quantiles, --chance-above or --cost.": (
            setup.classes and (wanted or experiment.cost)
        ),
        "Quantiles and chances are read from signed errors, which a score or scores of your own do not give.": (
            wanted and (setup.custom_score or setup.supplied_scores)
        ),
        "A total has no row to take --chance-above or --cost from. Give those as numbers.": (
            experiment.total and wanted and (wanted.costs or isinstance(wanted.chance_above, str))
        ),
        "A score of your own sets both bounds from a point, so it takes no band, scale, --side or --two-sided.": (
            setup.custom_score and (setup.bands or setup.by_tail or experiment.scale)
        ),
        f"The score '{experiment.score}' is for classes. Name their columns with --probabilities.": (
            not setup.classes and is_class_score(experiment.score)
        ),
        "--per-class is for sets of classes. Name their columns with --probabilities, or use --group.": (
            experiment.per_class and not setup.classes
        ),
        "A set of classes has no ends, so it takes no --side, --two-sided, --floor, --ceiling, --integer or --scale.": (
            setup.classes
            and (setup.by_tail or setup.has_limits or experiment.floor or experiment.ceiling or experiment.scale)
        ),
        "A revision can move a label to another class, so --per-class cannot --learn-from latest.": (
            experiment.per_class and setup.learn_revisions
        ),
        "One bound takes all of alpha, and --two-sided gives half to each. Leave out --two-sided.": (
            setup.side and setup.two_sided
        ),
        f"--floor {setup.floor:g} is above --ceiling {setup.ceiling:g}.": setup.floor > setup.ceiling,
        "This forecaster supplies one window of scores for all its forecasts, so they cannot be split by --group.": (
            setup.supplied_scores and experiment.groups
        ),
    }
    for problem, applies in reversed(problems.items()):
        if applies:
            raise InputError(problem)


def _score(choice: Any) -> Score:
    score = choice() if isinstance(choice, type) else choice
    if isinstance(choice, str):
        spec = parse_spec(choice)
        if not spec.imported:
            raise InputError(f"There is no score '{choice}'. Give your own as module:Class, or normalise with --scale.")
        score = construct(spec.load(), spec.parameters, choice)
    for method in ("score", "bounds"):
        if not callable(getattr(score, method, None)):
            raise InputError(f"'{catalog.label(choice)}' is not a score: it has no {method}() method.")
    return score
