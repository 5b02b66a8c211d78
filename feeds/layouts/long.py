"""Tables with a row for each quantile or sample, as hubs and scoringutils have, reshaped to one for each forecast."""

import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Self

import numpy as np
import polars as pl

from driftline.engine.errors import InputError, suggestion
from driftline.feeds.carried import as_type_or_wider
from driftline.feeds.layouts.layout import MODELS, TIMES, Layout
from driftline.feeds.layouts.models import SAMPLE, Model, from_samples
from driftline.feeds.layouts.peeking import distinct_cells, first_rows
from driftline.feeds.layouts.reshaped import reshaped
from driftline.feeds.tables import ROW, SAVED_INDEX, ReadOptions, Table
from driftline.feeds.tables.cells.text import present

HUB_COLUMNS = ("output_type", "output_type_id", "value")

_LEVELS = ("quantile_level", "quantile", "quantiles", "percentile", "tau", "q", "prob", "probability", "level")
_SAMPLES = ("sample_id", "sample", "draw", ".draw")
_VALUES = ("predicted", "prediction", "value", "forecast", "pred", "yhat", "y_pred", ".pred_quantile")
_KINDS = ("quantile", "sample", "median", "mean")  # the first that a hub has is read
_MOST_LEVELS = 1000
_ROWS_PER_FILE = 1 << 32


@dataclass(frozen=True)
class Stacking:
    """The columns of a long table that are no part of a forecast's key."""

    level: str
    value: str
    kind: str | None = None  # a hub's output_type
    are_samples: bool = False
    in_percent: bool = False

    @classmethod
    def of(cls, table: Table, named: Sequence[str] = ()) -> Self | None:
        """None if the table has a row for each forecast. Columns that the user has `named` are no levels."""
        kind, level, value = map(table.find, HUB_COLUMNS)
        if kind and level and value:
            return cls(level, value, kind)
        if not (value := table.find(*_VALUES)):
            return None
        for level in filter(None, map(table.find, (*_LEVELS, *_SAMPLES))):
            if level in map(table.find, named) or (rows := first_rows(table, {level: "number"})) is None:
                continue
            levels, name = rows[level].drop_nulls(), level.casefold()
            counts = levels.unique_counts().to_numpy()
            if not (1 < len(counts) <= len(levels) / 2 and _is_stacked(table, level, value)):
                continue
            if level in map(table.find, _SAMPLES):
                return cls(level, value, are_samples=True)
            in_percent = not levels.is_between(0, 1).all()
            is_named_so = name.startswith(("quantile", "percentile"))
            if len(counts) <= _MOST_LEVELS and (not in_percent or (is_named_so and levels.is_between(0, 100).all())):
                return cls(level, value, in_percent=in_percent)
        return None


