"""A table's rows in order of time, in bounded memory."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import polars as pl

from driftline.feeds.tables import ROW, ColumnType, Table
from driftline.feeds.tables.spool import Spool

PLACE = f"{ROW} place"  # among the table's rows, from 0

_SURVEY_ROWS = 1 << 18
_RUN_ROWS = 1 << 19
_MARKS_IN_A_RUN = 256
_INSTANTS_PER_BLOCK = 32


class TimeOrder:
    """One look at a table's time column says whether the table can stream, or must be sorted."""

    def __init__(self, table: Table, column: str | None, counts_rows: bool = False) -> None:
        self._table, self._column, self._counts_rows = table, column, counts_rows
        self.is_sorted, self.rows = True, table.estimated_rows
        self.first_instants: Counter[object] = Counter()  # the rows at the earliest time of each batch
        if column:
            self.rows, last = 0, None
            for batch in table.batches({column: "time"}, _SURVEY_ROWS):
                times = batch[column].to_physical()
                self.is_sorted &= not times.has_nulls() and times.is_sorted() and (last is None or last <= times[0])
                self.rows, last = self.rows + len(times), times[-1]
                self.first_instants[times.min()] += int((times == times.min()).sum()) if times.count() else 0

    def frames(self, wanted: Mapping[str, ColumnType], rows: int) -> Iterator[pl.DataFrame]:
        """In order of time, and never cut within an instant. They have PLACE if rows are counted."""
        batches = self._table.batches(wanted, rows if self.is_sorted else _RUN_ROWS)
        batches = _placed(batches) if self._counts_rows else batches
        if self._column is None:
            return batches
        if not self.is_sorted:
            stretches = _sorted(batches, self._column)
            return (frame for each in stretches for frame in _whole_instants(each.iter_slices(rows), self._column))
        return _whole_instants(batches, self._column)

    def deepened(self, frames: Iterator[pl.DataFrame], most_rows: int) -> Iterator[pl.DataFrame]:
        """Joins frames that span few instants, so that each of many series gets several steps while it is in cache."""
        held: list[pl.DataFrame] = []
        instants = rows = 0
        for frame in frames:
            held.append(frame)
            times = _times(frame[self._column or ROW])
            instants, rows = instants + 1 + int(np.count_nonzero(times[1:] != times[:-1])), rows + len(frame)
            if instants >= _INSTANTS_PER_BLOCK or rows + len(frame) > most_rows:
                yield pl.concat(held, rechunk=True)
                held, instants, rows = [], 0, 0
        if held:
            yield pl.concat(held, rechunk=True)


def _placed(batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    count = 0
    for batch in batches:
        yield batch.with_columns(pl.int_range(count, count := count + len(batch)).alias(PLACE))


def _times(cells: pl.Series) -> np.ndarray:
    """An empty cell comes first, so that it is reported before any work is done."""
    times = cells.to_physical()
    return times.fill_null(-np.inf if times.dtype.is_float() else np.iinfo(times[:0].to_numpy().dtype).min).to_numpy()


def _sorted(batches: Iterable[pl.DataFrame], column: str) -> Iterator[pl.DataFrame]:
    """Each batch is sorted and set aside. One stretch of time after another is then gathered from them all."""
    marks, names = [], list[str]()

    def runs() -> Iterator[pl.DataFrame]:
        for batch in batches:
            run = batch.sort(column, maintain_order=True)
            marks.append(_times(run[column].gather_every(max(1, _RUN_ROWS // _MARKS_IN_A_RUN))))
            names[:] = run.columns
            yield run

    spool = Spool(runs())
    cuts = np.unique(np.sort(np.concatenate(marks))[::_MARKS_IN_A_RUN])[1:]
    edges = [[0, *np.searchsorted(_times(run[column]), cuts), len(run)] for run in spool.frames([column])]
    for at in range(len(cuts) + 1):
        spans = [(place, ends[at], ends[at + 1] - ends[at]) for place, ends in enumerate(edges)]
        stretch = pl.concat(spool.piece(place, names, start, count) for place, start, count in spans if count)
        yield stretch if stretch[column].is_sorted() else stretch.sort(column, maintain_order=True)


def _whole_instants(batches: Iterable[pl.DataFrame], column: str) -> Iterator[pl.DataFrame]:
    held: list[pl.DataFrame] = []
    for batch in batches:
        times = _times(batch[column])
        if cut := int(np.searchsorted(times, times[-1])):
            yield pl.concat([*held, batch.head(cut)], rechunk=True)
            held = []
        elif held and _times(held[-1][column].tail(1))[0] != times[0]:
            yield pl.concat(held, rechunk=True)
            held = []
        held.append(batch.slice(cut))
    if held:
        yield pl.concat(held, rechunk=True)
