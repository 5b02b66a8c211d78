"""Finds the forecasts that a label answers, when labels come apart from them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from driftline.engine.agents import State
from driftline.engine.compiling.kernels import kernel, read_only
from driftline.engine.events import UNTIMED, Flags, Floats, ForecastRows, Ints, Labels
from driftline.engine.numbered import TIMED, Matched, Numbered
from driftline.engine.ordering.clock import NEVER
from driftline.engine.ordering.index import HorizonIndex
from driftline.engine.ordering.keys import label_keys

MEMORY_IN_LABELS = 1_000_000

Records = Any  # a structured array

_NONE = np.zeros(0, np.int64), np.zeros(0, np.int64)
_FORECAST = [
    *((name, np.int64) for name in ("id", "time", "outcome", "answered_by")),
    ("value", np.float64),
    *((name, np.int32) for name in ("series", "horizon", "counter", "step", "releases")),
    ("came_empty", np.bool_),
]
_LABEL = [
    *((name, np.int64) for name in ("serial", "known_at", "horizon")),
    *(("value", np.float64), ("after", np.bool_), ("by_steps", np.bool_), ("used", np.bool_)),
]


def lead_of(horizon: Ints) -> Ints:
    """The steps from a forecast to its outcome."""
    return np.maximum(horizon - 1, 0, dtype=np.int64)


def outcome_of(numbered: Numbered) -> Ints:
    if numbered.case is not None:
        return numbered.case[:, 0]
    return numbered.step + lead_of(numbered.horizon) if numbered.target is None else numbered.target


class Matcher:
    """An unanswered forecast waits for ever. Labels and answered forecasts are forgotten `memory` labels later.

    A block is in order of time, or else `in_turns`: each event's `row` is then its turn, and the result is that of
    taking them one at a time. `serial` counts the labels so far.
    """

    def __init__(self, memory: int = MEMORY_IN_LABELS, refuses_repeats: bool = True) -> None:
        self.memory, self.refuses_repeats = memory, refuses_repeats
        self._indexed, self.labels = HorizonIndex(_FORECAST), HorizonIndex(_LABEL)
        self._unindexed: tuple[Numbered, Mapping[str, Any]] | None = None  # a live answer need not wait for indexing
        self._found, self._asked = _NONE, 0  # the labels of the forecasts that `hindsight` was asked about
        self._largest_key = -NEVER
        self.serial = self._used = self._next_sweep = 0
        self._new: Labels | None = None
        self.in_turns = False
        self.least_delay = 0  # ticks by which every arrival scenario holds a label back
        self.label_wait = 0  # as in Schema
        self.on_match: Callable[[Records, Floats], None] | None = None  # told of forecasts and their new labels

    def keep_also(self, fields: Sequence[tuple[Any, ...]]) -> None:
        """Gives each forecast's record more fields, for `on_numbered` to fill. Call it before any other method."""
        self._indexed = HorizonIndex([*_FORECAST, *fields])

    @property
    def unused_labels(self) -> int:
        return self.serial - self._used

    @property
    def unanswered(self) -> int:
        return int(np.count_nonzero(self.forecasts.records["releases"] == 0))

    @property
    def has_forgotten(self) -> bool:
        return self.serial > self.memory

    @property
    def forecasts(self) -> HorizonIndex:
        self.catch_up()
        return self._indexed

    def repeats(self, labels: Labels) -> Flags:
        """Which of the labels just given to `on_labels` have the key and known time of an earlier one.

        A case may be sent again as it was, so there only another value counts.
        """
        rows, places = self.labels.agreeing(*label_keys(labels), labels.horizon)
        is_earlier = places < len(self.labels) - len(labels) + rows
        rows, earlier = rows[is_earlier], self.labels.records[places[is_earlier]]
        is_twin = (earlier["known_at"] == labels.known_at[rows]) & (earlier["horizon"] == labels.horizon[rows])
        is_twin &= ~labels.after[rows]
        if labels.case is not None:
            is_twin &= np.abs(earlier["value"] - labels.value[rows]) > 0
        return np.bincount(rows[is_twin], minlength=len(labels)) > 0

    def on_labels(self, labels: Labels | None) -> Matched:
        """Call once per block, before `hindsight` and `on_numbered`."""
        self._new = labels
        if self.serial >= self._next_sweep:
            self.forget()
        if not labels:
            return Matched.none()
        keys = *label_keys(labels), labels.horizon
        first, records = len(self.labels), self.labels.add_at(*keys)
        records["serial"] = self.serial + np.arange(len(labels))
        for name in ("known_at", "value", "after", "by_steps"):
            records[name] = getattr(labels, name)
        self.serial, self._largest_key = (
            self.serial + len(labels),
            max(self._largest_key, keys[1].item(keys[1].argmax())),
        )
        rows, places = self.forecasts.agreeing(*keys)
        return self._match(places, first + rows)

    def catch_up(self) -> None:
        """Does now what the next block would otherwise start with."""
        if self._unindexed is not None:
            (numbered, more), self._unindexed = self._unindexed, None
            records = self._indexed.add_at(*label_keys(numbered), numbered.horizon)
            for name in ("id", "series", "counter", "step"):
                records[name] = getattr(numbered, name)
            records["time"], records["outcome"] = numbered.known_at, outcome_of(numbered)
            for name, column in more.items():
                records[name] = column

    def hindsight(self, forecasts: ForecastRows) -> Flags:
        rows, places = self._found = self._remembered(forecasts)
        self._asked = len(forecasts)
        if not len(rows):
            return np.zeros(len(forecasts), np.bool_)
        labels = self.labels.records[places]
        is_earlier = (labels["known_at"] < forecasts.known_at[rows] - self.least_delay) & ~np.isnan(labels["value"])
        is_earlier &= ~labels["by_steps"]
        if self.in_turns:
            is_earlier &= self._turns(places) < forecasts.row[rows]
        newly_used = np.unique(places[is_earlier & ~labels["used"]])
        self.labels.records["used"][newly_used] = True
        self._used += len(newly_used)
        return np.bincount(rows[is_earlier], minlength=len(forecasts)) > 0

    def on_numbered(self, numbered: Numbered, more: Mapping[str, Any]) -> Matched:
        """Call it after `hindsight`. `more` has a column for each field of `keep_also`."""
        self.catch_up()
        self._unindexed = numbered, more
        if not len(self._found[0]):
            return Matched.none()
        first = len(self.forecasts) - len(numbered)
        rows, places = self._found if len(numbered) == self._asked else self._remembered(numbered)
        turns = numbered.row[rows] if self.in_turns and numbered.row is not None else 0
        return self._match(first + rows, places, turns)

    def held_forecasts(self, labels: Labels) -> tuple[Ints, Records]:
        """Every pair of one of these labels and a forecast that it could still answer or revise."""
        rows, places = self.forecasts.agreeing(*label_keys(labels), labels.horizon)
        records = self.forecasts.records[places]
        is_open = self._are_open(records)
        return rows[is_open], records[is_open]

    def held_labels(self, labels: Labels) -> tuple[Ints, Records]:
        """Every pair of one of these labels and an earlier release of it, oldest first."""
        rows, places = self.labels.agreeing(*label_keys(labels), labels.horizon)
        return rows, self.labels.records[places]

    def close_empty(self, time: int) -> Matched:
        """At the end of a run, a forecast whose only labels were empty counts as missing."""
        records = self.forecasts.records
        return self._close(np.flatnonzero(records["came_empty"] & (records["releases"] == 0)), time)

    def keep_newest_unanswered(self, most: int, time: int) -> Matched:
        """Gives up on the others, which count as missing."""
        places = np.flatnonzero(self.forecasts.records["releases"] == 0)[:-most]
        matched = self._close(places, time)
        if len(places):
            self.forecasts.keep(np.bincount(places, minlength=len(self.forecasts)) == 0)
        return matched

    def forget(self) -> None:
        """Drops what is too old to match. A label with no time comes ahead of all, so it stays until it is used."""
        labels = self.labels.records
        self.forecasts.keep(self._are_open(self.forecasts.records))
        is_awaited = (labels["known_at"] == UNTIMED) & ~labels["used"]
        self.labels.keep((labels["serial"] >= self.serial - self.memory) | is_awaited)
        self._next_sweep = self.serial + max(self.memory, len(self.forecasts)) // 2

    def save(self) -> State:
        counters = [self.serial, self._used, self._next_sweep]
        return {"forecasts": self.forecasts.save(), "labels": self.labels.save(), "counters": counters}

    def load(self, state: State) -> None:
        self.forecasts.load(state["forecasts"])
        self.labels.load(state["labels"])
        self._largest_key = int(self.labels.pairs()[1].max(initial=-NEVER))
        self.serial, self._used, self._next_sweep = state["counters"]

    def _are_open(self, forecasts: Records) -> Flags:
        return (forecasts["releases"] == 0) | (self.serial - forecasts["answered_by"] <= self.memory)

    def _remembered(self, forecasts: ForecastRows | Numbered) -> tuple[Ints, Ints]:
        """Judged by the count of labels at each forecast's own time, so that block size cannot matter."""
        series, key = label_keys(forecasts)
        # Forecasts are usually of later times than any label, and a lone line should not pay for the search.
        if not len(key) or key.item(key.argmin()) > self._largest_key:
            return _NONE
        rows, places = self.labels.agreeing(series, key, forecasts.horizon)
        if not (self.has_forgotten and len(rows)):
            return rows, places
        still_to_come: Ints | int = 0
        if self._new:
            order = "row" if self.in_turns else "known_at"
            so_far = np.searchsorted(getattr(self._new, order), getattr(forecasts, order)[rows], "right")
            still_to_come = len(self._new) - so_far
        is_recent = self.serial - still_to_come - self.labels.records["serial"][places] <= self.memory
        is_recent |= self.labels.records["known_at"][places] == UNTIMED
        return rows[is_recent], places[is_recent]

    def _turns(self, places: Ints) -> Ints:
        """Of these labels; -1 for those of earlier blocks."""
        turns = np.append(-1, self._new.row) if self._new else np.array([-1])
        return turns[np.maximum(places - len(self.labels) + len(turns), 0)]

    def _match(self, forecast_places: Ints, label_places: Ints, forecast_turns: Ints | int = 0) -> Matched:
        if not len(forecast_places):
            return Matched.none()
        revision = np.empty(len(forecast_places), np.int64)
        records = self.forecasts.records, self.labels.records
        self._used += _pair(*records, read_only(forecast_places), read_only(label_places), revision, self.memory)
        is_news = np.flatnonzero(revision >= 0)
        forecasts, labels = records[0].take(forecast_places[is_news]), records[1].take(label_places[is_news])
        known_at, by_steps = labels["known_at"], labels["by_steps"]
        if "target" in forecasts.dtype.names:  # Its id found it, so it may not know when it is due.
            due = np.maximum(known_at, forecasts["target"] + self.label_wait)
            known_at, by_steps = np.where(by_steps, due, known_at), np.zeros_like(by_steps)
        by_steps = by_steps & (known_at <= forecasts["time"])
        known_at = not_before_issue(known_at, forecasts["time"], self.least_delay * ~by_steps)
        lead = np.where(by_steps, lead_of(forecasts["horizon"]), TIMED)
        after = labels["after"] | (known_at == forecasts["time"])
        matched = _matched(forecasts, known_at, after, lead, labels["value"], revision[is_news])
        if self.in_turns:
            matched.turn = np.maximum(self._turns(label_places), forecast_turns)[is_news]
        if self.on_match:
            self.on_match(forecasts, matched.value)
        return matched

    def _close(self, places: Ints, time: int) -> Matched:
        zeros, empty = np.zeros(len(places), np.int64), np.full(len(places), np.nan)
        return _matched(self.forecasts.records[places], zeros + time, zeros != 0, zeros + TIMED, empty, zeros)


