"""Numbers forecasts and their steps, leaves out hindsight, and takes the labels off before any agent sees them."""

from typing import Any

import numpy as np

from driftline.engine.agents import State
from driftline.engine.compiling.kernels import read_only
from driftline.engine.compiling.scalar import scalar_kernel
from driftline.engine.errors import InputError, RunError
from driftline.engine.events import Events, ForecastRows, Forecasts, Ints, Labels
from driftline.engine.numbered import TIMED, Matched, Numbered, grown
from driftline.engine.ordering.clock import NEVER, Clock
from driftline.engine.ordering.index import KeyIndex
from driftline.engine.ordering.matching import Matcher, lead_of, outcome_of
from driftline.engine.ordering.merge import SeriesNames
from driftline.engine.ordering.quick import changed, largest
from driftline.engine.ordering.sharing import Sharing
from driftline.engine.ordering.validation import refuse

MOST_STREAMS = 1_000_000

_NOT_LATER = -1
_LONG_AGO = -NEVER


class Numbering:
    """`steps_by_stream` is for input with no times, where each row is a step of its stream."""

    def __init__(
        self, names: SeriesNames, clock: Clock, matcher: Matcher | None, sharing: Sharing, *, steps_by_stream: bool
    ) -> None:
        self.names, self._clock = names, clock
        self.sharing, self._steps_by_stream = sharing, steps_by_stream
        self.matcher = matcher
        self._streams = KeyIndex()
        self._last_rows = np.zeros((0, 2), np.int64)  # [stream, time or row]
        self._last_steps = np.zeros((0, 2), np.int64)  # [counter, time or step]
        self._next_id = 0
        self._counts = {"hindsight": 0, "revised": 0}

    @property
    def next_id(self) -> int:
        return self._next_id

    @property
    def counts(self) -> dict[str, int]:
        return self._counts | {"labels_without_forecast": self.matcher.unused_labels if self.matcher else 0}

    def enter(self, events: Events) -> tuple[ForecastRows | None, Numbered, Matched]:
        """The forecasts that stand, the same rows numbered, and the labels that found a forecast."""
        forecasts, numbered, found = events.forecasts, Numbered.none(), []
        if self.matcher:
            found.append(self._on_labels(self.matcher, events.labels))
        if forecasts:
            forecasts, numbered, matched = self._on_forecasts(forecasts)
            found += matched
        if not (found := [each for each in found if len(each.id)]):
            return forecasts, numbered, Matched.none()
        all_matched = Matched.concat(found)
        self._counts["revised"] += int(np.count_nonzero(all_matched.revision))
        return forecasts, numbered, all_matched

    def owners(self, rows: ForecastRows) -> tuple[dict[str, Any], Ints]:
        """For a caller that orders events itself: whose state each forecast uses, and its series' next step."""
        stream = self._stream_numbers(rows)
        counter = stream if self._steps_by_stream else rows.series
        self._last_steps = grown(self._last_steps, largest(counter) + 1, fill=_LONG_AGO)
        return self.sharing.assign(rows, stream), np.maximum(self._last_steps[counter, 1] + 1, 0)

    def latest(self) -> tuple[Ints, Ints, Ints]:
        """Each stream's series, horizon and last issue time."""
        return *self._streams.pairs(), self._last_rows[: len(self._streams), 0]

    def save(self) -> State:
        return {
            "streams": self._streams.save(),
            "sharing": self.sharing.save(),
            "matcher": self.matcher.save() if self.matcher else None,
            "last": [self._last_rows, self._last_steps],
            "next_id": self._next_id,
            "counts": self._counts,
        }

    def load(self, state: State) -> None:
        self._streams.load(state["streams"])
        self.sharing.load(state["sharing"])
        if self.matcher:
            self.matcher.load(state["matcher"])
        self._last_rows, self._last_steps = state["last"]
        self._next_id, self._counts = state["next_id"], state["counts"]

    def _on_labels(self, matcher: Matcher, labels: Labels | None) -> Matched:
        matched = matcher.on_labels(labels)
        if labels and matcher.refuses_repeats:
            refuse(
                matcher.repeats(labels),
                lambda index: self.names.where(labels, index),
                "this label's series, time and known time appear twice. Remove one; or, if it is a revision, "
                "name the column that says when each became known with --known-at.",
            )
        return matched

    def _stream_numbers(self, rows: ForecastRows) -> Ints:
        stream = self._streams.intern(rows.series, rows.horizon)
        if len(self._streams) > MOST_STREAMS:
            raise RunError(f"There are more than {MOST_STREAMS:,} streams, the limit. Check --series and --horizon.")
        self._last_rows = grown(self._last_rows, len(self._streams), fill=_LONG_AGO)
        return stream

    def _on_forecasts(self, rows: ForecastRows) -> tuple[ForecastRows, Numbered, list[Matched]]:
        stream = self._stream_numbers(rows)
        first = np.empty(len(stream), np.int64)
        repeats = _find_firsts(stream, read_only(rows.known_at), self._last_rows, first)
        labelled, revision = self._revisions(rows, first) if repeats else (slice(None), np.zeros(len(first), np.int64))

        is_late = self.matcher.hindsight(rows) if self.matcher else np.zeros(len(first), np.bool_)
        if rows.label is not None and rows.label_known_at is not None:
            is_late[first[(rows.label_known_at < rows.known_at) & ~np.isnan(rows.label)]] = True
        self._counts["hindsight"] += (late := int(np.count_nonzero(is_late)))
        forecasts = changed(rows, label=None, label_known_at=None, carried=self.sharing.with_calendar(rows))
        if late or repeats:
            stands = ~is_late & (first == np.arange(len(rows)))
            forecasts, stream = forecasts.take(stands), stream[stands]
        numbered = self._number(forecasts, stream)

        found = [self.matcher.on_numbered(numbered)] if self.matcher else []
        if rows.label is not None and len(numbered):
            owners: Ints | slice = slice(None)
            if late or repeats:
                chosen = np.arange(len(rows))[labelled]
                is_kept = stands[first[chosen]]
                labelled, revision = chosen[is_kept], revision[is_kept]
                owners = (np.cumsum(stands) - 1)[first[labelled]]
            found.append(_own_labels(rows.take(labelled), numbered.take(owners), revision))
        return forecasts, numbered, found

    def _number(self, forecasts: ForecastRows, stream: Ints) -> Numbered:
        counter = stream if self._steps_by_stream else forecasts.series
        self._last_steps = grown(self._last_steps, largest(counter) + 1, fill=_LONG_AGO)
        step = np.empty(count := len(stream), np.int64)
        _count_steps(read_only(counter), read_only(forecasts.known_at), self._last_steps, step)
        self._next_id += count
        numbered = Numbered(
            known_at=forecasts.known_at,
            series=forecasts.series,
            id=np.arange(self._next_id - count, self._next_id),
            horizon=forecasts.horizon,
            row=forecasts.row,
            **self.sharing.assign(forecasts, stream),
            counter=counter,
            step=step,
            target=forecasts.target,
            value=forecasts.value if isinstance(forecasts, Forecasts) else np.full(len(forecasts), np.nan),
        )
        if isinstance(forecasts, Forecasts):
            numbered.bands, numbered.scale = forecasts.bands, forecasts.scale
            numbered.own_bands, numbered.probabilities = forecasts.own_bands, forecasts.probabilities
            numbered.quantiles = forecasts.quantiles
        return numbered

    def _revisions(self, rows: ForecastRows, first: Ints) -> tuple[Ints, Ints]:
        """A row may repeat a forecast to revise its label. Returns the rows that bring news, and their revisions."""
        is_repeat = first != np.arange(len(rows))
        if rows.label is None or rows.label_known_at is None or (first == _NOT_LATER).any():
            raise self._duplicate(rows, first, int(is_repeat.argmax()))
        order = np.lexsort((rows.label_known_at, first))
        owner, known_at = first[order], rows.label_known_at[order]
        clashes = np.zeros(len(rows), np.bool_)
        clashes[order[1:]] = (owner[1:] == owner[:-1]) & (known_at[1:] == known_at[:-1])
        for name in ("value", "bands", "scale", "features", "probabilities", "quantiles"):
            if (column := getattr(rows, name, None)) is not None:
                differs = ~np.isclose(column, column[first], rtol=0, atol=0, equal_nan=True)
                clashes |= differs.reshape(len(rows), -1).any(axis=1)
        if clashes.any():
            raise self._duplicate(rows, first, int(clashes.argmax()))
        has_value = ~np.isnan(rows.label) & (rows.label_known_at != NEVER)
        is_answered = np.bincount(first[has_value], minlength=len(rows)) > 0
        order = order[np.where(is_answered[owner], has_value[order], ~is_repeat[order])]
        owner, value = first[order], rows.label[order]
        order = order[np.append(True, (owner[1:] != owner[:-1]) | (value[1:] != value[:-1]))]
        return order, np.arange(len(order)) - np.searchsorted(first[order], first[order])

    def _duplicate(self, rows: ForecastRows, first: Ints, index: int) -> InputError:
        where, time = self.names.where(rows, index), self._clock.show(rows.known_at[index])
        stream = f"series '{self.names.names[rows.series[index]]}' at horizon {rows.horizon[index]}"
        if first[index] == _NOT_LATER:
            return InputError(f"{where}: {stream} already has a forecast at {time} or later.")
        may_repeat = self._clock.is_calendar and self._clock.scale != "date"
        local = " If the clocks went back then, give --timezone." if may_repeat else ""
        return InputError(
            f"{where}: duplicate of {self.names.where(rows, first[index])}: {stream} has two forecasts at time {time}. "
            f"Remove one, or name the column that tells them apart with --series or --horizon.{local}"
        )


