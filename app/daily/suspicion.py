"""Signs that a call's tables are broken, judged by what this run's calls usually bring. None of them stops a call."""

import math
from typing import Any

import numpy as np

from driftline.engine.agents import State
from driftline.engine.errors import suggestion
from driftline.engine.events import Events, Floats, Forecasts, Ints, Labels
from driftline.engine.log.receipts import Receipt
from driftline.engine.numbered import grown
from driftline.engine.ordering.clock import Clock
from driftline.live.state import RunState
from driftline.live.tally import distance

_CALLS_KEPT = 20
_FIRST_WEIGHT, _MOST_WEIGHT = 30, 100  # of a series' history, and of all its past, in calls
_LATELY_WEIGHT = 0.4
_FEWEST_SEEN = 5
_JUMP = math.log10(6)
_UNLIKELY = 6.0  # minus the log of a chance
_MORE_UNMATCHED = 0.1  # as a share of a call's labels
_SHORT = 0.5
_FAR_AHEAD = 10  # steps past twice the longest horizon
_MANY_RENAMED = 0.25
_MOST_STRAYS = 1000

# The columns of sums by series. Sizes are logs to base 10, of the values that are not zero.
# The last is no sum: it is how far the size has lately been from its mean.
_COUNT, _ZEROS, _SIZE, _SQUARES, _LATELY = range(5)


class _Values:
    """The labels or the forecasts of a call, beside each series' own past."""

    def __init__(self, past: Floats | None) -> None:
        self._past, self._now = np.zeros((0, 5)) if past is None else past, np.zeros((0, 5))

    def see(self, series: Ints, values: Floats) -> None:
        series, values = series[is_given := np.isfinite(values)], values[is_given]
        self._now = grown(self._now, int(series.max(initial=0)) + 1)
        sizes = np.log10(np.abs(np.where(values == 0, 1, values)))
        for column, each in enumerate((None, values == 0, sizes, sizes**2)):
            self._now[:, column] += np.bincount(series, each, len(self._now))

    def zeros(self) -> tuple[float, float] | None:
        """The share that are zero and the usual share, if the first is most of them and more than chance would give."""
        past, now = self._both()
        if not (count := now[:, _COUNT].sum()):
            return None
        share = now[:, _ZEROS].sum() / count
        usual = float(np.average(past[:, _ZEROS] / past[:, _COUNT], weights=now[:, _COUNT]))
        # One series' values come in runs, so a call counts each series once.
        chance = min(max(usual, 0.1 / past[:, _COUNT].sum()), 1 - 1e-9)
        if share <= (1 + chance) / 2:
            return None
        surprise = sum(p * math.log(p / q) for p, q in ((share, chance), (1 - share, 1 - chance)) if p)
        return (share, usual) if len(now) * surprise > _UNLIKELY else None

    def jump(self) -> float | None:
        """How many times their usual size the series are, if that is far outside their own range."""
        past, now = self._both()
        seen, given = past[:, _COUNT] - past[:, _ZEROS], now[:, _COUNT] - now[:, _ZEROS]
        if not (is_known := (seen >= _FEWEST_SEEN) & (given > 0)).any():
            return None
        past, now, seen, given = past[is_known], now[is_known], seen[is_known], given[is_known]
        mean = past[:, _SIZE] / seen
        spread = float(np.median(np.sqrt(np.maximum(past[:, _SQUARES] / seen - mean**2, 0))))
        shifts = now[:, _SIZE] / given - mean
        shift, step = float(np.median(shifts)), float(np.median(shifts - past[:, _LATELY]))
        # An epidemic gets as far, but by degrees.
        is_jump = abs(step) > _JUMP and abs(shift) > max(_JUMP, spread * (1.5 + 2 / math.sqrt(len(now))))
        return 10**shift if is_jump else None

    def learnt(self) -> Floats:
        past, now = self._alike()
        weight = np.minimum(now[:, _COUNT], np.where(past[:, _COUNT] > 0, 1, _FIRST_WEIGHT))
        both = past + now * (weight / np.maximum(now[:, _COUNT], 1))[:, None]
        both[:, :_LATELY] *= (_MOST_WEIGHT / np.maximum(both[:, _COUNT], _MOST_WEIGHT))[:, None]
        given, seen = (each[:, _COUNT] - each[:, _ZEROS] for each in (now, both))
        at = np.flatnonzero(given)
        shifts = now[at, _SIZE] / given[at] - both[at, _SIZE] / seen[at]
        both[at, _LATELY] += _LATELY_WEIGHT * (shifts - both[at, _LATELY])
        return both

    def _alike(self) -> list[Floats]:
        rows = max(len(self._past), len(self._now))
        return [np.pad(each, [(0, rows - len(each)), (0, 0)]) for each in (self._past, self._now)]

    def _both(self) -> tuple[Floats, Floats]:
        past, now = self._alike()
        is_shared = (past[:, _COUNT] >= _FEWEST_SEEN) & (now[:, _COUNT] > 0)
        return past[is_shared], now[is_shared]


