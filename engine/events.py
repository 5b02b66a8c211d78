"""The three events, and the blocks that carry runs of them in columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

ANY_HORIZON = int(np.iinfo(np.int64).min)
UNTIMED = ANY_HORIZON + 2  # the `known_at` of a label that has an id and no time at all


@dataclass(frozen=True, slots=True)
class Observation:
    """What is known when a forecast is due. The engine fills in `step`, the series' count of earlier issue times.

    >>> events = [driftline.Observation(0), driftline.Label(0, 5.0), driftline.Observation(1)]
    >>> driftline.run(events, forecaster="last", calibrators="fixed", warmup=0).sets()["forecast"].to_list()
    [5.0]
    """

    time: Any
    features: Mapping[str, Any] = field(default_factory=dict)
    series: Any = "series"
    horizon: int = 1
    target_time: Any = None
    step: int = 0
    groups: Mapping[str, Any] | None = None
    id: str | int | None = None


@dataclass(frozen=True, slots=True)
class Forecast:
    """A point, a bound or a band issued at `time`. An end is one number, or one per alpha in ascending order.

    `groups` holds its value of each column that a setting names: a group, a limit, a weight. With an `id` it is a
    case, and any number of those may share a series and a time. Every `model` must have a forecast at the first time.

    >>> events = [driftline.Forecast(1, 10.0, id="a"), driftline.Forecast(1, 12.0, id="b")]
    >>> driftline.run(events, calibrators="fixed", warmup=0).sets()["id"].to_list()
    ['a', 'b']
    """

    time: Any
    value: float | None = None
    lower: float | Sequence[float] | None = None
    upper: float | Sequence[float] | None = None
    scale: float | None = None
    series: Any = "series"
    horizon: int = 1
    target_time: Any = None
    probabilities: Mapping[Any, float] | None = None  # by class, in place of a point or a band
    groups: Mapping[str, Any] | None = None
    id: str | int | None = None
    quantiles: Mapping[float, float] | None = None  # the model's own, by level
    model: str | None = None


@dataclass(frozen=True, slots=True)
class Label:
    """The outcome at `time`, or a revision of it.

    It answers the series' forecasts whose target time is `time`, or, for those with none, whose issue time is. With an
    `id` it answers that case, and needs no time or series.

    >>> events = [driftline.Forecast(1, 10.0, id="a"), driftline.Label(value=11.0, id="a")]
    >>> driftline.run(events, calibrators="fixed", warmup=0).sets()["label"].to_list()
    [11.0]
    """

    time: Any = None
    value: float | str | None = None
    known_at: Any = None
    series: Any = "series"
    horizon: int | None = None
    id: str | int | None = None


@dataclass
class Block:
    """Columns of equal length, in order of `known_at`. A column that the source lacks is None."""

    known_at: Ints
    series: Ints  # positions in the feed's list of series names

    def __len__(self) -> int:
        return len(self.known_at)

    def take(self, rows: slice | Ints | Flags) -> Self:
        if not len(self.known_at):
            return self
        if isinstance(rows, np.ndarray) and rows.dtype == np.bool_:
            rows = _as_rows(rows)
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        return type(self)(**{name: column[rows] for name, column in vars(self).items() if column is not None})

    @classmethod
    def concat(cls, blocks: Sequence[Self]) -> Self:
        filled = [block for block in blocks if len(block)] or [blocks[0]]
        if len(filled) == 1:
            return filled[0]
        present = [name for name, column in vars(filled[0]).items() if column is not None]
        return replace(filled[0], **{name: _stack([getattr(block, name) for block in filled]) for name in present})


@dataclass(kw_only=True)
class ForecastRows(Block):
    """Events that call for a prediction set. `known_at` is the issue time.

    A table often has the answer on the same row. It rides along in `label`, and the engine takes it off before any
    agent sees the block.
    """

    horizon: Ints
    row: Ints  # where the source has it, for messages
    target: Ints | None = None
    label: Floats | None = None
    label_known_at: Ints | None = None  # None: by the count of steps
    carried: pl.DataFrame | None = None  # columns that go to the log untouched
    case: Ints | None = None  # [row, 2]: `case_keys` of the carried ids, in a run that has them


@dataclass(kw_only=True)
class Observations(ForecastRows):
    features: Floats  # [row, feature]
    texts: pl.DataFrame | None = None  # the features that are text, by name; their columns of features are NaN


@dataclass(kw_only=True)
class Forecasts(ForecastRows):
    value: Floats  # NaN: no forecast was made
    bands: Floats | None = None  # [row, alpha, lower or upper]
    scale: Floats | None = None
    own_bands: Floats | None = None  # like `bands`, but beside a point, for `raw` alone; NaN where there is none
    probabilities: Floats | None = None  # [row, class]; `value` is then the largest
    quantiles: Floats | None = None  # [row, level]: the model's own, at the schema's levels


@dataclass(kw_only=True)
class Labels(Block):
    target: Ints
    horizon: Ints  # ANY_HORIZON: it answers every forecast of the target
    value: Floats
    row: Ints
    after: Flags  # it follows the forecasts of its instant
    by_steps: Flags  # the source gives no time for it, so it arrives by the count of steps, or at its target
    case: Ints | None = None  # as in ForecastRows. It alone then finds the forecast; `series` and `target` are unread.


@dataclass
class Events:
    """What travels on a queue: the forecasts and the labels of one stretch of time."""

    forecasts: ForecastRows | None = None
    labels: Labels | None = None

    @property
    def blocks(self) -> list[Block]:
        return [block for block in (self.forecasts, self.labels) if block]

    @property
    def last_time(self) -> int:
        return max(int(block.known_at[-1]) for block in self.blocks)

    def split(self, time: int) -> "tuple[Events, Events]":
        """Those known before `time`, and the rest."""
        earlier, later = Events(), Events()
        for kind, block in vars(self).items():
            if block:
                cut = int(np.searchsorted(block.known_at, time))
                setattr(earlier, kind, block.take(slice(cut)))
                setattr(later, kind, block.take(slice(cut, None)))
        return earlier, later


def band_middle(bands: Floats, value: Floats | float = np.nan) -> Floats:
    """The value to log for each band: the one given, or else its middle. NaN only if the band has no end at all."""
    with np.errstate(invalid="ignore"):
        middle = np.nan_to_num(bands[:, -1, 0] / 2 + bands[:, -1, 1] / 2)
    return np.where(np.isnan(bands).all(axis=(1, 2)), np.nan, np.where(np.isnan(value), middle, value))


def _as_rows(mask: NDArray[Any]) -> slice | Ints:
    """A slice where the chosen rows are adjacent, which is usual and saves copying every column."""
    count = int(np.count_nonzero(mask))
    if count in (0, len(mask)):
        return slice(count)
    first = int(mask.argmax())
    return slice(first, first + count) if mask[first : first + count].all() else np.flatnonzero(mask)


def _stack(columns: list[Any]) -> Any:
    if isinstance(columns[0], pl.DataFrame):
        return pl.concat(columns, how="vertical_relaxed")
    return np.concatenate(columns)