def _own_labels(rows: ForecastRows, numbered: Numbered, revision: Ints) -> Matched:
    assert rows.label is not None
    known_at = rows.known_at if rows.label_known_at is None else np.maximum(rows.label_known_at, rows.known_at)
    matched = Matched(
        known_at=known_at,
        after=known_at == rows.known_at,
        series=numbered.series,
        step=numbered.step,
        id=numbered.id,
        counter=numbered.counter,
        issue_step=numbered.step,
        lead=lead_of(numbered.horizon) if rows.label_known_at is None else np.full(len(rows), TIMED),
        outcome=outcome_of(numbered),
        value=rows.label,
        revision=revision,
        seen=np.ones(len(rows), np.bool_),
    )
    return matched if rows.label_known_at is None else matched.take(known_at != NEVER)


@scalar_kernel
def _find_firsts(stream: Ints, time: Ints, last: Ints, first: Ints) -> int:
    """For each row, the first in this block with its stream and time. Returns how many are not their own first."""
    repeats = 0
    for row in range(len(stream)):
        if time[row] > last[stream[row], 0]:
            last[stream[row], 0], last[stream[row], 1], first[row] = time[row], row, row
            continue
        repeats += 1
        earlier = last[stream[row], 1]
        is_in_block = earlier < row and stream[earlier] == stream[row] and time[earlier] == time[row]
        first[row] = earlier if is_in_block else _NOT_LATER
    return repeats


@scalar_kernel
def _count_steps(counter: Ints, time: Ints, last: Ints, step: Ints) -> None:
    for row in range(len(counter)):
        if time[row] > last[counter[row], 0]:
            last[counter[row], 0], last[counter[row], 1] = time[row], max(last[counter[row], 1] + 1, 0)
        step[row] = last[counter[row], 1]
