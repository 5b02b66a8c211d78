"""The classes of a classification run. Inside the engine a label is a number, so each class has a code."""

import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.events import Floats

MOST_CLASSES = 10_000


class Classes:
    """A class's code is its place among `names`. A label that names none of them gets a negative code."""

    def __init__(self, names: Sequence[Any]) -> None:
        self.names = [str(name) for name in names]
        self.others: dict[int, str] = {}
        if not 2 <= len(self.names) <= MOST_CLASSES:
            raise InputError(f"There are {len(self.names):,} classes. Give from 2 to the limit of {MOST_CLASSES:,}.")
        self._exact = {name: code for code, name in enumerate(self.names)}
        if len(self._exact) < len(self.names):
            raise InputError("Two classes have the same name. Give each its own.")
        spellings = [_plain(name) for name in self.names]
        self._plain = {spelling: code for code, spelling in enumerate(spellings)}
        for code, spelling in enumerate(spellings):
            if self._plain.get(spelling, code) != code:  # it would stand for two classes
                del self._plain[spelling]
        if {"0", "1"} == set(self._plain):
            self._plain |= {"false": self._plain["0"], "true": self._plain["1"]}
        elif {"false", "true"} == set(self._plain):
            self._plain |= {"0": self._plain["false"], "1": self._plain["true"]}

    def __len__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Classes) and other.names == self.names

    def __hash__(self) -> int:
        return hash(tuple(self.names))

    def code(self, label: Any) -> float:
        """NaN for a missing label. 1, 1.0 and "1" are one class, and so are "Cat" and "cat " if only one is named."""
        if label is None or label != label or not (text := str(label).strip()):
            return math.nan
        code = self._exact.get(text, self._plain.get(_plain(text)))
        if code is None:
            # From the name alone, so that it does not depend on the order of reading.
            code = -1 - zlib.crc32(text.encode(errors="replace"))
            self.others.setdefault(code, text)
        return float(code)

    def codes(self, labels: pl.Series) -> Floats:
        texts = labels.fill_nan(None) if labels.dtype.is_float() else labels
        texts = texts.cast(pl.String)
        known = {text: self.code(text) for text in texts.drop_nulls().unique(maintain_order=True)}
        if not known:
            return np.full(len(labels), np.nan)
        return texts.replace_strict(known, default=math.nan, return_dtype=pl.Float64).to_numpy()

    @staticmethod
    def are_same(label: Any, name: Any) -> bool:
        return bool(label == name) or _plain(str(label)) == _plain(str(name))

    def name(self, code: float) -> str:
        return self.names[int(code)] if code >= 0 else self.others[int(code)]


def _plain(text: str) -> str:
    whole, point, fraction = text.strip().partition(".")
    is_whole = point and whole.lstrip("-").isdigit() and not fraction.strip("0")
    # A column's name has had its spaces tidied, and a label has not.
    return whole if is_whole else " ".join(text.split()).casefold()
