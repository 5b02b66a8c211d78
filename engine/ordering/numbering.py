"""Numbers forecasts and their steps, leaves out hindsight, and takes the labels off before any agent sees them."""

from functools import partial
from typing import Any

import numpy as np

from driftline.engine.agents import State
from driftline.engine.compiling.kernels import kernel, read_only
from driftline.engine.errors import InputError, RunError
from driftline.engine.events import Events, Flags, Floats, ForecastRows, Forecasts, Ints, Labels
from driftline.engine.numbered import TIMED, Matched, Numbered, grown
from driftline.engine.ordering.cases import Cases, with_labels_apart
from driftline.engine.ordering.clock import NEVER
from driftline.engine.ordering.index import KeyIndex
from driftline.engine.ordering.keys import label_keys
from driftline.engine.ordering.limits import Limits
from driftline.engine.ordering.matching import Matcher, Records, lead_of, not_before_issue, outcome_of
from driftline.engine.ordering.merge import SeriesNames
from driftline.engine.ordering.quick import changed, largest
from driftline.engine.ordering.sharing import MOST_STREAMS, Sharing
from driftline.engine.ordering.validation import refuse
from driftline.engine.schema import Schema

_NOT_LATER = -1
_LONG_AGO = -NEVER
_SERIES_SPREAD = 0x2545F4914F6CDD1D  # folds a series and a time into one number, for counting outcomes


