"""The part of a replay that makes its own forecasts."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from driftline.engine.agents import Forecaster
from driftline.engine.classes import Classes
from driftline.engine.errors import InputError
from driftline.feeds.forecasts import ForecastFeed
from driftline.feeds.layouts.reading import Reading
from driftline.feeds.layouts.roles import Roles
from driftline.feeds.layouts.schedule import Schedule
from driftline.feeds.observations import ObservationFeed
from driftline.feeds.tables import Table
from driftline.feeds.tables.cells.text import MISSING
from driftline.feeds.timing.periods import BusinessDays, spelled
from driftline.jobs.job import FORECASTER_COMMIT, Job
from driftline.settings.experiment import Experiment

_USUAL_CLASSES = {"none", "nil", "missing"}  # which would mean a missing number
_MOST_LISTED = 6
_MOST_FILLED = 10  # times the rows that there are


def check_forecaster(experiment: Experiment) -> None:
    if experiment.forecaster is None:
        if experiment.features or experiment.ahead > 1:
            raise InputError("--feature and --ahead are for a --forecaster. Name one, or leave them out.")
        if experiment.known_ahead or experiment.prefit or experiment.gaps:
            raise InputError("--known-ahead, --prefit and --gaps are for a --forecaster. Name one, or leave them out.")
    elif experiment.forecast or experiment.lower or experiment.scale:
        raise InputError("--forecaster makes the forecasts, so leave out --forecast, --lower, --upper and --scale.")
    elif experiment.probabilities:
        raise InputError("--forecaster makes the probabilities, so leave out --probabilities.")


def observed(roles: Roles, experiment: Experiment) -> Roles:
    """With all of the forecaster's features."""
    table = roles.table
    if experiment.ahead > 1 and (roles.horizon or roles.horizons or roles.derives_issue or experiment.labels):
        raise InputError(
            "--ahead makes horizons from one row per time, so it takes no --horizon, --issued or --labels."
        )
    if roles.label in (known_ahead := _known_ahead(table, experiment)):
        raise InputError(f"'{roles.label}' is the label, so it cannot be --known-ahead.")
    features = list(dict.fromkeys([*roles.features, *known_ahead]))
    if experiment.prefit and not features:
        features = [table.require(name, "--feature") for name in _trial(experiment).feature_names]
    return replace(roles, features=features)


def observation_feed(
    experiment: Experiment,
    schedule: Schedule,
    reading: Reading,
    classes: Classes | None,
    block_size: int,
    rows_before: int,
) -> ForecastFeed:
    known_ahead = _known_ahead(schedule.roles.table, experiment)
    return ObservationFeed(schedule, reading, classes, block_size, rows_before, experiment.ahead, known_ahead)


def _known_ahead(table: Table, experiment: Experiment) -> list[str]:
    return list(dict.fromkeys(table.require(each, "--known-ahead") for each in experiment.known_ahead))


def _trial(experiment: Experiment) -> Any:
    make = forecaster_for(experiment)
    assert make is not None
    return make()


def forecaster_for(experiment: Experiment) -> Callable[[], Forecaster] | None:
    if experiment.forecaster is None:
        return None
    from driftline.strategies.forecasters.catalog import forecaster_factory

    return forecaster_factory(experiment.forecaster, experiment.seed, experiment.prefit)


def with_forecaster(job: Job, experiment: Experiment, feeds: Sequence[ForecastFeed]) -> Job:
    """Suits the job and its tables' feeds to the forecaster."""
    assert job.forecaster is not None
    trial, notes = job.forecaster(), list[str]()
    tables = [feed for feed in feeds if isinstance(feed, ObservationFeed)]
    job = replace(job, commit_rows=FORECASTER_COMMIT, notebooks=[*job.notebooks, notes])
    notes += _note_retraining(trial) if not experiment.prefit else []
    if not tables:
        job.schema = replace(job.schema, classes=classes_for(experiment, [])[0])
        return job
    texts = {place for feed in tables for place, name in enumerate(feed.roles.features) if name in feed.text_features()}
    reach = _reach(trial, bool(job.schema.features))
    for feed in tables:
        feed.texts = [feed.roles.features[place] for place in sorted(texts)]
        notes += _settle_gaps(feed, trial, experiment, uses_past_labels=reach is not None)
        notes += _settle_future_rows(feed, reach, experiment.ahead) if reach else []
    job.rows = sum(feed.rows for feed in tables)
    job.reading = _reading(job.reading, experiment, tables[0])
    return job


def _note_retraining(trial: Any) -> list[str]:
    model = getattr(trial, "estimator", getattr(trial, "model", None))
    if model is None or not hasattr(trial, "min_labels"):
        return []
    from driftline.strategies.forecasters.fitted import is_fitted

    if not is_fitted(model):
        return []
    note = (
        f"The {trial.name} that was given is fitted, but a fresh copy was trained on the labels as they arrived. "
        "To use it as it is, from the first row, set --prefit (prefit=True)."
    )
    logging.getLogger("driftline").warning(note)
    return [note]


