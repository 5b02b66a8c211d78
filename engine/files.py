"""The one rule for every path that Driftline writes or removes.

An input is never written over, by any spelling or link, and neither is a run's own file. Nothing is removed that
Driftline did not write, and so no folder goes until it is empty. A file appears whole or not at all.

`sources` are what an output is made from: files, folders of parts, and the folders of runs, which stand for the inputs
of those runs. Whatever is not a path, such as a frame, is passed over.
"""

import contextlib
import errno
import hashlib
import itertools
import json
import os
import sys
import time
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, TypeVar

from driftline.engine.errors import InputError
from driftline.engine.log import names

Write = Callable[[IO[bytes]], Any]
Result = TypeVar("Result")

# Windows will not replace, remove or open a file while another process is using it.
_SHARING_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0) if os.name == "nt" else ()


def check_target(path: str | os.PathLike[str], sources: Iterable[Any] = ()) -> Path:
    """Raises InputError unless a user's output may go to `path`."""
    target = Path(path).expanduser()
    # Through folders that are not there yet too, as in new/../in.csv.
    place = Path(os.path.realpath(target))
    if place.is_dir():
        raise InputError(f"{target} is a folder. Give a file's name.")
    if _is_in_a_log(place) or _is_in_a_log(Path(os.path.realpath(target.parent), target.name)):
        raise InputError(f"{target} would be inside a run's log. Choose another name or folder.")
    if place.is_file():
        paths, digests = _inputs(sources)
        if _among([place], paths) or (digests and sha256(place) in digests):
            raise InputError(f"{target} is an input, and would be overwritten. Choose another name.")
    return target


def check_folder(folder: Path, sources: Iterable[Any]) -> None:
    """Raises InputError if a run or a sweep in `folder` could write over one of its own inputs, or remove it."""
    if not folder.is_dir():
        return
    own = [*names.run_files(folder), *names.run_files(folder / names.REPLACED)]
    if names.is_sweep(folder):
        subfolders = (names.CELLS, names.FORECASTS, names.FAILURES)
        own += [folder / names.SWEEP_INDEX, *(path for each in subfolders for path in names.sweep_files(folder, each))]
    if clash := _among(own, _paths(sources)):
        raise InputError(
            f"{clash} is both an input and one of the files of {folder}. Copy it, or choose another --out."
        )