class Numbering:
    """`least_delay` is the ticks by which every arrival scenario holds a label back. Hindsight allows for it."""

    def __init__(
        self,
        names: SeriesNames,
        schema: Schema,
        matcher: Matcher | None,
        sharing: Sharing,
        limits: Limits | None = None,
        least_delay: int = 0,
    ) -> None:
        self.names, self.sharing, self.limits, self.least_delay = names, sharing, limits or Limits(), least_delay
        self._clock, self._steps_by_stream = schema.clock, not schema.has_times
        self.matcher = matcher or (Matcher() if schema.has_ids else None)
        self._cases = Cases(schema, names, self.matcher) if self.matcher and schema.has_ids else None
        if self.matcher:
            own_limits = [(end, np.float64) for end in self.limits.columns]
            self.matcher.keep_also([*own_limits, *(self._cases.fields if self._cases else ())])
            self.matcher.least_delay, self.matcher.label_wait = least_delay, schema.label_wait
            self.matcher.on_match = self._check_own_limits if own_limits else None
        self._has_limits = bool(self.limits.numbers or self.limits.columns or self.limits.integer)
        self._streams = KeyIndex()
        self._last_times = np.zeros(0, np.int64)  # by stream
        self._last_rows = np.zeros(0, np.int32)  # by stream, within the block in hand
        self._last_steps = np.zeros((0, 2), np.int64)  # [counter, time or step]
        self._next_id = 0
        self._counts = {"hindsight": 0, "revised": 0}

    @property
    def next_id(self) -> int:
        return self._next_id

    @property
    def last_steps(self) -> Ints:
        """By counter, which is the series unless the input has no times."""
        return self._last_steps[:, 1]

    @property
    def counts(self) -> dict[str, int]:
        """Those of rarer things, "repeated" and "outside_limits", are there only once they are above zero."""
        return self._counts | {"labels_without_forecast": self.matcher.unused_labels if self.matcher else 0}

    def enter(self, events: Events) -> tuple[ForecastRows | None, Numbered, Matched]:
        """The forecasts that stand, the same rows numbered, and the labels that found a forecast."""
        rows = events.forecasts
        labels = rows.label if rows is not None and rows.label_known_at is None else None
        events, outside = with_labels_apart(events) if self._cases else events, self.limits.outside
        if self._has_limits:
            self._check_labels(events)
        forecasts, numbered, found = events.forecasts, Numbered.none(), []
        if self.matcher:
            found.append(self._on_labels(self.matcher, events.labels))
        if forecasts:
            forecasts, numbered, matched = self._on_forecasts(forecasts, labels)
            found += matched
        self._count("outside_limits", self.limits.outside - outside)
        if not (found := [each for each in found if len(each.id)]):
            return forecasts, numbered, Matched.none()
        all_matched = Matched.concat(found)
        self._count("revised", int(np.count_nonzero(all_matched.revision)))
        return forecasts, numbered, all_matched

    def reopen(self, rows: ForecastRows) -> None:
        """Lets these streams have a forecast at their last time again."""
        asked, stream = self._streams.find(rows.series, rows.horizon)
        self._last_times[stream[self._last_times[stream] == rows.known_at[asked]]] -= 1

    def owners(self, rows: ForecastRows) -> tuple[dict[str, Any], Ints]:
        """For a caller that orders events itself: whose state each forecast uses, and its series' next step."""
        stream = self._stream_numbers(rows)
        counter = stream if self._steps_by_stream else rows.series
        self._last_steps = grown(self._last_steps, largest(counter) + 1, fill=_LONG_AGO)
        return self.sharing.assign(rows, stream), np.maximum(self._last_steps[counter, 1] + 1, 0)

    def latest(self) -> tuple[Ints, Ints, Ints]:
        """Each stream's series, horizon and last issue time."""
        return *self._streams.pairs(), self._last_times[: len(self._streams)]

    def save(self) -> State:
        return {
            "streams": self._streams.save(),
            "sharing": self.sharing.save(),
            "matcher": self.matcher.save() if self.matcher else None,
            "last": [self._last_times[: len(self._streams)], self._last_steps],
            "next_id": self._next_id,
            "counts": self._counts,
        }

    def load(self, state: State) -> None:
        self._streams.load(state["streams"])
        self.sharing.load(state["sharing"])
        if self.matcher:
            self.matcher.load(state["matcher"])
        times, self._last_steps = state["last"]
        self._last_times = times[:, 0].copy() if times.ndim == 2 else times  # formats 1 and 2 saved a second column
        self._next_id, self._counts = state["next_id"], state["counts"]
        if self._cases:
            self._cases.first_id = self._next_id

    def _count(self, name: str, more: int) -> None:
        if more:
            self._counts[name] = self._counts.get(name, 0) + more

    def _check_labels(self, events: Events) -> None:
        for block in (events.forecasts, events.labels):
            if block and (labels := block.value if isinstance(block, Labels) else block.label) is not None:
                (series, key), at = label_keys(block), partial(self.names.where, block)
                outcomes = series * _SERIES_SPREAD + key
                self.limits.check(labels, outcomes, at)
                if isinstance(block, ForecastRows) and self.limits.columns:
                    self.limits.count_outside(labels, self.limits.of_rows(block.carried, at), outcomes, at)

    def _check_own_limits(self, forecasts: Records, labels: Floats) -> None:
        def at(row: int) -> str:
            series, time = self.names.names[forecasts["series"][row]], self._clock.show(forecasts["time"][row])
            return f"the forecast of series '{series}' at {time}"

        outcomes = forecasts["series"].astype(np.int64) * _SERIES_SPREAD + forecasts["outcome"]
        self.limits.count_outside(labels, {end: forecasts[end] for end in self.limits.columns}, outcomes, at)

    def _on_labels(self, matcher: Matcher, labels: Labels | None) -> Matched:
        matched = matcher.on_labels(labels)
        if labels and matcher.refuses_repeats:
            twice = "series, time and known time appear twice" if labels.case is None else "id has another label too"
            refuse(
                matcher.repeats(labels),
                partial(self.names.where, labels),
                f"this label's {twice}. Remove one; or, if it is a revision, "
                "name the column that says when each became known with --known-at.",
            )
        return matched

    def _stream_numbers(self, rows: ForecastRows) -> Ints:
        stream = self._streams.intern(rows.series, rows.horizon)
        if len(self._streams) > MOST_STREAMS:
            raise RunError(f"There are more than {MOST_STREAMS:,} streams, the limit. Check --series and --horizon.")
        self._last_times = grown(self._last_times, len(self._streams), fill=_LONG_AGO)
        self._last_rows = grown(self._last_rows, len(self._streams))
        return stream

    def _on_forecasts(self, rows: ForecastRows, labels: Floats | None) -> tuple[ForecastRows, Numbered, list[Matched]]:
        if self._cases:
            is_repeat = self._cases.repeats(rows, self.sharing.models_of(rows), labels)
            self._count("repeated", int(np.count_nonzero(is_repeat)))
            rows = rows.take(~is_repeat)
        stream = self._stream_numbers(rows)
        first = np.empty(len(stream), np.int64)
        may_share = self._cases is not None
        repeats = _find_firsts(stream, read_only(rows.known_at), may_share, self._last_times, self._last_rows, first)
        labelled, revision = self._revisions(rows, first) if repeats else (slice(None), np.zeros(len(first), np.int64))

        is_late = self._hindsight(rows, first)
        self._count("hindsight", late := int(np.count_nonzero(is_late)))
        forecasts = changed(rows, label=None, label_known_at=None, carried=self.sharing.with_calendar(rows))
        if late or repeats:
            stands = ~is_late & (first == np.arange(len(rows)))
            forecasts, stream = forecasts.take(stands), stream[stands]
        numbered = self._number(forecasts, stream)

        found = [self.matcher.on_numbered(numbered, self._kept(forecasts, numbered))] if self.matcher else []
        if rows.label is not None and len(numbered):
            owners: Ints | slice = slice(None)
            if late or repeats:
                chosen = np.arange(len(rows))[labelled]
                is_kept = stands[first[chosen]]
                labelled, revision = chosen[is_kept], revision[is_kept]
                owners = (np.cumsum(stands) - 1)[first[labelled]]
            found.append(_own_labels(rows.take(labelled), numbered.take(owners), revision, self.least_delay))
        return forecasts, numbered, found

    def _hindsight(self, rows: ForecastRows, first: Ints) -> Flags:
        is_late = self.matcher.hindsight(rows) if self.matcher else np.zeros(len(first), np.bool_)
        if rows.label is not None and rows.label_known_at is not None:
            is_late[first[(rows.label_known_at < rows.known_at - self.least_delay) & ~np.isnan(rows.label)]] = True
        return is_late

    def _kept(self, forecasts: ForecastRows, numbered: Numbered) -> dict[str, Any]:
        """What the matcher holds of each forecast, besides the usual."""
        limits = {end: getattr(numbered, end) for end in self.limits.columns}
        return limits | self._cases.kept(forecasts, self.sharing.models_of(forecasts)) if self._cases else limits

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
            case=forecasts.case,
            carried=forecasts.carried,
            value=forecasts.value if isinstance(forecasts, Forecasts) else np.full(len(forecasts), np.nan),
        )
        if self.limits.named:
            limits = self.limits.of_rows(forecasts.carried, partial(self.names.where, forecasts))
            numbered.floor, numbered.ceiling = limits.get("floor"), limits.get("ceiling")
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
            "Remove one, or name the column that tells them apart with --series or --horizon. "
            f"If each row is a case of its own, add --id row, or name a column of ids with --id.{local}"
        )


