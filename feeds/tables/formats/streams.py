"""Tables that come a batch at a time, and perhaps only once: Arrow streams and files, and lazy frames."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import polars as pl
import pyarrow as pa

from driftline.engine.errors import InputError
from driftline.feeds.tables.cells.text import as_text
from driftline.feeds.tables.formats.arrow_columns import as_series
from driftline.feeds.tables.formats.files import File
from driftline.feeds.tables.formats.frames import FRAME, digest
from driftline.feeds.tables.source import BLOCK_ROWS, ROW, Notes, Source, row_numbers
from driftline.feeds.tables.spool import Spool, in_batches


class ArrowStream(Source):
    """It is read once, as it is opened, into a spool. `empty` has its columns, with no rows."""

    def __init__(
        self, name: str, empty: Sequence[pl.Series], batches: Iterable[Sequence[pl.Series]], file: File | None = None
    ) -> None:
        self.name, self.notes, self._file = name, Notes(), file
        names = self.name_columns([cells.name for cells in empty])
        self.schema = {name: cells.dtype for name, cells in zip(names, empty, strict=True)}
        frames = (pl.DataFrame(dict(zip(names, columns, strict=True))) for columns in batches)
        self._spool = Spool(
            frame.with_columns(row_numbers(1 + place * BLOCK_ROWS, len(frame)))
            for place, frame in enumerate(in_batches(frames, BLOCK_ROWS))
        )
        self.estimated_rows = self._spool.rows

    def sha256(self) -> str:
        return self._file.sha256() if self._file else digest(self.schema, self._spool.frames(list(self.schema)))

    def blocks(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        return self._spool.frames([*columns, ROW])


def from_arrow_stream(source: Any) -> ArrowStream:
    """An error in a Python reader keeps its type unless it crosses the C interface, so `to_reader` is preferred."""
    name = getattr(source, "display_name", None)
    name = name if isinstance(name, str) else "the stream"
    try:
        if hasattr(type(source), "to_reader"):
            source = source.to_reader()
        reader = source if isinstance(source, pa.RecordBatchReader) else pa.RecordBatchReader.from_stream(source)
        return _of_batches(name, reader.schema, reader)
    except pa.ArrowException as error:
        raise InputError(f"{name} cannot be read: {error}") from error


def from_arrow_file(file: File) -> ArrowStream:
    try:
        with pa.OSFile(bytes(file.unpacked())) as stored:
            if not file.head(6).startswith(b"ARROW1"):
                return _of_batches(file.name, (reader := pa.ipc.open_stream(stored)).schema, reader, file)
            reader = pa.ipc.open_file(stored)
            return _of_batches(file.name, reader.schema, map(reader.get_batch, range(reader.num_record_batches)), file)
    except pa.ArrowException:
        raise InputError(f"{file.name} is a damaged or cut-off Arrow file. Write or copy it again.") from None


def from_lazy_frame(frame: pl.LazyFrame) -> ArrowStream:
    def columns(batch: pl.DataFrame) -> list[pl.Series]:
        return [as_text(cells) if cells.dtype == pl.Object else cells for cells in batch]

    try:
        empty = pl.DataFrame(schema=frame.collect_schema())
        return ArrowStream(FRAME, columns(empty), map(columns, frame.collect_batches(chunk_size=BLOCK_ROWS)))
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(f"The lazy frame cannot be computed: {error}") from error


def _of_batches(
    name: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch], file: File | None = None
) -> ArrowStream:
    empty = [as_series(pa.nulls(0, field.type), field).alias(field.name) for field in schema]
    return ArrowStream(name, empty, (list(map(as_series, batch.columns, schema)) for batch in batches), file)
