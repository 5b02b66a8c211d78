"""Says in plain lines how a table was read, what was assumed, and which option corrects each assumption."""

from collections.abc import Sequence

from driftline.feeds.layouts.label_columns import LabelRoles
from driftline.feeds.layouts.layout import ISSUE_TIMES, LIKELY_ISSUE_TIMES, Layout
from driftline.feeds.layouts.models import Model, levels_for
from driftline.feeds.layouts.roles import Named, Roles
from driftline.feeds.layouts.schedule import Schedule
from driftline.feeds.tables import ROW, SAVED_INDEX
from driftline.feeds.timing.options import DAY_BEFORE_AT_NOON
from driftline.feeds.timing.periods import Steps, spelled

_MOST_LISTED = 6


def describe(schedule: Schedule, labels: Sequence[LabelRoles], named: Named, by_file: bool) -> list[str]:
    roles = schedule.roles
    is_plain = type(roles.layout) is Layout or not (roles.layout.holds_targets or not roles.layout.is_doubtful)
    lines = {
        "Layout": None if is_plain else roles.layout.title,
        "Series": _series(roles, by_file),
        "Cases": roles.needs.id
        and f"each row is one, with its {f'id in {_column(roles.id)}' if roles.id else 'number for its id, from 0'}",
        "Forecast": _forecast(roles),
        "Issued": _issued(roles, schedule, named),
        "Ahead": _ahead(roles, schedule, named),
        "Labels": _labels(roles, schedule, labels),
        "Unused": _unused(roles, labels),
    }
    return [f"{topic}: {text}." for topic, text in lines.items() if text]


def describe_future(schedule: Schedule, named: Named) -> str:
    roles = schedule.roles
    labels = "has no labels yet" if roles.awaits_labels else "follows the history"
    issued = f", and was issued {_issued(roles, schedule, named)}" if schedule.is_one_issue else ""
    return f"Future: {roles.table.name} {labels}{issued}."


def question_of_horizon(roles: Roles) -> str:
    return (
        f"In {roles.table.name}, {_column(roles.target_time)} is the time that each forecast is about, and nothing "
        "says when it was issued. Add --horizon 6 if every row looks 6 periods ahead, --horizon 1..6 if forecasts were "
        f"issued 6 at a time, or --issued '{DAY_BEFORE_AT_NOON}'; or name a column of issue times or folds with --time."
    )


def _assumed(cure: str) -> str:
    return f" (assumed; {cure})"


def _column(name: str | None) -> str:
    return "the index" if SAVED_INDEX.fullmatch(name or "") else f"'{name}'"


def _listed(names: Sequence[str]) -> str:
    if len(names) > _MOST_LISTED:
        return f"{', '.join(names[:_MOST_LISTED])} and {len(names) - _MOST_LISTED:,} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _series(roles: Roles, by_file: bool) -> str:
    keys = list(map(_column, roles.series)) or (["file"] if by_file else [])
    keys += [f"model ({_listed(roles.models)})"] if roles.models else []
    return f"one for each {_listed(keys)}" if keys else "the whole table is one"


def _forecast(roles: Roles) -> str | None:
    alphas, side = roles.needs.alphas, roles.needs.side
    level = _listed([f"{100 * (1 - alpha):.10g}%" for alpha in alphas])
    unstated = _assumed("the table gives no level, so set --alpha to match")
    if roles.probabilities:
        return f"the probabilities of {len(roles.probabilities):,} classes ({_listed(list(roles.probabilities))})"
    if roles.is_band:
        model, kind = roles.found[0], f"{roles.side} bound" if roles.side else "band"
        ends = zip(roles.lower, roles.upper, strict=True)
        bands = list(dict.fromkeys(f"'{low}'" if low == high else f"'{low}' to '{high}'" for low, high in ends))
        if not all(model.ends(alpha, side) for alpha in alphas):
            return f"the {kind} at {level}, from {_source(model)}"
        quantiles = [each.quantile(levels_for(alphas[0], roles.side)[0]) for each in roles.layout.by_name.values()]
        kind = f"each model's {kind}," if len(roles.found) > 1 else f"the {kind}"
        return f"{kind} {_listed(bands)}, at {level}{'' if roles.lower[0] in quantiles else unstated}"
    if not roles.found:
        return None
    point = "each model's point" if len(roles.found) > 1 else f"the point '{roles.found[0].point}'"
    banded = [model for model in roles.found if model.has_band]
    if any(all(model.quantile(each) for alpha in alphas for each in levels_for(alpha, side)) for model in banded):
        return f"{point}; -c raw shows its own {level} band"
    if band := next((model.band for model in banded if model.band), None):
        return f"{point}; -c raw shows its own band, '{band[0]}' to '{band[1]}', as {level}{unstated}"
    if first := next((each for each in banded if all(each.reaches(alpha, side) for alpha in alphas)), None):
        return f"{point}; -c raw shows its own {level} band, from {_source(first)}"
    if possible := sorted({round(alpha, 12) for model in banded for alpha in model.alphas}):
        return f"{point}; -c raw shows its own band with --alpha {' or '.join(f'{each:g}' for each in possible[:4])}"
    return point


