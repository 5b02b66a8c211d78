"""A table that has been opened: its names, and its columns in the types that a caller wants."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property

import polars as pl

from driftline.engine.errors import InputError, suggestion
from driftline.feeds.tables.cells import dates
from driftline.feeds.tables.cells.numbers import count_numbers
from driftline.feeds.tables.cells.repeated_hour import as_later, second_pass
from driftline.feeds.tables.cells.text import BadCell, Reader, as_text, present, shown
from driftline.feeds.tables.cells.times import SkippedTime
from driftline.feeds.tables.columns import Columns, ColumnType
from driftline.feeds.tables.derived import Held, Joined, RangeEnds, holds_times_of_day
from driftline.feeds.tables.options import ReadOptions, Spelling
from driftline.feeds.tables.source import ROW, SAVED_INDEX, Source, usable_name
from driftline.feeds.tables.spool import in_batches

_MOST_PLACEHOLDERS = 12  # in an hour


class Table:
    """Made by `open_table`. `notes` grows as columns are read, so show it afterwards."""

    def __init__(self, source: Source, stem: str, options: ReadOptions, earlier: Spelling | None = None) -> None:
        self.name = source.name
        self.stem = stem
        self.columns = list(source.schema)
        self.header = list(source.spelled_names or self.columns)  # as the file spells them
        # Those that pandas or R made of an unnamed index.
        self.indexes = [name for name in self.columns if SAVED_INDEX.fullmatch(name) or name == source.unnamed_index]
        self.row_labels = source.row_labels
        self.delimiter, self.starts_with_a_gap = source.delimiter, source.starts_with_a_gap
        self.notes: list[str] = source.notes
        self.estimated_rows = source.estimated_rows
        self._source, self._options, self.earlier = source, options, earlier or Spelling()
        self._readings = self._joined_readings = Columns(source, options, self.earlier)
        self._second_passes: dict[str, list[int]] = {}
        self._tops: dict[str, pl.Series] = {}
        self._placeholders: dict[int, bool] = {}
        self.joined_time: str | None = None  # times of day, which take the date beside them when asked for as times
        date, day, clock = ([name for name in self.columns if _folded(name) == w] for w in ("date", "day", "time"))
        if clock and (date or day) and holds_times_of_day(source, clock[0]) and (date or self.holds_dates(day[0])):
            self.join_times((date or day)[0], clock[0])

    def following(self, earlier: Spelling) -> "Table":
        """From now on, it is read as an earlier table was where its own cells leave doubt."""
        if earlier != self.earlier:
            self.earlier = earlier
            for readings in (self._readings, self._joined_readings):
                readings.conventions.earlier = earlier
                readings.chosen.clear()
        return self

    @property
    def spelling(self) -> Spelling:
        """As far as the table has been read."""
        own, joined = self._readings.conventions, self._joined_readings.conventions
        order = joined.shown_order or own.shown_order or self.earlier.date_order
        return Spelling(self.delimiter, own.mark or own.shown_mark, order)

    def hold(self, wanted: Mapping[str, ColumnType]) -> None:
        """Reads a text file through, so that these columns can be surveyed, put in order and read without it."""
        readings = self._readings_for(wanted)
        if readings.source.is_text:
            plain = readings.plain_types({name: kind for name, kind in wanted.items() if kind != "auto"})
            readings.source = Held(readings.source, list(wanted), plain)

    def join_times(self, day: str, clock: str) -> None:
        self.joined_time = clock
        self._joined_readings = Columns(Joined(self._source, day, clock), self._options, self.earlier)
        self._joined_readings.arrivals = self._readings.arrivals

    def read_as_arrivals(self, name: str) -> None:
        """For a column of the times at which labels became known: where a cell is in doubt, it means the later time."""
        self._readings.arrivals.add(name)
        for readings in (self._readings, self._joined_readings):
            readings.chosen.pop((name, "time"), None)
        self._second_passes.pop(name, None)

    def holds_text(self, name: str, only: Collection[str] = ()) -> bool:
        """Whether the first cells are mostly neither numbers nor dates; or, with `only`, all such words in any case."""
        if (
            self._source.schema[name] not in (pl.String, pl.Categorical, pl.Enum)
            or (cells := self._first_cells(name)).is_empty()
        ):
            return False
        if only:
            return cells.str.to_lowercase().is_in(list(only)).all()
        return 2 * count_numbers(cells) < len(cells) and not self.holds_dates(name)

    def holds_ranges(self, name: str) -> bool:
        return self._first_cells(name).str.contains(dates.RANGE).any()

    def ends(self, name: str) -> str:
        """The name of a further time column, not among `columns`, that holds the ends of this one's ranges."""
        ends = f"end of {name}"
        if ends not in self._source.schema:
            self._source = self._readings.source = RangeEnds(self._source, name, ends)
            self.read_as_arrivals(ends)
        return ends

    @property
    def utc_offsets(self) -> set[int]:
        """In seconds: those of the times read so far that were turned into UTC for want of a zone."""
        return self._readings.offsets | self._joined_readings.offsets

    @cached_property
    def sha256(self) -> str:
        """Of the file's bytes as stored, or of a frame's content."""
        return self._source.sha256()

    def find(self, *names: str) -> str | None:
        """The column for the first name that has one, ignoring case, spaces and underscores."""
        for name in map(usable_name, names):
            if name in self.columns:
                return name
            if found := next((column for column in self.columns if _folded(column) == _folded(name)), None):
                return found
            for repeated, twins in self._source.repeated.items():
                if _folded(repeated) == _folded(name):
                    raise InputError(
                        f"{self.name} has {len(twins)} columns called '{repeated}'. "
                        f"Rename all but one, or ask for '{twins[0]}' or '{twins[-1]}'."
                    )
        return None

    def require(self, name: str, option: str) -> str:
        """Like `find`, for a column that must be there. `option` is the flag that names it, such as --time."""
        if (found := self.find(name)) is not None:
            return found
        raise InputError(
            f"{self.name} has no column '{name}'. {suggestion(name, self.columns)} Name the column with {option}."
        )

    @property
    def schema(self) -> dict[str, pl.DataType]:
        """As stored."""
        return {name: self._source.schema[name] for name in self.columns}

    def has_rows(self) -> bool:
        return next(self.batches({self.columns[0]: "text"}, 1), None) is not None

    def holds_dates(self, name: str) -> bool:
        """Judged by the first cells, and in any date order, so that an ambiguous column is not passed over."""
        if (dtype := self._source.schema[name]).is_numeric() or dtype in (pl.Date, pl.Datetime):
            return not dtype.is_numeric()
        cells = self._first_cells(name)
        parts = dates.fields(cells)
        fits = any(not dates.dates(parts, order).has_nulls() for order in dates.ORDERS)
        return fits and count_numbers(cells) < len(cells)

    def dated_index(self) -> str | None:
        """The innermost that holds dates: `pandas.concat` puts its keys outside a frame's own index."""
        return next(filter(self.holds_dates, reversed(self.indexes)), None)

    def where(self, row: int) -> str:
        return self._source.where(row)

    def cells(self, columns: Sequence[str] = ()) -> Iterator[pl.DataFrame]:
        """These columns, or else all, and ROW, as stored: a text file's cells are text."""
        return self._source.blocks(columns or self.columns)

    def decimal_mark(self) -> str:
        return self._readings.conventions.mark or "."

    def batches(self, wanted: Mapping[str, ColumnType], rows: int) -> Iterator[pl.DataFrame]:
        """Frames of the wanted columns and ROW. All but the last have `rows` rows; none is empty."""
        if rows < 1:
            raise ValueError("a batch needs at least one row")
        return in_batches(self._typed_blocks(wanted), rows)

    def read(self, wanted: Mapping[str, ColumnType]) -> pl.DataFrame:
        """The whole table at once."""
        if blocks := list(self._typed_blocks(wanted)):
            return pl.concat(blocks, rechunk=True)
        empty = pl.DataFrame(schema={**{name: self._source.schema[name] for name in wanted}, ROW: pl.Int64})
        return self._typed(empty, self._readings.readers(wanted))

    def _first_cells(self, name: str) -> pl.Series:
        if name not in self._tops:
            top = next(self._source.blocks([name]), None)
            cells = pl.Series(dtype=pl.String) if top is None else top[name].drop_nulls().head(2000)
            self._tops[name] = present(as_text(cells)).drop_nulls().head(20)
        return self._tops[name]

    def _readings_for(self, wanted: Mapping[str, ColumnType]) -> Columns:
        return self._joined_readings if wanted.get(self.joined_time or ROW) == "time" else self._readings

    def _typed_blocks(self, wanted: Mapping[str, ColumnType]) -> Iterator[pl.DataFrame]:
        for name in wanted:
            if name not in self._source.schema:
                raise InputError(f"{self.name} has no column '{name}'. {suggestion(name, self.columns)}")
        readings = self._readings_for(wanted)
        readers = readings.readers(wanted)
        for block in readings.source.parsed_blocks(list(wanted), readings.plain_types(wanted)):
            typed = self._typed(block, readers)
            for name in readings.in_repeated_hour & readers.keys():
                if wanted[name] == "time" and (rows := self._second_pass(readings, name)):
                    typed = typed.with_columns(as_later(typed[name]).zip_with(typed[ROW].is_in(rows), typed[name]))
            yield typed

    def _second_pass(self, readings: Columns, name: str) -> list[int]:
        if name not in self._second_passes:
            readers = readings.readers({name: "time"})
            blocks = (self._typed(block, readers) for block in readings.source.blocks([name]))
            rows, is_shown = second_pass(blocks, name, self.where, name in readings.arrivals)
            reading = (
                "told apart by the order of the rows" if is_shown else f"read as the {'later' if rows else 'earlier'}"
            )
            self._second_passes[name] = rows
            readings.note(name, f"some times came twice as the clocks went back, and were {reading}.")
        return self._second_passes[name]

    def _typed(self, block: pl.DataFrame, readers: Mapping[str, Reader]) -> pl.DataFrame:
        columns = []
        for name, reader in readers.items():
            try:
                columns.append(reader(block[name]).alias(name))
            except BadCell as bad:
                if isinstance(bad, SkippedTime) and self._is_placeholder(block[ROW][bad.index], name):
                    self._readings.note(name, "rows with no numbers, at times that the clocks skipped, were left out.")
                    return self._typed(block.filter(block[ROW] != block[ROW][bad.index]), readers)
                cell = as_text(block[name].slice(bad.index, 1))[0] or ""
                where = self.where(block[ROW][bad.index])
                raise InputError(f"{where}, column '{name}': {shown(cell)} {bad.problem}") from None
        return pl.DataFrame([*columns, block[ROW]])

    def _is_placeholder(self, row: int, time: str) -> bool:
        """Some exports give every day 24 hours, and leave the hour that did not happen empty."""
        if row not in self._placeholders:
            others = [name for name in self.columns if name != time]
            for block in self._source.blocks(others):
                if (near := block.filter(block[ROW].is_between(row, row + _MOST_PLACEHOLDERS))).height:
                    for number, *cells in pl.DataFrame([near[ROW], *(as_text(near[name]) for name in others)]).rows():
                        numbers = count_numbers(present(pl.Series(cells, dtype=pl.String)).drop_nulls())
                        self._placeholders[number] = bool(others) and not numbers
                    break
        return self._placeholders[row]


def _folded(name: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFC", name)).casefold()