class Suspicion:
    def __init__(self, state: RunState, usual: State) -> None:
        self._state, self._schema, self._is_first = state, state.schema, not state.forecasts
        self._values = {name: _Values(usual.get(name)) for name in ("labels", "forecasts")}
        self._sizes: dict[str, list[Any]] = usual.get("sizes", {"labels": [], "forecasts": [], "unmatched": []})
        self._usually_awaits, self._far_ahead = usual.get("awaits", False), ""
        self._longest_horizon = int(state.pipeline.numbering.latest()[1].max(initial=0))
        self._has_issued, self._strays = usual.get("has_issued", False), list[Labels]()
        self._last_issue = (0, 0)  # its time, and how many forecasts it has

    def see(self, news: Events) -> None:
        """Once the run has taken them."""
        if rows := news.forecasts:
            assert isinstance(rows, Forecasts)
            if rows.horizon[at := int(rows.horizon.argmax())] > _FAR_AHEAD + 2 * self._longest_horizon > _FAR_AHEAD:
                self._far_ahead = (
                    f"{self._state.names.where(rows, at)}: the horizon is {rows.horizon[at]:,}, and the run's longest "
                    f"was {self._longest_horizon:,}. If its target time is mistyped, undo this call."
                )
            time = int(rows.known_at[-1])
            earlier = self._last_issue[1] if self._last_issue[0] == time else 0
            self._last_issue = time, earlier + int(np.count_nonzero(rows.known_at == time))
            if not self._schema.classes:
                self._values["forecasts"].see(rows.series, rows.value)
        if labels := news.labels:
            rows_held, held = self._state.matcher.held_forecasts(labels)
            series = np.full(len(labels), -1)
            series[rows_held] = held["series"]
            if (is_stray := series < 0).any():
                self._strays = [*self._strays[-1:], labels.take(np.flatnonzero(is_stray)[-_MOST_STRAYS:])]
            if not self._schema.classes:
                self._values["labels"].see(series[~is_stray], labels.value[~is_stray])

    def warnings(self, receipt: Receipt, awaits: bool) -> list[str]:
        """`awaits` says that some of the call's forecasts have no label."""
        found = [self._unmatched(receipt), self._far_ahead]
        if receipt.forecasts_new and self._usually_awaits and not awaits:
            found.append(
                "Every new forecast came with a label, where the newest usually await theirs. If empty labels were "
                "filled in, as with 0, undo this call: the true ones would only be revisions."
            )
        if receipt.forecasts_new and not receipt.sets_new and self._has_issued and not self._far_ahead:
            found.append("The new forecasts got no set, as when they are empty or a total lacks a part.")
        if zeros := self._values["labels"].zeros():
            found.append(
                f"{zeros[0]:.0%} of the labels are zero, where {zeros[1]:.0%} usually are. If their feed is broken, "
                "undo this call: a correction would not take back what the calibrators learnt."
            )
        if zeros := self._values["forecasts"].zeros():
            found.append(f"{zeros[0]:.0%} of the forecasts are zero, where {zeros[1]:.0%} usually are.")
        for name, values in self._values.items():
            if factor := values.jump():
                size = f"{factor:,.0f} times" if factor > 1 else f"1/{1 / factor:,.0f} of"
                found.append(f"The {name} are about {size} their usual size. If the units changed, undo this call.")
        for name, count in self._brought(receipt).items():
            if count and (usual := self._sizes[name]) and count < _SHORT * np.quantile(usual, 0.25):
                found.append(
                    f"The call brings {count:,} new {name}, far fewer than the usual {np.median(usual):,.0f}. "
                    "The table may be cut short. Another call can bring the rest."
                )
        if min(receipt.series_new, receipt.series_quiet) > _MANY_RENAMED * len(self._state.names.names):
            found.append(
                f"Many series are new, such as '{receipt.new_series[0]}', and as many went quiet, such as "
                f"'{receipt.quiet_series[0]}'. If they were renamed, undo this call: new series start from nothing."
            )
        return [each for each in found if each]

    def learnt(self, receipt: Receipt, awaits: bool) -> State:
        brought: dict[str, float] = {name: count for name, count in self._brought(receipt).items() if count}
        if self._is_first:  # A history says nothing of a day's labels, but its last issue is a day's forecasts.
            brought = {"forecasts": self._last_issue[1]} if self._schema.has_times else {}
        elif labels := receipt.labels_new + receipt.labels_revised + receipt.labels_unmatched:
            brought["unmatched"] = receipt.labels_unmatched / labels
        sizes = {name: [*self._sizes[name], size][-_CALLS_KEPT:] for name, size in brought.items()}
        others = {"sizes": self._sizes | sizes, "awaits": awaits if receipt.forecasts_new else self._usually_awaits}
        others["has_issued"] = self._has_issued or receipt.sets_new > 0
        return {name: values.learnt() for name, values in self._values.items()} | others

    def _brought(self, receipt: Receipt) -> dict[str, int]:
        labels = receipt.labels_new + receipt.labels_unmatched if receipt.labels_new else 0
        return {"forecasts": receipt.forecasts_new, "labels": labels}

    def _unmatched(self, receipt: Receipt) -> str | None:
        unmatched, matched = receipt.labels_unmatched, receipt.labels_new + receipt.labels_revised
        if not unmatched or (matched and self._is_first):
            return None
        # Some jobs send labels for series that have no forecasts, every day. That none match is never usual.
        usual = float(np.median(self._sizes["unmatched"] or [0]))
        if matched and unmatched / (unmatched + matched) < usual + _MORE_UNMATCHED:
            return None
        return f"{unmatched:,} of {unmatched + matched:,} labels match no forecast.{self._example()}"

    def _example(self) -> str:
        """A label, beside the forecast that is nearest to it."""
        state, clock = self._state, self._schema.clock
        if not self._strays:
            return ""
        strays = Labels.concat(self._strays)
        at = int(np.bincount(state.matcher.held_forecasts(strays)[0], minlength=len(strays)).argmin())
        where, name = state.names.where(strays, at), state.names.names[strays.series[at]]
        if strays.case is not None:
            return f" {where} has an id that no forecast had. Check how the ids are spelt."
        held = state.matcher.forecasts.records
        keys, series = state.memory.by_id(held["id"], "key", "series")[1]
        if not len(keys):
            return ""
        nearest, cure = strays.series[at], "Check that both name the same moment, in the same time zone."
        if nearest not in series:
            known = {state.names.names[each]: each for each in np.unique(series)}
            offer = suggestion(name, known)
            nearest = next((code for text, code in known.items() if offer.endswith(f"'{text}'?")), series[-1])
            cure = "Check how the series are spelt."
        own = keys[series == nearest]
        time = own[np.abs(distance(clock, own, strays.target[at])).argmin()]
        if (nearest, time) == (strays.series[at], strays.target[at]):
            return f" {where} is one: series '{name}' has no forecast about that time at its horizon."
        return (
            f" {where} is about series '{name}' at {_moment(clock, strays.target[at])}; the nearest forecast is about "
            f"'{state.names.names[nearest]}' at {_moment(clock, time)}. {cure}"
        )


def _moment(clock: Clock, tick: int) -> str:
    """With its time of day, even in a run of dates."""
    if clock.scale == "date" and clock.has_time_of_day(np.array([tick]))[0]:
        return Clock("us", clock.zone).show(tick)
    return clock.show(tick)
