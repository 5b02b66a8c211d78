"""The rows that await a label, in the user's own columns and order, as whatever kind of table is asked for."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import polars as pl
import pyarrow as pa

from driftline.daily.awaiting import Calibrated, Rows
from driftline.daily.columns import NOTE, added_columns
from driftline.daily.own_names import in_own_order, is_lengthened, lengthened
from driftline.daily.total_rows import FROM, SPEC, TO, TotalRows, no_totals, spec_column, total_rows
from driftline.engine.totals.spec import PARTS, parse_total
from driftline.feeds.forecasts import ForecastFeed
from driftline.feeds.observations import ObservationFeed
from driftline.feeds.tables import ROW, ColumnType, Table
from driftline.reports.exporting import concatenate

AnyRows = TypeVar("AnyRows", bound=Rows)


@dataclass
class _Part:
    """One table's share. `frame` is the user's own, if the table is that frame row for row."""

    feed: ForecastFeed
    frame: Any
    added: pl.DataFrame

    @property
    def table(self) -> Table:
        return self.feed.table

    @property
    def places(self) -> np.ndarray:
        return self.added[ROW].to_numpy() - 1

    @property
    def kept(self) -> list[str]:
        """A table that has been calibrated before gets its sets anew."""
        return [name for name in self.table.columns if name not in self.added.columns]

    def cells(self, typed: bool) -> pl.DataFrame:
        return self._typed() if typed else self._stored()

    def _stored(self) -> pl.DataFrame:
        wanted = self.added[ROW].implode()
        return pl.concat(
            (block.filter(block[ROW].is_in(wanted)) for block in self.table.cells()), how="vertical_relaxed"
        )

    def _typed(self) -> pl.DataFrame:
        """Where a file holds text, its numbers and times are read as such."""
        stored, roles = self._stored(), self.feed.roles
        is_as_stored = roles.layout.files == [self.table]  # a reshaped table has numbers beside keys that are text
        if isinstance(self.frame, pl.DataFrame | pl.LazyFrame) or (is_as_stored and _is_typed(stored)):
            return stored
        kinds: dict[str, ColumnType] = {name: "auto" for name in self.kept if stored.schema.get(name) == pl.String}
        numbers = [*roles.forecast, *roles.lower, *roles.upper, *([] if self.feed.classes else [roles.label])]
        kinds |= {name: "number" for name in numbers if name in kinds}
        kinds |= {name: "time" for name in (roles.time, roles.target_time, roles.known_at) if name in kinds}
        if not (kinds and len(stored)):
            return stored
        wanted = self.added[ROW].implode()
        read = pl.concat(block.filter(block[ROW].is_in(wanted)) for block in self.table.batches(kinds, 1 << 17))
        # Series 1.10 is not series 1.1.
        names = [name for name in roles.series if name in kinds and not read[name].cast(pl.String).equals(stored[name])]
        return stored.with_columns(read.drop(names))


@dataclass
class _TotalsPart(_Part):
    """One table's share of one kind of total."""

    totals: TotalRows

    @property
    def kept(self) -> list[str]:
        names = [*self.totals.keys, *self.totals.own.columns]
        return [name for name in dict.fromkeys([*self.table.columns, *names]) if name in names]

    def cells(self, typed: bool) -> pl.DataFrame:
        cells, own = super().cells(typed), self.totals.own
        if not typed and self.table.delimiter:
            sums = [each.cast(pl.String) for each in own if each.dtype.is_float()]
            own = own.with_columns(each.str.replace(".", self.table.decimal_mark(), literal=True) for each in sums)
        return cells.with_columns(own)


