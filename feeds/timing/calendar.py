"""The periods of all of a run's series, and the horizons and issue times that follow from them.

Keys are frames with the columns series, target and, where it is known, issue.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
import polars as pl

from driftline.engine.events import Ints
from driftline.engine.names import spellings_now
from driftline.feeds.timing.periods import (
    DAY,
    HOUR,
    PERIODS,
    ROUGH_LENGTHS,
    BusinessDays,
    Days,
    Elapsed,
    Months,
    Period,
    Steps,
    find_period,
    has_weekends_off,
    period_of_one,
    spelled,
    wall,
)

_GAPS_FOR_A_PERIOD_OF_ITS_OWN = 8
_MOST_HOLIDAYS = 0.1
_LEAST_SHARE_OF_FULL_ISSUES = 0.8


@dataclass(frozen=True)
class Calendar:
    """Some data has hours or days off that no rule gives, as an exchange has. Its own times are then its calendar."""

    period: Period
    others: dict[str, Period] = field(default_factory=dict)  # by series, where it is not the usual one
    is_regular: bool = True
    has_time_off: bool = False
    counted_from: int | None = None  # set where an issue's targets are simply the series' next times

    @classmethod
    def of(cls, keys: pl.DataFrame) -> Self:
        pairs = _neighbours(keys)
        if pairs.is_empty():
            pairs = _neighbours(keys.with_columns(series=pl.lit("")))
        if pairs.is_empty() and "issue" in keys:
            pairs = keys.filter(pl.col("issue") < pl.col("target")).select("series", "target", earlier="issue")
        if pairs.is_empty():
            return cls(period_of_one(keys["target"]))
        issues = keys["issue"].drop_nulls().unique() if "issue" in keys else None
        usual, *rest = _by_pace(pairs)
        if (period := find_period(usual["earlier"], usual["target"], issues)) is None:
            return cls(_usual_gap(usual), is_regular=False, has_time_off=True)
        others: dict[str, Period] = {}
        for part in rest:
            if (own := find_period(part["earlier"], part["target"], issues)) and own.unit != period.unit:
                others |= dict.fromkeys(part["series"].unique(), own)
        return cls(period, others, has_time_off=_has_time_off(period, usual))

    def fitted(self, keys: pl.DataFrame) -> Self:
        """With what the issue times show: whether the forecaster stepped over days that the period would count."""
        sizes = keys.unique(["series", "issue", "target"]).group_by("series", "issue").len()["len"].to_numpy()
        horizons = self.horizons(keys)
        if self.is_regular and len(np.unique(horizons)) <= sizes.max():
            if self.period == Days() and horizons.min() > 1 and has_weekends_off(keys["target"]):
                working = replace(self, period=BusinessDays())
                if np.array_equal(np.unique(working.horizons(keys)), np.arange(1, sizes.max() + 1)):
                    return working
            return self
        offsets = np.unique(_times_passed(keys) - _order(keys))
        if len(offsets) == 1 and np.mean(sizes == sizes.max()) >= _LEAST_SHARE_OF_FULL_ISSUES:
            return replace(self, counted_from=int(offsets[0]) + 1)
        return self if self.is_regular else replace(self, counted_from=1)

    def widened(self, keys: pl.DataFrame, reach: Sequence[int]) -> Self:
        """As it would have been fitted, had the history seen the holiday or change of the clocks in these keys.

        They show as horizons beyond the `reach` that the history had.
        """
        if self.counted_from is not None or keys.is_empty() or len(reach) != reach[-1] - reach[0] + 1:
            return self
        horizons = self.horizons(keys)
        if horizons.max() <= reach[-1] or horizons.min() < reach[0]:
            return self
        if isinstance(self.period, Days):
            slack = replace(self, period=replace(self.period, slack=HOUR))
            if np.isin(slack.horizons(keys), reach).all():
                return slack
        issues = keys.with_columns(horizon=horizons).group_by("series", "issue")
        found = issues.agg(pl.col("target").n_unique(), first=pl.col("horizon").min(), last=pl.col("horizon").max())
        beyond = found.filter(pl.col("last") > reach[-1])
        has_skipped = (beyond["target"] == len(reach)) & ((beyond["first"] <= reach[-1]) | (len(reach) == 1))
        return replace(self, counted_from=reach[0]) if has_skipped.all() else self

    @property
    def goes_by_series(self) -> bool:
        """Whether a horizon depends on more than its row's two times."""
        return bool(self.others) or self.counted_from is not None or isinstance(self.period, Months)

    def horizons(self, keys: pl.DataFrame) -> Ints:
        """The keys must hold all the targets of each issue in them."""
        if self.counted_from is not None:
            return _order(keys) + self.counted_from - 1
        distances = self._by_period(
            keys, lambda period, rows: pl.Series(period.distance(rows["issue"], rows["target"]))
        )
        if isinstance(self.period, Months) and (is_short := (distances == 0) & (keys["issue"] < keys["target"])).any():
            # An issue just before a month's end passes for one at it, unless that end is among its targets.
            distances += keys.with_columns(short=is_short).select(pl.col("short").any().over("series", "issue"))[
                "short"
            ]
        return distances.to_numpy()

    def positions(self, keys: pl.DataFrame) -> Ints:
        """How many periods each target is after the first of its series."""
        if self.has_time_off or self.counted_from is not None:
            return keys.select(pl.col("target").rank("dense").over("series").cast(pl.Int64) - 1).to_series().to_numpy()
        return self.horizons(keys.with_columns(issue=pl.col("target").min().over("series")))

    def before(self, keys: pl.DataFrame, count: Ints) -> pl.Series:
        """The times that many periods before the targets."""
        keys = keys.select("series", "target", count=pl.Series(count, dtype=pl.Int64))
        if self.has_time_off:
            keys = keys.with_columns(position=pl.Series(self.positions(keys)))
            reached = (pl.col("position") - pl.col("count")).clip(0, pl.col("position"))
            times = keys.select("series", "target", reached="position").unique(["series", "reached"])
            keys = keys.select("series", reached=reached, count=pl.col("count") - pl.col("position") + reached)
            keys = keys.join(times, on=["series", "reached"], how="left", maintain_order="left")
        return self._by_period(keys, lambda period, rows: period.before(rows["target"], rows["count"].to_numpy()))

    def is_finer_than(self, other: "Calendar") -> bool:
        return self.is_regular and _length(self.period) < 0.7 * _length(other.period)

    def spelled(self, first: int, last: int, skips_time_off: bool) -> str:
        if not self.is_regular:
            return f"{spelled(Steps(), first, last)} among the series' times, which have no regular period"
        words = spelled(self.period, first, last)
        if self.counted_from is not None or skips_time_off:
            words += ", not counting those that a series skips"
        return f"{words} (another period in {len(self.others):,} series)" if self.others else words

    def save(self) -> dict[str, Any]:
        """As JSON can hold it."""
        others = {name: _saved(period) for name, period in self.others.items()}
        return vars(self) | {"period": _saved(self.period), "others": others}

    @classmethod
    def load(cls, saved: dict[str, Any]) -> Self:
        others = {now: _loaded(each) for name, each in saved["others"].items() for now in {name, *spellings_now(name)}}
        loaded: dict[str, Any] = {"period": _loaded(saved["period"]), "others": others}
        return cls(**saved | loaded)

    def _by_period(self, keys: pl.DataFrame, compute: Callable[[Period, pl.DataFrame], pl.Series]) -> pl.Series:
        if not self.others or keys.is_empty():
            return compute(self.period, keys)
        periods = list(dict.fromkeys([self.period, *self.others.values()]))
        numbers = {name: periods.index(period) for name, period in self.others.items()}
        keys = keys.with_row_index("place").with_columns(period=keys["series"].replace_strict(numbers, default=0))
        parts = [rows.select("place", value=compute(periods[key[0]], rows)) for key, rows in keys.group_by("period")]
        return pl.concat(parts).sort("place")["value"]


