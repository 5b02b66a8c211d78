"""The one rule for the name of a series or a group, and the codes that stand for series inside the engine."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl

ONLY_SERIES = "series"  # the name where the input gives none

_ODD_SPACES = str.maketrans("\u00a0\u2007\u202f", "   ", "\u200b\ufeff")
_WHOLE_NUMBER = re.compile(r"(-?[0-9]+)\.0+")


def plain_text(value: Any) -> str | None:
    """A value as a cell would spell it, trimmed. None if it is empty."""
    if isinstance(value, str):
        return value.strip() or None
    if value is None or value != value:
        return None
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip() or None


def name_of(value: Any) -> str | None:
    """7, 7.0 and " 7.00 " are one name, however their spaces and accents are encoded. 007 is another."""
    text = plain_text(value)
    if text and not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_ODD_SPACES).strip() or None
    if text and text[-1] == "0" and (whole := _WHOLE_NUMBER.fullmatch(text)):
        return whole[1]
    return text


def names_of(cells: pl.Series) -> pl.Series:
    """`name_of` for a column."""
    texts = (cells.fill_nan(None) if cells.dtype.is_float() else cells).cast(pl.String)
    respelt = {text: name for text in texts.drop_nulls().unique().to_list() if (name := name_of(text)) != text}
    return texts.replace(respelt) if respelt else texts


def spellings_now(stored: str) -> set[str]:
    """The names that today's rule may give to a series that an earlier release stored under this one.

    A stored name may join several cells with slashes, and end in a model's name, which is never respelt.
    """
    parts = stored.split("/")
    names = [name_of(part) or "" for part in parts]
    return {name_of(stored) or "", "/".join(names), "/".join([*names[:-1], parts[-1]])}


class Names:
    """One code for each name, in order of first appearance."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._codes: dict[str, int] = {}

    def code(self, name: str) -> int:
        if (code := self._codes.get(name)) is None:
            code = self._codes[name] = len(self.names)
            self.names.append(name)
        return code

    def as_stored(self, name: str) -> str:
        """How the run spells this name."""
        return self.names[self._codes[name]] if name in self._codes else name

    def restore(self, names: Iterable[str]) -> None:
        """Takes back saved names. One that was spelt otherwise keeps its spelling, and answers to today's too."""
        self.names[:] = names  # in place, since agents hold the list
        self._codes = {name: code for code, name in enumerate(self.names)}
        for code, stored in enumerate(self.names):
            if ".0" in stored or not stored.isascii() or stored != stored.strip():
                for name in spellings_now(stored):
                    self._codes.setdefault(name, code)
