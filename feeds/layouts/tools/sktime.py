"""sktime's frames: indexed by target time, with column names of up to four levels.

`update_predict` has a column for each cutoff. `predict_interval` has (variable, coverage, lower or upper), and
`predict_quantiles` (variable, level); each of those is one issue. All are reshaped to a row for each forecast.
"""

import ast
import contextlib
import csv
import itertools
import os
import re
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import polars as pl

from driftline.feeds.layouts.layout import Layout
from driftline.feeds.layouts.models import Model
from driftline.feeds.layouts.peeking import first_rows
from driftline.feeds.layouts.reshaped import reshaped, with_row_labels
from driftline.feeds.tables import ROW, ReadOptions, Table, open_table
from driftline.feeds.tables.formats.delimited import top_lines
from driftline.feeds.tables.formats.files import File
from driftline.feeds.tables.formats.lines import FileLines
from driftline.feeds.tables.source import Notes

_DATE = re.compile(r"\d{4}(?:[-/.]\d\d.*|Q\d)|(?:\d\d?[-/. ]\w+|[A-Z][a-z]+ \d\d?,)[-/. ]\d{2,4}.*")
_SHARE = re.compile(r"0\.\d+")
_ENDS = ("lower", "upper")
_MOST_LEVELS = 4

Levels = dict[str, tuple[str, ...]]  # by column


@dataclass(frozen=True)
class _Place:
    """Where a column's cells go."""

    cutoff: str | None
    variable: str
    column: str


class Sktime(Layout):
    title = "sktime's predictions"
    holds_targets = True
    is_one_issue = True
    names = MappingProxyType({"time": ("cutoff",)})

    @classmethod
    def open(cls, source: Any, table: Table | None, options: ReadOptions) -> Layout | None:
        """`table` is the source as read in the usual way, if it could be."""
        if (found := _with_levels(source, table, options)) is None:
            return None
        wide, levels = found
        places = {column: place for column, names in levels.items() if (place := _place(names, True))}
        if len(places) < 2 or len(wide.columns) - len(levels) not in range(1, _MOST_LEVELS):
            return None
        layout = cls(reshaped(_long(wide, levels, places, options), table or wide, options))
        layout.files = [table or wide]
        return layout

    def models(self, spare: Sequence[str]) -> list[Model]:
        return [self.unnamed_model(self.find(spare, "forecast"))]


def _with_levels(source: Any, table: Table | None, options: ReadOptions) -> tuple[Table, Levels] | None:
    """A table of the cells, and the names of those of its columns that are not the index."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(source, pandas.DataFrame):
        return _of_frame(source, options)
    may_have_levels = options.header_row is None and (table is None or table.starts_with_a_gap)
    if isinstance(source, str | os.PathLike) and may_have_levels and (found := _of_text(source, options)):
        return found
    if table is None:
        return None
    if len(counted := list(filter(str.isdecimal, table.columns))) > 1 and _are_cutoffs(table, counted):
        has_index = len(counted) < len(table.columns) or table.row_labels is None
        return table if has_index else with_row_labels(table, options), {name: (name,) for name in counted}
    with contextlib.suppress(ValueError, SyntaxError):  # Parquet spells a name of several levels as a tuple.
        spelled = [name for name in table.columns if name.startswith("('") or _DATE.fullmatch(name)]
        return table, {name: tuple(map(str, ast.literal_eval(name))) if "(" in name else (name,) for name in spelled}
    return None


def _are_cutoffs(table: Table, columns: Sequence[str]) -> bool:
    """Any table may have years or numbers for names, but each column of cutoffs starts further down than the last."""
    if (rows := first_rows(table, dict.fromkeys(columns, "number"))) is None:
        return False
    starts = pl.Series([rows[name].is_not_null().arg_max() for name in columns])
    return bool((starts.diff().drop_nulls() > 0).all())


def _of_text(path: str | os.PathLike[str], options: ReadOptions) -> tuple[Table, Levels] | None:
    """pandas writes a row for each level, with nothing above the index, and then the index's names if it has any."""
    if not os.path.isfile(path):  # noqa: PTH113 - never raises; and a pipe can be read only once
        return None
    delimiter, lines = top_lines(FileLines(File(os.fspath(path)), options.encoding, Notes()).head(), options)
    split = ([cell.strip() for cell in next(csv.reader([line], delimiter=delimiter), [])] for line in lines)
    rows = [(number, row) for number, row in enumerate(split, 1) if any(row)]
    rows = list(itertools.dropwhile(lambda each: _is_a_title(each[1]), rows))
    top = [row for _, row in itertools.takewhile(lambda each: not each[1][0], rows[:_MOST_LEVELS])]
    top = [[re.sub(r"^0,", "0.", cell).removesuffix(".0") for cell in row] for row in top]
    names = [tuple(filter(None, column)) for column in zip(*top, strict=False)]
    if _count_places(names) < 2:
        return None
    width = next(at for at, each in enumerate(names) if each)
    below = rows[len(top)][1] if len(rows) > len(top) else ["0"]
    has_index_names = not any(below[width:]) and not below[0][:1].isdigit()
    wide = open_table(path, replace(options, header_row=rows[len(top) - 1 + has_index_names][0]))
    if any(line.strip() for line in lines[: rows[0][0] - 1]):
        wide.notes.append(f"{wide.name}: what stands above the column names was skipped.")
    return wide, {column: each for column, each in zip(wide.columns, names, strict=False) if each}


