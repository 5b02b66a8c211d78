"""Polars and pandas frames."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import polars as pl
import pyarrow as pa

from driftline.feeds.tables.cells.text import as_text
from driftline.feeds.tables.formats.arrow_columns import as_series
from driftline.feeds.tables.source import BLOCK_ROWS, Notes, Source, row_numbers

FRAME = "the data frame"

_TIMES = ("datetime64", "datetime", "date", "period")


class Frame(Source):
    def __init__(self, header: Sequence[str], columns: Sequence[pl.Series]) -> None:
        self.name, self.notes = FRAME, Notes()
        names = self.name_columns(header)
        self.frame = pl.DataFrame([cells.alias(name) for name, cells in zip(names, columns, strict=True)])
        self.schema = dict(self.frame.schema)
        self.estimated_rows = self.frame.height

    def sha256(self) -> str:
        return digest(self.schema, self.frame.iter_slices(BLOCK_ROWS))

    def blocks(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        for start in range(0, self.frame.height or 1, BLOCK_ROWS):
            count = min(BLOCK_ROWS, self.frame.height - start)
            cells = [self.frame[name].slice(start, count) for name in columns]
            yield pl.DataFrame([*cells, row_numbers(start + 1, count)])


def digest(schema: Mapping[str, pl.DataType], blocks: Iterable[pl.DataFrame]) -> str:
    """Of the cells as text, since neither Polars' hashes nor its memory layout are stable."""
    running = hashlib.sha256(repr([(name, str(dtype)) for name, dtype in schema.items()]).encode())
    for block in blocks:
        plain = [cells if cells.dtype.is_numeric() else _digestible(cells) for cells in block]
        running.update(pl.DataFrame(plain).write_csv(include_header=False).encode())
    return running.hexdigest()


def from_pandas(frame: Any) -> Frame:
    import pandas as pd

    levels = [frame.index.get_level_values(at) for at in range(frame.index.nlevels)]
    names = [level.name for level in levels]
    times = [at for at, level in enumerate(levels) if level.name is None and level.inferred_type in _TIMES]
    if times:
        names[times[-1]] = "index" if "time" in map(str.lower, map(str, [*frame.columns, *names])) else "time"
    # A lone index of anything else only labels the rows, but the keys of `pandas.concat` tell them apart.
    names = [f"level_{at}" if name is None and at < len(names) - 1 else name for at, name in enumerate(names)]
    kept = [at for at, name in enumerate(names) if name is not None and name not in frame.columns]
    columns = [*(pd.Series(levels[at]) for at in kept), *(cells for _, cells in frame.items())]
    source = Frame([*(str(names[at]) for at in kept), *_flat_names(frame.columns)], list(map(_pandas_column, columns)))
    source.unnamed_index = names[times[-1]] if times else None
    source.row_labels = levels[-1] if names[-1] is None and levels[-1].dtype.kind == "i" else None
    return source


def _flat_names(labels: Any) -> list[str]:
    """Levels that never vary, such as the one ticker of a yfinance download, are left out."""
    if labels.nlevels == 1:
        return [str(label) for label in labels]
    levels = [at for at in range(labels.nlevels) if len(set(labels.get_level_values(at)) - {""}) > 1] or [0]
    return [" ".join(str(label[at]) for at in levels).strip() or str(label[0]) for label in labels]


def _pandas_column(cells: Any) -> pl.Series:
    import pandas as pd

    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object)
    try:
        return as_series(pa.array(cells, from_pandas=True))
    except (pa.ArrowException, pl.exceptions.PolarsError, OverflowError, TypeError):
        pass  # Objects of mixed kinds are read as the text of a CSV file would be.
    return pl.Series(
        [None if absent else str(cell) for cell, absent in zip(cells, cells.isna(), strict=True)], dtype=pl.String
    )


def _digestible(cells: pl.Series) -> pl.Series:
    return cells.to_physical() if cells.dtype.is_temporal() else as_text(cells)
