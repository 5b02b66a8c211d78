"""What every format provides: named columns, in blocks, with cells not yet interpreted."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from driftline.engine.errors import InputError

ROW = "__row__"
BLOCK_ROWS = 1 << 17
MAX_COLUMNS = 20_000
RESERVED = re.compile(rf"{ROW}|\*|\^.*\$")  # Polars takes the last two for patterns.
SAVED_INDEX = re.compile(r"index|level_\d+|Unnamed: [\d.]+|column[ _]\d+|__index_level_\d+__|\.\.\.1")  # by pandas or R
INVISIBLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u200b\ufeff\ud800-\udfff]")


class Notes(list[str]):
    """Sentences for the user. A file is read several times, but each is said once."""

    def add(self, sentence: str) -> None:
        if sentence not in self:
            self.append(sentence)


class Source(ABC):
    """Blocks have a size of the format's own choosing, so nothing detected from them depends on a caller's batches."""

    name: str
    notes: Notes
    schema: dict[str, pl.DataType]
    estimated_rows: int
    repeated: dict[str, list[str]]
    is_text = False  # so every column must be split to get at any
    delimiter: str | None = None
    starts_with_a_gap = False  # in a text file, the header or a row near it has an empty first cell
    spelled_names: Sequence[str] = ()  # before they were trimmed and made distinct
    unnamed_index: str | None = None  # the column made of a frame's index of times, under a name that it did not have
    row_labels: Sequence[int] | None = None  # a pandas index of whole numbers that is not among the columns

    @abstractmethod
    def blocks(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        """The named columns and ROW. An empty cell is null."""

    def parsed_blocks(self, columns: Sequence[str], plain: Mapping[str, pl.DataType]) -> Iterator[pl.DataFrame]:
        """Like `blocks`, but a text format may save time by parsing the `plain` columns to Int64 or Float64."""
        return self.blocks(columns)

    @abstractmethod
    def sha256(self) -> str: ...

    def where(self, row: int) -> str:
        return f"{self.name}, row {row}"

    def name_columns(self, header: Sequence[str], sample: Sequence[Sequence[str]] = ()) -> list[str]:
        """Trimmed, distinct names. Of two columns called y, neither is 'y' unless they agree in the sample rows."""
        if len(header) > MAX_COLUMNS:
            raise InputError(f"{self.name} has {len(header):,} columns; the limit is {MAX_COLUMNS:,}. Remove some.")
        self.spelled_names = list(header)
        plain = [" ".join(INVISIBLE.sub(" ", name).split()) or unnamed(at) for at, name in enumerate(header)]
        plain = list(map(usable_name, plain))
        counts, taken = Counter(plain), set(plain)
        names: list[str] = []
        self.repeated = {}
        for name in plain:
            if counts[name] == 1:
                names.append(name)
                continue
            twins = self.repeated.setdefault(name, [])
            number = len(twins) + 1
            while f"{name} ({number})" in taken:
                number += 1
            twins.append(f"{name} ({number})")
            taken.add(twins[-1])
            names.append(twins[-1])
        position = {name: at for at, name in enumerate(names)}
        for name, twins in list(self.repeated.items()):
            places = [position[twin] for twin in twins]
            if sample and all(len({row[at] for at in places if at < len(row)}) < 2 for row in sample):
                names[places[0]] = name
                del self.repeated[name]
                self.notes.add(f"{self.name}: the column '{name}' appears {len(twins)} times; the first is used.")
        return names


def usable_name(name: str) -> str:
    return f"[{name}]" if RESERVED.fullmatch(name) else name


def unnamed(position: int) -> str:
    return f"column {position + 1}"


def row_numbers(first: int, count: int) -> pl.Series:
    return pl.int_range(first, first + count, dtype=pl.Int64, eager=True).alias(ROW)