def _own_labels(rows: ForecastRows, numbered: Numbered, revision: Ints, least_delay: int) -> Matched:
    assert rows.label is not None
    known_at = rows.known_at
    if rows.label_known_at is not None:
        known_at = not_before_issue(rows.label_known_at, rows.known_at, least_delay)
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


@kernel
def _find_firsts(stream: Ints, time: Ints, may_share: bool, last_times: Ints, last_rows: Any, first: Ints) -> int:
    """For each row, the first in this block with its stream and time. Returns how many are not their own first.

    Where rows `may_share` those, each is its own first, unless it goes back in time.
    """
    repeats = 0
    for row in range(len(stream)):
        if time[row] + may_share > last_times[stream[row]]:
            last_times[stream[row]], last_rows[stream[row]], first[row] = time[row], row, row
            continue
        repeats += 1
        earlier = last_rows[stream[row]]
        is_in_block = earlier < row and stream[earlier] == stream[row] and time[earlier] == time[row]
        first[row] = earlier if is_in_block else _NOT_LATER
    return repeats


@kernel
def _count_steps(counter: Ints, time: Ints, last: Ints, step: Ints) -> None:
    for row in range(len(counter)):
        if time[row] > last[counter[row], 0]:
            last[counter[row], 0], last[counter[row], 1] = time[row], max(last[counter[row], 1] + 1, 0)
        step[row] = last[counter[row], 1]
