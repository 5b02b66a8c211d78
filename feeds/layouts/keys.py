"""Finds the columns that say which forecast a row is: its series, its model, and its times."""

from collections.abc import Sequence
from dataclasses import replace

from driftline.engine.errors import InputError
from driftline.feeds.layouts.layout import (
    FOLDS,
    HORIZONS,
    ISSUE_TIMES,
    LIKELY_ISSUE_TIMES,
    LIKELY_SERIES,
    LIKELY_TARGET_TIMES,
    MODELS,
    SERIES,
    TARGET_TIMES,
    TIMES,
)
from driftline.feeds.layouts.models import SAMPLE
from driftline.feeds.layouts.peeking import (
    are_folds,
    are_horizons,
    are_numbers,
    are_whole,
    counts_apart,
    distinct_cells,
    first_cells,
    first_rows,
    follows,
    holds_numbers,
    holds_words,
    telling_apart,
)
from driftline.feeds.layouts.roles import Named, Roles
from driftline.feeds.tables import Table
from driftline.feeds.timing.options import Horizons, Issued

_MOST_CANDIDATES = 64


def with_series(roles: Roles, named: Named, free: Sequence[str], models: Sequence[str]) -> Roles:
    """Those known by name. `with_further_keys` adds the rest once the times are known."""
    layout = roles.layout
    usual = [*SERIES, *layout.names.get("series", ())]
    usual += ["location"] if layout.has("target_end_date") else []
    usual += ["item_id"] if layout.holds_targets or roles.needs.has_labels else []
    series = [layout.table.require(name, "--series") for name in named.series]
    return replace(
        roles, series=series or list(filter(None, [layout.find(free, *usual)])), model=layout.find(free, *models)
    )


def with_further_keys(roles: Roles, named: Named, free: Sequence[str]) -> Roles:
    """Columns that tell apart rows which would otherwise be the same forecast."""
    layout, table = roles.layout, roles.table
    times = list(filter(None, (roles.time, roles.fold, roles.horizon, roles.target_time)))
    taken = {*(name for model in layout.by_name.values() for name in model.columns)}
    taken |= {name for name in table.columns if name.startswith(SAMPLE)}
    taken |= {name for name in table.indexes if not (roles.target_time and name in layout.outer_indexes)}
    spare = [name for name in roles.spare if name in free and name not in taken]
    models = [name for name in map(table.find, MODELS) if name in spare and not roles.model]
    if named.series or roles.needs.id or not (roles.time or roles.target_time):
        candidates = []
    elif roles.target_time:
        candidates = _may_be_keys(roles, spare[:_MOST_CANDIDATES])
    else:
        # With no target time, an unfamiliar column might be the horizon, and taking it for a series would look ahead.
        candidates = [name for name in map(table.find, LIKELY_SERIES) if name in spare]
    candidates = list(dict.fromkeys(filter(None, [*(name for name in candidates if name not in models), *models])))
    keys = [*roles.series, *filter(None, [roles.model]), *times] if times else []
    keys = [roles.id] if roles.id else keys
    for name in telling_apart(table, keys, candidates, layout.least_gain_of_a_key):
        if name in models and not roles.model:
            roles = replace(roles, model=name)
        else:
            roles = replace(roles, series=[*roles.series, name])
    return roles


def with_times(roles: Roles, named: Named, free: Sequence[str]) -> Roles:
    layout, table, roles = roles.layout, roles.table, _with_horizon(roles, named, free)
    time = table.require(named.time, "--time") if named.time else None
    target = (
        table.require(named.target_time, "--target-time") if named.target_time else layout.find(free, *TARGET_TIMES)
    )
    is_told = bool(roles.issued or (roles.horizons and roles.horizons.count > 1))
    if time and not target and not _is_named_fold(roles, time) and (is_told or time == layout.ranges):
        time, target = None, time  # It can only be the time that forecasts are about.
    elif time and roles.issued:
        raise InputError("--time and --issued both say when forecasts were issued. Leave one out.")
    if roles.needs.has_forecaster and not (layout.holds_targets or is_told):
        return replace(roles, time=time or _usual_time(roles, free), target_time=target)
    if layout.holds_targets and time and not target and _is_the_target(roles, free, time):
        roles.notes.append(f"{table.name}: '{time}' is the time that forecasts are about, so --time was not used.")
        time, target = None, time
    if layout.holds_targets:
        target = target or next((name for name in [layout.time_column()] if name in free), None)
        if not ((time := time or _issue_beside(roles, free, target)) or target):
            raise InputError(
                f"{table.name} looks like {layout.title}, but has no column of the times that its forecasts are about. "
                "Save it with its index, or name the column with --target-time."
            )
    else:
        time, target = _plain_times(roles, named, free, time, target)
    fold = None
    if time and target and _is_fold(roles, time, target):
        fold, time = time, None
    if roles.issued or (is_told and not fold and not named.time):
        time = fold = None
    return _settled(replace(roles, time=time, fold=fold, target_time=target), named, free, is_told)


