"""Issue times for tables that give only the times that forecasts are about.

Keys have the columns series and target. `sequence` tells apart the models of a series, where rows name theirs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from driftline.engine.errors import InputError
from driftline.feeds.timing.calendar import Calendar
from driftline.feeds.timing.options import Horizons


@dataclass(frozen=True)
class Past:
    """What a history tells about a table that follows it."""

    horizons: Sequence[int]  # ascending
    latest_label: Callable[[], pl.Series | None]  # its time, if no forecast has been issued since


def starts_of_one_issue(keys: pl.DataFrame, calendar: Calendar, past: Past | None) -> tuple[pl.Series, list[str]]:
    """Each series starts at its own first target, unless it lacks its first rows. Also gives the series that do."""
    spans = keys.group_by("series").agg(first=pl.col("target").min(), last=pl.col("target").max(), rows=pl.len())
    starts = keys.select(pl.col("target").min().over("series")).to_series()
    if past is None or keys.is_empty():
        return starts, []
    fullest = spans.filter(pl.col("rows") == pl.col("rows").max()).group_by("first", "last").len()
    usual = fullest.sort("len", "first", "last", descending=[True, False, False]).head(1)
    start, period = usual["first"], calendar.period
    is_short = period.distance(start, usual["last"])[0] < past.horizons[-1] - past.horizons[0]
    if is_short and not (calendar.has_time_off or calendar.counted_from) and (label := past.latest_label()) is not None:
        due = period.before(label, -np.array(past.horizons[:1]))
        is_due = (due < start).all() and period.distance(label, usual["last"])[0] <= past.horizons[-1]
        start = due if is_due else start
    is_within = (spans["first"] > start) & (spans["last"] <= usual["last"])
    late = spans["series"].filter(is_within & ~spans["series"].is_in(list(calendar.others))).sort()
    return start.gather(np.zeros(len(keys), np.int64)).zip_with(
        keys["series"].is_in(late.implode()), starts
    ), late.to_list()


def before_starts(keys: pl.DataFrame, calendar: Calendar, first: int) -> pl.Series:
    """The issue time is `first` periods before each row's `start`, the first target of those issued with it."""
    if first == 1:  # Any time since the target before will do, and there may have been none for a long while.
        calendar = replace(calendar, has_time_off=False)
    times = pl.concat([keys.select("series", target="start"), keys.select("series", "target")])
    times = times if calendar.has_time_off else times.head(len(keys))
    return calendar.before(times, np.full(len(times), first)).head(len(keys))


def starts_of_windows(
    keys: pl.DataFrame, calendar: Calendar, horizons: Horizons, where: Callable[[int], str]
) -> pl.Series:
    """For forecasts that were issued `horizons.count` at a time. `where` takes a place among the keys."""
    length, position = horizons.count, pl.col("position")
    rows = keys.with_columns(position=pl.Series(calendar.positions(keys)))
    overlaps = rows.select("sequence", "target").is_duplicated().any()
    count = pl.int_range(pl.len()) if overlaps else position.rank("ordinal").cast(pl.Int64) - 1
    rows = rows.with_columns(count=count.over("sequence")).with_columns(window=pl.col("count") // length)
    is_astray = rows.select(
        position - position.min().over("sequence", "window") != pl.col("count") % length
    ).to_series()
    if not is_astray.any():
        return rows.select(pl.col("target").min().over("sequence", "window")).to_series()
    if overlaps:
        raise InputError(
            f"{where(is_astray.arg_true()[0])}: the rows of this series do not come {length} at a time, in order, as "
            "--horizon says. Add a column that says which were issued together, and name it with --time."
        )
    # Rows are absent, so the windows can only be told by the calendar.
    return calendar.before(keys, (rows["position"] % length).to_numpy())


def starts_of_runs(keys: pl.DataFrame) -> pl.Series | None:
    """Overlapping forecasts, saved one after another, show where each starts: its first target steps back."""
    steps_back = (pl.col("target") <= pl.col("target").shift()).fill_null(False)
    rows = keys.with_columns(run=steps_back.cum_sum().over("sequence"))
    runs = rows.group_by("sequence", "run").agg(pl.len(), pl.col("target").first(), last=pl.col("target").last())
    is_cut_short = pl.col("last") == pl.col("last").max().over("sequence")  # by the end of the data
    is_whole = (pl.col("len") == pl.col("len").max()) & (pl.col("len") > 1)
    if not (rows["run"].max() and runs.select((is_whole | is_cut_short).all() & is_whole.any()).item()):
        return None
    if runs.select("sequence", "target").is_duplicated().any():
        return None
    return rows.select(pl.col("target").first().over("sequence", "run")).to_series()
