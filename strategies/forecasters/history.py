"""What a forecaster remembers of one stream.

A stream has one horizon, so its labels are the series itself, shifted: the label of step t follows that of step t - 1.
Forecasters therefore index labels by step, and reach from the last step that has one to the step they are asked about.
"""

from bisect import bisect_right
from collections.abc import Iterable

import numpy as np

from driftline.engine.agents import State
from driftline.engine.events import Floats

# A forecast that is still unanswered after this many later steps is forgotten, since some labels never come.
MAX_WAIT = 200_000


class History:
    """A row of numbers for each of the latest `capacity` steps that have one, in order of step. Its label is last."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.steps: list[int] = []
        self.rows: list[list[float]] = []

    def __len__(self) -> int:
        return len(self.steps)

    def put(self, step: int, row: Iterable[float], *, replaces: bool = True) -> None:
        """A second row for a step replaces the first, or else follows it."""
        place = bisect_right(self.steps, step)
        if replaces and place and self.steps[place - 1] == step:
            self.rows[place - 1] = list(row)
            return
        self.steps.insert(place, step)
        self.rows.insert(place, list(row))
        if len(self) > self.capacity:
            del self.steps[0], self.rows[0]

    def regular(self, first: int, *, interpolate: bool) -> Floats:
        """A label for every step from `first` to the last. Those that have not arrived are interpolated, or NaN."""
        wanted = np.arange(first, self.steps[-1] + 1)
        labels = np.interp(wanted, self.steps, [row[-1] for row in self.rows])
        return labels if interpolate else np.where(np.isin(wanted, self.steps), labels, np.nan)

    def save(self) -> State:
        return {"steps": np.array(self.steps, np.int64), "rows": np.array(self.rows, np.float64)}

    def load(self, state: State) -> None:
        self.steps, self.rows = state["steps"].tolist(), state["rows"].tolist()
