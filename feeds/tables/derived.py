"""Sources made from others: with a date joined to its time of day, with the ends of ranges, or split beforehand."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import polars as pl

from driftline.feeds.tables.cells.dates import range_ends
from driftline.feeds.tables.cells.text import as_text, present
from driftline.feeds.tables.source import ROW, Source
from driftline.feeds.tables.spool import Spool

_EXCEL_DAY = r"^1899-12-3[01] "  # The date that Excel gives to a bare time.
TIME_OF_DAY = r"(?i)^[0-9]{1,2}:[0-9]{2}(?::[0-9.,]+)? ?(?:[ap]\.?m\.?)?$"
MIDNIGHT = r"[ T]00:00:00(?:\.0+)?$"


class _Derived(Source):
    """`source`, with new or changed columns of text called `names`."""

    def __init__(self, source: Source, *names: str) -> None:
        self.source, self.is_text = source, source.is_text
        self.name, self.notes, self.repeated = source.name, source.notes, source.repeated
        self.delimiter, self.estimated_rows = source.delimiter, source.estimated_rows
        self.schema = source.schema | dict.fromkeys(names, pl.String())

    def sha256(self) -> str:
        return self.source.sha256()

    def where(self, row: int) -> str:
        return self.source.where(row)

    def blocks(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        return self.parsed_blocks(columns, {})


class Held(_Derived):
    """Text is split once for `columns`, however often they are then read. Any other column comes from the file."""

    def __init__(self, source: Source, columns: Sequence[str], plain: Mapping[str, pl.DataType]) -> None:
        super().__init__(source)
        self._columns, self._plain, self._spool = set(columns), plain, Spool(source.parsed_blocks(columns, plain))

    def parsed_blocks(self, columns: Sequence[str], plain: Mapping[str, pl.DataType]) -> Iterator[pl.DataFrame]:
        if all(name in self._columns and self._plain.get(name) in (None, plain.get(name)) for name in columns):
            return self._spool.frames([*columns, ROW])
        return self.source.parsed_blocks(columns, plain)


class RangeEnds(_Derived):
    """`ends` holds the end of each range of times in the column `ranges`."""

    def __init__(self, source: Source, ranges: str, ends: str) -> None:
        super().__init__(source, ends)
        self.ranges, self.ends = ranges, ends

    def parsed_blocks(self, columns: Sequence[str], plain: Mapping[str, pl.DataType]) -> Iterator[pl.DataFrame]:
        stored = list(dict.fromkeys(self.ranges if name == self.ends else name for name in columns))
        for block in self.source.parsed_blocks(stored, plain):
            if self.ends in columns:
                block = block.with_columns(range_ends(as_text(block[self.ranges])).alias(self.ends))
            yield block[[*columns, ROW]]


class Joined(_Derived):
    """Each cell of the column `clock` is preceded by that of `day`, as intraday exports and meter readings need."""

    def __init__(self, source: Source, day: str, clock: str) -> None:
        super().__init__(source, clock)
        self.day, self.clock = day, clock

    def parsed_blocks(self, columns: Sequence[str], plain: Mapping[str, pl.DataType]) -> Iterator[pl.DataFrame]:
        if self.clock not in columns:
            yield from self.source.parsed_blocks(columns, plain)
            return
        for block in self.source.parsed_blocks(list(dict.fromkeys([*columns, self.day])), plain):
            clock = self._with_colons(_of_day(block[self.clock]))
            moments = as_text(block[self.day]).str.replace(MIDNIGHT, "") + " " + clock
            yield block.with_columns(moments.alias(self.clock))[[*columns, ROW]]

    def _with_colons(self, clock: pl.Series) -> pl.Series:
        """160000 and 1600 are both 16:00. Saved as a number, an early time has lost its leading zeros."""
        is_bare = clock.str.contains("^[0-9]{1,6}$")
        if not is_bare.any():
            return clock
        digits = clock.str.zfill(self._digits).str.pad_end(6, "0")
        return digits.str.replace("^(..)(..)(..)$", "$1:$2:$3").zip_with(is_bare, clock)

    @cached_property
    def _digits(self) -> int:
        """Two for hours, four with minutes, and six with seconds."""
        cells = (_of_day(block[self.clock]) for block in self.source.blocks([self.clock]))
        longest = max(
            each.str.extract("^([0-9]{1,6})$").str.len_bytes().fill_null(0).to_numpy().max(initial=0) for each in cells
        )
        return int(longest + longest % 2)


def holds_times_of_day(source: Source, name: str) -> bool:
    if source.schema[name].is_numeric() or (top := next(source.blocks([name]), None)) is None:
        return False
    cells = _of_day(top[name].drop_nulls().head(20)).drop_nulls()
    return 2 * cells.str.contains(TIME_OF_DAY).sum() > len(cells)


def _of_day(cells: pl.Series) -> pl.Series:
    return present(as_text(cells)).str.replace(_EXCEL_DAY, "")