def _with_horizon(roles: Roles, named: Named, free: Sequence[str]) -> Roles:
    table, roles = roles.table, replace(roles, issued=Issued.parse(named.issued) if named.issued else None)
    if named.horizon is None:
        return replace(roles, horizon=roles.layout.find(free, "horizon"))
    if table.find(named.horizon) or not (horizons := Horizons.parse(named.horizon)):
        return replace(roles, horizon=table.require(named.horizon, "--horizon"))
    return replace(roles, horizons=horizons)


def _usual_time(roles: Roles, free: Sequence[str]) -> str | None:
    found = roles.layout.find(free, "time", *ISSUE_TIMES, *TIMES) or roles.table.dated_index()
    return found if found in free else None


def _issue_beside(roles: Roles, free: Sequence[str], target: str | None) -> str | None:
    """The issue time or fold that goes with a target time."""
    layout, table = roles.layout, roles.table
    if own := layout.find(free, *layout.names.get("time", ()), *layout.names.get("fold", ())):
        return own
    if target is None:
        return None
    for name in map(table.find, (*ISSUE_TIMES, *LIKELY_ISSUE_TIMES)):
        if name and name in free and name != target and follows(table, name, target):
            return name
    for name in map(table.find, (*FOLDS, "origin", "cutoff")):
        if name and name in free and are_folds(table, name, target):
            return name
    for name in layout.outer_indexes:
        if name in free and name != target and _dates_or_numbers_issues(table, name, target):
            return name
    return None


def _dates_or_numbers_issues(table: Table, index: str, target: str) -> bool:
    if table.holds_dates(index):
        return follows(table, index, target)
    # Any two series start in some order, so it takes more to show folds.
    return are_folds(table, index, target) and len(distinct_cells(table, index)) > 2


def _is_the_target(roles: Roles, free: Sequence[str], time: str) -> bool:
    """--time is easily taken to mean a tool's time column. It cannot be the issue time if an issue has several."""
    if time != roles.layout.time_column() or not (issue := _issue_beside(roles, free, time)):
        return False
    rows = first_rows(roles.table, dict.fromkeys([issue, time], "text"))
    return rows is not None and rows.n_unique([issue, time]) > rows[issue].n_unique() > 1


def _plain_times(
    roles: Roles, named: Named, free: Sequence[str], time: str | None, target: str | None
) -> tuple[str | None, str | None]:
    """The issue and target times. A lone time is the issue time, unless an option places the issue before it."""
    layout, table, lone = roles.layout, roles.table, time or _usual_time(roles, free)
    if target:
        return lone or _issue_beside(roles, free, target), target
    carried = set(map(table.find, named.carry or ()))
    unclaimed = [name for name in free if name not in carried and name != time]
    likely = layout.find(unclaimed, *LIKELY_TARGET_TIMES)
    usual = [likely, layout.find(unclaimed, "time", *TIMES), lone, table.dated_index()]
    other = next((name for name in usual if name in unclaimed), None)
    if other is None or other in map(table.find, ISSUE_TIMES):
        return lone, None
    if time:
        is_issue = likely or time in (*map(table.find, (*ISSUE_TIMES, *LIKELY_ISSUE_TIMES)), *layout.outer_indexes)
        is_pair = (is_issue and follows(table, time, other)) or (
            _is_named_fold(roles, time) and are_folds(table, time, other)
        )
        return time, other if is_pair else None
    issue = _issue_beside(roles, unclaimed, other)
    if issue and _is_fold(roles, issue, other) and not _must_be_folds(roles, other, issue):
        roles.notes.append(f"{table.name}: if each '{issue}' was forecast all at once, add --time '{issue}'.")
        issue = None
    if issue := issue or (lone if likely and lone and follows(table, lone, likely) else None):
        return issue, other
    is_placed = roles.horizons or roles.issued or (likely and roles.horizon)
    return (None, other) if is_placed and lone in (None, other) else (lone, None)