def _source(model: Model) -> str:
    levels = sorted(model.quantiles)
    return model.computed_from or f"its {len(levels)} quantiles, {levels[0]:g} to {levels[-1]:g}"


def _unused(roles: Roles, labels: Sequence[LabelRoles]) -> str | None:
    """Columns that have no role, are no part of a forecast that is read, and do not go to the log."""
    used = {*roles.carried, *(name for model in roles.found for name in model.columns)}
    used |= {name for each in labels for name in each.only}
    names = [_column(name) for name in roles.spare if name not in used]
    names += [f"'{name}' of {each.table.name}" for each in labels[:1] for name in each.spare]
    return _listed(names) if names else None


def _issued(roles: Roles, schedule: Schedule, named: Named) -> str:
    if roles.time:
        is_plain = (
            named.time or roles.target_time or roles.time in map(roles.table.find, (*ISSUE_TIMES, *LIKELY_ISSUE_TIMES))
        )
        cure = "if that is the time forecasts are about, " + (
            "name it with --target-time" if roles.horizon else "add --horizon N or --issued"
        )
        return f"at {_column(roles.time)}{'' if is_plain else _assumed(cure)}"
    if not roles.derives_issue:
        return f"in the order of the rows{_assumed('--time names a column')}"
    if roles.issued:
        return f"{roles.issued}{'' if named.issued else _assumed('--issued says otherwise')}"
    if schedule.issues is None or schedule.calendar is None:
        return "not known"
    if roles.horizon or not (
        roles.fold or schedule.is_one_issue or schedule.is_in_runs or (roles.horizons and roles.horizons.count > 1)
    ):
        lead = "as far as its horizon" if roles.horizon else _span(schedule, schedule.reach()[0])
        return f"{lead} before the target time"
    lead = _span(schedule, roles.horizons.first if roles.horizons else schedule.reach()[0])
    if roles.fold:
        gap = (
            ""
            if roles.horizons or roles.layout.folds == "starts"
            else _assumed("after a gap, --horizon N gives the first")
        )
        return f"once for each {_column(roles.fold)}, {lead} before its first target{gap}"
    if roles.horizons:
        return f"for {roles.horizons.count:,} targets at a time, {lead} before the first"
    if schedule.is_in_runs:
        return f"whenever the target time steps back, {lead} before it{_assumed('--horizon 1..N says otherwise')}"
    times = set(schedule.issues.tolist())
    when = f"at {schedule.clock.show(min(times))}" if len(times) == 1 else "once for each series"
    return f"{when}, {lead} before the first target{_assumed('--horizon says otherwise')}"


def _span(schedule: Schedule, count: int) -> str:
    return spelled(
        schedule.calendar.period if schedule.calendar and schedule.calendar.is_regular else Steps(), count, count
    )


def _ahead(roles: Roles, schedule: Schedule, named: Named) -> str:
    target = f", to {_column(roles.target_time)}" if roles.target_time else ""
    if roles.derives_issue and schedule.issues is None:
        return f"not known{target}"
    if schedule.needs_calendar and schedule.calendar:
        source = f" as {_column(roles.horizon)} says" if roles.horizon else ""
        skips = schedule.calendar.has_time_off and roles.derives_issue and not roles.issued
        return f"{schedule.calendar.spelled((reach := schedule.reach())[0], reach[-1], skips)}{source}{target}"
    if roles.horizon:
        return f"as {_column(roles.horizon)} says{target or ', in steps from one issue time to the next'}"
    if roles.horizons:
        return f"{spelled(Steps(), roles.horizons.first, roles.horizons.first)}{target}"
    return f"1 step{target}{_assumed('if further, add --horizon N')}"


def _labels(roles: Roles, schedule: Schedule, labels: Sequence[LabelRoles]) -> str:
    if labels:
        first = labels[0]
        value = "a column for each series" if first.value.startswith(ROW) else _column(first.value)
        by = [first.id] if first.goes_by_id else [*first.series, first.time, first.horizon]
        keys = [_column(name) for name in by if name and not name.startswith(ROW)]
        source = f"{value} of {first.table.name}, by {_listed(keys) if keys else 'row'}"
        source += f", where {_listed([f'{name} is {cell}' for name, cell in first.only.items()])}" if first.only else ""
        known_at = first.known_at
    elif roles.label:
        source, known_at = _column(roles.label), roles.known_at
    else:
        return "none"
    if known_at:
        return f"{source}, arriving at {_column(known_at)}"
    if roles.target_time:
        when = "once the target day is over" if schedule.waits_for_the_day else "at the target time"
        when += ", after the forecasts of that date" if schedule.waits_for_the_round else ""
    else:
        when = (
            "just before the forecast that is its horizon later"
            if roles.horizon or roles.horizons
            else "before the next forecast"
        )
    if labels and labels[0].goes_by_id and labels[0].time:
        when += f", and not before {_column(labels[0].time)}"
    return f"{source}, arriving {when}{_assumed('if later, add --known-at or --arrival')}"
