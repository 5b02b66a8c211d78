"""A file's bytes, readable any number of times, whether it is plain, gzipped or a pipe."""

import functools
import gzip
import hashlib
import io
import os
import stat
import sys
import tempfile
import unicodedata
import weakref
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from driftline.engine.errors import InputError, suggestion

CHUNK_BYTES = 2 << 20
SAMPLE_BYTES = 32 << 20
MAX_UNPACKED_BYTES = 1 << 30
STANDARD_INPUT = "-"


def located(name: str) -> Path:
    if not name or "\0" in name:
        raise InputError(f"{name!r} is not the name of a file.")
    path = os.path.expanduser(name)  # noqa: PTH111 - never raises
    # A name from macOS may keep its accents apart from their letters, and looks the same as one that does not.
    spellings = (path, unicodedata.normalize("NFC", path), unicodedata.normalize("NFD", path))
    return Path(next(filter(os.path.lexists, spellings), path)).absolute()


def left_out_note(files: Iterable[Path], reason: str) -> list[str]:
    """For files in a folder that are not read, if any might be tables."""
    names = sorted(str(path) for path in files if not path.name.lower().startswith(("readme", "license")))
    listed = f"{', '.join(names[:3])}{f' and {len(names) - 3:,} more' if len(names) > 3 else ''}"
    return [f"Files that were left out, since {reason}: {listed}."] if names else []


def is_folder(name: str) -> bool:
    return name != STANDARD_INPUT and os.path.isdir(located(name))  # noqa: PTH112 - never raises


@functools.lru_cache(maxsize=4)  # A hub has thousands of files, whose samples would not all fit in memory.
def _sample(path: Path, opening: object) -> bytes:
    """`opening` stands for one File, so that another never gets what the path held before."""
    with path.open("rb") as stream:
        start = stream.read(1 << 12)
        is_read_by_column = start.startswith(b"PAR1")
        return start if is_read_by_column else start + stream.read(SAMPLE_BYTES - len(start))


class _Stored(io.RawIOBase):
    """A file's bytes, from its sample as far as that goes. The file is opened only for the rest."""

    def __init__(self, path: Path, sample: bytes, size: int) -> None:
        self._path, self._has_more = path, size > len(sample)
        self._stream: BinaryIO = io.BytesIO(sample)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count: int = self._stream.readinto(buffer)  # type: ignore[attr-defined]
        if count or not self._has_more:
            return count
        place, self._has_more = self.tell(), False
        self._stream = self._path.open("rb", buffering=0)
        self._stream.seek(place)
        return self.readinto(buffer)

    def tell(self) -> int:
        return self._stream.tell()

    def close(self) -> None:
        self._stream.close()
        super().close()


class File:
    def __init__(self, name: str) -> None:
        self.name = name
        if "://" in self.name and not os.path.lexists(self.name):
            raise InputError(f"{self.name} is an address, not a file. Download it first.")
        with self._reading():
            self.path = self._standard_input() if name == STANDARD_INPUT else self._named()
            self._size, self._opening = self.path.stat().st_size, object()
            self.gzipped = _sample(self.path, self._opening).startswith(b"\x1f\x8b")

    def head(self, size: int) -> bytes:
        return next(self.chunks(size), b"")

    def chunks(self, size: int) -> Iterator[bytes]:
        with self._reading(), self._stored() as stored:
            stream = gzip.GzipFile(fileobj=stored) if self.gzipped else stored
            while chunk := stream.read(size):
                yield chunk

    def estimated_lines(self, newline: bytes) -> int:
        with self._reading(), self._stored() as stored:
            head = (gzip.GzipFile(fileobj=stored) if self.gzipped else stored).read(CHUNK_BYTES // 2)
            lines = (head.count(newline) or head.count(b"\r")) + (not head.rstrip(b"\0").endswith((newline, b"\r")))
            return round(lines * self._size / max(stored.tell(), 1))

    def unpacked(self) -> Path:
        """A plain file, for formats that are read out of order."""
        if not self.gzipped:
            return self.path
        with self._reading():
            return self._spool(self.chunks(CHUNK_BYTES), limit=MAX_UNPACKED_BYTES)

    def sha256(self) -> str:
        with self._reading(), self._stored() as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()

    def _stored(self) -> io.BufferedReader:
        return io.BufferedReader(_Stored(self.path, _sample(self.path, self._opening), self._size))

    def _standard_input(self) -> Path:
        if sys.stdin is None:
            raise InputError("There is no standard input to read. Name a file.")
        return self._copied(sys.stdin.buffer)

    def _named(self) -> Path:
        path = located(self.name)
        if not path.exists():
            raise InputError(f"{self.name} does not exist. {_nearest_name(path)}")
        # /dev/stdin may lead to an ordinary file, yet on some systems every opening shares one position.
        if path.is_file() and path.parent not in (Path("/dev"), Path("/dev/fd")):
            return path
        with path.open("rb") as stream:
            return self._copied(stream)

    def _copied(self, stream: BinaryIO) -> Path:
        if _is_device(stream):
            raise InputError(f"{self.name} is a terminal or other device. Name a file, or pipe one in.")
        return self._spool(iter(lambda: stream.read(CHUNK_BYTES), b""))

    def _spool(self, chunks: Iterable[bytes], limit: int | None = None) -> Path:
        descriptor, name = tempfile.mkstemp(prefix="driftline-")
        weakref.finalize(self, _discard, Path(name))
        with os.fdopen(descriptor, "wb") as copy:
            for chunk in chunks:
                copy.write(chunk)
                if limit is not None and copy.tell() > limit:
                    raise InputError(f"{self.name} unpacks to more than {limit >> 20:,} MB. Unpack it first.")
        return Path(name)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{self.name} is a damaged or cut-off gzip file. Copy or download it again.") from None
        except OSError as error:
            raise InputError(f"{self.name} cannot be read: {error.strerror or error}.") from None


def _discard(copy: Path) -> None:
    with suppress(OSError):  # Windows keeps a file that is still open.
        copy.unlink()


def _is_device(stream: BinaryIO) -> bool:
    try:
        mode = os.fstat(stream.fileno()).st_mode
    except OSError:
        return False  # a stream in memory
    return stat.S_ISCHR(mode) or stat.S_ISBLK(mode)


def _nearest_name(path: Path) -> str:
    folder = path.parent
    hint = suggestion(path.name, sorted(entry.name for entry in folder.iterdir())) if folder.is_dir() else ""
    return hint if hint.startswith("Did you mean") else "Check the path."
