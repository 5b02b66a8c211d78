"""Which column of a table of labels plays which role. Its names need not be those of the forecasts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from driftline.engine.errors import InputError, suggestion
from driftline.feeds.layouts.layout import LABELS, LIKELY_SERIES, LIKELY_TARGET_TIMES, SERIES
from driftline.feeds.layouts.peeking import are_numbers, distinct_cells, first_cells, telling_apart
from driftline.feeds.layouts.reading import Reading
from driftline.feeds.layouts.reshaped import reshaped, with_row_labels
from driftline.feeds.layouts.roles import ROW_NUMBERS, Named, Needs
from driftline.feeds.tables import ROW, SAVED_INDEX, ColumnType, ReadOptions, Table
from driftline.feeds.timing.options import Horizons

_TIMES = ("target_time", "target_end_date", "date", "ds", "time", "timestamp", "datetime", *LIKELY_TARGET_TIMES)
_VALUES = ("y", "value", "observation", "label", "actual", "oracle_value", *LABELS)
# In a hub's oracle output the other types have only ones and zeros.
_OUTCOME_TYPES = ("quantile", "median", "mean", "sample")
_MOST_CANDIDATES = 64


@dataclass(frozen=True)
class LabelRoles:
    table: Table
    value: str = ""
    time: str | None = None
    known_at: str | None = None
    horizon: str | None = None
    series: Sequence[str] = ()
    goes_by_id: bool = False
    id: str | None = None  # None too if rows are numbered
    only: Mapping[str, str] = field(default_factory=dict)  # other rows are about something else
    notes: list[str] = field(default_factory=list)

    @property
    def wanted(self) -> dict[str, ColumnType]:
        kinds: list[tuple[ColumnType, list[str | None]]] = [
            ("number", [self.value]),
            ("text", [*self.series, *self.only, self.id]),
            ("integer", [self.horizon]),
            ("time", [self.time, self.known_at]),
        ]
        return {name: kind for kind, names in kinds for name in names if name}

    @property
    def spare(self) -> list[str]:
        return [name for name in self.table.columns if name not in self.wanted and not SAVED_INDEX.fullmatch(name)]


def find_label_roles(
    table: Table,
    named: Named,
    needs: Needs,
    forecasts: Reading,
    series_in: Callable[[int], set[str]],
    options: ReadOptions,
) -> LabelRoles:
    """`series_in` gives the names that the forecasts have in their first series column, their second, and so on."""
    if table.row_labels is not None and _go_by_an_index(forecasts) and not (table.indexes or table.find(*_TIMES)):
        table = with_row_labels(table, options)
    is_oracle = bool(table.find("oracle_value"))
    if named.known_at:
        known_at: str | None = table.require(named.known_at, "--known-at")
    else:  # An oracle's as_of dates the whole file, and not each label's release.
        known_at = table.find("known_at") if is_oracle else table.find("known_at", "as_of")
    if known_at:
        table.read_as_arrivals(known_at)
    roles = LabelRoles(table, known_at=known_at)
    roles = _with_id(roles, needs.id, named, forecasts) if needs.id else _with_time(roles, named, forecasts, is_oracle)
    if named.label:
        roles = replace(roles, value=table.require(named.label, "--label"))
    else:
        usual = map(table.find, (forecasts.named.label or "y", *_VALUES))
        roles = replace(roles, value=next((name for name in usual if name and name in roles.spare), ""))
    roles = roles if needs.id else _with_series(roles, named, forecasts.named.series, series_in, options)
    roles = replace(roles, value=roles.value or _only_numbers(roles, forecasts.named))
    if not needs.id:
        _check(roles, named, forecasts)
    elif not (known_at or roles.time) and (
        dated := next(filter(table.holds_dates, roles.spare[:_MOST_CANDIDATES]), None)
    ):
        roles.notes.append(
            f"{table.name}: '{dated}' was not used. If it is when labels came, add --known-at '{dated}'."
        )
    return roles


def _go_by_an_index(forecasts: Reading) -> bool:
    """Whether the forecasts' target times were a pandas index, so that the labels' may be one of years or steps."""
    return bool(SAVED_INDEX.fullmatch(forecasts.named.target_time or "")) or forecasts.layout == "Sktime"


def _with_id(roles: LabelRoles, name: str, named: Named, forecasts: Reading) -> LabelRoles:
    """The id alone finds the forecast. A time beside it only keeps the label from coming earlier than that."""
    table, time = roles.table, None
    if not roles.known_at and forecasts.has_issue_times:
        own = forecasts.named.target_time or forecasts.named.time or ""
        time = table.require(named.label_time, "--label-time") if named.label_time else table.find(own, *_TIMES)
    column = table.find(name, "id") or (None if name == ROW_NUMBERS else table.require(name, "--id"))
    return replace(roles, goes_by_id=True, id=column, time=time)


def _with_time(roles: LabelRoles, named: Named, forecasts: Reading, is_oracle: bool) -> LabelRoles:
    table, horizon = roles.table, forecasts.named.horizon
    roles = replace(roles, time=_time(roles, named, forecasts), horizon=table.find(horizon) if horizon else None)
    only = {
        column: cell
        for name, cell in forecasts.fixed_ids.items()
        if (column := table.find(name)) and column in roles.spare
    }
    if is_oracle and (kind := table.find("output_type")):
        kinds = distinct_cells(table, kind)
        only[kind] = next((each for each in _OUTCOME_TYPES if each in kinds), _OUTCOME_TYPES[0])
    return replace(roles, only=only)


def _time(roles: LabelRoles, named: Named, forecasts: Reading) -> str | None:
    table = roles.table
    if (name := forecasts.named.target_time or forecasts.named.time) is None or named.label_time:
        return table.require(named.label_time, "--label-time") if named.label_time else table.find("time")
    # Two saved indexes may share a name and little else, so that name is tried last.
    usual = [*_TIMES] if SAVED_INDEX.fullmatch(name) else [name, *_TIMES]
    if found := next((column for column in map(table.find, usual) if column not in (None, roles.known_at)), None):
        return found
    dated = [column for column in roles.spare[:_MOST_CANDIDATES] if table.holds_dates(column)]
    if found := table.dated_index() or (dated[0] if len(dated) == 1 else table.find(name)):
        return found
    if table.indexes and not dated and _go_by_an_index(forecasts):
        return table.indexes[-1]
    raise InputError(
        f"{table.name} has no column '{name}' of times. {suggestion(name, table.columns)} Name it with --label-time."
    )


def _with_series(
    roles: LabelRoles, named: Named, series: Sequence[str], series_in: Callable[[int], set[str]], options: ReadOptions
) -> LabelRoles:
    table = roles.table
    if named.label_series:
        if len(named.label_series) != len(series):
            keys = ", ".join(series) or "none"
            raise InputError(f"Give --label-series once for each of the forecasts' series columns, which are: {keys}.")
        return replace(roles, series=[table.require(name, "--label-series") for name in named.label_series])
    for place, name in enumerate(series):
        found = table.find(name) or (table.find("series") if len(series) == 1 else None)
        if not found:
            found = _sharing_names(roles, names := series_in(place))
            if not (found or roles.value) and len(series) == 1 and (melted := _melted(roles, names, options)):
                return melted
        if not found:
            raise InputError(
                f"{table.name} has no column '{name}', nor another with the forecasts' series in it. "
                f"{suggestion(name, table.columns)} Name the column with --label-series."
            )
        roles = replace(roles, series=[*roles.series, found])
    return roles


def _sharing_names(roles: LabelRoles, names: set[str]) -> str | None:
    """Numbers could match by chance, so they count only under a key's name or in the first columns."""
    table = roles.table
    likely = {*map(table.find, (*SERIES, *LIKELY_SERIES)), *table.columns[:2]}
    cells = first_cells(table, roles.spare[:_MOST_CANDIDATES])
    candidates = [name for name, each in cells.items() if name in likely or not are_numbers(each)]
    shared = {name: len(distinct_cells(table, name) & names) for name in candidates}
    best = max(shared, key=shared.__getitem__, default=None)
    return best if best and 2 * shared[best] >= len(names) else None