def classes_for(experiment: Experiment, labels: Sequence[tuple[Table, str]]) -> tuple[Classes | None, list[str]]:
    """Those that the forecaster predicts, if any; and a line of the reading, if they were taken from these columns."""
    trial = _trial(experiment)
    if getattr(trial, "probabilities", False) is not True:
        return None, []
    if (names := getattr(trial, "classes", None)) is not None:
        return Classes(names), []
    name = getattr(trial, "name", type(trial).__name__)
    if not labels:
        raise InputError(f"{name} predicts classes, and no table lists them. Give it classes=cat+dog, or a list.")
    cells = (batch[label].unique() for table, label in labels for batch in table.batches({label: "text"}, 1 << 16))
    found = pl.concat(each.alias("label") for each in cells).drop_nulls().unique()
    found = found.filter(~found.str.to_lowercase().is_in(list(MISSING - _USUAL_CLASSES)))
    numbers = found.cast(pl.Float64, strict=False)
    if not numbers.has_nulls() and (numbers != numbers.floor()).any():
        raise InputError(f"{name} predicts classes, and these labels are numbers. Use a regressor.")
    names = (found.sort() if numbers.has_nulls() else found.gather(numbers.arg_sort())).to_list()
    return Classes(names), [f"Classes: the {len(names):,} among the labels (assumed known from the start)."]


def _reach(trial: Any, has_features: bool) -> int | None:
    """For how many steps past the latest label its forecasts are as good as the first. None if for any number."""
    if hasattr(trial, "reach") or not hasattr(trial, "learn"):
        return getattr(trial, "reach", None)
    lags = getattr(trial, "lags", None)
    return 1 if (not has_features if lags is None else lags) else None


def _settle_gaps(feed: ObservationFeed, trial: Any, experiment: Experiment, uses_past_labels: bool) -> list[str]:
    """Seasons and horizons count steps, so they need every one. An exchange's days off are no steps, but in a week."""
    if experiment.gaps == "skip" or not (experiment.gaps or uses_past_labels or experiment.ahead > 1):
        return []
    name, gaps = feed.table.name, feed.gaps
    if gaps is None and experiment.gaps:
        raise InputError(f"--gaps fill needs one row per time, at regular times, and {name} is not so. Leave it out.")
    if gaps is None or not gaps.count:
        return []
    calendar, season = gaps.calendar, getattr(trial, "period", 1) if hasattr(trial, "reach") else 1
    absent = f"{name}: {gaps.count:,} of its steps of {spelled(calendar.period, 1, 1)} had no row"
    is_too_sparse = gaps.count * experiment.ahead > _MOST_FILLED * feed.rows
    if experiment.gaps and is_too_sparse:
        raise InputError(f"{absent}: too many to fill, at over {_MOST_FILLED} for each row. Leave out --gaps fill.")
    if calendar.has_time_off:
        is_needed = isinstance(calendar.period, BusinessDays) and season == calendar.period.week.count("1")
    else:
        is_needed = season > 1 or experiment.ahead > 1
    if experiment.gaps or (is_needed and not is_too_sparse):
        feed.fill_gaps()
        return [f"{absent}, and were given empty ones. --gaps skip counts only the rows that are there."]
    if calendar.has_time_off and season == 1:
        return []
    return [f"{absent}, and were not counted as steps. --gaps fill gives them empty rows."]


def _settle_future_rows(feed: ObservationFeed, reach: int, ahead: int) -> list[str]:
    """Their errors grow with the distance from the last label, so the sets of nearer forecasts would be too narrow."""
    if not (furthest := feed.stop_after_last_label(reach if ahead == 1 else 1)):
        return []
    rows = f"{feed.table.name} has up to {furthest:,} rows after a series' last label"
    if ahead >= furthest:
        return [f"{rows}. They are forecast from the first of them, at horizons 1 to {furthest:,}."]
    return [
        f"{rows}. Those past the first {reach if ahead == 1 else ahead:,} got no set, since they lie further "
        f"ahead than any forecast that was scored. --ahead {furthest} gives each a set of its own horizon."
    ]


def _reading(lines: Sequence[str], experiment: Experiment, feed: ObservationFeed) -> list[str]:
    """The lines of a table of forecasts, reworded where a forecaster makes them."""
    from driftline.strategies.forecasters.catalog import label

    roles, ahead = feed.roles, experiment.ahead
    features = [f"'{name}'{' (text)' * (name in feed.texts)}" for name in roles.features]
    listed = ", ".join(features[:_MOST_LISTED]) + f" and {len(features) - _MOST_LISTED} more" * (
        len(features) > _MOST_LISTED
    )
    made = f"Forecast: by {label(experiment.forecaster)}{', as it was fitted' * experiment.prefit}"
    made += f", from {listed}" * bool(features)
    if ahead > 1 and len(features) > len(experiment.known_ahead):
        made += ", as at the issue time (assumed; --known-ahead names a feature that is known in advance)"
    own = {}
    if feed.has_row_per_step:
        own["Ahead"] = (
            f"Ahead: {f'1 to {ahead:,} steps' if ahead > 1 else '1 step'}, the first being the row's own label."
        )
    if feed.has_row_per_step and roles.time:
        own["Issued"] = f"Issued: at each '{roles.time}', before its label is known."
    reworded = list(dict.fromkeys(own.get(line.partition(":")[0], line) for line in lines))
    return [*reworded[:1], f"{made}.", *reworded[1:]]
