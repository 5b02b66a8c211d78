"""Totals that await labels or may yet be revised, and the labels of their parts."""

import math
from typing import Any

import numpy as np

from driftline.engine.agents import State
from driftline.engine.compiling.kernels import kernel, read_only
from driftline.engine.events import Flags, Floats, Ints
from driftline.engine.numbered import Matched, grown
from driftline.engine.ordering.index import KeyIndex
from driftline.engine.totals.summing import Sums

_PART = [*((name, np.int64) for name in ("total", "series", "horizon", "releases")), ("label", np.float64)]
# `owed` counts the revisions that are on their way, and `answered_by` the labels that had come by its first.
_COUNTS = ("id", "group", "horizon", "time", "step", "start", "size", "waiting", "owed", "releases", "answered_by")
_TOTAL = np.dtype(
    [
        *((name, np.int64) for name in (*_COUNTS, "first", "last")),
        *((name, np.float64) for name in ("forecast", "label")),
        *((name, np.bool_) for name in ("is_hidden", "is_touched")),
    ]
)


class Ledger:
    def __init__(self, columns: int) -> None:
        self._parts = KeyIndex(_PART)  # by id; those of one total lie together
        self._totals, self._bounds = np.zeros(0, _TOTAL), np.zeros((0, columns, 2))
        self._count = self._labels = self._next_sweep = 0

    @property
    def totals(self) -> Any:
        return self._totals[: self._count]

    @property
    def parts(self) -> Any:
        return self._parts.records

    @property
    def bounds(self) -> Floats:
        """[total, column, end]"""
        return self._bounds[: self._count]

    def add(self, sums: Sums, ids: Ints) -> slice:
        """Returns their places."""
        totals, places = sums.totals, slice(self._count, self._count + len(ids))
        self._totals, self._bounds = (grown(each, places.stop, places.start) for each in (self._totals, self._bounds))
        self._count, records = places.stop, self._totals[places]
        for name, column in {
            **{"id": ids, "group": totals.group, "horizon": totals.horizon, "time": totals.known_at},
            **{"step": sums.step, "start": sums.start + len(self._parts), "size": sums.size, "waiting": sums.size},
            **{"first": sums.span[:, 0], "last": sums.span[:, 1], "forecast": totals.value},
        }.items():
            records[name] = column
        parts = self._parts.add(np.zeros(len(sums.parts), np.int64), sums.parts.id)
        parts["total"] = np.arange(places.start, places.stop).repeat(sums.size)
        parts["series"], parts["horizon"] = sums.parts.series, sums.parts.horizon
        return places

    def expect(self, matched: Matched) -> None:
        """Labels that have set out. Their totals are kept until they arrive."""
        if len(revised := matched.id[matched.revision > 0]):
            np.add.at(self._totals["owed"], self.parts["total"][self._find(revised)[1]], 1)

    def take(self, arrived: Matched, moment: Ints) -> tuple[Ints, Ints, Floats, Ints]:
        """The totals' releases: for each, the row of a label behind it, the total's place, its label and revision.

        Labels with one `moment` arrive together, and release a total at most twice: as first given, and as revised.
        """
        rows, places = self._find(arrived.id)
        self._labels += len(arrived)
        row, total, revision = np.empty((3, len(rows)), np.int64)
        label = np.empty(len(rows))
        columns = (places, moment[rows], arrived.value[rows], arrived.revision[rows], arrived.seen[rows])
        count = _release(self._totals, self.parts, *map(read_only, columns), row, total, label, revision)
        self._totals["answered_by"][total[:count][revision[:count] == 0]] = self._labels
        return rows[row[:count]], total[:count], label[:count], revision[:count]

    def forget(self, memory: int) -> None:
        """Drops the totals that were labelled more than `memory` labels ago. That changes places."""
        if len(self._parts) < self._next_sweep:
            return
        totals = self.totals
        stays = (totals["waiting"] > 0) | (totals["owed"] > 0) | (self._labels - totals["answered_by"] < memory)
        if not memory:  # Labels come on their rows, and `calibrate` returns the totals of those that are empty.
            stays |= np.isnan(totals["label"])
        if not stays.all():
            self._parts.keep(stays[self.parts["total"]])
            self._totals, self._bounds, self._count = totals[stays], self.bounds[stays], int(stays.sum())
            size = self._totals["size"]
            self._totals["start"], self.parts["total"] = np.cumsum(size) - size, np.arange(len(size)).repeat(size)
        self._next_sweep = len(self._parts) * 5 // 4

    def save(self) -> State:
        counts = [self._labels, self._next_sweep]
        return {"parts": self._parts.save(), "totals": self.totals, "bounds": self.bounds, "counts": counts}

    def load(self, state: State) -> None:
        self._parts.load(state["parts"])
        self._totals, self._bounds, self._count = state["totals"], state["bounds"], len(state["totals"])
        self._labels, self._next_sweep = state["counts"]

    def _find(self, ids: Ints) -> tuple[Ints, Ints]:
        return self._parts.find(np.zeros(len(ids), np.int64), ids)


@kernel
def _release(
    totals: Any,
    parts: Any,
    places: Ints,
    moment: Ints,
    value: Floats,
    revision: Ints,
    seen: Flags,
    out_row: Ints,
    out_total: Ints,
    out_label: Floats,
    out_revision: Ints,
) -> int:
    count = start = 0
    while start < len(places):
        stop = start + 1
        while stop < len(places) and moment[stop] == moment[start]:
            stop += 1
        for are_revisions in (False, True):
            for row in range(start, stop):
                if (revision[row] > 0) == are_revisions:
                    part = parts[places[row]]
                    _enter(totals[part.total], part, value[row], revision[row], seen[row])
            for row in range(start, stop):
                total = totals[parts[places[row]].total]
                if total.is_touched and _is_news(total, parts):
                    out_row[count], out_total[count] = row, parts[places[row]].total
                    out_label[count], out_revision[count] = total.label, total.releases - 1
                    count += 1
        start = stop
    return count


@kernel
def _enter(total: Any, part: Any, value: float, revision: int, seen: bool) -> None:
    total.owed -= revision > 0
    if revision >= part.releases:  # a revision can overtake the label that it revises
        total.waiting -= part.releases == 0
        part.label, part.releases = value, revision + 1
        total.is_hidden, total.is_touched = total.is_hidden or not seen, True


@kernel
def _is_news(total: Any, parts: Any) -> bool:
    """The parts are added afresh, so that rounding does not depend on the order in which they came."""
    total.is_touched = False
    if total.waiting:
        return False
    label = math.nan if math.isnan(total.forecast) else 0.0
    for place in range(total.start, total.start + total.size):
        label += parts[place].label
    if total.releases and not abs(label - total.label) > 0:
        return False
    total.label, total.releases = label, total.releases + 1
    return True
