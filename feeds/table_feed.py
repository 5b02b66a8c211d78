"""What all feeds of tables share: reading on a worker thread, with series named by code."""

import asyncio
import functools
from collections.abc import AsyncGenerator, Collection, Iterator, Sequence

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from driftline.engine.classes import Classes
from driftline.engine.errors import InputError
from driftline.engine.events import Events, Floats, ForecastRows, Ints
from driftline.engine.log.parts import to_arrow
from driftline.engine.names import ONLY_SERIES, Names, name_of, names_of
from driftline.engine.ordering.clock import Clock
from driftline.feeds.tables import ROW, Table
from driftline.feeds.tables.cells.text import present

_BETWEEN_CELLS = "\0"  # which no text file holds
_SECONDS_IN_A_DAY = 86_400


class TableFeed:
    """`classes` are given if labels name classes."""

    def __init__(
        self, table: Table, clock: Clock | None = None, classes: Classes | None = None, names: Sequence[str] = ()
    ) -> None:
        self.table, self.clock, self.classes = table, clock or Clock(), classes
        self._names = Names()
        self._names.restore(names)
        self.names = self._names.names
        self.notes: list[str] = []
        self.tallies: dict[str, tuple[int, int]] = {}  # for each kind of row that is remarked on, its count and first
        self._cells = to_arrow([], pl.String)  # each way in which a series has been written
        self._codes_of_cells = np.zeros(0, np.int64)  # for each of those, each model's code
        self._plain_names: dict[str, str] | None = {}

    def where(self, row: int) -> str:
        return self.table.where(row)

    async def blocks(self) -> AsyncGenerator[Events, None]:
        reading = self.read()
        while events := await asyncio.to_thread(next, reading, None):
            yield events

    def read(self) -> Iterator[Events]:
        raise NotImplementedError

    def tally(self, kind: str, rows: pl.Series) -> None:
        """Keeps one note, with a running count, for these rows and all others of their kind."""
        if len(rows):
            count, first = self.tallies.get(kind, (0, rows[0]))
            self.tallies[kind] = count + len(rows), first
            note = f"{kind}: {count + len(rows):,}, such as {self.where(first)}."
            self.notes[:] = [*(each for each in self.notes if not each.startswith(kind)), note]

    def _codes(
        self,
        frame: pl.DataFrame,
        columns: Sequence[str],
        otherwise: str = ONLY_SERIES,
        models: Sequence[str] = (),
        model_column: str | None = None,
    ) -> Ints:
        """For each row, or for each row's `models` in turn. Only cells that are new are named."""
        parts = [frame[name] for name in columns] or [pl.repeat(otherwise, len(frame), eager=True)]
        parts += [frame[model_column]] if model_column else []
        # Tools write a series' rows together, so only the first of each run is looked up.
        starts = pl.select(pl.any_horizontal(part.ne_missing(part.shift()) for part in parts)).to_series().arg_true()
        parts, rows = [part.gather(starts) for part in parts], frame[ROW].gather(starts)
        cells = to_arrow(functools.reduce(lambda left, right: left + _BETWEEN_CELLS + right, parts))
        places = pc.index_in(cells, value_set=self._cells)
        if places.null_count:
            is_new = pl.Series(places).is_null()
            firsts = is_new.arg_true().filter(pl.Series(cells).filter(is_new).is_first_distinct())
            spelt = [part.gather(firsts).to_list() for part in parts]
            spelt[: len(columns)] = [[name_of(cell) or "" for cell in each] for each in spelt[: len(columns)]]
            names = list(map("/".join, zip(*spelt, strict=True)))
            self._note_lookalikes(names, rows.gather(firsts))
            endings = [f"/{model}" for model in models] or [""]
            codes = np.array([self._names.code(name + ending) for name in names for ending in endings])
            self._codes_of_cells = np.append(self._codes_of_cells, codes)
            self._cells = pa.concat_arrays([self._cells, cells.take(to_arrow(firsts))])
            places = pc.index_in(cells, value_set=self._cells)
        lengths = np.diff(starts.to_numpy().astype(np.int64), append=len(frame))
        return (
            self._codes_of_cells.reshape(-1, len(models) or 1)[pl.Series(places).to_numpy()]
            .repeat(lengths, axis=0)
            .ravel()
        )

    def _note_lookalikes(self, names: Sequence[str], rows: pl.Series) -> None:
        """NORTH among North is more likely a slip than a series. Only the first is mentioned."""
        if self._plain_names is None:
            return
        for place, name in enumerate(names):
            if (first := self._plain_names.setdefault("".join(name.casefold().split()), name)) != name:
                self.notes.append(
                    f"{self.where(rows[place])}: '{name}' was taken for a series apart from '{first}'. "
                    "If not, spell it so."
                )
                self._plain_names = None
                return

    def _labels(self, cells: pl.Series) -> Floats:
        if not self.classes:
            return floats(cells)
        # NA is a missing label, unless it is a class.
        is_class = cells.str.to_lowercase().is_in([name.lower() for name in self.classes.names]).fill_null(False)
        return self.classes.codes(cells.zip_with(is_class, present(cells)))


class BlockFeed(TableFeed):
    """Events that are already in memory, a block at a time."""

    def __init__(self, table: Table, name: str, forecasts: ForecastRows, block_size: int) -> None:
        super().__init__(table, names=[name])
        self._questions, self._block_size = forecasts, block_size

    def read(self) -> Iterator[Events]:
        for start in range(0, len(self._questions), self._block_size):
            yield Events(self._questions.take(slice(start, start + self._block_size)))


def require_cells(table: Table, frame: pl.DataFrame, columns: Sequence[str | None]) -> None:
    for name in columns:
        if name and frame[name].has_nulls():
            where = table.where(frame.filter(frame[name].is_null())[ROW][0])
            raise InputError(f"{where}, column '{name}': the cell is empty. Fill it in or remove the row.")


def holds_no_forecast(frame: pl.DataFrame, keys: Sequence[str], values: Collection[str]) -> pl.Series:
    """The rows that lack a key and all of `values`, as a join leaves an outcome that nobody forecast."""
    lacking = [pl.col(name).is_null() for name in keys if name in frame and frame[name].has_nulls()]
    if not (lacking and values):
        return pl.repeat(False, len(frame), eager=True)
    is_empty = pl.all_horizontal(pl.col(name).is_null() for name in values)
    return frame.select(pl.any_horizontal(lacking) & is_empty).to_series()


def label_waits(clock: Clock, for_the_day: bool, for_the_round: bool) -> int:
    """Ticks from a label's time to its arrival. One tick puts it after the forecasts of that time."""
    return _SECONDS_IN_A_DAY * clock.ticks_per_second if for_the_day else int(for_the_round)


def floats(column: pl.Series) -> Floats:
    return column.to_numpy().astype(np.float64, copy=False)


def series_names(frame: pl.DataFrame, columns: Sequence[str], otherwise: str = ONLY_SERIES) -> pl.Series:
    if not columns:
        return pl.repeat(otherwise, len(frame), eager=True)
    return functools.reduce(lambda left, right: left + "/" + right, (names_of(frame[name]) for name in columns))