def _neighbours(keys: pl.DataFrame) -> pl.DataFrame:
    times = keys.select("series", "target").unique().sort("series", "target")
    return times.with_columns(earlier=pl.col("target").shift()).filter(pl.col("series") == pl.col("series").shift())


def _gap() -> pl.Expr:
    return (pl.col("target") - pl.col("earlier")).to_physical()


def _by_pace(pairs: pl.DataFrame) -> list[pl.DataFrame]:
    """Series with about the same shortest gap go together, the most numerous first. Short ones go with those."""
    pace = pl.when(pl.len() >= _GAPS_FOR_A_PERIOD_OF_ITS_OWN).then(_gap().min().log(2).round())
    paces = pairs.group_by("series").agg(pace=pace)
    if paces["pace"].drop_nulls().n_unique() < 2:
        return [pairs]
    usual = paces["pace"].drop_nulls().mode().min()
    parts = pairs.join(paces.with_columns(pl.col("pace").fill_null(usual)), on="series").partition_by("pace")
    return sorted(parts, key=lambda part: (part["pace"][0] != usual, part["pace"][0]))


def _usual_gap(pairs: pl.DataFrame) -> Period:
    gaps = (pairs["target"] - pairs["earlier"]).sort()
    if gaps.dtype.is_numeric():
        return Steps(gaps[len(gaps) // 2])
    return Elapsed(max(1, gaps.dt.total_microseconds()[len(gaps) // 2]))


def _has_time_off(period: Period, pairs: pl.DataFrame) -> bool:
    """Absent rows are holes in the data, unless they are a few weekdays, or the same hours of every week."""
    if not isinstance(period, BusinessDays | Elapsed):
        return False
    steps = period.distance(pairs["earlier"], pairs["target"])
    if isinstance(period, BusinessDays):
        return bool(len(steps) < steps.sum() < len(steps) / (1 - _MOST_HOLIDAYS))
    resumptions = wall(pairs["target"].filter(pl.Series(steps > 1))) % DAY
    return len(resumptions) > 1 and 2 * int(np.unique(resumptions, return_counts=True)[1].max()) > len(resumptions) + 1


def _order(keys: pl.DataFrame) -> Ints:
    return keys.select(pl.col("target").rank("dense").over("series", "issue").cast(pl.Int64)).to_series().to_numpy()


def _times_passed(keys: pl.DataFrame) -> Ints:
    """How many of its series' times lie after each issue, up to the target. Before the first target, issues count."""
    early = keys.filter(pl.col("issue") < pl.col("target").min().over("series"))
    times = (
        pl.concat([keys.select("series", time="target"), early.select("series", time="issue")]).unique().sort("time")
    )
    times = times.with_columns(count=pl.int_range(pl.len()).over("series"))

    def reached(name: str) -> Ints:
        rows = keys.select("series", time=name).with_row_index("place").sort("time")
        return rows.join_asof(times, on="time", by="series", check_sortedness=False).sort("place")["count"].to_numpy()

    return reached("target") - reached("issue")


def _length(period: Period) -> float:
    """Roughly, and only to compare with another."""
    size, unit = period.unit
    return size * ROUGH_LENGTHS.get(unit, 1)


def _saved(period: Period) -> dict[str, Any]:
    return {"kind": type(period).__name__, **asdict(period)}


def _loaded(saved: dict[str, Any]) -> Period:
    period: Period = PERIODS[saved["kind"]](**{name: value for name, value in saved.items() if name != "kind"})
    return period
