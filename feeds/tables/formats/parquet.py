"""Parquet, read through a small buffer: a memory map would make the whole file count as memory in use."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl
import pyarrow as pa

from driftline.engine.errors import InputError
from driftline.feeds.tables.formats.arrow_columns import as_series
from driftline.feeds.tables.formats.files import File, left_out_note, located
from driftline.feeds.tables.source import BLOCK_ROWS, Notes, Source, row_numbers

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class Part:
    """One file. `keys` holds the columns that its path spells out, as in series=a/part-0.parquet."""

    def __init__(self, file: File, keys: dict[str, str]) -> None:
        self.file, self.path = file, file.unpacked()
        with self.opened() as parquet:
            stored = parquet.schema_arrow.names
            if len(set(stored)) < len(stored):
                raise InputError(f"{file.name} has two columns of the same name. Rename one.")
            self.keys = {key: value for key, value in keys.items() if key not in stored}
            empty = {each.name: as_series(pa.nulls(0, each.type), each) for each in parquet.schema_arrow}
            self.schema = {name: cells.dtype for name, cells in empty.items()} | dict.fromkeys(self.keys, pl.String())
            self._coded = {each.name for each in parquet.schema_arrow if each.type in (pa.string(), pa.large_string())}
            self.rows: int = parquet.metadata.num_rows
            self.row_labels = _range_index(parquet.schema_arrow, self.rows)

    def blocks(self, columns: Sequence[str]) -> Iterator[tuple[list[pl.Series], int]]:
        """The cells of these columns, and how many rows they span."""
        stored = [name for name in columns if name not in self.keys]
        with self.opened([name for name in stored if name in self._coded]) as parquet:
            for batch in parquet.iter_batches(BLOCK_ROWS, columns=stored, use_threads=False):
                yield [self._cells(batch, name) for name in columns], batch.num_rows

    def _cells(self, batch: Any, name: str) -> pl.Series:
        if name not in self.keys:
            return as_series(batch.column(name), batch.schema.field(name))
        value = None if self.keys[name] == NULL_PARTITION else self.keys[name]
        return pl.repeat(value, batch.num_rows, dtype=pl.String, eager=True)

    @contextmanager
    def opened(self, as_codes: Sequence[str] = ()) -> Iterator[Any]:
        from pyarrow.parquet import ParquetFile

        try:
            with pa.OSFile(bytes(self.path)) as stream:
                yield ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False, read_dictionary=as_codes)
        except (pa.ArrowException, OSError, UnicodeError, pl.exceptions.PolarsError):
            raise InputError(
                f"{self.file.name} is a damaged or cut-off Parquet file. Write or copy it again."
            ) from None


class Parquet(Source):
    """Rows are numbered through all the parts."""

    def __init__(self, name: str, parts: Sequence[Part]) -> None:
        self.name, self.parts, self.notes = name, parts, Notes()
        schema = parts[0].schema
        for part in parts[1:]:
            if odd := [key for key in schema | part.schema if schema.get(key) != part.schema.get(key)]:
                raise InputError(
                    f"{part.file.name} and {parts[0].file.name} differ in the column '{odd[0]}'. "
                    "The parts of a folder need the same columns and types; or name one file."
                )
        names = self.name_columns(["" if key.startswith("__index_level_") else key for key in schema])
        self.stored_names = dict(zip(names, schema, strict=True))
        self.schema = dict(zip(names, schema.values(), strict=True))
        self.estimated_rows = sum(part.rows for part in parts)
        self.row_labels = parts[0].row_labels if len(parts) == 1 else None

    def sha256(self) -> str:
        if self.parts[0].file.name == self.name:
            return self.parts[0].file.sha256()
        return hashlib.sha256(repr([(part.keys, part.file.sha256()) for part in self.parts]).encode()).hexdigest()

    def blocks(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        row = 1
        for part in self.parts:
            for cells, count in part.blocks([self.stored_names[name] for name in columns]):
                yield pl.DataFrame([*map(pl.Series.alias, cells, columns), row_numbers(row, count)])
                row += count


def parquet_folder(name: str) -> Parquet:
    """The Parquet files under a folder, with part-2 before part-10. Spark and Dask mark other files with _ or a dot."""
    folder = located(name)
    found = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    shown = [path for path in found if not any(step.startswith(("_", ".")) for step in path.parts)]
    if not (found := [path for path in shown if path.suffix == ".parquet"]):
        raise InputError(f"{name} is a folder with no .parquet files. Name a file inside it.")
    if (folder / "_delta_log").is_dir():
        raise InputError(f"{name} is a Delta table, whose files may hold deleted rows. Export it as Parquet.")
    parts = [Part(File(str(name / path)), _partition_keys(path)) for path in sorted(sorted(found), key=_natural_order)]
    source = Parquet(name, parts)
    source.notes.extend(left_out_note((name / path for path in {*shown} - {*found}), "a folder's parts are Parquet"))
    return source


def _range_index(schema: pa.Schema, rows: int) -> range | None:
    """pandas saves only the ends of one, in the file's metadata."""
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        (index,) = schema.pandas_metadata["index_columns"]
        if len(labels := range(index["start"], index["stop"], index["step"])) == rows:
            return labels
    return None


def _natural_order(path: Path) -> list[str | int]:
    return [int(piece) if at % 2 else piece for at, piece in enumerate(re.split("([0-9]+)", path.as_posix()))]


def _partition_keys(path: Path) -> dict[str, str]:
    pairs = (step.split("=", 1) for step in path.parent.parts if "=" in step)
    return {unquote(key): unquote(value) for key, value in pairs}
