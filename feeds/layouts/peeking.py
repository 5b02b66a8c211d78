"""Judgements about columns from a table's first rows. They guide guesses, so an unreadable cell only means no."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from driftline.engine.errors import InputError
from driftline.feeds.tables import ROW, ColumnType, Table
from driftline.feeds.tables.cells.numbers import count_numbers
from driftline.feeds.tables.cells.text import as_text, present
from driftline.feeds.tables.spool import in_batches

_FEW_ROWS = 200
_MANY_ROWS = 1 << 16
_ROWS_FOR_KEYS = 1 << 20
_ENDS = ("min", "max")


def first_rows(table: Table, wanted: Mapping[str, ColumnType], count: int = _MANY_ROWS) -> pl.DataFrame | None:
    try:
        return next(table.batches(wanted, count), None) if wanted else None
    except InputError:
        return None


def first_cells(table: Table, columns: Sequence[str]) -> dict[str, pl.Series]:
    """As text, without the missing ones."""
    rows = first_rows(table, dict.fromkeys(columns, "text"), _FEW_ROWS)
    return {name: pl.Series(dtype=pl.String) if rows is None else present(rows[name]).drop_nulls() for name in columns}


def distinct_cells(table: Table, column: str) -> set[str]:
    """In the whole column."""
    return {cell for batch in table.batches({column: "text"}, 1 << 18) for cell in batch[column].drop_nulls().unique()}


def are_numbers(cells: pl.Series) -> bool:
    return 0 < len(cells) == count_numbers(cells)


def are_whole(cells: pl.Series) -> bool:
    return len(cells) > 0 and cells.str.contains(r"^-?\d+(?:\.0+)?$").all()


def holds_numbers(table: Table, column: str) -> bool:
    return are_numbers(first_cells(table, [column])[column])


def holds_words(table: Table, column: str) -> bool:
    cells = first_cells(table, [column])[column]
    return len(cells) > 0 and not are_numbers(cells) and not table.holds_dates(column)


def leads(table: Table, issue: str, target: str) -> pl.Series | None:
    """How far the targets are after the issue times, as plain numbers. None unless both are times of one kind."""
    cells = first_cells(table, [issue, target])
    if not (all(map(are_whole, cells.values())) or all(map(table.holds_dates, cells))):
        return None
    if (rows := first_rows(table, {issue: "time", target: "time"})) is None:
        return None
    earlier, later = (_comparable(rows[name]) for name in (issue, target))
    return (later - earlier).drop_nulls()


def follows(table: Table, issue: str, target: str) -> bool:
    found = leads(table, issue, target)
    return found is not None and bool((found >= 0).all() and (found > 0).any())


def keep_pace(table: Table, one: str, other: str) -> bool:
    """Whether two times move on together, unlike a shop's opening and its days of trade."""
    if (rows := first_rows(table, {one: "time", other: "time"})) is None or (rows := rows.drop_nulls()).is_empty():
        return False
    first, second = (_comparable(rows[name]).to_numpy() for name in (one, other))
    return bool(2 * np.ptp(second - first) < np.ptp(second))


def are_folds(table: Table, fold: str, target: str) -> bool:
    """Whether it numbers stretches of targets that move steadily through time, unlike those of a shuffled split."""
    if not are_whole(first_cells(table, [fold])[fold]):
        return False
    if (rows := first_rows(table, {fold: "integer", target: "time"})) is None:
        return False
    spans = rows.drop_nulls().group_by(fold).agg(**{f"{ROW} {end}": getattr(pl.col(target), end)() for end in _ENDS})
    spans = spans.sort(fold)
    if len(spans) < 2:
        return len(spans) == 1 and spans[fold][0] == 0
    if spans.drop(fold).n_unique() == 1:  # as for models with windows of several lengths
        return False
    return any(all(spans[f"{ROW} {end}"].is_sorted(descending=back) for end in _ENDS) for back in (False, True))


def are_in_blocks(table: Table, column: str) -> bool:
    """Whether it has several values, each on a stretch of rows of its own."""
    if (rows := first_rows(table, {column: "text"})) is None:
        return False
    return 1 < rows[column].n_unique() == len(rows[column].rle()) <= len(rows) / 2


def are_horizons(table: Table, column: str, keys: Sequence[str]) -> bool:
    """Whether it counts 1, 2, 3 and starts again, in each series or at each time. The keys end with the time."""
    if not are_whole(first_cells(table, [column])[column]):
        return False
    if (rows := first_rows(table, {**dict.fromkeys(keys, "text"), column: "integer"})) is None:
        return False
    rows = rows.drop_nulls()
    if rows[column].min() != 1 or not 1 < rows[column].n_unique() <= len(rows) / 2:
        return False
    if keys and rows.n_unique([*keys, column]) > 1.5 * rows.n_unique(keys):
        return True
    steps = pl.col(column).diff().over(keys[:-1]) if keys[:-1] else pl.col(column).diff()
    return bool(rows.select((steps == 1).mean() >= 0.4).item()) and bool(
        rows.select(((steps == 1) | (pl.col(column) == 1)).mean() >= 0.9).item()
    )


def counts_apart(table: Table, issue: str, target: str) -> bool:
    """Whether numbers that could be issue times fall ever further behind their targets, as those of folds do."""
    if (rows := first_rows(table, {issue: "time", target: "time"})) is None or rows[issue].dtype.is_temporal():
        return False
    if rows[target].dtype.is_temporal():
        return bool((rows[issue] < 1000).any())  # larger ones may stand for dates
    firsts = rows.drop_nulls().group_by(issue).agg(pl.col(target).min()).sort(issue)
    return len(firsts) > 2 and bool(((firsts[target] - firsts[issue]).diff().drop_nulls() > 0).all())


def telling_apart(table: Table, keys: Sequence[str], candidates: Sequence[str], least_gain: float) -> list[str]:
    """The candidates that are needed beside the keys to make rows distinct. Each must add that share of rows."""
    if not (keys and candidates):
        return []
    try:
        rows = next(in_batches(table.cells(list(dict.fromkeys([*keys, *candidates]))), _ROWS_FOR_KEYS))
    except (InputError, StopIteration):
        return []
    chosen: list[str] = []
    cells = {each.name: each if each.dtype.is_temporal() or each.dtype.is_integer() else as_text(each) for each in rows}

    def count(names: Sequence[str]) -> int:
        return pl.DataFrame({name: cells[name] for name in names}).hash_rows().n_unique()

    distinct = count(keys)
    for name in candidates:
        if distinct == len(rows):
            break
        more = count([*keys, *chosen, name])
        if more > distinct * (1 + least_gain) and (not least_gain or 2 * count([name]) <= len(rows)):
            chosen, distinct = [*chosen, name], more
    return chosen


def _comparable(times: pl.Series) -> pl.Series:
    if times.dtype.is_numeric():
        return times
    return (times.cast(pl.Datetime) if times.dtype == pl.Date else times.dt.replace_time_zone(None)).dt.epoch("us")
