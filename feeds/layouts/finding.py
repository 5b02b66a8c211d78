"""Gives each column of a table its role. What the user named comes first, then the layout's names, then usual ones."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from driftline.engine.errors import InputError, suggestion
from driftline.engine.schema import ID, MODEL
from driftline.feeds.layouts.bands import with_forecasts
from driftline.feeds.layouts.doubts import unused_dates
from driftline.feeds.layouts.keys import with_further_keys, with_series, with_times
from driftline.feeds.layouts.layout import LABELS, Layout
from driftline.feeds.layouts.models import Model
from driftline.feeds.layouts.peeking import holds_words
from driftline.feeds.layouts.reading import Reading
from driftline.feeds.layouts.roles import ROW_NUMBERS, Named, Needs, Roles, logged_names

MOST_CARRIED = 32
_FROM_THE_TIME = ("hour", "weekday", "month")


def find_roles(layout: Layout, named: Named, needs: Needs, history: Reading | None = None) -> Roles:
    """With a `history`, the table is read as that was. One that lacks its own labels is left with no label role."""
    table, named = layout.table, history.names_for(layout) if history else named
    if layout.is_doubtful and (named.forecast or named.lower or named.upper or layout.has_plain_forecasts):
        layout.holds_targets = False
    if history:
        layout.is_one_issue = history.has_issue_times
    roles = Roles(
        layout,
        needs,
        id=table.find(ROW_NUMBERS) if needs.id == ROW_NUMBERS else needs.id and table.require(needs.id, "--id"),
        scale=named.scale and table.require(named.scale, "--scale"),
        features=[table.require(name, "--feature") for name in named.features],
    )
    numbers = [name for name, (kind, _) in needs.row_columns.items() if kind == "number"]
    claimed = {*map(table.find, [*named.columns, *numbers]), roles.id}
    free = [name for name in table.columns if name not in claimed]
    # These may be keys as well, but are never forecasts.
    beside = set(map(table.find, [*named.groups, *(named.carry or ()), *needs.row_columns]))
    roles = with_series(roles, named, free, [history.model or ""] if history else layout.names.get("model", ()))
    roles = with_times(roles, named, free)
    if not needs.has_labels:
        roles = _with_label(roles, named, free, beside)
    roles = with_further_keys(roles, named, free)
    if roles.label in roles.features:
        raise InputError(f"'{roles.label}' is the label, so it cannot be a --feature: it is not known in advance.")
    if not needs.has_forecaster:
        roles = with_forecasts(roles, named, [name for name in roles.spare if name not in beside])
    elif roles.model:
        roles = replace(roles, series=[*roles.series, roles.model], model=None)
    _check_distinct(roles)
    roles.notes.extend(unused_dates(roles))
    return _following(roles, named, history) if history else _with_carried(roles, named)


def roles_without_rows(layout: Layout, needs: Needs, history: Reading) -> Roles:
    """Enough to name the columns of a result that has no rows."""
    found = [Model(name) for name in history.models if not history.model] or [Model("")]
    named, models = history.named, history.models
    return Roles(
        layout,
        needs,
        named.series,
        None,
        history.model,
        models,
        target_time=named.target_time,
        found=found,
        carried=history.carried,
    )


def has_label(layout: Layout, named: Named) -> bool:
    return bool(layout.table.find(named.label) if named.label else _usual_label(layout, named, layout.table.columns))


def _with_label(roles: Roles, named: Named, free: Sequence[str], beside: set[str | None]) -> Roles:
    layout, table = roles.layout, roles.table
    if named.known_at:
        known_at: str | None = table.require(named.known_at, "--known-at")
    else:
        known_at = layout.find(free, "known_at") or (layout.ranges and table.ends(layout.ranges))
    if known_at:
        table.read_as_arrivals(known_at)
    roles = replace(roles, known_at=known_at)
    if named.label:
        return replace(roles, label=table.require(named.label, "--label"))
    spare = [name for name in roles.spare if name in free and name not in beside]
    spare += [name for name in roles.spare if name in beside and name in map(table.find, LABELS)]
    return replace(roles, label=_usual_label(layout, named, spare, takes_words=roles.needs.has_forecaster))


def _usual_label(layout: Layout, named: Named, spare: Sequence[str], takes_words: bool = False) -> str | None:
    table = layout.table
    # A y that is also named as an input must be found, so that it can be refused.
    if (y := table.find("y")) and y != layout.distribution():
        return y
    takes_words |= named.probabilities is not None
    for name in map(table.find, LABELS[1:]):
        if name and name in spare and (takes_words or not holds_words(table, name)) and not table.holds_dates(name):
            return name
    return layout.find_label(spare)


def _check_distinct(roles: Roles) -> None:
    keys = {"--time": roles.time, "--horizon": roles.horizon, "--label": roles.label, "--id": roles.id}
    values = {"--series": roles.series, "--forecast": roles.forecast, "--lower": roles.lower, "--upper": roles.upper}
    taken = {name: option for option, name in keys.items() if name}
    clashes = [(name, option) for option, name in keys.items() if name and taken[name] != option]
    clashes += [(name, option) for option, names in values.items() for name in names if name in taken]
    if clashes:
        name, option = clashes[0]
        raise InputError(f"In {roles.table.name}, '{name}' is both {taken[name]} and {option}. Name different columns.")


def _with_carried(roles: Roles, named: Named) -> Roles:
    layout, table = roles.layout, roles.table
    if named.carry is not None:
        chosen = [table.require(name, "--carry") for name in named.carry]
    elif layout.carries_spare_columns:
        wanted = {*roles.spare, *roles.features} - set(layout.not_to_carry(roles.found, roles.is_band))
        chosen = [name for name in table.columns if name in wanted]
        if len(chosen) > MOST_CARRIED:
            roles.notes.append(f"{table.name}: only {MOST_CARRIED} spare columns were carried. --carry names others.")
            chosen = chosen[:MOST_CARRIED]
    else:
        chosen = []
    reserved = [*([MODEL] if roles.models else []), *([ID] if roles.needs.id else [])]
    options = dict.fromkeys(named.groups, "--group") | {name: each[1] for name, each in roles.needs.row_columns.items()}
    asked = {
        column: name
        for name, option in options.items()
        if name not in reserved and (column := _asked_for(roles, name, option))
    }
    numbers = [column for column, name in asked.items() if roles.needs.row_columns.get(name, ("",))[0] == "number"]
    carried = logged_names([name for name in chosen if name not in (*asked, roles.id)], [*reserved, *options]) | asked
    return replace(roles, carried=carried, carried_types=dict.fromkeys(numbers, pl.Float64()))


def _asked_for(roles: Roles, name: str, option: str) -> str | None:
    """The column of a group, a limit or the like, which the log has under the name that was typed."""
    table, others = roles.table, _FROM_THE_TIME if option == "--group" else ()
    if not (column := table.find(name)):
        if name in others:
            return None
        takes = f"takes a column, or one of {', '.join(others)}" if others else "names it"
        raise InputError(
            f"{table.name} has no column '{name}'. {suggestion(name, [*table.columns, *others])} {option} {takes}."
        )
    if column == roles.label and option != "--weight":
        raise InputError(f"'{column}' is the label, so it cannot be a {option}: it is not known in advance.")
    if logged_names([name])[name] != name:
        is_apart = " Each series and horizon is calibrated apart already." if others else ""
        raise InputError(
            f"{option} {name}: the log has a column of that name.{is_apart} Give the table's column another name."
        )
    return column


def _following(roles: Roles, named: Named, history: Reading) -> Roles:
    """Gives a later table's blocks the history's form. A carried column that it lacks is empty."""
    table, is_apart = roles.table, roles.needs.has_labels
    columns = {name: table.find(name) or name for name in history.carried}
    options = dict.fromkeys(named.groups, "--group") | {name: each[1] for name, each in roles.needs.row_columns.items()}
    for name, logged in history.carried.items():
        if not table.find(name) and options.get(logged) not in (None, "--weight", "--total"):
            roles.notes.append(f"{table.name} has no column '{name}', so for {options[logged]} its cells are empty.")
    return replace(
        roles,
        carried={columns[name]: logged for name, logged in history.carried.items()},
        carried_types={columns[name]: dtype for name, dtype in history.carried_types.items()},
        models=(history.models and list(dict.fromkeys([*history.models, *roles.models])))
        if roles.model
        else roles.models,
        awaits_labels=not (is_apart or roles.label),
        awaits_arrivals=bool(history.named.known_at and not (is_apart or roles.known_at)),
    )