class Long(Layout):
    title = "a row for each quantile"
    names = MappingProxyType({"series": ("location",), "model": MODELS})
    least_gain_of_a_key = 0
    is_long = True
    stacking: Stacking

    @classmethod
    def of(cls, files: Mapping[Table, Stacking], target: str | None, options: ReadOptions) -> Self:
        tables = list(files)

        def where(row: int) -> str:
            return tables[row // _ROWS_PER_FILE].where(row % _ROWS_PER_FILE)

        name, kind = _shared_name(tables), _kind(files)
        parts, count, targets = [], 0, set[str]()
        for number, (table, stacking) in enumerate(files.items()):
            rows = _rows(table, stacking)
            count += len(rows)
            rows = _of_kind(rows, stacking, kind)
            if "target" in rows:
                targets.update(rows["target"].drop_nulls().unique())
                rows = rows.filter(target=target) if target else rows
            if len(rows):
                count -= len(rows)
                wide = _wide(table, rows, stacking, kind, options).with_columns(pl.col(ROW) + number * _ROWS_PER_FILE)
                is_named = "model" in wide or not (model := cls.model_of(table))
                parts.append(wide if is_named else wide.with_columns(model=pl.lit(model)))
        _check_target(sorted(targets), target, name, is_needed=any(each.kind for each in files.values()))
        if not parts:
            raise InputError(f"{name} has no rows whose output_type is quantile, sample, median or mean.")
        wide = pl.concat(parts, how="diagonal")
        wide = _united(wide) if kind == "quantile" and len(parts) > 1 else wide
        layout = cls(reshaped(wide, tables[0], options, where, name))
        layout.files, layout.stacking = tables, files[tables[-1]]
        layout._leave_out_gaps(wide, options)
        if count:
            layout.notes.append(f"{name}: {count:,} rows of other targets or output types, or of none, were left out.")
        by_file = {cls.model_of(table) for table in tables if not table.find(*MODELS)} - {""}
        if absent := by_file and by_file - set(wide["model"].unique()):
            layout.notes.append(f"{name}: these models have no such rows: {', '.join(sorted(absent))}.")
        return layout

    @staticmethod
    def model_of(table: Table) -> str:
        """For a file that has no column of models."""
        return ""

    def _leave_out_gaps(self, wide: pl.DataFrame, options: ReadOptions) -> None:
        """Teams and rounds differ in their levels. One file with a hole in it is a mistake."""
        columns = list(self.unnamed_model().quantiles.values())
        if "model" not in wide or len(self.files) == wide["model"].n_unique() == 1 or len(columns) < 2:
            return
        given = wide.select(pl.sum_horizontal(pl.col(name).is_not_null() for name in columns)).to_series()
        if len(fewer := wide["model"].filter(given.is_between(2, len(columns) - 1))):
            self.has_holes = True
            self.notes.append(
                f"{self.table.name}: {len(fewer):,} forecasts lack some levels, which are read off their others; raw "
                f"shows only those in between. They are those of: {', '.join(fewer.unique().sort())}."
            )
        if len(lone := wide.filter(given < 2)):
            self.table = reshaped(wide.filter(given > 1), self.table, options)
            self.notes.append(
                f"{self.table.name}: {len(lone):,} forecasts have a single quantile, and were left out. "
                f"They are those of: {', '.join(lone['model'].unique().sort())}."
            )

    def models(self, spare: Sequence[str]) -> list[Model]:
        if samples := [name for name in self.table.columns if name.startswith(SAMPLE)]:
            return [from_samples("", samples)]
        return [self.unnamed_model(self.find(spare, "forecast"))]

    def fixed_ids(self, spare: Sequence[str]) -> dict[str, str]:
        rows = self.table.read(dict.fromkeys(spare, "text"))
        return {name: rows[name][0] for name in spare if rows[name].n_unique() == 1 and rows[name][0] is not None}

    def lengthened(self, rows: pl.DataFrame, values: Mapping[float, pl.Series]) -> pl.DataFrame:
        """Rows of `table`, with these quantiles for each, in the columns of the last file and in their order."""
        file, stacking = self.files[-1], self.stacking
        rows = rows.rename({usual: own for own, usual in _usual_names(file).items() if usual in rows})
        kept = [
            name for name in file.columns if name in rows or name in (stacking.kind, stacking.level, stacking.value)
        ]
        if "model" in rows and "model" not in kept and rows["model"].n_unique() > 1:
            rows, kept = rows.rename({"model": "model_id"}), ["model_id", *kept]
        levels = pl.Series(list(values), dtype=pl.Float64) * (100 if stacking.in_percent else 1)
        places, ranks = np.divmod(np.arange(len(rows) * len(levels)), len(levels))
        own = {
            stacking.level: levels.round(9).gather(ranks),
            stacking.value: pl.concat(list(values.values())).gather(ranks * len(rows) + places),
        }
        long = rows[places].with_columns(**own, **({stacking.kind: pl.lit("quantile")} if stacking.kind else {}))
        long = long.select(kept)
        if any(dtype != pl.String for dtype in file.schema.values()):
            # A typed file gets its own types back, since a hub checks them. The values may no longer be whole.
            free = [stacking.value, *[stacking.level] * (stacking.are_samples or stacking.in_percent)]
            types = {name: dtype for name, dtype in file.schema.items() if name in kept and name not in free}
            long = long.with_columns(as_type_or_wider(long[name], dtype).alias(name) for name, dtype in types.items())
        return long.rename({stacking.level: "quantile_level"} if stacking.are_samples else {})


def _is_stacked(table: Table, level: str, value: str) -> bool:
    """Whether rows that differ in this column are otherwise the same, but for their values."""
    others = [name for name in table.columns if name not in (level, value) and not SAVED_INDEX.fullmatch(name)]
    rows = first_rows(table, dict.fromkeys(others, "text"))
    if rows is None:
        return False
    times = [name for name in others if table.holds_dates(name) or table.find(*TIMES, "time") == name]
    others = [name for name in others if name in times or rows[name].n_unique() < len(rows)]
    is_telling = times or level.casefold().startswith(("quantile", "percentile", "sample"))
    return bool(is_telling and others) and 1.5 * rows.n_unique(others) <= len(rows)


def _shared_name(files: Sequence[Table]) -> str:
    with contextlib.suppress(ValueError):  # some paths are absolute and others not
        if shared := os.path.commonpath([table.name for table in files]):
            return files[0].name if len(files) == 1 else shared
    return "the hub"


def _kind(files: Mapping[Table, Stacking]) -> str:
    found: set[str] = set()
    for table, stacking in files.items():
        own = {"sample" if stacking.are_samples else "quantile"}
        found |= {cell.lower() for cell in distinct_cells(table, stacking.kind)} if stacking.kind else own
        if _KINDS[0] in found:
            break
    return next((kind for kind in _KINDS if kind in found), _KINDS[0])


def _usual_names(table: Table) -> dict[str, str]:
    """So that files which spell them differently still join."""
    usual = {found: name for name in ("target", "horizon") if (found := table.find(name))}
    return usual | ({found: "model"} if (found := table.find(*MODELS)) else {})


def _rows(table: Table, stacking: Stacking) -> pl.DataFrame:
    columns = [name for name in table.columns if not SAVED_INDEX.fullmatch(name)]
    rows = table.read(dict.fromkeys(columns, "text")).rename(_usual_names(table))
    # Outside a hub, a column called target may hold the outcomes.
    is_label = not stacking.kind and "target" in rows and not table.holds_text(table.require("target", "--target"))
    return rows.rename({"target": "y"}) if is_label and "y" not in rows else rows


def _of_kind(rows: pl.DataFrame, stacking: Stacking, kind: str) -> pl.DataFrame:
    if not stacking.kind:
        return rows.filter(present(rows[stacking.level]).is_not_null())
    rows = rows.filter(pl.col(stacking.kind).str.to_lowercase() == kind).drop(stacking.kind)
    # A target with no horizon, such as a season's peak, has no stream to belong to.
    return rows.filter(present(rows["horizon"]).is_not_null()) if "horizon" in rows else rows


def _check_target(targets: Sequence[str], target: str | None, name: str, is_needed: bool) -> None:
    if target is None and len(targets) > 1 and is_needed:
        raise InputError(f"{name} has several targets: {', '.join(targets)}. Pick one with --target.")
    if target is not None and targets and target not in targets:
        raise InputError(f"{name} has no target '{target}'. {suggestion(target, targets)}")


def _wide(table: Table, rows: pl.DataFrame, stacking: Stacking, kind: str, options: ReadOptions) -> pl.DataFrame:
    values = reshaped(rows[[stacking.value, ROW]], table, options).read({stacking.value: "number"})[stacking.value]
    keys = rows.drop(stacking.level, stacking.value)
    if kind not in ("quantile", "sample"):
        return keys.with_columns(forecast=values)
    # A column that differs on every row, such as a row number, is no part of the key.
    is_lone = rows[stacking.level].n_unique() < 2
    ids = [name for name in keys.drop(ROW).columns if is_lone or rows[name].n_unique() < len(rows)]
    place = keys.with_columns(pl.int_range(pl.len()).alias(ROW)).select(pl.col(ROW).first().over(ids or pl.lit(0)))
    firsts, forecast = np.unique(place.to_series().to_numpy(), return_inverse=True)
    if kind == "sample":
        column = pl.DataFrame({"at": forecast}).select(pl.int_range(pl.len()).over("at")).to_series().to_numpy()
        names = [f"{SAMPLE}{number}" for number in range(column.max() + 1)]
    else:
        levels, column = np.unique(_levels(table, rows, stacking), return_inverse=True)
        names = [f"quantile {level:.9f}".rstrip("0") for level in levels]
    cells = pl.Series(forecast * len(names) + column)
    if not (is_first := cells.is_first_distinct()).all():
        again = (~is_first).arg_true()[0]
        earlier = table.where(rows[ROW].filter(cells == cells[again])[0])
        raise InputError(f"{table.where(rows[ROW][again])}: this quantile is also given in {earlier}. Remove one.")
    matrix = np.full((len(firsts), len(names)), np.nan)
    matrix[forecast, column] = values.to_numpy()
    return keys[firsts].hstack(pl.DataFrame(matrix, names, orient="row").fill_nan(None))


def _united(wide: pl.DataFrame) -> pl.DataFrame:
    """A forecast's levels may lie in several files. If one is given twice, the rows stay apart, as duplicates."""
    levels = pl.col([name for name in wide.columns if re.fullmatch(r"quantile [\d.]+", name)])
    keys = wide.drop(ROW, *wide.select(levels).columns)
    if not keys.width or not keys.is_duplicated().any():
        return wide
    forecasts = wide.group_by(keys.columns, maintain_order=True)
    if forecasts.agg(levels.count()).select(pl.max_horizontal(levels).max()).item() > 1:
        return wide
    return forecasts.agg(pl.first(ROW), levels.drop_nulls().first())[wide.columns]


def _levels(table: Table, rows: pl.DataFrame, stacking: Stacking) -> np.ndarray:
    spelt = rows[stacking.level].str.replace(",", ".")
    levels = spelt.str.strip_suffix("%").cast(pl.Float64, strict=False)
    levels = (levels / 100).zip_with(spelt.str.ends_with("%").fill_null(False) | stacking.in_percent, levels)
    if (is_odd := ~levels.is_between(0, 1).fill_null(False)).any():
        where = table.where(rows[ROW].filter(is_odd)[0])
        raise InputError(f"{where}, column '{stacking.level}': a quantile's level must be a number such as 0.05.")
    return levels.round(9).to_numpy()
