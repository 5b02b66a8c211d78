"""The period of a series: how to count in it, and how to tell it from the series' times.

Times are numbers or Datetime. Days and months are counted on the wall clock, and shorter periods in elapsed time.
A distance is rounded up, so the first target after an issue time is always at horizon 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from driftline.engine.events import Ints
from driftline.engine.ordering.clock import Clock, in_zone

HOUR = 3_600_000_000
DAY = 24 * HOUR

_WORKING_WEEKS = ("1111100", "1111001", "1111110")  # from Monday
_MONTH_EDGE = 4  # a business month starts or ends within this many days of the calendar's
_RARE_GAP = 0.02
_MOST_PERIODS_IN_A_USUAL_GAP = 40
_UNITS = {"week": 7 * DAY, "day": DAY, "hour": HOUR, "minute": HOUR // 60, "second": 10**6, "millisecond": 1000}
ROUGH_LENGTHS = _UNITS | {"business day": DAY, "month": 30 * DAY, "quarter": 91 * DAY, "year": 365 * DAY}


@dataclass(frozen=True)
class Steps:
    size: float = 1

    @property
    def unit(self) -> tuple[float, str]:
        return self.size, "step"

    def distance(self, issue: pl.Series, target: pl.Series) -> Ints:
        return np.ceil((target - issue).to_numpy() / self.size - 1e-6).astype(np.int64)

    def before(self, target: pl.Series, count: Ints) -> pl.Series:
        earlier = target - pl.Series(count * self.size)
        # 0.3 - 0.1 must be the 0.2 at which a label arrives.
        return earlier.round_sig_figs(12) if earlier.dtype.is_float() else earlier


@dataclass(frozen=True)
class Elapsed:
    microseconds: int

    @property
    def unit(self) -> tuple[float, str]:
        return _in_largest_unit(self.microseconds)

    def distance(self, issue: pl.Series, target: pl.Series) -> Ints:
        return -((issue - target).dt.total_microseconds().to_numpy() // self.microseconds)

    def before(self, target: pl.Series, count: Ints) -> pl.Series:
        return _less(target, count * self.microseconds)


@dataclass(frozen=True)
class Days:
    """`slack` allows for local midnights that were saved in UTC, and so move by an hour in summer."""

    size: int = 1
    slack: int = 0

    @property
    def unit(self) -> tuple[float, str]:
        return _in_largest_unit(self.size * DAY)

    def distance(self, issue: pl.Series, target: pl.Series) -> Ints:
        return -((wall(issue) - wall(target) + self.slack) // (self.size * DAY))

    def before(self, target: pl.Series, count: Ints) -> pl.Series:
        return on_wall(wall(target) - count * self.size * DAY, target)


@dataclass(frozen=True)
class BusinessDays:
    week: str = _WORKING_WEEKS[0]

    @property
    def unit(self) -> tuple[float, str]:
        return 1, "business day"

    def distance(self, issue: pl.Series, target: pl.Series) -> Ints:
        start, stop = wall(issue), wall(target)
        is_before_that_days_target = start % DAY < stop % DAY
        return np.busday_count(_days(start + DAY * ~is_before_that_days_target), _days(stop + DAY), self.week)

    def before(self, target: pl.Series, count: Ints) -> pl.Series:
        micros = wall(target)
        days = np.busday_offset(_days(micros), -count, "forward", self.week)
        return on_wall(days.astype(np.int64) * DAY + micros % DAY, target)


@dataclass(frozen=True)
class Months:
    """`day` is the day of the month that times fall on: 0 for its end, and -1 for its first business day."""

    size: int = 1
    day: int = 1

    @property
    def unit(self) -> tuple[float, str]:
        months, name = next(each for each in ((12, "year"), (3, "quarter"), (1, "month")) if self.size % each[0] == 0)
        return (1, name) if self.size == months else (self.size, "month")

    def number(self, micros: Ints) -> Ints:
        shift = _MONTH_EDGE if self.day == 0 else 1 - abs(self.day)
        return _days(micros + shift * DAY).astype("M8[M]").astype(np.int64)

    def distance(self, issue: pl.Series, target: pl.Series) -> Ints:
        return -((self.number(wall(issue)) - self.number(wall(target))) // self.size)

    def before(self, target: pl.Series, count: Ints) -> pl.Series:
        micros = wall(target)
        first = (self.number(micros) - count * self.size).astype("M8[M]").astype("M8[D]")
        days = np.busday_offset(first, 0, "forward") if self.day < 0 else first + np.timedelta64(self.day - 1, "D")
        return on_wall(days.astype(np.int64) * DAY + micros % DAY, target)


Period = Steps | Elapsed | Days | BusinessDays | Months
PERIODS = {kind.__name__: kind for kind in (Steps, Elapsed, Days, BusinessDays, Months)}


def find_period(earlier: pl.Series, later: pl.Series, issues: pl.Series | None = None) -> Period | None:
    """From pairs of neighbouring times of a series. None if they are irregular."""
    if earlier.dtype.is_numeric():
        return _steps((later - earlier).to_numpy())
    start, stop = wall(earlier), wall(later)
    micros, gaps = np.concatenate([start, stop]), stop - start
    days = np.round(gaps / DAY).astype(np.int64)
    if np.mean((days > 0) & np.isin(gaps - days * DAY, (-HOUR, 0, HOUR))) < 1 - _RARE_GAP:
        size = _common_step((later - earlier).dt.total_microseconds().to_numpy())
        return Elapsed(size) if size else None
    if months := _months(start, stop):
        return months
    if not (size := _common_step(days)):
        return None
    if size == 1 and (week := _working_week(micros, micros[:0] if issues is None else wall(issues))):
        return BusinessDays(week)
    return Days(size, HOUR if (np.abs(gaps - days * DAY) == HOUR).any() else 0)


def period_of_one(time: pl.Series) -> Period:
    """All that can be said where no series has two times."""
    return Steps() if time.dtype.is_numeric() else Days()


def has_weekends_off(times: pl.Series) -> bool:
    return not times.dtype.is_numeric() and bool(np.is_busday(_days(wall(times))).all())


def spelled(period: Period, first: int, last: int) -> str:
    """Such as '1 to 6 months'."""
    size, unit = period.unit
    counts = f"{first:,}" if first == last else f"{first:,} to {last:,}"
    plural = "" if first == last == 1 else "s"
    if size == 1:
        return f"{counts} {unit}{plural}"
    return f"{counts} period{plural} of {size:g}{'' if unit == 'step' else f' {unit}s'}"


def moments(clock: Clock, ticks: Ints) -> pl.Series:
    """Times in the form that periods take."""
    return pl.Series(ticks).cast(clock.instant) if clock.is_calendar else clock.times(ticks)


def wall(times: pl.Series) -> Ints:
    """Microseconds on the wall clock."""
    return times.dt.replace_time_zone(None).dt.epoch("us").to_numpy()


def on_wall(micros: Ints, like: pl.Series) -> pl.Series:
    """The reverse of `wall`."""
    assert isinstance(like.dtype, pl.Datetime)
    times = pl.Series(micros).cast(pl.Datetime("us"))
    if zone := like.dtype.time_zone:
        times = in_zone(times, zone, "earliest")
    return times.cast(like.dtype)


def _less(times: pl.Series, microseconds: Ints) -> pl.Series:
    assert isinstance(times.dtype, pl.Datetime)
    return times - pl.Series(microseconds).cast(pl.Duration("us")).cast(pl.Duration(times.dtype.time_unit))


def _days(micros: Ints) -> NDArray[np.datetime64]:
    return (micros // DAY).astype("M8[D]")


def _in_largest_unit(microseconds: int) -> tuple[float, str]:
    whole = ((microseconds // size, name) for name, size in _UNITS.items() if microseconds % size == 0)
    return next(whole, (microseconds, "microsecond"))


def _common_step(gaps: Ints) -> int | None:
    """The largest step that the usual gaps are multiples of. A stray time does not change it."""
    sizes, counts = np.unique(gaps[gaps > 0], return_counts=True)
    is_usual = counts >= _RARE_GAP * len(gaps)
    if 2 * counts[is_usual].sum() <= len(gaps):
        return None
    step = int(np.gcd.reduce(sizes[is_usual]))
    return step if sizes[is_usual][0] <= _MOST_PERIODS_IN_A_USUAL_GAP * step else None


def _steps(gaps: NDArray[Any]) -> Steps | None:
    if gaps.dtype.kind != "f":
        return Steps(size) if (size := _common_step(gaps)) else None
    least = float(f"{gaps.min():.9g}")
    return Steps(least) if np.allclose(gaps / least, np.round(gaps / least), rtol=0, atol=1e-6) else None


def _months(start: Ints, stop: Ints) -> Months | None:
    dates = _days(np.concatenate([start, stop]))
    months = dates.astype("M8[M]")
    day = (dates - months).astype(np.int64) + 1
    left = ((months + np.timedelta64(1, "M")).astype("M8[D]") - dates).astype(np.int64)
    if (day == day[0]).all() and day[0] <= 28:
        anchor = int(day[0])
    elif (day <= _MONTH_EDGE).all():
        anchor = -1
    elif ((left <= _MONTH_EDGE) | (day == 1)).all():
        anchor = 0
    else:
        return None
    gaps = Months(1, anchor).number(stop) - Months(1, anchor).number(start)
    return Months(int(np.gcd.reduce(gaps)), anchor) if (gaps > 0).all() and (stop - start > 25 * DAY).all() else None


def _working_week(targets: Ints, issues: Ints) -> str | None:
    """A week whose days off never have a target, though the targets run past some."""
    days = np.unique(_days(targets))
    seen = np.unique((np.concatenate([targets, issues]) // DAY + 3) % 7)
    for week in _WORKING_WEEKS:
        is_spanned = np.busday_count(days[0], days[-1], week) < (days[-1] - days[0]).astype(np.int64)
        has_all = all(number in seen for number, is_open in enumerate(week) if is_open == "1")
        if is_spanned and has_all and np.is_busday(days, week).all():
            return week
    return None