def _is_a_title(row: Sequence[str]) -> bool:
    return sum(map(bool, row)) <= (2 if row[0] else 1)


def _of_frame(frame: Any, options: ReadOptions) -> tuple[Table, Levels] | None:
    labels = [label if isinstance(label, tuple) else (label,) for label in frame.columns]
    levels = {f"cells {at}": tuple(str(name) for name in label if name != "") for at, label in enumerate(labels)}
    # Any frame may have numbers for names, but one of cutoffs is mostly empty.
    is_counted = all(isinstance(name, int) or hasattr(name, "freq") for name in (*frame.columns, *frame.index[:1]))
    if _count_places(levels.values(), is_counted and bool(frame.isna().to_numpy().any())) < 2:
        return None
    index = [f"level_{at}" for at in range(frame.index.nlevels)]
    return open_table(frame.set_axis(list(levels), axis=1).rename_axis(index).reset_index(), options), levels


def _count_places(names: Iterable[tuple[str, ...]], is_counted: bool = True) -> int:
    """0 unless all the columns but one, which may be the label, are sktime's."""
    places = [_place(each, is_counted) for each in names if each]
    return len(places) - places.count(None) if places.count(None) < 2 else 0


def _place(names: tuple[str, ...], is_counted: bool) -> _Place | None:
    cutoff = None
    if _DATE.fullmatch(names[0]) or (names[0].isdecimal() and (is_counted if len(names) == 1 else len(names) > 2)):
        cutoff, names = names[0], names[1:]
    if len(names) == 3 and _SHARE.fullmatch(names[1]) and names[2] in _ENDS:
        return _Place(cutoff, names[0], f"{names[2]}_{100 * float(names[1]):.10g}")
    if len(names) == 2 and _SHARE.fullmatch(names[1]):
        return _Place(cutoff, names[0], f"q{names[1]}")
    return _Place(cutoff, "".join(names), "forecast") if cutoff and len(names) < 2 else None


def _long(wide: Table, levels: Levels, places: dict[str, _Place], options: ReadOptions) -> pl.DataFrame:
    *instances, time = [name for name in wide.columns if name not in levels]
    text = wide.read(dict.fromkeys(wide.columns, "text"))
    numbers = reshaped(text, wide, options).read(dict.fromkeys(places, "number"))
    others = {names[0]: pl.col(column) for column, names in levels.items() if column not in places}
    # `pandas.concat` of several predictions, by their cutoffs, puts those in the index.
    cutoffs = [name for name in instances if name == wide.find("cutoff") or wide.holds_dates(name)][:1]
    instances = [name for name in instances if name not in cutoffs]
    series = [pl.concat_str(instances, separator="/")] if instances else []
    has_variables = len({place.variable for place in places.values()}) > 1
    rows, parts = text.with_columns(numbers), []
    for cutoff, variable in dict.fromkeys((place.cutoff, place.variable) for place in places.values()):
        own = {
            each.column: pl.col(at) for at, each in places.items() if (each.cutoff, each.variable) == (cutoff, variable)
        }
        keys = {"target_time": pl.col(time)}
        day = f"{cutoff}-01-01" if cutoff and cutoff.isdecimal() and wide.holds_dates(time) else cutoff  # of a year
        keys |= {"cutoff": pl.lit(day) if cutoff else pl.col(cutoffs[0])} if cutoff or cutoffs else {}
        if names := [*series, *([pl.lit(variable)] if has_variables else [])]:
            keys["series"] = pl.concat_str(names, separator="/")
        is_filled = pl.any_horizontal(cells.is_not_null() for cells in own.values())
        parts.append(rows.filter(is_filled).select(ROW, **(others | keys | own)))
    return pl.concat(parts, how="diagonal")
