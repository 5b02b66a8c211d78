"""Tables that a layout makes from others, to have a row per forecast."""

from collections.abc import Callable, Iterator, Sequence

import polars as pl

from driftline.feeds.tables import ROW, ReadOptions, Table
from driftline.feeds.tables.source import BLOCK_ROWS, Notes, Source


class _Reshaped(Source):
    def __init__(self, frame: pl.DataFrame, original: Table, name: str, where: Callable[[int], str]) -> None:
        self._frame, self._original, self._where = frame, original, where
        self.name, self.notes, self.repeated = name, Notes(), {}
        self.schema = dict(frame.drop(ROW).schema)
        self.estimated_rows, self.delimiter = len(frame), original.delimiter

    def blocks(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        return self._frame.select(*columns, ROW).iter_slices(BLOCK_ROWS)

    def sha256(self) -> str:
        return self._original.sha256

    def where(self, row: int) -> str:
        return self._where(row)


def with_row_labels(table: Table, options: ReadOptions) -> Table:
    """With a pandas index of whole numbers as its first column."""
    index = pl.Series("index", table.row_labels, pl.Int64)
    return reshaped(pl.concat(table.cells()).select(index, pl.all()), table, options)


def reshaped(
    frame: pl.DataFrame,
    original: Table,
    options: ReadOptions,
    where: Callable[[int], str] | None = None,
    name: str | None = None,
) -> Table:
    """The frame's ROW is that of the original, or whatever `where` takes. Rows that share one are numbered anew."""
    locate = where or original.where
    if frame[ROW].is_duplicated().any():
        rows, frame = frame[ROW], frame.with_columns(pl.int_range(pl.len()).alias(ROW))
        source = _Reshaped(frame, original, name or original.name, lambda row: locate(rows[row]))
    else:
        source = _Reshaped(frame, original, name or original.name, locate)
    source.notes.extend(original.notes)
    return Table(source, original.stem, options, original.earlier)
