"""Chooses, once for each column, the function that turns its cells into the type that was asked for."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, get_args

import polars as pl

from driftline.engine.errors import InputError
from driftline.feeds.tables.cells.conventions import Conventions
from driftline.feeds.tables.cells.dates import FIRST_TWO_DIGIT_YEAR
from driftline.feeds.tables.cells.numbers import TextNumbers, mark_shown_by, whole_numbers, without_nan
from driftline.feeds.tables.cells.serials import DATE_NAME, are_serials, serial_times
from driftline.feeds.tables.cells.survey import COMPACT_DATE, Survey
from driftline.feeds.tables.cells.text import BadCell, Reader, as_text, raw_text, refuse, unescaped
from driftline.feeds.tables.cells.times import TextTimes, Unit, localized, within_calendar
from driftline.feeds.tables.options import ReadOptions, Spelling
from driftline.feeds.tables.source import Source

ColumnType = Literal["number", "integer", "text", "time", "auto"]

LONG_FILE_ROWS = 200_000


@dataclass(frozen=True)
class _Numeric:
    """Reads cells that are numbers already, or text that spells them."""

    spelling: TextNumbers
    whole: bool

    def __call__(self, cells: pl.Series) -> pl.Series:
        if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
            return _typed_integers(cells) if self.whole else _typed_numbers(cells)
        return self.spelling.integers(raw_text(cells)) if self.whole else self.spelling.numbers(raw_text(cells))


class Columns:
    def __init__(self, source: Source, options: ReadOptions, earlier: Spelling) -> None:
        self.source, self.options = source, options
        self.conventions = Conventions(source, options.decimal, earlier)
        self.chosen: dict[tuple[str, ColumnType], Reader] = {}
        self.serials: dict[str, bool] = {}
        self.in_repeated_hour: set[str] = set()  # columns seen to hold a time that the clocks showed twice
        self.arrivals: set[str] = set()  # columns whose times must never be read as earlier than they may be
        self.offsets: set[int] = set()  # from UTC, in seconds, of the times that were turned into UTC

    def readers(self, wanted: Mapping[str, ColumnType]) -> dict[str, Reader]:
        readers = self._as_written(wanted)
        for name, reader in readers.items():
            if wanted[name] == "time" and self._holds_serials(name) and self._has_serial_dates:
                self.note(name, "numbers were read as spreadsheet dates, so 45292 is 2024-01-01.")
                readers[name] = partial(self._serial_times, name, reader)
        return readers

    def note(self, name: str, sentence: str) -> None:
        self.source.notes.add(f"{self.source.name}, column '{name}': {sentence}")

    def _as_written(self, wanted: Mapping[str, ColumnType]) -> dict[str, Reader]:
        surveys = {}
        for name, kind in wanted.items():
            if kind not in get_args(ColumnType):
                raise ValueError(f"{kind!r} is not a column type")
            if (name, kind) in self.chosen:
                continue
            if reader := self._without_survey(name, kind):
                self.chosen[name, kind] = reader
            else:
                surveys[name] = Survey(self._numbers(name), self.options.date_order, must_be_time=kind == "time")
        self._run(surveys)
        for name, survey in surveys.items():
            choose = self._time_reader if survey.must_be_time else self._auto_reader
            self.chosen[name, wanted[name]] = choose(name, survey)
        return {name: self.chosen[name, kind] for name, kind in wanted.items()}

    def plain_types(self, wanted: Mapping[str, ColumnType]) -> dict[str, pl.DataType]:
        """The columns in which a bare 12 or 1.234 means just that, so that a long file's splitter may parse them."""
        if not (self.source.is_text and self.source.delimiter) or self.source.estimated_rows < LONG_FILE_ROWS:
            return {}
        numeric = {name: reader for name, reader in self.readers(wanted).items() if isinstance(reader, _Numeric)}
        top = next(self.source.blocks(list(numeric)), None) if numeric else None
        return {
            name: pl.Int64() if reader.whole else pl.Float64()
            for name, reader in numeric.items()
            if top is not None and (reader.whole or (self.options.decimal or mark_shown_by(top[name])) == ".")
        }

    def _holds_serials(self, name: str) -> bool:
        if name not in self.serials:
            reader = self._as_written({name: "time"})[name]
            cells = (block[name] for block in self.source.blocks([name]))
            self.serials[name] = isinstance(reader, _Numeric) and are_serials(cells, reader)
        return self.serials[name]

    @cached_property
    def _has_serial_dates(self) -> bool:
        """Step counts can be as large, so some column must say by its name that such numbers are dates."""
        for name in filter(DATE_NAME.search, self.source.schema):
            with suppress(InputError):  # A column that nobody asked for may be unreadable.
                if self._holds_serials(name):
                    return True
        return False

    def _serial_times(self, name: str, numbers: Reader, cells: pl.Series) -> pl.Series:
        return self._typed_times(name, serial_times(numbers, cells))

    def _without_survey(self, name: str, kind: ColumnType) -> Reader | None:
        dtype = self.source.schema[name]
        if kind == "text" or (kind == "auto" and dtype in (pl.Boolean, pl.Time)):
            return self._text
        if dtype in (pl.Date, pl.Datetime) and kind in ("time", "auto"):
            return partial(self._typed_times, name)
        if dtype.is_numeric() or (dtype == pl.Boolean and kind != "time"):
            if kind == "time" and self._starts_with_compact_date(name):
                return None
            if kind == "auto" and dtype in (pl.UInt64, pl.Int128, pl.UInt128):  # Too large for Int64: identifiers.
                return None
            return _Numeric(self._numbers(name), whole=kind == "integer" or (kind != "number" and dtype.is_integer()))
        if kind in ("number", "integer"):
            return _Numeric(self._numbers(name), whole=kind == "integer")
        return None

    def _run(self, surveys: Mapping[str, Survey]) -> None:
        """One pass serves all columns, and ends as soon as more rows could teach nothing."""
        for block in self.source.blocks(list(surveys)) if surveys else ():
            for name, survey in surveys.items():
                if not survey.is_settled:
                    survey.observe(raw_text(block[name]))
            if all(survey.is_settled for survey in surveys.values()):
                return

    def _time_reader(self, name: str, survey: Survey) -> Reader:
        if survey.kind == "number" and not survey.all_compact_dates:
            return _Numeric(survey.numbers, survey.all_whole)
        found = survey.dates
        order = self.conventions.date_order(name, found)
        if found.has_far_years:
            first = FIRST_TWO_DIGIT_YEAR
            self.note(name, f"two-digit years were read as {first} to {first + 99}.")
        unit: Unit | None = "ns" if found.has_nanos else "us" if found.has_clock else None
        on_repeat = partial(self.in_repeated_hour.add, name)
        takes_ends = found.has_ranges and name in self.arrivals
        if found.has_ranges:
            self.note(name, f"each range of times was read as its {'end' if takes_ends else 'start'}.")
        if survey.must_be_time and not self.options.timezone and any(found.offsets):
            self.offsets |= found.offsets
        return TextTimes(order, unit, bool(found.offsets), self.options.timezone, on_repeat, takes_ends)

    def _auto_reader(self, name: str, survey: Survey) -> Reader:
        if survey.kind in (None, "number"):
            return _Numeric(survey.numbers, whole=bool(survey.kind) and survey.all_whole and not survey.has_marks)
        if survey.kind == "text" or survey.dates.has_ranges:
            return self._text
        try:
            reader = self._time_reader(name, survey)
            for block in self.source.blocks([name]):
                reader(block[name])
        except (InputError, BadCell):
            return self._text
        return reader

    def _text(self, cells: pl.Series) -> pl.Series:
        return unescaped(as_text(cells)) if self.source.delimiter else as_text(cells)

    def _numbers(self, name: str) -> TextNumbers:
        return TextNumbers(
            partial(self.conventions.decimal_mark, name),
            partial(self.note, name, "percentages were read as fractions, so 5% is 0.05."),
        )

    def _starts_with_compact_date(self, name: str) -> bool:
        block = next(self.source.blocks([name]), None)
        return block is not None and as_text(block[name].drop_nulls().head(1)).str.contains(COMPACT_DATE).any()

    def _typed_times(self, name: str, times: pl.Series) -> pl.Series:
        return localized(within_calendar(times), self.options.timezone, partial(self.in_repeated_hour.add, name))


def _typed_numbers(cells: pl.Series) -> pl.Series:
    if cells.dtype in (pl.Float32, pl.Decimal):
        # The number that was meant is the shortest that prints as it: 19.4, and not 19.399999618530273.
        cells = cells.cast(pl.String)
    return without_nan(cells if cells.dtype == pl.Float64 else cells.cast(pl.Float64))


def _typed_integers(cells: pl.Series) -> pl.Series:
    if cells.dtype == pl.Int64:
        return cells
    if not cells.dtype.is_integer():
        return whole_numbers(_typed_numbers(cells))
    integers = cells.cast(pl.Int64, strict=False)
    refuse(integers.is_null() & cells.is_not_null(), "is too large for a column of whole numbers. Correct the cell.")
    return integers
