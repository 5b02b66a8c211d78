"""What a run's settings say of its labels (a floor, a ceiling, whole numbers) and of the columns that they name."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from driftline.engine.errors import InputError, suggestion
from driftline.engine.events import Floats, Ints
from driftline.engine.ordering.validation import Where, refuse

_ENDS = {"floor": -math.inf, "ceiling": math.inf}
# So many outcomes outside the limits, and such a share of the labels, show that the limit is wrong, not the labels.
_MANY, _LARGE_SHARE = 5, 0.05


@dataclass
class Limits:
    """`floor` and `ceiling` are numbers, or name carried columns. Sets are trimmed to them, so a label outside misses.

    It counts the labels that it is shown, from when it is made: in a daily job, those of one call.
    """

    floor: float | str | None = None
    ceiling: float | str | None = None
    integer: bool = False
    costs: Sequence[str] = ()  # columns
    weight: str | None = None
    refuses_many: bool = True

    def __post_init__(self) -> None:
        self.columns = {end: name for end in _ENDS if isinstance(name := getattr(self, end), str)}
        self.numbers = {end: each for end in _ENDS.keys() - self.columns if (each := getattr(self, end)) is not None}
        self.outside = self._labels = 0
        self._outcomes: set[int] = set()
        self._first = ""

    @property
    def notes(self) -> list[str]:
        note = f"Labels outside the limits, which count as misses: {self.outside:,}, such as {self._first}."
        return [note] if self.outside else []

    @property
    def named(self) -> list[str]:
        """The columns that `of_rows` reads."""
        return [*self.columns.values(), *self.costs, *([self.weight] if self.weight else [])]

    def of_rows(self, carried: pl.DataFrame | None, at: Where) -> dict[str, Floats]:
        """Checks the named columns, and returns the limits among them."""
        columns = {}
        for name in self.named:
            cells = carried_column(carried, name)
            numbers = cells.cast(pl.Float64, strict=False)
            refuse((numbers.is_null() & cells.is_not_null()).to_numpy(), at, f"'{name}' must be a number.")
            columns[name] = numbers.to_numpy()
        for is_bad, problem in self.problems(columns):
            refuse(is_bad, at, problem)
        return {end: np.where(np.isnan(columns[name]), _ENDS[end], columns[name]) for end, name in self.columns.items()}

    def problems(self, columns: Mapping[str, Any]) -> Iterator[tuple[Any, str]]:
        """Where each rule is broken, for the named columns or for one row of them. An empty limit is no limit."""
        if self.columns:
            ends = _ENDS | self.numbers | {end: columns[name] for end, name in self.columns.items()}
            yield ends["floor"] > ends["ceiling"], "its floor is above its ceiling. Correct one."
        for name in self.costs:
            is_bad = (columns[name] <= 0) | (columns[name] == math.inf) | (columns[name] != columns[name])
            yield is_bad, f"the cost '{name}' must be a number above zero."
        if name := self.weight or "":
            is_bad = (columns[name] < 0) | (columns[name] == math.inf)
            yield is_bad, f"the weight '{name}' cannot be negative or infinite."

    def check(self, labels: Floats, outcomes: Ints, at: Where) -> None:
        """Against all but columns. `outcomes` is the same for the labels of one outcome."""
        if self.integer and (is_fraction := np.floor(labels) < labels).any():
            row = int(is_fraction.argmax())
            problem = "is not a whole number, as --integer says. Correct it, or the limit."
            raise InputError(f"{at(row)}: the label {labels[row]:.15g} {problem}")
        if self.numbers or self.columns:
            self._labels += int(np.count_nonzero(labels == labels))
            self.count_outside(labels, self.numbers, outcomes, at)

    def count_outside(self, labels: Floats, limits: Mapping[str, Any], outcomes: Ints, at: Where) -> None:
        for end, limit in limits.items():
            if not len(rows := np.flatnonzero(labels < limit if end == "floor" else labels > limit)):
                continue
            row, side = int(rows[0]), "below" if end == "floor" else "above"
            named = f"{self.columns[end]} ({limit[row]:.15g})" if end in self.columns else f"{limit:.15g}"
            self._first = self._first or f"{at(row)}: the label {labels[row]:.15g} is {side} --{end} {named}"
            self.outside += len(rows)
            if len(self._outcomes) < _MANY:
                self._outcomes.update(np.unique(outcomes[rows])[:_MANY].tolist())
        if self.refuses_many and len(self._outcomes) >= _MANY and self.outside > _LARGE_SHARE * self._labels:
            raise InputError(
                f"{self._first}, and {self.outside:,} of the first {self._labels:,} labels are outside the limits. "
                "Correct them, or the limit."
            )


def carried_column(carried: pl.DataFrame | None, name: str) -> pl.Series:
    """The column that a setting names, in any letter case, and even if it was renamed for clashing with the log's."""
    columns = [] if carried is None else carried.columns
    by_lower = {each.lower(): each for each in columns}
    found = name if name in columns else by_lower.get(name.lower(), by_lower.get(f"input_{name.lower()}"))
    if carried is None or found is None:
        raise InputError(f"There is no column '{name}'. {suggestion(name, columns)}")
    return carried[found]
