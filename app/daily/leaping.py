"""Finds a leap in a call's issue times. Once a stream has a forecast at some time, it takes none from before.

A job that was down for a while has a gap too, but the labels of that while come with it and fill it in.
"""

from dataclasses import dataclass

import numpy as np

from driftline.engine.agents import State
from driftline.engine.events import Events, ForecastRows, Ints
from driftline.engine.ordering.clock import NEVER
from driftline.live.state import RunState
from driftline.live.tally import distance

_DAY_SECONDS = 86_400
# A leap is at least (so many of the longest recent gaps, so many days). A season's break in weekly rounds only warns.
_WRONG_YEAR, _WRONG_MONTH, _ODD = (3, 300), (30, 27), (10, 7)
_NEXT_MONTH = (24, 32)  # days, in a daily job. A table that also repeats the last few issues leaps less than a month.
_MOST_GAPS = 64


@dataclass(frozen=True)
class Leap:
    words: str
    is_refused: bool


class LeapWatch:
    def __init__(self, state: RunState, usual: State) -> None:
        self._state, self._clock = state, state.schema.clock
        self._front, self._is_first = state.leaps.front, not state.forecasts
        self._usual = max(state.leaps.save()["gaps"], default=0.0)
        # With no calendar to tell a night from a leap, any gap that the run has had is usual.
        self._longest = 0.0 if self._clock.is_calendar else usual.get("longest_gap", 0.0)
        self._usual = max(self._usual, self._longest)
        self._series = np.unique(state.pipeline.numbering.latest()[0])
        self._gaps: list[tuple[int, ForecastRows]] = []  # the time before each, and the first forecast after it
        self._label_times: list[Ints] = []

    def see(self, news: Events) -> None:
        if news.labels and news.labels.case is None and not self._is_first:
            self._label_times.append(np.unique(news.labels.target))
        if not (rows := news.forecasts) or rows.known_at[-1] <= self._front:
            return
        if not self._usual and rows.target is not None:
            self._usual = float(distance(self._clock, rows.known_at, rows.target).min().clip(0))
        before = np.maximum(np.append(self._front, rows.known_at[:-1]), self._front)
        steps = np.flatnonzero((rows.known_at > before) & (before != -NEVER))
        gaps = distance(self._clock, before[steps], rows.known_at[steps])
        longest, self._longest = steps[np.argsort(gaps)[-_MOST_GAPS:]], float(gaps.max(initial=self._longest))
        # A history has gaps of its own, so only its end is looked at.
        chosen = steps[-1:] if self._is_first else longest
        found = [(int(before[at]), rows.take(np.array([at]))) for at in chosen]
        self._gaps = found if self._is_first and found else self._gaps + found
        self._front = int(rows.known_at[-1])

    def worst(self) -> Leap | None:
        if self._is_first:
            self._usual = max(self._state.leaps.save()["gaps"][:-1], default=0.0)
        leaps = [leap for start, row in self._gaps if self._usual and (leap := self._judged(start, row))]
        return max(leaps, key=lambda leap: leap.is_refused, default=None)

    def learnt(self) -> State:
        return {"longest_gap": self._longest}

    def _judged(self, start: int, row: ForecastRows) -> Leap | None:
        clock, stop, series = self._clock, int(row.known_at[0]), int(row.series[0])
        filled = np.unique(np.concatenate([[start, stop], *self._label_times]))
        filled = filled[(start <= filled) & (filled <= stop)]
        gap = float(distance(clock, filled[:-1], filled[1:]).max())
        days = gap / (_DAY_SECONDS * clock.ticks_per_second) if clock.is_calendar else np.inf
        is_year, is_month, is_odd = (
            gap >= gaps * self._usual and days >= least for gaps, least in (_WRONG_YEAR, _WRONG_MONTH, _ODD)
        )
        is_year &= clock.is_calendar
        is_month |= _NEXT_MONTH[0] <= days <= _NEXT_MONTH[1] and gap >= _NEXT_MONTH[0] * self._usual
        if not (is_year or (is_odd and not self._is_first)):
            return None
        cause = "The time may be mistyped, or in other units"
        if clock.is_calendar:
            cause = "The year may be mistyped" if is_year else "The month may be mistyped, or swapped with the day"
        about = "" if row.target is None else f" and about {clock.show(row.target[0])}"
        words = (
            f"{self._state.names.where(row, 0)}: the forecast of series '{self._state.names.names[series]}' is issued "
            f"at {clock.show(stop)}{about}, a leap from {clock.show(start)} of {gap / self._usual:,.0f} times the "
            f"longest recent step. {cause}. After it, forecasts issued earlier get no sets."
        )
        return Leap(words, not self._is_first and (is_year or (is_month and series in self._series)))
