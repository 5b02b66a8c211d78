"""What was forecast lately, and which sets were issued for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from driftline.engine.agents import State
from driftline.engine.events import Flags, Floats, Forecasts, Ints
from driftline.engine.numbered import Numbered
from driftline.engine.ordering.clock import NEVER
from driftline.engine.ordering.index import KeyIndex
from driftline.engine.ordering.keys import are_same, forecast_keys, gist, key_of
from driftline.engine.ordering.matching import Matcher
from driftline.engine.ordering.quick import changed
from driftline.engine.pipeline import Outcome

STATUSES = ("issued", "warm_up", "hindsight", "no_forecast")
ISSUED, WARM_UP, HINDSIGHT, NO_FORECAST = range(len(STATUSES))

_BOUNDS = ("lower", "upper", "level")


@dataclass
class Sets:
    """[forecast, scenario and column], as in `Answers`. `members` has a bit for each class, in a run with classes."""

    status: Ints
    lower: Floats
    upper: Floats
    level: Floats
    members: Any

    @classmethod
    def of(cls, blocks: Sequence[Sequence[Outcome]], classes: int) -> "Sets":
        """For the forecasts that were not hindsight."""
        scenarios = list(zip(*blocks, strict=True))
        lower, upper, level = (
            _joined([_joined([getattr(each.answers, name) for each in outcomes], 0) for outcomes in scenarios], 1)
            for name in _BOUNDS
        )
        value = _joined([each.numbered.value for each in scenarios[0]], 0)
        status = np.where(np.isnan(value), NO_FORECAST, np.isnan(upper).all(axis=1) * WARM_UP)
        members = np.empty((*upper.shape, 0), np.uint8)
        if classes:
            members = _joined([_joined([_bits(each, classes) for each in outcomes], 0) for outcomes in scenarios], 1)
        return cls(status, lower, upper, level, members)

    def classes(self, names: Sequence[str]) -> list[list[list[str]]]:
        """The names in each set, by forecast and column."""
        return [
            [[names[code] for code in np.flatnonzero(np.unpackbits(bits)).tolist()] for bits in row]
            for row in self.members
        ]


class ForecastMemory:
    """New blocks wait in a list, so that a lone line does not pay for an index that is seldom asked.

    Records are in order of forecast id. Hindsight has none, and takes that of the next forecast.
    """

    def __init__(self, columns: int, classes: int) -> None:
        self._classes = classes
        self._index = KeyIndex(
            [
                *((name, np.int64) for name in ("id", "time", "key")),
                *(("series", np.int32), ("status", np.int32), ("gist", np.float64, (3,))),
                *((name, np.float64, (columns,)) for name in _BOUNDS),
                ("members", np.uint8, (columns, -(-classes // 8))),
            ]
        )
        self._waiting: list[tuple[Forecasts, Sequence[Outcome]]] = []
        self._next_sweep = 0
        self.whole_from = -NEVER  # every forecast issued later is here, or else in the log

    def __len__(self) -> int:
        self._take_in()
        return len(self._index)

    def add(self, forecasts: Forecasts, outcomes: Sequence[Outcome]) -> None:
        self._waiting.append((forecasts, outcomes))

    def reissue(self, sets: Sets) -> None:
        """Gives the block that was added last the sets that it had at first, whatever a newer calibrator would say."""
        self._take_in(sets)

    def find(self, forecasts: Forecasts) -> tuple[Flags, Flags, Sets]:
        """Which are remembered, which of those differ from what is remembered, and their sets."""
        self._take_in()
        rows, places = self._index.find(*forecast_keys(forecasts))
        records, is_found = np.zeros(len(forecasts), self._index.records.dtype), np.zeros(len(forecasts), np.bool_)
        for name in _BOUNDS:
            records[name] = np.nan
        records[rows], is_found[rows] = self._index.records[places], True
        is_same = are_same(records["gist"], *gist(forecasts)).all(axis=1)
        if forecasts.target is not None:  # Without one, a case that is sent again may have a later time.
            is_same &= records["key"] == forecasts.target
        is_changed = is_found & ~is_same
        return is_found, is_changed, Sets(*(records[name] for name in ("status", *_BOUNDS, "members")))

    def are_awaiting(self, forecasts: Forecasts, matcher: Matcher) -> Flags:
        self._take_in()
        rows, places = self._index.find(*forecast_keys(forecasts))
        return np.bincount(rows[self._are_awaiting(matcher)[places]], minlength=len(forecasts)) > 0

    def by_id(self, ids: Ints, *names: str) -> tuple[Flags, Any]:
        """Which of these forecasts are remembered, and their records, or some columns of those."""
        is_known, places = self._places(ids)
        records = self._index.records
        return is_known, [records[name][places] for name in names] if names else records.take(places)

    def covers(self, records: Any, labels: Floats) -> Flags:
        """[forecast, column]. A class's label is its place, and is negative if it has none."""
        if not self._classes:
            return (records["lower"] <= labels) & (labels <= records["upper"])
        codes = np.maximum(labels, 0).astype(np.int64)
        bits = np.take_along_axis(records["members"], (codes // 8)[..., None], axis=2)[..., 0]
        return ((bits >> (7 - codes % 8)) & 1 == 1) & (labels >= 0)

    def horizons(self, series: int, time: int) -> dict[int, int]:
        """Of one issue's forecasts, by target time."""
        self._take_in()
        records = self._index.records
        places = np.flatnonzero((records["time"] == time) & (records["series"] == series))
        horizons = self._index.pairs()[0][places] - (series << 32)
        return dict(zip(records["key"][places].tolist(), horizons.tolist(), strict=True))

    def forget(self, most: int, matcher: Matcher, most_logged: int) -> None:
        """Keeps all that await a label, and of the others the newest `most`; or `most_logged`, if the log has them."""
        if len(self) > max(min(most, most_logged), self._next_sweep):
            records = self._index.records
            age, is_logged = records["id"][-1] - records["id"], (records["status"] == ISSUED) & (most_logged < most)
            is_kept = self._are_awaiting(matcher) | (age < np.where(is_logged, most_logged, most))
            self.whole_from = int(records["time"][~is_kept & ~is_logged].max(initial=self.whole_from))
            self._index.keep(is_kept)
            self._next_sweep = len(self._index) + max(min(most, most_logged), len(self._index)) // 4

    def save(self) -> State:
        self._take_in()
        return {"index": self._index.save(), "next_sweep": self._next_sweep, "whole_from": self.whole_from}

    def load(self, state: State, matcher: Matcher) -> None:
        self._next_sweep = state["next_sweep"]
        if "whole_from" in state:
            self._index.load(state["index"])
            self.whole_from = state["whole_from"]
        else:
            self._load_format_2(state["index"], matcher.forecasts.records)
            # It had been swept if a next sweep was set, and was then whole for its newest records.
            older = max(len(self._index) - matcher.memory, 0) + 1
            self.whole_from = int(self._index.records["time"][:older].max()) if self._next_sweep else -NEVER

    def _load_format_2(self, saved: State, held: Any) -> None:
        """It was keyed by series and time, and had no ids. The matcher has those of all that can still get a label."""
        old, series, time = saved["records"], saved["keys"][:, 0], saved["keys"][:, 1]
        records = self._index.add((series << 32) + old["horizon"], time)
        for name in set(old.dtype.names) & set(records.dtype.names):
            records[name] = old[name]
        records["series"], records["time"], ids = series, time, np.full(len(old), held["id"].max(initial=-1))
        rows, places = self._index.find((held["series"].astype(np.int64) << 32) + held["horizon"], held["time"].copy())
        is_held = np.bincount(places, minlength=len(old)) > 0
        ids[places] = held["id"][rows]
        records["id"] = np.minimum.accumulate((ids + ~is_held)[::-1])[::-1]

    def _places(self, ids: Ints) -> tuple[Flags, Ints]:
        self._take_in()
        known = np.ascontiguousarray(self._index.records["id"])
        places = np.searchsorted(known, ids, "right") - 1
        is_known = known[places] == ids if len(known) else np.zeros(len(ids), np.bool_)
        return is_known, places[is_known]

    def _are_awaiting(self, matcher: Matcher) -> Flags:
        held = matcher.forecasts.records
        return np.bincount(self._places(held["id"][held["releases"] == 0])[1], minlength=len(self._index)) > 0

    def _take_in(self, sets: Sets | None = None) -> None:
        if not self._waiting:
            return
        blocks, outcomes = zip(*self._waiting, strict=True)
        self._waiting = []
        forecasts, first = Forecasts.concat(list(map(_remembered_part, blocks))), len(self._index)
        if forecasts.case is not None:  # A row may repeat a case of the same block.
            forecasts = forecasts.take(np.unique(KeyIndex().intern(*forecast_keys(forecasts)), return_index=True)[1])
        next_id = self._index.records["id"][-1] + (self._index.records["status"][-1] != HINDSIGHT) if first else 0
        records = self._index.add(*forecast_keys(forecasts))
        records["series"], records["time"] = forecasts.series, forecasts.known_at
        records["key"], records["gist"] = key_of(forecasts), gist(forecasts)[0]
        sets, ids = sets or Sets.of(outcomes, self._classes), np.concatenate([each[0].numbered.id for each in outcomes])
        standing: Ints | slice = slice(None)
        if len(ids) == len(forecasts):
            records["id"] = ids
        else:
            records["status"], records["lower"], records["upper"], records["level"] = HINDSIGHT, np.nan, np.nan, np.nan
            rows, places = self._index.find(*forecast_keys(Numbered.concat([each[0].numbered for each in outcomes])))
            standing = places[np.diff(rows, append=len(ids)) > 0] - first
            records["id"] = (ids[0] if len(ids) else next_id) + np.searchsorted(standing, np.arange(len(records)))
        for name, column in vars(sets).items():
            records[name][standing] = column


def _remembered_part(rows: Forecasts) -> Forecasts:
    """With the same columns whatever the source, so that blocks can be joined."""
    scale = np.ones(len(rows)) if rows.scale is None else rows.scale
    return changed(rows, label=None, label_known_at=None, carried=None, own_bands=None, quantiles=None, scale=scale)


def _bits(outcome: Outcome, classes: int) -> Any:
    answers = outcome.answers
    is_member = np.zeros((answers.upper.size, classes), np.bool_)
    if answers.sizes is not None:
        is_member[np.arange(len(is_member)).repeat(np.maximum(answers.sizes.ravel(), 0)), answers.members] = True
    return np.packbits(is_member, axis=1).reshape(*answers.upper.shape, -(-classes // 8))


def _joined(arrays: Sequence[Any], axis: int) -> Any:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis)
