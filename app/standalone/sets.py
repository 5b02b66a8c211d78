"""What `Calibrator.predict` returns."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftline.engine.classes import Classes
from driftline.engine.events import Flags, Floats


@dataclass(frozen=True, slots=True)
class PredictionSet:
    """Bounds are inclusive, may be infinite, and are None for an empty set. During warm-up the set is everything.

    >>> 3 in driftline.PredictionSet(id="order-7", lower=1.0, upper=4.0, alpha_t=None, warming_up=False)
    True
    """

    id: Any  # as it was given, or else a whole number
    lower: float | None
    upper: float | None
    alpha_t: float | None
    warming_up: bool

    def __contains__(self, label: Any) -> bool:
        return self.lower is not None and self.upper is not None and self.lower <= label <= self.upper


@dataclass(frozen=True, slots=True)
class ClassSet(PredictionSet):
    """It has `classes`, as they were given to the Calibrator, and no bounds."""

    classes: tuple[Any, ...]

    def __contains__(self, label: Any) -> bool:
        return any(Classes.are_same(label, each) for each in self.classes)


@dataclass(frozen=True)
class PredictionSets:
    """The sets of many forecasts, with NaN where a PredictionSet has None. Each item is a PredictionSet."""

    id: NDArray[Any]
    lower: Floats
    upper: Floats
    alpha_t: Floats
    warming_up: Flags
    classes: list[tuple[Any, ...]] | None = None

    @classmethod
    def of(cls, sets: Sequence[PredictionSet]) -> "PredictionSets":
        fields = [(each.lower, each.upper, each.alpha_t, each.warming_up) for each in sets]
        lower, upper, level, is_warming = np.array(fields, np.float64).reshape(-1, 4).T
        classes = [each.classes for each in sets if isinstance(each, ClassSet)]
        return cls(
            np.fromiter((each.id for each in sets), object), lower, upper, level, is_warming > 0, classes or None
        )

    def __len__(self) -> int:
        return len(self.id)

    def __getitem__(self, row: int) -> PredictionSet:
        lower, upper, level = (_or_none(each[row]) for each in (self.lower, self.upper, self.alpha_t))
        fields = (self.id.item(row), lower, upper, level, bool(self.warming_up[row]))
        return PredictionSet(*fields) if self.classes is None else ClassSet(*fields, self.classes[row])

    def __iter__(self) -> Iterator[PredictionSet]:
        return (self[row] for row in range(len(self)))


def _or_none(value: float) -> float | None:
    return None if math.isnan(value) else float(value)
