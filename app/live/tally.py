"""Counts what a call, or a stretch of live lines, brings to an open run."""

import datetime
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from driftline.engine.agents import State
from driftline.engine.events import Floats, Ints
from driftline.engine.log.receipts import MOST_NAMES, Receipt, Scored
from driftline.engine.ordering.clock import NEVER, Clock
from driftline.engine.ordering.matching import Matcher
from driftline.engine.totals.spec import PARTS
from driftline.live.memory import NO_FORECAST, ForecastMemory
from driftline.running.assembly import Assembly

_WAITS_KEPT = 15
_LONGEST_WAITS = 0.1  # the share of a call's labels that may be later than is usual


@dataclass
class Habits:
    """What lasts from call to call. Times are ticks."""

    waits: list[float] = field(default_factory=list)  # how long past their own time each call's labels had been due
    label_time: int = -NEVER
    earlier_front: int | None = None  # the latest issue time before the last call that brought forecasts


@dataclass
class _Counts:
    """Where the run stood when the call began, and then what has been gathered since."""

    forecasts: int
    streams: int
    front: int
    clock_time: int
    labels: int
    unused: int
    revised: int
    counted_through: int
    issued: int
    new: int = 0
    oldest: int = NEVER
    scored: Any = 0
    covered: Any = 0


