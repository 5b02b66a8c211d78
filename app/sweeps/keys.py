"""Names that change whenever the result could, so that stale work is never taken for finished work."""

import ast
import hashlib
import importlib.machinery
import io
import json
import re
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from driftline.engine.errors import InputError
from driftline.engine.specs import parse_spec
from driftline.settings.stored import default_settings

# Stored cells are found by their names, so these two never change.
_FIRST_VERSION = "0.1.0"
_FIRST_SETTINGS = frozenset(
    """job data labels calibrators arrivals alphas window warmup quantile seed pool two_sided learn_from score_against
    score time series horizon target_time label known_at forecast lower upper scale carry target forecaster features
    ahead column fit_window backend model distribution previous current order covariates unit time_zone process steps
    streams encoding delimiter decimal date_order sheet header_row timezone block_size commit_rows""".split()  # noqa: SIM905
)
_PYTHON = Path(sysconfig.get_path("stdlib")).resolve()


def deciding(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that a name depends on. A later one counts only where it is used, so adding it renames nothing."""
    defaults = default_settings(settings["job"])
    return {name: value for name, value in settings.items() if name in _FIRST_SETTINGS or value != defaults[name]}


def keyed_name(label: str, key: Any) -> str:
    """A file name that is safe on any system: a hint of `label` for people, and a digest of `key`."""
    hint = re.sub(r"[^a-z0-9_]+", "-", label.lower())[:60].strip("-") or "cell"
    text = json.dumps([_FIRST_VERSION, key], sort_keys=True)
    return f"{hint}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"


def code_digest(choice: Any) -> str | None:
    """Of a user's agent or feed: its pickle, the files that define what is in it, and the user's own files that those
    import. None for a built-in one.
    """
    if isinstance(choice, str):
        spec = parse_spec(choice)
        choice = spec.load() if spec.imported else None
    if choice is None:
        return None
    pickled = io.BytesIO()
    pickler = _Inspector(pickled)
    try:
        pickler.dump(choice)
    except Exception as error:
        name = getattr(choice, "__name__", type(choice).__name__)
        raise InputError(
            f"'{name}' cannot be sent to a worker: {error}. Put it in a module, and name it as module:Class."
        ) from error
    digest = hashlib.sha256(pickled.getvalue())
    defining = [path for name in sorted(pickler.modules - {"__main__"}) if (path := _file_of(name))]
    users = [
        name for name in pickler.modules | pickler.imported if name.partition(".")[0] not in ("driftline", "__main__")
    ]
    imported = _own_imports([*filter(None, map(_file_of, users))])
    for path in [*defining, *sorted(imported - set(defining))]:
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _file_of(module: str) -> Path | None:
    path = getattr(sys.modules.get(module), "__file__", None)
    return Path(path).resolve() if path and Path(path).is_file() else None


def _own_imports(files: list[Path]) -> set[Path]:
    """Those of these files, and of all that they import, that are neither Python's nor an installed package's."""
    found: set[Path] = set()
    while files:
        path = files.pop()
        is_installed = path.is_relative_to(_PYTHON) or {"site-packages", "dist-packages"} & set(path.parts)
        if path.suffix == ".py" and not is_installed and path not in found:
            found.add(path)
            files += _imported_by(path)
    return found


def _imported_by(path: Path) -> Iterator[Path]:
    """From its source, so that imports inside functions count, and nothing is run."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _files_along(alias.name, sys.path)
        elif isinstance(node, ast.ImportFrom):
            folders = [str(path.parents[node.level - 1])] if node.level else sys.path
            for alias in node.names:
                yield from _files_along(f"{node.module or ''}.{alias.name}".strip("."), folders)


def _files_along(dotted: str, folders: list[str]) -> Iterator[Path]:
    """The file of each package on the way to a module, and its own."""
    for name in dotted.split("."):
        if name == "driftline" or not (spec := importlib.machinery.PathFinder.find_spec(name, folders)):
            return
        if spec.origin:
            yield Path(spec.origin).resolve()
        folders = [str(Path(folder, name)) for folder in folders]


class _Inspector(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.modules: set[str] = set()
        self.imported: set[str] = set()

    def persistent_id(self, part: Any) -> str | None:
        if isinstance(part, type | FunctionType):
            self.modules.add(str(part.__module__))
        elif isinstance(part, ModuleType):
            self.imported.add(part.__name__)
        # cloudpickle tags each class of a script with a random UUID, which would make every rerun look new.
        is_tag = type(part) is str and re.fullmatch("[0-9a-f]{12}4[0-9a-f]{3}[89ab][0-9a-f]{15}", part)
        return "tag" if is_tag else None
