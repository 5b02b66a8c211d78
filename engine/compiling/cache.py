"""Compiled kernels on disk: one archive each, named for all that went into it, so that none can be stale.

Numba's `cache=True` does the saving and loading, but in a temporary folder. Left to itself it would look only at the
file that defines a kernel, refuse a folder that is read-only, and run a damaged file.
"""

import contextlib
import functools
import inspect
import logging
import os
import shutil
import tempfile
import threading
import uuid
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

from driftline.engine.compiling.quick_loading import without_compiler

_ONE_AT_A_TIME = threading.RLock()


def cache_folders() -> list[Path]:
    """Kernels are read from any of these, and written to the first that allows it."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    folders = [Path(__file__).parent / "__pycache__"]
    with contextlib.suppress(RuntimeError):  # a user with no home
        own = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        folders.append(Path(own, "driftline", "kernels"))
    return folders


def writable_folder() -> Path | None:
    for folder in cache_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def cached(function: Any, decorator: Callable[..., Any]) -> Any:
    """Compiles a function whose name says all about it. `decorator` is Numba's, with a signature, awaiting `cache=`."""
    with _ONE_AT_A_TIME, contextlib.ExitStack() as undoing:
        try:
            work = Path(undoing.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
            is_kept = _unpacked(function.__name__, work)
            _move_source(function, work / "kernel.py")
        except OSError:
            return decorator(cache=False)(function)
        undoing.enter_context(_caching_beside_the_source())
        if is_kept:
            undoing.enter_context(without_compiler())
        else:
            _announce()
        try:
            compiled = decorator(cache=True)(function)
        except OSError:  # a full disk
            return decorator(cache=False)(function)
        if not getattr(compiled, "stats", compiled).cache_hits:
            _pack(function.__name__, work)
        return compiled


def _move_source(function: Any, path: Path) -> None:
    if not path.exists():
        source = ""
        with contextlib.suppress(OSError):
            source = inspect.getsource(function)  # for Numba's messages to quote
        path.write_text(source, "utf-8")
    os.utime(path, (10**9, 10**9))  # to some versions of Numba, another time means another file
    function.__code__ = function.__code__.replace(co_filename=str(path), co_firstlineno=1)


@contextlib.contextmanager
def _caching_beside_the_source() -> Iterator[None]:
    settings: Any = numba.config
    settings.reload_config()
    chosen, settings.CACHE_DIR = settings.CACHE_DIR, ""
    try:
        yield
    finally:
        settings.CACHE_DIR = chosen


def _unpacked(name: str, work: Path) -> bool:
    for folder in cache_folders():
        # A damaged archive can raise almost anything.
        with contextlib.suppress(Exception), zipfile.ZipFile(folder / f"{name}.zip") as archive:
            if archive.testzip() is None:
                archive.extractall(work)
                return True
        shutil.rmtree(work / "__pycache__", ignore_errors=True)
    return False


def _pack(name: str, work: Path) -> None:
    if not (folder := writable_folder()):
        return
    unfinished = folder / f"{name}.{uuid.uuid4().hex}"
    try:
        with zipfile.ZipFile(unfinished, "w") as archive:
            for each in work.rglob("*.*"):
                archive.write(each, each.relative_to(work))
        unfinished.replace(folder / f"{name}.zip")
    except OSError:
        unfinished.unlink(missing_ok=True)


@functools.cache
def _announce() -> None:
    logging.getLogger("driftline").warning("Compiling, which is needed once and can take half a minute.")