def _must_be_folds(roles: Roles, target: str, fold: str) -> bool:
    """A model that is refitted for each fold may still forecast one step at a time, unless the folds overlap."""
    rows = first_rows(roles.table, dict.fromkeys([*roles.series, target, fold], "text"))
    return rows is not None and rows.n_unique([*roles.series, target]) < rows.n_unique([*roles.series, target, fold])


def _is_named_fold(roles: Roles, column: str) -> bool:
    names = (*roles.layout.names.get("fold", ()), *FOLDS)
    if column in map(roles.table.find, names):
        return roles.layout.folds == "starts" or not roles.table.holds_dates(column)
    return column in map(roles.table.find, ("origin", "split")) and holds_numbers(roles.table, column)


def _is_fold(roles: Roles, column: str, target: str) -> bool:
    table = roles.table
    if _is_named_fold(roles, column) and column != table.find("origin"):
        return True
    if table.holds_dates(column):
        return False
    is_usual = column in map(table.find, ("time", *ISSUE_TIMES, *TIMES))
    return not is_usual and (holds_words(table, column) or counts_apart(table, column, target))


def _settled(roles: Roles, named: Named, free: Sequence[str], is_told: bool) -> Roles:
    layout, table = roles.layout, roles.table
    if is_told and (roles.time or not roles.target_time):
        option = f"--issued '{named.issued}'" if named.issued else f"--horizon {named.horizon}"
        raise InputError(
            f"{option} counts back from the time that each forecast is about. "
            f"Name that column of {table.name} with --target-time, and leave out --time."
        )
    has_issue = roles.time or roles.fold or roles.issued
    if (
        has_issue
        and roles.target_time
        and roles.horizon
        and not named.horizon
        and not holds_numbers(table, roles.horizon)
    ):
        roles = replace(roles, horizon=None)  # A length of time, such as Prophet's, says no more than the times do.
    if not (roles.target_time or roles.horizon or roles.horizons) and (lead := layout.find(free, *HORIZONS)):
        # Whichever time a lone one is, each horizon's labels must then be waited for.
        keys = [*roles.series, roles.time] if roles.time else []
        is_carried = lead in map(table.find, named.carry or ())
        roles = replace(roles, horizon=lead if not is_carried and are_horizons(table, lead, keys) else None)
    if roles.time or not roles.target_time:
        return roles
    target = roles.target_time
    if not (has_issue or roles.horizon or roles.horizons):
        if (lead := layout.find(free, *HORIZONS)) and are_whole(first_cells(table, [lead])[lead]):
            roles = replace(roles, horizon=lead)
        elif layout.usual_issue:
            roles = replace(roles, issued=Issued.parse(layout.usual_issue))
        elif layout.usual_horizon:
            roles = replace(roles, horizons=Horizons(layout.usual_horizon, layout.usual_horizon))
    is_placed = roles.fold or roles.issued or roles.horizon or roles.horizons or layout.is_one_issue
    # Otherwise forecasts are issued at their row numbers, which such targets can be compared with.
    return replace(roles, derives_issue=bool(is_placed or layout.holds_targets or not holds_numbers(table, target)))


def _may_be_keys(roles: Roles, spare: Sequence[str]) -> list[str]:
    """Words; and whole numbers that stand before the time or have a key's name, as identifiers do."""
    table, found = roles.table, []
    before = table.columns[: table.columns.index(roles.target_time or "")]
    likely = set(map(table.find, LIKELY_SERIES))
    is_hub = not roles.layout.least_gain_of_a_key
    for name, cells in first_cells(table, spare).items():
        if are_numbers(cells):
            found += [name] if are_whole(cells) and (name in before or name in likely or is_hub) else []
        elif len(cells) and not table.holds_dates(name):
            found.append(name)
    return found