class Result:
    def __init__(self, done: Calibrated, sources: Sequence[Any], given: Sequence[Any], picked: Sequence[str]) -> None:
        """`sources` are the user's own tables of forecasts, and `given` all that the call had."""
        self.reading, self.notes = list(done.job.reading), done.notes
        self.calibrators = list(picked) or [each.spec for each in done.assembly.chosen_rules]
        rows, specs, parts = done.rows or _no_rows(done), done.assembly.experiment.total, []
        for place, feed, own in _by_table(done, rows) if PARTS in specs or not specs else ():
            is_as_given = len(done.inputs.feeds) == len(sources) and feed.roles.layout.files == [feed.table]
            added = added_columns(done, feed, own, picked)
            added = added.insert_column(1, spec_column(PARTS, added)) if specs else added
            parts.append(_Part(feed, sources[place] if is_as_given else None, added))
        for spec in (parse_total(text) for text in specs if text != PARTS):
            for _, feed, own in _by_table(done, done.totals.get(spec.text) or no_totals(_no_rows(done))):
                totals = total_rows(done, spec, feed, own, added_columns(done, feed, own, picked))
                parts.append(_TotalsPart(feed, None, totals.added, totals))
        self._parts, self._given, self._done = parts, given, done
        self._is_lengthened = is_lengthened(done, parts[-1].feed, picked)
        self.count = sum(len(part.added) for part in parts)
        self.row_notes = pl.concat(part.added[NOTE] for part in parts).drop_nulls()

    @property
    def spelling(self) -> tuple[str, str]:
        """The delimiter and decimal mark of the user's own file, or else the usual ones."""
        table = self._parts[-1].table
        return (table.delimiter, table.decimal_mark()) if table.delimiter else (",", ".")

    def header(self, columns: Sequence[str]) -> list[str]:
        """As the files spell it, even where a name is empty or comes twice."""
        spelled = {k: v for part in self._parts for k, v in zip(part.table.columns, part.table.header, strict=False)}
        return [spelled.get(name, name) for name in columns]

    def as_stored(self) -> pl.DataFrame:
        """Cells of text files stay as they were written."""
        return self._joined(typed=False)

    def as_polars(self) -> pl.DataFrame:
        return self._joined(typed=True)

    def as_given(self) -> Any:
        """Of the kind of the last frame that was given. Files give a Polars frame, and Arrow streams a table."""
        pandas = sys.modules.get("pandas")
        for source in reversed(self._given):
            if pandas and isinstance(source, pandas.DataFrame | pandas.Series):
                return self._as_pandas(pandas)
            if isinstance(source, pa.Table | pa.RecordBatch):
                return self._as_arrow(type(source))
            if isinstance(source, pl.LazyFrame | pl.DataFrame):
                return self.as_polars().lazy() if isinstance(source, pl.LazyFrame) else self.as_polars()
            if hasattr(source, "__arrow_c_stream__"):
                return self._as_arrow(pa.Table)
        return self.as_polars()

    def _joined(self, typed: bool) -> pl.DataFrame:
        own = concatenate(
            [_with_no_blank_types(part.cells(typed).select(part.kept), self._parts).lazy() for part in self._parts]
        )
        result = own.collect().hstack(self._added())
        if self._is_lengthened:
            return lengthened(result, self._done, self._parts[-1].feed)
        return pl.DataFrame([result[name] for name in self._in_order(result.columns)])

    def _in_order(self, names: Sequence[str]) -> list[str]:
        return in_own_order(names, self._done, self._parts[-1].feed)

    def _added(self) -> pl.DataFrame:
        added = pl.concat((part.added.drop(ROW) for part in self._parts), how="diagonal_relaxed")
        return added.select(*(name for name in (SPEC, FROM, TO) if name in added), pl.exclude(SPEC, FROM, TO))

    def _as_pandas(self, pandas: Any) -> Any:
        if self._is_lengthened:
            return self.as_polars().to_pandas()
        frames, added = [], self._added().to_pandas()
        for part in self._parts:
            if isinstance(part.frame, pandas.DataFrame | pandas.Series):
                own = pandas.DataFrame(part.frame).iloc[part.places]
                frames.append(own.loc[:, [name not in added.columns for name in own.columns]])
            else:
                frames.append(part.cells(typed=True).select(part.kept).to_pandas())
        has_totals = isinstance(self._parts[-1], _TotalsPart)
        joined = pandas.concat(frames, ignore_index=has_totals) if len(frames) > 1 else frames[0].copy()
        for name, cells in added.items():
            joined[name] = cells.array
        return joined[self._in_order(list(joined.columns))] if self._done.replaces_bands else joined

    def _as_arrow(self, kind: type) -> Any:
        oldest = pl.CompatLevel.oldest()
        if not self._is_lengthened and all(isinstance(part.frame, pa.Table | pa.RecordBatch) for part in self._parts):
            added = self._added().to_arrow(compat_level=oldest)
            parts = [pa.table(part.frame).take(pa.array(part.places, pa.int64())) for part in self._parts]
            table = pa.concat_tables(parts, promote_options="permissive")
            table = table.drop_columns([name for name in table.column_names if name in added.column_names])
            for column, cells in zip(added.schema, added.columns, strict=True):
                table = table.append_column(column, cells)
            table = table.select(self._in_order(table.column_names)) if self._done.replaces_bands else table
        else:
            table = self.as_polars().to_arrow(compat_level=oldest)
        if issubclass(kind, pa.RecordBatch):
            return pa.RecordBatch.from_arrays([each.combine_chunks() for each in table.columns], schema=table.schema)
        return table


def _by_table(done: Calibrated, rows: AnyRows) -> Iterator[tuple[int, ForecastFeed, AnyRows]]:
    """Each table that has some of the rows, or else the last: its place, and its rows by its own numbers."""
    feeds, all_feeds = done.inputs.feeds, list(done.job.feeds)
    numbers, ranks = np.divmod(rows.row, len(all_feeds))
    for place, feed in enumerate(feeds):
        is_own = ranks == (all_feeds.index(feed) if feed in all_feeds else -1)
        if is_own.any() or (not len(rows) and feed is feeds[-1]):
            own = replace(rows, row=numbers).take(is_own)
            if isinstance(feed, ObservationFeed):  # A forecaster's sets go to the rows that they are about.
                own = replace(own, row=feed.rows_about(own.row, own.horizon))
                own = own.take(pl.Series(own.row).is_last_distinct().to_numpy() & (own.row >= 0))
            yield place, feed, own


def _is_typed(stored: pl.DataFrame) -> bool:
    return any(dtype != pl.String for name, dtype in stored.schema.items() if name != ROW)


def _with_no_blank_types(cells: pl.DataFrame, parts: Sequence[_Part]) -> pl.DataFrame:
    """Beside other tables, a column with no value in it takes their type."""
    blank = [each.name for each in cells if each.dtype == pl.String and not each.count()] if len(parts) > 1 else []
    return cells.with_columns(pl.Series(name, [None] * len(cells), pl.Null) for name in blank)


def _no_rows(done: Calibrated) -> Rows:
    columns = done.assembly.pipeline.scenarios[0].calibrators.columns
    none, bounds = np.empty(0, np.int64), np.empty((0, columns))
    members = np.empty((0, columns, -(-len(done.job.schema.classes or ()) // 8)), np.uint8)
    return Rows(none, none, horizon=none, key=none, row=none, status=none, lower=bounds, upper=bounds, members=members)
