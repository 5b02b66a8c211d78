"""Forecasts and labels once the engine has numbered and matched them."""

import functools
from dataclasses import dataclass, fields
from typing import Any, Protocol

import numpy as np
import polars as pl
from numpy.typing import NDArray

from driftline.engine.agents import State
from driftline.engine.events import Block, Flags, Floats, Ints
from driftline.engine.ordering.clock import NEVER


@dataclass(kw_only=True)
class Numbered(Block):
    """Forecasts with consecutive ids and without their labels. `known_at` is the issue time."""

    id: Ints
    horizon: Ints
    pool: Ints  # whose calibrator state it uses
    counter: Ints  # whose steps it counts in: its series, or its stream if the input has no times
    step: Ints
    value: Floats
    bands: Floats | None = None
    scale: Floats | None = None
    own_bands: Floats | None = None
    probabilities: Floats | None = None
    quantiles: Floats | None = None
    # Limits that come from a column. Where its cell is empty they are infinite.
    floor: Floats | None = None
    ceiling: Floats | None = None
    carried: pl.DataFrame | None = None
    case: Ints | None = None
    target: Ints | None = None
    row: Ints | None = None
    # For set rules: its own stream, the panel that it shares with, and its calendar time in local seconds.
    stream: Ints | None = None
    panel: Ints | None = None
    wall_time: Floats | None = None
    scores: NDArray[np.object_] | None = None

    @classmethod
    @functools.cache
    def none(cls) -> "Numbered":
        names = ("known_at", "series", "id", "horizon", "pool", "counter", "step")
        empty: dict[str, Any] = {name: np.empty(0, np.int64) for name in names}
        return cls(value=np.empty(0), **empty)


@dataclass(kw_only=True)
class Matched(Block):
    """Labels on their way to the agents, one row per forecast and release.

    `known_at`, `after` and `step` say how far a label has got: its time, whether it follows the forecasts of that very
    instant, and the last step that its series had issued by then.
    """

    after: Flags
    step: Ints
    id: Ints
    counter: Ints
    issue_step: Ints
    lead: Ints  # steps from its forecast to its outcome, if the data gives no time for it; otherwise TIMED
    outcome: Ints  # the same for all labels of one outcome, so that they share their luck
    value: Floats
    revision: Ints
    seen: Flags
    turn: Ints | None = None  # in a block of live lines, the line that it has got to

    @classmethod
    @functools.cache
    def none(cls) -> "Matched":
        types = {"after": np.bool_, "seen": np.bool_, "value": np.float64}
        names = [each.name for each in fields(cls) if each.default is not None]
        empty: dict[str, Any] = {name: np.empty(0, types.get(name, np.int64)) for name in names}
        return cls(**empty)


TIMED = -1
END = NEVER


class Arrivals(Protocol):
    """Decides when labels reach the agents."""

    def advance(self, numbered: Numbered, matched: Matched, until: int | Ints) -> tuple[Matched, Ints]:
        """The labels that arrive up to time `until`, or all of them at END, and the order of the block's events.

        A label that follows the forecasts of `until` itself waits for the next call, since more of them may come.
        The order lists a forecast by its row and a label by the complement of its row.
        """

    def save(self) -> State: ...

    def load(self, state: State) -> None: ...


def grown(table: Any, rows: int, used: int | None = None, fill: int = 0) -> Any:
    """The table itself if it has that many rows, or else a copy of its used rows with room for a power of two."""
    if rows <= len(table):
        return table
    larger = np.zeros((1 << (int(rows) - 1).bit_length(), *table.shape[1:]), table.dtype)
    kept = len(table) if used is None else used
    larger[:kept] = table[:kept]
    if fill:
        larger[kept:] = fill
    return larger