def not_before_issue(known_at: Ints, issued_at: Ints, least_delay: Ints | int) -> Ints:
    """When labels set out, so that each arrives after its own forecast, however long it is delayed."""
    return np.maximum(known_at, issued_at - np.maximum(least_delay - 1, 0))


def _matched(forecasts: Records, known_at: Ints, after: Flags, lead: Ints, value: Floats, revision: Ints) -> Matched:
    columns = {name: forecasts[name].astype(np.int64) for name in ("series", "id", "counter", "step", "outcome")}
    return Matched(
        known_at=known_at,
        after=after,
        issue_step=columns["step"],
        lead=lead,
        value=value,
        revision=revision,
        seen=np.ones(len(value), np.bool_),
        **columns,
    )


@kernel
def _pair(forecasts: Records, labels: Records, places: Ints, label_places: Ints, revision: Ints, memory: int) -> int:
    """Numbers each pair's revision, or -1 if it brings no news. Returns how many labels found their first forecast."""
    used = 0
    for pair in range(len(places)):
        forecast, label = forecasts[places[pair]], labels[label_places[pair]]
        revision[pair] = -1
        if forecast.releases > 0 and label.serial - forecast.answered_by > memory:
            continue
        used += not label.used
        label.used = True
        if np.isnan(label.value):
            forecast.came_empty = True
        elif forecast.releases == 0 or label.value != forecast.value:
            if forecast.releases == 0:
                forecast.answered_by = label.serial
            revision[pair], forecast.value = forecast.releases, label.value
            forecast.releases += 1
    return used
