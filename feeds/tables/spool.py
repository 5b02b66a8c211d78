"""Rows that are set aside to be read again: in memory while they are few, and then in temporary files."""

import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path

import polars as pl
import pyarrow as pa

MEMORY_BYTES = 64 << 20


class Spool:
    def __init__(self, frames: Iterable[pl.DataFrame]) -> None:
        self._pieces: list[pl.DataFrame | Path] = []
        self.rows = size = 0
        for frame in frames:
            self.rows, size = self.rows + len(frame), size + int(frame.estimated_size())
            self._pieces.append(frame if size <= MEMORY_BYTES else self._written(frame))

    def __len__(self) -> int:
        return len(self._pieces)

    def frames(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        return (self.piece(place, columns) for place in range(len(self)))

    def piece(self, place: int, columns: Sequence[str], start: int = 0, count: int | None = None) -> pl.DataFrame:
        piece = self._pieces[place]
        if isinstance(piece, pl.DataFrame):
            return piece[list(columns)].slice(start, count)
        # Only the pages that are touched are read, and they are let go with the frame.
        with pa.memory_map(str(piece)) as mapped:
            return pl.DataFrame(pa.ipc.open_file(mapped).read_all().select(columns).slice(start, count))

    def _written(self, frame: pl.DataFrame) -> Path:
        path = self._folder / f"{len(self)}.arrow"
        try:
            frame.write_ipc(path)
        except (OSError, pl.exceptions.ComputeError) as error:
            raise OSError(f"A long table cannot be set aside in {path.parent}: {error}. TMPDIR moves it.") from None
        return path

    @cached_property
    def _folder(self) -> Path:
        folder = tempfile.mkdtemp(prefix="driftline-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)


def in_batches(blocks: Iterable[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """All but the last have `rows` rows; none is empty."""
    held: list[pl.DataFrame] = []
    count = 0
    for block in blocks:
        start = 0
        while block.height - start >= rows - count:
            last = block.slice(start, rows - count)
            yield pl.concat([*held, last], rechunk=True) if held else last
            held, count, start = [], 0, start + last.height
        if start < block.height:
            held.append(block.slice(start))
            count += block.height - start
    if held:
        yield pl.concat(held, rechunk=True)
