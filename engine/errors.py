"""The errors that users are meant to see, and the wording that they share."""

import difflib
import os
import re
import shlex
from collections.abc import Iterable

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


class InputError(ValueError):
    """Bad data or settings. The message names the cause and the cure; the command line prints it and exits 2.

    >>> try:
    ...     driftline.run("backtest.csv", windw=10)
    ... except driftline.InputError as error:
    ...     print(error)
    There is no setting 'windw'. Did you mean 'window'?
    """


class RunError(InputError):
    """The fault is not one event's, so a live run cannot set that event aside and go on."""


def suggestion(typed: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them when none is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(typed.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    names = list(by_folded.values())
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:24])}{', ...' if len(names) > 24 else ''}."


def quoted(word: object) -> str:
    """As one word of a command."""
    return shlex.quote(str(word)) if os.name == "posix" else f'"{word}"' if " " in str(word) else str(word)


def printable(text: str) -> str:
    """Control characters are shown as escapes, so that users' text cannot steer a terminal."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)
