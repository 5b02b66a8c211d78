"""Saved state as a NumPy archive with a JSON outline. Nothing is pickled, so loading one runs no code."""

import json
import math
import zipfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from driftline.engine.agents import State
from driftline.engine.errors import InputError
from driftline.engine.log.migration import CHECKPOINT_VERSION, migrated

_CONTAINERS = {"list": list, "tuple": tuple}
_COMPRESSED_FROM_BYTES = 1 << 25  # of the whole state
_PIECE_BYTES, _PIECES_AT_ONCE = 1 << 20, 32


class Snapshot:
    """A copy of a state, which can be written while its agents carry on. A large one is compressed as it is copied."""

    def __init__(self, state: State) -> None:
        self.size = size_of(state)
        self._arrays: list[np.ndarray] = []
        self._packed = bytearray()  # small arrays go together, since each file of an archive is slow to open
        self._outline = json.dumps(self._flatten(state)).encode()

    def write(self, file: IO[bytes]) -> None:
        outline, packed = (np.frombuffer(each, np.uint8) for each in (self._outline, self._packed))
        np.savez(file, *self._arrays, outline=outline, packed=packed, version=CHECKPOINT_VERSION, allow_pickle=False)

    def _flatten(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            if value.nbytes > _PIECE_BYTES and value.ndim:
                return {"pieces": self._in_pieces(value)}
            if value.dtype.kind not in "biuf":
                return {"array": self._kept(value.copy())}
            self._packed += value.tobytes()
            return {"packed": [value.dtype.str, value.shape, len(self._packed) - value.nbytes]}
        if isinstance(value, dict):
            return {"dict": [[self._flatten(key), self._flatten(each)] for key, each in value.items()]}
        if isinstance(value, list | tuple):
            return {"list" if isinstance(value, list) else "tuple": [self._flatten(each) for each in value]}
        raise InputError(
            f"save() returned a {type(value).__name__}. State may hold numbers, text, NumPy arrays, lists and dicts."
        )

    def _kept(self, array: np.ndarray) -> int:
        self._arrays.append(array)
        return len(self._arrays) - 1

    def _in_pieces(self, table: np.ndarray) -> dict[str, Any]:
        step, is_compressed = max(1, _PIECE_BYTES * len(table) // table.nbytes), self.size >= _COMPRESSED_FROM_BYTES
        with ThreadPoolExecutor(2) as threads:
            pieces = list(map(self._kept, threads.map(_compress if is_compressed else _copy, _pieces(table, step))))
        kind = self._kept(table[:0].copy())
        return {"kind": kind, "rows": len(table), "step": step, "pieces": pieces, "is_compressed": is_compressed}


def size_of(value: Any) -> int:
    """The bytes of a state's arrays."""
    if isinstance(value, dict | list | tuple):
        return sum(map(size_of, value.values() if isinstance(value, dict) else value))
    return value.nbytes if isinstance(value, np.ndarray) else 8


def read_state(source: Path | IO[bytes]) -> State:
    name = source if isinstance(source, Path) else "The saved state"
    try:
        with np.load(source, allow_pickle=False) as archive:
            version = int(archive.get("version", 1))
            if version <= CHECKPOINT_VERSION:
                outline = json.loads(archive["outline"].tobytes())
                return migrated(_rebuild(outline, archive, archive.get("packed")), version)
    except (OSError, ValueError, KeyError, EOFError, TypeError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(f"{name} is missing, truncated or not Driftline's. Restore it, or run again.") from error
    raise InputError(f"{name} was written by a newer Driftline. Upgrade this one.")


def _rebuild(outline: Any, archive: Any, packed: Any) -> Any:
    if not isinstance(outline, dict):
        return outline
    ((kind, content),) = outline.items()
    if kind == "array":
        return archive[f"arr_{content}"]
    if kind == "packed":
        dtype, shape, start = content
        return np.frombuffer(packed, dtype, math.prod(shape), start).reshape(shape).copy()
    if kind == "pieces":
        return _from_pieces(content, archive)
    if kind == "dict":
        return {_rebuild(key, archive, packed): _rebuild(each, archive, packed) for key, each in content}
    return _CONTAINERS[kind](_rebuild(each, archive, packed) for each in content)


def _from_pieces(content: dict[str, Any], archive: Any) -> np.ndarray:
    empty, rows = archive[f"arr_{content['kind']}"], content["rows"]
    table = np.empty((rows, *empty.shape[1:]), empty.dtype)

    def fill(piece: np.ndarray, stored: np.ndarray) -> None:
        _bytes_by_row(piece)[:] = _expanded(stored, piece) if content["is_compressed"] else stored

    pieces, numbers = list(_pieces(table, content["step"])), content["pieces"]
    with ThreadPoolExecutor(2) as threads:
        for start in range(0, len(pieces), _PIECES_AT_ONCE):
            batch = slice(start, start + _PIECES_AT_ONCE)
            each = threads.map if content["is_compressed"] else map
            list(each(fill, pieces[batch], (archive[f"arr_{number}"] for number in numbers[batch])))
    return table


def _pieces(table: np.ndarray, rows: int) -> Iterator[np.ndarray]:
    return (table[start : start + rows] for start in range(0, len(table), rows))


def _bytes_by_row(piece: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(piece).reshape(-1).view(np.uint8).reshape(len(piece), -1)


def _copy(piece: np.ndarray) -> np.ndarray:
    return _bytes_by_row(piece).copy()


def _compress(piece: np.ndarray) -> np.ndarray:
    """The same byte of every row goes together, since most of a counter's bytes, and a float's first, seldom differ."""
    shuffled = np.ascontiguousarray(_bytes_by_row(piece).T)
    return np.frombuffer(pa.Codec("zstd", 1).compress(shuffled, asbytes=True), np.uint8)


def _expanded(compressed: np.ndarray, piece: np.ndarray) -> np.ndarray:
    return np.frombuffer(pa.Codec("zstd").decompress(compressed, piece.nbytes), np.uint8).reshape(-1, len(piece)).T
