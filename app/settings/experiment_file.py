"""An experiment's settings, from a TOML file."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from driftline.engine.errors import InputError, quoted
from driftline.feeds.databases import is_url
from driftline.feeds.tables import expanded
from driftline.settings.declaring import as_list
from driftline.settings.experiment import canonical, is_path

_BACKSLASHES = "Write a path with / or in single quotes: in double quotes, a backslash starts an escape."


def is_experiment_file(data: Any) -> bool:
    return is_path(data) and os.fspath(data).lower().endswith(".toml")


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        content = Path(path).expanduser().read_bytes()
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return tomllib.loads(text)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_toml_cure(text, error)}") from None


def _toml_cure(text: str, error: tomllib.TOMLDecodeError) -> str:
    """For the slips that the parser's own words do not explain."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1].rstrip("\r")
    cures = {
        r"\r": "Save it with LF or CRLF line ends.",
        r'"[^"]*\\': _BACKSLASHES,
        r"[\u2018\u2019\u201c\u201d]": "Use straight quotes.",
        r"\u00a0": "Replace the no-break space with a plain one.",
        r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
        r"=\s*\[?\s*[A-Za-z~/]": "Put text in quotes.",
    }
    return next((f" {cure}" for slip, cure in cures.items() if re.search(slip, line)), "")


def from_file(settings: Mapping[str, Any], path: str | os.PathLike[str]) -> dict[str, Any]:
    """Settings that were read from a file, with their paths taken as relative to it."""
    if "grid" in settings:
        raise InputError(f"{path} has a [grid]. Run it with: driftline sweep {quoted(path)}")
    try:
        settings = canonical(settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    folder = Path(path).expanduser().parent
    for name in settings.keys() & {"data", "labels", "out"}:
        if not all(isinstance(each, str) for each in as_list(settings[name])):
            raise InputError(f"{path}: '{name}' must be a path in quotes.")
        if any(re.search(r"[\b\t\n\f\r]", each) for each in as_list(settings[name])):
            raise InputError(f"{path}: '{name}' holds a control character. {_BACKSLASHES}")
        if name == "out":
            settings[name] = next((folder / Path(each).expanduser() for each in as_list(settings[name])), None)
        else:
            settings[name] = [source for each in as_list(settings[name]) for source in _sources(each, folder)]
    return settings


def _sources(written: str, folder: Path) -> list[Any]:
    return [written] if is_url(written) else expanded([folder / Path(written).expanduser()])