def _melted(roles: LabelRoles, names: set[str], options: ReadOptions) -> LabelRoles | None:
    """For a table with a column for each series."""
    table, columns = roles.table, [name for name in roles.spare if name in names]
    if not (columns and roles.time):
        return None
    if others := [name for name in roles.spare if name not in names]:
        roles.notes.append(
            f"{table.name}: columns that name no series were left out: {len(others):,}, such as '{others[0]}'."
        )
    keys, series, value = (
        list(filter(None, (roles.time, roles.known_at, roles.horizon))),
        f"{ROW} series",
        f"{ROW} value",
    )
    rows = table.read({**dict.fromkeys(keys, "time"), **dict.fromkeys(columns, "number")})
    long = rows.unpivot(columns, index=[*keys, ROW], variable_name=series, value_name=value)
    return replace(roles, table=reshaped(long.drop_nulls(value), table, options), series=[series], value=value)


def _only_numbers(roles: LabelRoles, named: Named) -> str:
    table, spare = roles.table, roles.spare
    if named.probabilities is None:
        spare = [name for name, cells in first_cells(table, spare[:_MOST_CANDIDATES]).items() if are_numbers(cells)]
    if len(spare) != 1:
        raise InputError(f"{table.name} has no column 'y'. {suggestion('y', table.columns)} Name it with --label.")
    return spare[0]


def _check(roles: LabelRoles, named: Named, reading: Reading) -> None:
    table, forecasts = roles.table, reading.named
    if forecasts.horizon and not (forecasts.target_time or roles.horizon):
        horizons = Horizons.parse(forecasts.horizon)
        cure = "" if horizons else f", or give {table.name} a '{forecasts.horizon}' column beside the issue time"
        if horizons != Horizons(1, 1):
            raise InputError(
                f"The forecasts have horizons, but nothing says which time each is about. "
                f"Name that column with --target-time{cure}."
            )
    if not (roles.known_at or named.carry) and "known_at" in map(str.casefold, reading.carried):
        raise InputError(
            f"The forecasts have a known_at column, but labels arrive as {table.name} says, and it has none. "
            "Move the column there; or, if it is not the labels' arrival, name it with --time or --carry."
        )
    # Where the forecasts name no series, the labels of a second one would pass for revisions.
    if (
        not roles.series
        and (column := table.find(*SERIES, "item_id"))
        and len(names := distinct_cells(table, column)) > 1
    ):
        is_key = column != table.find("item_id") or telling_apart(
            table, [roles.time] if roles.time else [], [column], 0
        )
        if is_key:
            raise InputError(
                f"{table.name} has labels of several series, such as '{min(names)}' and '{max(names)}', and "
                f"the forecasts name none. Give them a '{column}' column, or keep the labels of one series."
            )
    if roles.time and roles.known_at:
        words = [
            name for name, cells in first_cells(table, roles.spare[:_MOST_CANDIDATES]).items() if not are_numbers(cells)
        ]
        keys = [roles.time, *roles.series, *roles.only, *filter(None, [roles.horizon])]
        if further := telling_apart(table, keys, words, 0.2):
            roles.notes.append(
                f"{table.name}: rows that differ in '{further[0]}' were taken for revisions of one label. If they are "
                "different outcomes, keep only the rows that the forecasts are about."
            )
