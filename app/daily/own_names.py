"""Results in the table's own form: under its names for bands and quantiles, or with a row for each quantile."""

from collections.abc import Sequence

import polars as pl

from driftline.daily.awaiting import Calibrated
from driftline.engine.errors import InputError
from driftline.feeds.forecasts import ForecastFeed
from driftline.feeds.layouts.models import Model
from driftline.jobs.inputs import Inputs
from driftline.settings.experiment import Experiment
from driftline.settings.stored import means_all


def own_quantiles(model: Model, experiment: Experiment) -> dict[float, str]:
    return {level: name for level in experiment.quantiles if (name := model.quantile(level))}


def own_ends(model: Model, experiment: Experiment, alpha: float, side: str | None) -> tuple[str | None, str | None]:
    """None for an end with no column of its own. A column that a calibrated quantile goes to is taken."""
    ends = model.ends(alpha, side)
    is_unlevelled = ends == model.band and len(experiment.alphas) > 1
    if not ends or is_unlevelled or set(ends) & set(own_quantiles(model, experiment).values()):
        return None, None
    return None if side == "upper" else ends[0], None if side == "lower" else ends[1]


def check_replaceable(inputs: Inputs, experiment: Experiment, picked: Sequence[str]) -> list[str]:
    """For --replace-bands. Returns a note on any band or quantile that will stay the model's own."""
    calibrators, roles = list(picked) or experiment.calibrators, inputs.history.roles
    if len(calibrators) > 1 or any(map(means_all, calibrators)):
        raise InputError("--replace-bands has room for one calibrator. Name it with -c.")
    if any(isinstance(each, str) for each in (experiment.cost or {}).values()):
        raise InputError("With --cost from a column each row has its own level, so no band is replaced. Leave one out.")
    replaced: set[str | None] = set()
    for model in roles.found:
        replaced |= {*own_quantiles(model, experiment).values()}
        for alpha in experiment.alphas:
            replaced |= {*own_ends(model, experiment, alpha, experiment.side or roles.side)}
    theirs = [name for model in roles.found for name in model.columns if name not in model.inputs]
    left = [name for name in dict.fromkeys(theirs) if name not in replaced]
    levels = sorted({round(level, 9) for model in roles.found for level in model.quantiles})
    cure = f"add --quantiles {','.join(map(str, levels))}" if levels else "give one --alpha"
    if not theirs:
        raise InputError(f"{roles.table.name} has no band or quantile to replace. Leave out --replace-bands.")
    if not replaced - {None}:
        raise InputError(
            f"None of the columns of {roles.table.name} is at the level asked for. To replace them, {cure}."
        )
    advice = f" To replace them too, {cure}." if levels or not experiment.side else ""
    return [f"These stay the model's own, and may cross the new values: {', '.join(left)}.{advice}"] if left else []


def in_own_order(names: Sequence[str], done: Calibrated, feed: ForecastFeed) -> list[str]:
    own = [name for name in feed.table.columns if name in names] if done.replaces_bands else []
    return [*own, *(name for name in names if name not in own)]


def is_lengthened(done: Calibrated, feed: ForecastFeed, picked: Sequence[str]) -> bool:
    """A table with a row for each quantile gets its own form back, where that has room for all that was asked."""
    experiment = done.assembly.experiment
    is_one = len(picked or done.assembly.chosen_rules) == 1 and len(feed.roles.found) == 1
    has_more = experiment.total or experiment.chance_above is not None or (experiment.cost and not done.replaces_bands)
    is_asked = experiment.quantiles or done.replaces_bands
    return bool(feed.roles.layout.is_long and is_asked and is_one and not has_more)


def lengthened(result: pl.DataFrame, done: Calibrated, feed: ForecastFeed) -> pl.DataFrame:
    """A forecast that got no quantiles has no rows, since a hub takes no empty value."""
    experiment, layout = done.assembly.experiment, feed.roles.layout
    names = {level: layout.quantile_name(None, level) for level in experiment.quantiles}
    names |= feed.roles.found[0].quantiles if done.replaces_bands else {}
    rows = result.drop_nulls(list(names.values()))
    values = {level: rows[names[level]].cast(pl.Float64) for level in sorted(names)}
    return layout.lengthened(rows, values)  # type: ignore[attr-defined]
