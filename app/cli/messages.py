"""Notes and errors, which go to standard error."""

import sys
from pathlib import Path

from driftline.engine.errors import printable, quoted


def say(message: str) -> None:
    for line in message.split("\n"):
        print(printable(line), file=sys.stderr)


def shown(place: str | Path) -> str:
    """As the user would type it."""
    path = Path(place)
    return quoted(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
