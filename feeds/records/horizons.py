"""The horizon of a line that gives only its target time: its distance in the run's period, as in a table."""

from dataclasses import replace

import numpy as np
import polars as pl

from driftline.engine.ordering.clock import Clock
from driftline.feeds.timing.calendar import Calendar
from driftline.feeds.timing.periods import (
    HOUR,
    BusinessDays,
    Days,
    Elapsed,
    Months,
    Period,
    Steps,
    find_period,
    moments,
    period_of_one,
    wall,
)

_USUAL_PERIODS = [HOUR // parts for parts in (1, 2, 4, 6, 12, 60, 3600)]
_MOST_SINGLE_STEPS = 50
_MOST_CACHED = 1 << 16


class Distances:
    def __init__(self, calendar: Calendar, clock: Clock) -> None:
        self._calendar, self._clock = calendar, clock
        self._known: dict[tuple[Period, int, int], int] = {}

    def of(self, series: str, time: int, target: int) -> int:
        """The rule works on columns, which is slow for one line, so its results are kept."""
        period = self._calendar.others.get(series, self._calendar.period)
        key = period, self._phase(period, time), target - time
        if (horizon := self._known.get(key)) is None:
            if len(self._known) >= _MOST_CACHED:
                self._known.clear()
            times = moments(self._clock, np.array([time, target]))
            horizon = self._known[key] = int(period.distance(times[:1], times[1:])[0])
        return horizon

    def _phase(self, period: Period, time: int) -> int:
        """As much of the issue time as the distance depends on."""
        if isinstance(period, Elapsed) or self._clock.scale == "integer":
            return 0
        if self._clock.zone or not isinstance(period, Days | BusinessDays):
            return time
        return 0 if isinstance(period, Days) else time % (7 * 86_400 * self._clock.ticks_per_second)


def first_period(clock: Clock, time: int, target: int) -> Period:
    """From a run's first line alone. That may be several periods ahead, so the plain unit is preferred to its lead."""
    times = moments(clock, np.array([time, target]))
    period = find_period(times[:1], times[1:]) if target > time else None
    if isinstance(period, Steps):
        return Steps() if period.size % 1 == 0 and period.size <= _MOST_SINGLE_STEPS else period
    if isinstance(period, Months):
        return period if period.size in (3, 12) else replace(period, size=1)
    if isinstance(period, Days):
        return period if period.size == 7 else replace(period, size=1)
    if isinstance(period, Elapsed):
        return _usual_period(period.microseconds, times[1:]) or period
    return period_of_one(times)


def _usual_period(lead: int, target: pl.Series) -> Elapsed | None:
    """A forecast for 11:00 that is issued at 10:00:03 is an hour ahead."""
    at = int(wall(target)[0])
    fits = (size for size in _USUAL_PERIODS if lead % size == 0 or (at % size == 0 and lead >= 0.9 * size))
    return next(map(Elapsed, fits), None)