@contextlib.contextmanager
def replacing(
    path: str | os.PathLike[str], suffixes: Sequence[str], sources: Iterable[Any] = ()
) -> Iterator[tuple[Path, Path]]:
    """For a user's output: the target, and a temporary file that takes its place only if the block succeeds."""
    target = Path(path).expanduser()
    if not target.name.lower().endswith(tuple(suffixes)):
        raise InputError(f"Cannot tell what to write to {target}. End its name with {' or '.join(suffixes)}.")
    try:
        check_target(target, sources)
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = target.with_name(f".driftline-{os.urandom(6).hex()}.tmp")
        try:
            yield target, temporary
            move(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        if is_disk_failure(error):
            error.filename = str(target)
            error.add_note("Nothing was written there. Make room, and try again.")
            raise
        may_be_open = os.name == "nt" and isinstance(error, PermissionError)
        cure = "If another program has it open, close it" if may_be_open else "Choose another place"
        raise InputError(f"Cannot write {target}: {error.strerror or error}. {cure}.") from error


def write_atomically(path: Path, write: Write, temporary_in: Path | None = None) -> None:
    """For a file of Driftline's own. When this returns, it has reached the disk."""
    temporary = (temporary_in or path.parent) / f"{names.UNFINISHED}{path.stem}-{os.urandom(8).hex()}"
    try:
        with _blaming(path), temporary.open("xb") as file:
            write(file)
            file.flush()
            _sync(file.fileno())
        move(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    if os.name == "posix":
        # The rename must reach the disk before a manifest that relies on it does.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            with contextlib.suppress(OSError):
                os.fsync(folder)
        finally:
            os.close(folder)


def write_from(path: Path, start: int, content: bytes) -> int:
    """Replaces the end of a file of Driftline's own, and returns its size. When this returns, it is on the disk."""
    with _blaming(path), path.open("ab") as file:
        file.truncate(start)
        file.write(content)
        file.flush()
        _sync(file.fileno())
    return start + len(content)


def is_disk_failure(error: OSError) -> bool:
    """As against a path that is wrong, which is bad input."""
    return error.errno in (errno.ENOSPC, errno.EFBIG, errno.EIO, errno.EDQUOT)


def set_aside(path: Path) -> Path | None:
    """Frees a name that Driftline needs. What was there may be the user's, so it is kept, under the name returned."""
    if not os.path.lexists(path):
        return None
    others = (path.with_name(f"{path.name}.old{number}") for number in itertools.count(1))
    return path.rename(next(other for other in others if not os.path.lexists(other)))


def page_in(folder: Path) -> Path:
    """Where the page goes that nobody named: report.html, unless that is a file of the user's."""
    pages = itertools.chain([folder / names.PAGE], (folder / f"report-{number}.html" for number in itertools.count(2)))
    return next(page for page in pages if not os.path.lexists(page) or names.is_own_page(page))


def move(path: Path, to: Path) -> None:
    patiently(lambda: path.replace(to))


def remove(own: Iterable[Path], folders: Iterable[Path] = ()) -> None:
    """Removes files that `engine.log.names` knows for Driftline's own, and then those of `folders` that are empty."""
    for path in own:
        if not path.is_dir():
            patiently(lambda: path.unlink(missing_ok=True))  # noqa: B023 - called at once
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()


def patiently(operation: Callable[[], Result]) -> Result:
    for pause in _SHARING_PAUSES:
        with contextlib.suppress(PermissionError):
            return operation()
        time.sleep(pause)
    return operation()


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """A write that fails does not say to which file."""
    try:
        yield
    except OSError as error:
        error.filename = error.filename or str(path)
        raise


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":
        import fcntl

        # There fsync leaves the data in the drive's own cache. Not every file system can do better.
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def _is_in_a_log(path: Path) -> bool:
    """Names are compared in lower case, as macOS and Windows do."""
    folder, name = path.parent, path.name.lower()
    if folder.name.lower() in names.TABLES and names.is_run(folder.parent):
        return True
    if folder.name.lower() == names.FORECASTS and names.is_sweep(folder.parent):
        return True
    if name == names.SWEEP_INDEX:
        return names.is_sweep(folder)
    return bool(names.BESIDE_MANIFEST.fullmatch(name)) and names.is_run(folder)


def _inputs(sources: Iterable[Any]) -> tuple[list[Path], set[str]]:
    """Paths, and the digests by which a run's input is known wherever it has been moved to."""
    paths, digests = [], set()
    for source in _paths(sources):
        if not names.is_run(source):
            paths.append(source)
            continue
        manifest = json.loads(patiently((source / names.MANIFEST).read_bytes))
        settings, inputs = manifest.get("settings", {}), manifest.get("inputs", [])
        named = _paths([*settings.get("data", []), *settings.get("labels", [])])
        # A hub's folder is not read whole, and the manifest lists those of its files that were.
        read_whole = {Path(each["name"]).name for each in inputs}
        paths += [path for path in named if not path.is_dir() or path.name in read_whole]
        paths += _paths(each["name"] for each in inputs if os.path.isabs(each["name"]))  # noqa: PTH117 - text
        digests |= {each["sha256"] for each in inputs}
        if source.parent.name == names.CELLS:
            # The input of a cell that failed is in no manifest.
            with contextlib.suppress(OSError, ValueError, KeyError):
                paths += _paths(json.loads((source.parents[1] / names.SWEEP_INDEX).read_bytes())["inputs"])
    return list(dict.fromkeys(paths)), digests


def _paths(sources: Iterable[Any]) -> list[Path]:
    texts = [os.path.expanduser(each) for each in sources if isinstance(each, str | os.PathLike)]  # noqa: PTH111
    # The table reader finds a file by either spelling of its accents.
    spellings = (each for text in texts for each in (text, *(unicodedata.normalize(f, text) for f in ("NFC", "NFD"))))
    return [Path(each) for each in dict.fromkeys(spellings) if os.path.exists(each)]  # noqa: PTH110 - never raises


def _among(files: Sequence[Path], paths: Sequence[Path]) -> Path | None:
    """The first of `files` that is one of `paths`, or is a table in a folder among them."""
    if not files:
        return None
    identities = {_identity(path) for path in itertools.chain(paths, *map(_files_under, paths))} - {None}
    return next((file for file in files if _identity(file) in identities), None)


def _files_under(folder: Path) -> Iterator[Path]:
    """A run that is kept in a folder of inputs is not one of them."""
    for place, folders, files in os.walk(folder):
        folders[:] = [
            name for name in folders if not (names.is_run(Path(place, name)) or names.is_sweep(Path(place, name)))
        ]
        yield from (Path(place, name) for name in files if name != names.PAGE)


def _identity(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return None
    # Some network drives number no files.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(path.resolve())


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
