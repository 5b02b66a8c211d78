"""What a user's calibrator may know beyond its scores."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from driftline.engine.agents import State
from driftline.engine.calibration.records import Table
from driftline.engine.calibration.rule import ABOVE, BELOW, BOTH, EVENT, ISSUE
from driftline.engine.compiling.pointers import FLOATS
from driftline.engine.events import Flags, Ints

_SIDES = {BOTH: None, BELOW: "lower", ABOVE: "upper"}
_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True, slots=True)
class Context:
    """One forecast, as `issue` and `learn` get it if they have a parameter called `context`.

    >>> class ByHorizon:
    ...     def __init__(self, alpha): ...
    ...     def issue(self, scores, context): return context.horizon**0.5
    ...     def learn(self, score, threshold, missed): ...
    >>> driftline.Calibrator(ByHorizon, warmup=0).predict(10, horizon=4).upper
    12.0
    """

    forecast: float
    lower: float  # the ends of its band, or the point twice
    upper: float
    scale: float
    time: datetime | None  # the local time that it is about, if the run has a calendar
    horizon: int
    step: int
    pending: int  # forecasts of its stream that await labels, itself included
    side: str | None  # the one end that this instance guards
    label: float | None  # in `learn`
    series: dict[Any, Any]  # shared by the horizons of its series
    panel: dict[Any, Any]  # shared by all series of its model, horizon and group
    kept: dict[Any, Any]  # stays with this forecast from `issue` to `learn`


class Contexts:
    """The contexts of one lane, and the dictionaries that they share."""

    def __init__(self, event: Table) -> None:
        self._event = event
        self._shared: dict[str, dict[int, Any]] = {"series": {}, "panel": {}, "kept": {}}

    def __len__(self) -> int:
        return len(self._shared["kept"])

    def current(self) -> Context:
        event, shared = dict(zip(EVENT.names or (), self._event.item(), strict=True)), self._shared
        lower = upper = event["value"]
        if event["band_at"]:
            at = (event["band_at"] >> 3) - 1 + 2 * event["alpha_index"]
            lower, upper = FLOATS[at], FLOATS[at + 1]
        is_issue = event["action"] == ISSUE
        return Context(
            forecast=event["value"],
            lower=lower,
            upper=upper,
            scale=event["scale"],
            time=None if math.isnan(event["time"]) else _EPOCH + timedelta(seconds=event["time"]),
            horizon=event["horizon"],
            step=event["step"],
            pending=event["pending"],
            side=_SIDES[event["side"]],
            label=None if is_issue else event["label"],
            series=shared["series"].setdefault(event["series"], {}),
            panel=shared["panel"].setdefault(event["panel"], {}),
            kept=shared["kept"].setdefault(event["id"], {}) if is_issue else shared["kept"].pop(event["id"], {}),
        )

    def keep_only(self, awaits: Callable[[Ints], Flags]) -> None:
        """Forgets the forecasts whose labels were missing or dropped."""
        kept = self._shared["kept"]
        ids = np.fromiter(kept, np.int64)
        self._shared["kept"] = {each: kept[each] for each in ids[awaits(ids)].tolist()}

    def save(self) -> State:
        return {name: {key: each for key, each in shared.items() if each} for name, shared in self._shared.items()}

    def load(self, state: State) -> None:
        self._shared = dict(state)