class Tally:
    def __init__(self, assembly: Assembly, matcher: Matcher, memory: ForecastMemory) -> None:
        self._assembly, self._numbering = assembly, assembly.pipeline.numbering
        self._matcher, self._memory, self._schema = matcher, memory, assembly.job.schema
        self.habits = Habits()
        self.restart(0)

    def restart(self, forecasts: int) -> None:
        """`forecasts` is how many the run has had."""
        times, serial = self._numbering.latest()[2], self._matcher.serial
        front, revised = int(times.max(initial=-NEVER)), self._numbering.counts["revised"]
        clock_time, unused = max(front, self.habits.label_time), self._matcher.unused_labels
        self._counts = _Counts(
            forecasts, len(times), front, clock_time, serial, unused, revised, serial, self._issued()
        )

    def count_labels(self) -> None:
        """Call it before the run forgets any forecast."""
        counts, held = self._counts, self._matcher.forecasts.records
        if counts.counted_through == self._matcher.serial:
            return
        answered = np.flatnonzero((held["answered_by"] >= counts.counted_through) & (held["releases"] > 0))
        counts.new += int(np.count_nonzero(np.bincount(held["answered_by"][answered] - counts.counted_through)))
        counts.counted_through = self._matcher.serial
        is_known, records = self._memory.by_id(held["id"][answered])
        if not len(records):
            return
        labels = held["value"][answered[is_known], None]
        counts.scored = counts.scored + np.count_nonzero(~np.isnan(records["upper"]), axis=0)
        counts.covered = counts.covered + np.count_nonzero(self._memory.covers(records, labels), axis=0)
        rank = int(_LONGEST_WAITS * len(records))
        counts.oldest = min(counts.oldest, int(np.partition(records["key"], rank)[rank]))
        self.habits.label_time = max(self.habits.label_time, int(records["key"].max()))

    def receipt(self, number: int, kind: str, forecasts: int) -> Receipt:
        self.count_labels()
        counts, matcher, clock, labels = self._counts, self._matcher, self._schema.clock, self._matcher.labels.records
        unused = int(np.count_nonzero((labels["serial"] >= counts.labels) & ~labels["used"]))
        unmatched = max(unused, matcher.unused_labels - counts.unused)
        others = max(0, matcher.serial - counts.labels - unmatched - counts.new)
        revised = min(others, self._numbering.counts["revised"] - counts.revised)
        front, label_time = int(self._numbering.latest()[2].max(initial=-NEVER)), self.habits.label_time
        receipt = Receipt(number, kind, datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"))
        receipt.time, receipt.label_time = (None if at == -NEVER else clock.show(at) for at in (front, label_time))
        receipt.forecasts_new, receipt.scored = forecasts - counts.forecasts, self._scored()
        receipt.sets_new = self._issued() - counts.issued
        receipt.labels_new, receipt.labels_revised = counts.new, revised
        receipt.labels_repeated, receipt.labels_unmatched = others - revised, unmatched
        self._note_series(receipt, front)
        self._note_overdue(receipt, max(front, label_time))
        return receipt

    def learn_habits(self) -> None:
        """At the end of a call, after its receipt."""
        counts, habits = self._counts, self.habits
        if counts.new and counts.front != -NEVER and counts.oldest != NEVER:
            wait = distance(self._schema.clock, np.array([counts.oldest]), counts.clock_time)
            habits.waits = [*habits.waits, float(wait[0])][-_WAITS_KEPT:]
        if counts.front != -NEVER and self._numbering.latest()[2].max() > counts.front:
            habits.earlier_front = counts.front

    def save(self) -> State:
        return {"habits": vars(self.habits), "counts": vars(self._counts)}

    def load(self, state: State) -> None:
        self.habits, self._counts = Habits(**state["habits"]), _Counts(**state["counts"])

    def _issued(self) -> int:
        specs, scenario = self._assembly.experiment.total, self._assembly.pipeline.scenarios[0]
        tallies = [*scenario.totals.tallies.values()] if scenario.totals else []
        tallies += [scenario.calibrators.tallies] if PARTS in specs or not specs else []
        return sum(each["issued"] for each in tallies)

    def _scored(self) -> list[Scored]:
        alphas, counts = self._assembly.experiment.alphas, self._counts
        lanes = [(chosen.spec, alpha) for chosen in self._assembly.chosen_rules for alpha in alphas]
        if not np.any(counts.scored):
            return []
        return [Scored(*lane, int(counts.scored[at]), int(counts.covered[at])) for at, lane in enumerate(lanes)]

    def _note_series(self, receipt: Receipt, front: int) -> None:
        counts, (series, _, times) = self._counts, self._numbering.latest()
        size = len(self._numbering.names.names)
        had, has = (np.bincount(each, minlength=size) > 0 for each in (series[: counts.streams], series))
        receipt.series_new, receipt.new_series = self._named(has & ~had)
        if front > counts.front != -NEVER:
            last = np.full(size, -NEVER)
            np.maximum.at(last, series, times)
            since = counts.front - 1 if self.habits.earlier_front is None else self.habits.earlier_front
            receipt.series_quiet, receipt.quiet_series = self._named((since < last) & (last <= counts.front))

    def _note_overdue(self, receipt: Receipt, now: int) -> None:
        held, size = self._matcher.forecasts.records, len(self._numbering.names.names)
        is_waiting = held["releases"] == 0
        is_known, (keys, series, status) = self._memory.by_id(held["id"][is_waiting], "key", "series", "status")
        keys, series = keys[status != NO_FORECAST], series[status != NO_FORECAST]
        if self.habits.waits:
            is_overdue = (keys <= now) & (distance(self._schema.clock, keys, now) > np.median(self.habits.waits))
        else:  # Until a later call has brought labels, only a gap among them shows.
            is_overdue = (keys <= self.habits.label_time) & self._schema.has_targets
        receipt.awaiting, receipt.overdue = (
            len(keys) + int(np.count_nonzero(~is_known)),
            int(np.count_nonzero(is_overdue)),
        )
        if receipt.overdue:
            is_unlabelled = np.bincount(series[is_overdue], minlength=size) > 0
            is_unlabelled[held["series"][~is_waiting & (held["answered_by"] >= self._counts.labels)]] = False
            receipt.series_unlabelled, receipt.unlabelled_series = self._named(is_unlabelled)

    def _named(self, is_chosen: Any) -> tuple[int, list[str]]:
        chosen = np.flatnonzero(is_chosen)
        return len(chosen), [self._numbering.names.names[each] for each in chosen[:MOST_NAMES]]


def distance(clock: Clock, start: Ints, stop: Ints | int) -> Floats:
    """In ticks, or where times are fractions, in their own units."""
    if clock.scale == "number":
        return clock.times(np.atleast_1d(stop)).to_numpy() - clock.times(np.ascontiguousarray(start)).to_numpy()
    return (stop - start).astype(np.float64)
