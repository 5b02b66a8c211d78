"""The present of an open run: what awaits labels, and whether labels still come as they used to.

All of it is judged by the run's own history, in its own steps, and never by the clock on the wall.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

import polars as pl

from driftline.engine.log.receipts import Receipt
from driftline.reports.loading import Loaded
from driftline.reports.scenario import ScenarioSets, remembered
from driftline.reports.wording import count, listed

# A wait is too long once it passes the usual longest by the usual spread of waits, and this many steps more.
GRACE = 2
USUAL = 0.95


@dataclass(frozen=True)
class Feeding:
    last_fed: str | None  # by the wall clock, if the run has a receipt
    last_issued: str  # the time of the latest set
    awaiting: int  # forecasts whose labels may yet come
    active: int  # series that are still forecast
    unlabelled: list[str]  # those of them whose labels are overdue
    longest_wait: int  # of those, in steps
    usual_wait: int
    dropped: list[str]  # series that are no longer forecast, the latest first
    unmatched: int  # the latest labels that matched no forecast, if they are most and few others came
    matched: int
    unanswered: int  # the latest forecasts, if none of them got a set

    @property
    def labels_stopped(self) -> bool:
        return 2 * len(self.unlabelled) > self.active

    @property
    def state(self) -> str:
        fed = f", and was last fed at {self.last_fed}" if self.last_fed else ""
        awaiting = f"{count(self.awaiting, 'forecast')} await{'s' if self.awaiting == 1 else ''} labels"
        return f"This run is open{fed}. Its latest sets were issued at {self.last_issued}, and {awaiting}."

    @property
    def faults(self) -> list[str]:
        sentences = []
        if self.labels_stopped:
            sentences.append(
                f"Labels have stopped coming: the wait is now {count(self.longest_wait, 'step')}, "
                f"where this run's usually come within {self.usual_wait:,}."
            )
        if self.unmatched:
            sentences.append(
                f"Labels have stopped matching: of the latest, {self.unmatched:,} matched no forecast and "
                f"{self.matched:,} did. Compare their series and times with the forecasts'."
            )
        if self.unanswered:
            sentences.append(f"Sets have stopped: the latest {count(self.unanswered, 'forecast')} got none.")
        return sentences

    @property
    def notes(self) -> list[str]:
        quiet = (
            ("with no labels", [] if self.labels_stopped else self.unlabelled),
            ("with no forecasts", self.dropped),
        )
        return [f"Gone quiet, {how}: {listed(names, 4)}." for how, names in quiet if names]


@remembered
def feeding(scenario: ScenarioSets) -> Feeding | None:
    if len(scenario.sources) > 1 or not scenario.sources[0].log.is_open or not scenario.whole.streams.height:
        return None
    loaded, time, wait = scenario.whole.loaded, pl.col("time"), pl.col("wait")
    series = _series(loaded)
    silence = time.to_physical().max() - time.to_physical()
    is_dropped = (silence > (1 + GRACE) * pl.col("pause").fill_null(pl.max("pause"))).fill_null(False)
    dropped, active = series.filter(is_dropped), series.filter(~is_dropped)
    calls, issued = scenario.sources[0].log.calls(), loaded.forecasts.height + loaded.waiting.height
    # A history's delays are mostly assumed. So a first call shows nothing, and the latest delay counts as usual too.
    is_first_call = [call.kind for call in calls] == ["calibrate"] and calls[0].forecasts_new >= issued
    overdue = active.filter(wait > pl.col("limit"), wait > pl.col("delay").fill_null(0) + 1 + GRACE, not is_first_call)
    newest = loaded.forecasts.group_by("stream").agg(labelled=pl.max("time"))
    waiting = loaded.waiting.join(newest, on="stream", how="left").filter(~(time < pl.col("labelled")).fill_null(False))
    unmatched, matched = _unmatched(calls, active.height)
    return Feeding(
        last_fed=calls[-1].at if calls else None,
        last_issued=str(series["time"][0]),
        awaiting=waiting.height,
        active=active.height,
        unlabelled=overdue["series"].to_list(),
        longest_wait=overdue.select(wait.max().fill_null(0)).item(),
        usual_wait=int(overdue.select(pl.max("usual").fill_null(0)).item()),
        dropped=dropped["series"].to_list(),
        unmatched=unmatched,
        matched=matched,
        unanswered=_unanswered(calls),
    )


def _series(loaded: Loaded) -> pl.DataFrame:
    """For each, the latest first: its last `time`, usual `pause`, its `wait` for a label, and the `limit` of that."""
    time, wait = pl.col("time"), pl.col("wait")
    issued = pl.concat([loaded.forecasts.select("stream", "time", "delay"), loaded.waiting], how="diagonal")
    # A series' labels reach its shortest horizon first.
    streams = loaded.streams.filter(pl.col("horizon") == pl.min("horizon").over("series"))
    steps = (
        issued.join(streams.select("stream", "horizon", series=pl.col("subject").str.strip_suffix("/")), on="stream")
        .group_by("series", "time")
        .agg(pl.min("horizon", "delay"))
        .sort("series", "time")
        .with_columns(step=pl.int_range(pl.len()).over("series"), pause=time.to_physical().diff().over("series"))
    )
    # How many steps a series had gone without news when each label came.
    labelled = steps.drop_nulls("delay").with_columns(wait=pl.col("step").diff().over("series") + pl.col("delay"))
    usual, least = (wait.quantile(each, "nearest") for each in (USUAL, 1 - USUAL))
    limits = labelled.group_by("horizon").agg(usual=usual, limit=2 * usual - least + GRACE)
    return (
        steps.group_by("series")
        .agg(
            pl.min("horizon"),
            pl.max("time"),
            delay=pl.col("delay").drop_nulls().last(),
            pause=pl.col("pause").quantile(USUAL, "higher"),
            wait=pl.max("step") - pl.col("step").filter(pl.col("delay").is_not_null()).max().fill_null(-1),
        )
        .join(limits, on="horizon", how="left")
        .sort("time", "wait", "series", descending=[True, True, False])
    )


def _unmatched(calls: Sequence[Receipt], series: int) -> tuple[int, int]:
    """Of the latest calls that brought half a usual call's labels: those that matched nothing, if that is a fault."""
    brought = [call for call in calls if call.labels_new or call.labels_unmatched]
    # The first call holds a whole history, so it is no guide to the size of the others.
    usual = median([call.labels_new for call in brought[1:-1] if call.labels_new] or [series])
    lost = matched = 0
    while brought and 2 * (lost + matched) < usual:
        call = brought.pop()
        lost, matched = lost + call.labels_unmatched, matched + call.labels_new
    return lost if lost > matched and 2 * matched < usual else 0, matched


def _unanswered(calls: Sequence[Receipt]) -> int:
    """The forecasts of the latest issue, or a usual call's worth that were left out. Lines come in no whole issues."""
    brought = [call for call in calls if call.kind == "calibrate" and (call.forecasts_new or call.forecasts_left_out)]
    if not (sizes := [call.forecasts_new for call in brought if call.sets_new]):
        return 0
    if not (last := brought[-1]).forecasts_new and 2 * last.forecasts_left_out >= min(sizes):
        return last.forecasts_left_out
    latest = [call for call in calls if call.time == calls[-1].time]
    is_judged = all(call.kind == "calibrate" and not call.sets_new for call in latest)
    return sum(call.forecasts_new for call in latest) if is_judged else 0
