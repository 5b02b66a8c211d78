"""Tells what is new in a table from what its run has had already."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from driftline.daily.awaiting import PASSED, Rows, labels_in
from driftline.daily.forgotten import Forgotten
from driftline.engine.errors import InputError
from driftline.engine.events import ANY_HORIZON, Events, Flags, Forecasts, Ints, Labels
from driftline.engine.numbered import grown
from driftline.engine.ordering.clock import NEVER
from driftline.engine.ordering.index import KeyIndex
from driftline.engine.ordering.keys import are_same, forecast_keys, gist, label_keys
from driftline.engine.ordering.matching import lead_of
from driftline.engine.schema import ID
from driftline.live.memory import NO_FORECAST
from driftline.live.state import RunState


@dataclass
class Sifted:
    all_labels: Labels | None
    labels: Labels | None = None  # the new ones, and revisions
    forecasts: Forecasts | None = None  # the new ones, without their labels
    repeated: Rows | None = None  # the forecasts that are not new, and that the run has no label for
    refills: bool = False  # some of the new ones replace empty ones


class News:
    """`has_arrival_times` says that the tables tell when each label became known."""

    def __init__(self, folder: Path, state: RunState, has_arrival_times: bool) -> None:
        self._state, self._has_arrival_times, self._forgotten = state, has_arrival_times, Forgotten(folder, state)
        # How far each stream and series had got before this call.
        series, horizon, time = state.pipeline.numbering.latest()
        self._streams, self._stream_times = KeyIndex(), time.copy()
        self._streams.add(series, horizon)
        self._series_times = np.full(len(state.names.names), -NEVER)
        np.maximum.at(self._series_times, series, time)
        self._steps = state.pipeline.numbering.last_steps.copy()
        self._remembers_from = state.memory.whole_from
        self._passed_over: list[str] = []  # where the first of each block is
        self._label_time = state.tally.habits.label_time
        self._now, self._has_matched = state.now, False
        self._unknown: list[Labels] = []
        self.maybe_of_warm_up = 0  # labels of a grown table whose ids are in neither the memory nor the log
        self._too_old = self.forecasts_left_out = self.forecasts_repeated = self.labels_repeated = 0

    @property
    def notes(self) -> list[str]:
        notes = []
        if self._passed_over:
            notes.append(
                f"Forecasts that were left out, since the run already has later ones of their series and horizon: "
                f"{self.forecasts_left_out:,}, such as {self._passed_over[0]}. To take them in, undo the later calls, "
                "or start again with --overwrite."
            )
        if self._too_old:
            notes.append(
                f"Changed labels that were left out, since they are older than the {self._state.matcher.memory:,} that "
                f"the run remembers: {self._too_old:,}. --most-pending raises that for the labels to come."
            )
        return notes

    @property
    def unknown_labels(self) -> Labels | None:
        """Those from too long ago to be taken, if no label of the call had a forecast. Else they pass for repeats."""
        return Labels.concat(self._unknown) if self._unknown and not self._has_matched else None

    def sift(self, events: Events) -> Sifted:
        """Blocks must come in order of time, and each be taken before the next is sifted."""
        self._series_times = grown(self._series_times, len(self._state.names.names), fill=-NEVER)
        sifted = Sifted(labels_in(events.forecasts, events.labels))
        if rows := events.forecasts:
            assert isinstance(rows, Forecasts)
            last = self._last_times(rows)
            is_new = rows.known_at >= last if rows.case is not None else rows.known_at > last
            if len(asked := np.flatnonzero(~is_new | (rows.case is not None))):
                is_new[asked] = self._sift_known(rows.take(asked), is_new[asked], last[asked], sifted)
            sifted.forecasts = _without_labels(rows.take(is_new)) if is_new.any() else None
        if labels := sifted.all_labels:
            sifted.labels = self._new_labels(labels, sifted.forecasts)
            self.labels_repeated += len(labels) - len(sifted.labels or ())
        return sifted

    def _last_times(self, forecasts: Forecasts) -> Ints:
        times = np.full(len(forecasts), -NEVER)
        rows, places = self._streams.find(forecasts.series, forecasts.horizon)
        times[rows] = self._stream_times[places]
        return times

    def _sift_known(self, forecasts: Forecasts, may_be_new: Flags, last: Ints, sifted: Sifted) -> Flags:
        """Of forecasts that the run may have had. Returns which are new after all."""
        state = self._state
        is_remembered, is_changed, sets = state.memory.find(forecasts)
        is_awaiting = state.memory.are_awaiting(forecasts, state.matcher)
        # An empty forecast got no set, so it can be filled in until its stream moves on.
        is_filled = is_changed & (sets.status == NO_FORECAST) & ~np.isnan(forecasts.value)
        is_refill = is_filled & (forecasts.known_at == last)
        is_new, is_left_out = is_refill | (may_be_new & ~is_remembered), is_filled & ~is_refill
        is_changed &= ~is_filled
        sets.status[is_left_out] = PASSED
        if len(others := np.flatnonzero(~is_remembered & ~is_new)):
            is_logged, is_changed[others], has_label = self._forgotten.forecasts(forecasts.take(others))
            sets.status[others], is_awaiting[others] = PASSED, ~has_label
            # The log has no forecasts of the warm-up, so only where the memory is whole does absence tell.
            is_left_out[others] = ~is_logged & (forecasts.known_at[others] > self._remembers_from)
        if forecasts.label is not None:  # A row may bring only its label.
            is_changed &= ~np.isnan(forecasts.value) | np.isnan(forecasts.label)
        if is_changed.any():
            raise self._changed(forecasts, int(is_changed.argmax()))
        if is_left_out.any():
            self._passed_over.append(state.names.where(forecasts, int(is_left_out.argmax())))
        self.forecasts_left_out += int(np.count_nonzero(is_left_out))
        self.forecasts_repeated += int(np.count_nonzero(~is_new & ~is_left_out))
        sifted.repeated = Rows.of(forecasts, sets).take(np.flatnonzero(is_awaiting & ~is_new))
        sifted.refills = bool(is_refill.any())
        return is_new

    def _changed(self, forecasts: Forecasts, at: int) -> InputError:
        state = self._state
        name, time = state.names.names[forecasts.series[at]], state.schema.clock.show(forecasts.known_at[at])
        cure = "" if state.schema.has_times else " Rows with no time are counted from the top, so give the whole table."
        case = f"id '{forecasts.carried[ID][at]}', " if state.schema.has_ids and forecasts.carried is not None else ""
        if state.assembly.experiment.id == "row":
            cure = " Rows are numbered from the top, so give the whole table each time, or name a column with --id."
        return InputError(
            f"{state.names.where(forecasts, at)}: the forecast has changed since the run took it "
            f"({case}series '{name}', "
            f"issued at {time}, horizon {forecasts.horizon[at]}). A set once issued never changes, so nothing was "
            f"taken. Put the forecast back, leave its row out, or start again with --overwrite.{cure}"
        )

    def _new_labels(self, labels: Labels, forecasts: Forecasts | None) -> Labels | None:
        matcher, count = self._state.matcher, len(labels)
        keys = pl.DataFrame([*label_keys(labels), labels.horizon], orient="col")
        is_last = keys.select(pl.struct(pl.all()).is_last_distinct()).to_series().to_numpy()
        if not is_last.all():
            self._refuse_conflicts(labels, keys)

        rows, earlier = matcher.held_labels(labels)
        latest, value = np.full(count, -NEVER), np.full(count, np.nan)
        np.maximum.at(latest, rows, earlier["known_at"])
        is_as_general = (labels.horizon[rows] != ANY_HORIZON) | (earlier["horizon"] == ANY_HORIZON)
        value[rows[is_as_general]] = earlier["value"][is_as_general]
        is_recent = is_last
        if self._has_arrival_times:
            is_recent = (labels.known_at > latest) | ((labels.known_at == latest) & is_last)

        rows, held = matcher.held_forecasts(labels)
        is_wanted = (held["releases"] == 0) | ~are_same(held["value"], labels.value[rows])
        is_news = np.bincount(rows[is_wanted], minlength=count) > 0
        is_alone, is_unseen = np.bincount(rows, minlength=count) == 0, ~are_same(value, labels.value)
        is_ahead = self._are_ahead(labels, forecasts)
        is_news |= is_ahead & is_unseen
        # One that answers nothing is taken too, to be counted as unmatched, unless its forecast may be forgotten.
        is_recent_enough = (labels.target > self._label_time) & (labels.case is None) | (not matcher.has_forgotten)
        is_news |= is_alone & is_unseen & is_recent_enough
        self._has_matched |= not is_alone.all()
        if len(old := np.flatnonzero(is_last & is_alone & is_unseen & ~is_ahead & ~is_recent_enough)):
            is_logged, is_changed = self._forgotten.labels(labels.take(old))
            self._too_old += int(np.count_nonzero(is_changed))
            self._has_matched |= bool(is_logged.any())
            if labels.case is not None:  # Its forecast may be still to come.
                is_news[old[~is_logged]] = True
                self.maybe_of_warm_up += int(np.count_nonzero(~is_logged)) if is_logged.any() else 0
            elif not self._has_matched:
                self._unknown.append(labels.take(old))
        is_news &= is_recent
        if not is_last.all():  # A later release may bring back the value that the run has.
            follows = pl.col("is_news").cum_max().over(keys.columns)
            is_news = is_recent & keys.with_columns(is_news=is_news).select(follows).to_series().to_numpy()

        self._steps = grown(self._steps, int(held["counter"].max(initial=0)) + 1, fill=-1)
        is_overdue = np.zeros(count, np.bool_)
        is_overdue[rows] = held["step"] + lead_of(held["horizon"]) < self._steps[held["counter"]]
        return self._arriving(labels.take(is_news), is_overdue[is_news]) if is_news.any() else None

    def _refuse_conflicts(self, labels: Labels, keys: pl.DataFrame) -> None:
        releases = keys.with_columns(known_at=labels.known_at).with_row_index()
        first = releases.select(pl.first("index").over(releases.columns[1:])).to_series().to_numpy()
        if (differs := ~are_same(labels.value[first], labels.value)).any():
            where, at = self._state.names.where, int(differs.argmax())
            raise InputError(
                f"{where(labels, at)}: this label differs from {where(labels, first[at])}, which is about the same "
                "forecast and became known at the same time. Nothing was taken. Remove one; or, if it is a revision, "
                "name the column that says when each became known with --known-at."
            )

    def _are_ahead(self, labels: Labels, forecasts: Forecasts | None) -> Flags:
        """Whether a label's forecast may be among these new ones, or still to come."""
        is_ahead = (labels.target > self._series_times[labels.series]) & (labels.case is None)
        if forecasts and not is_ahead.all():
            index = KeyIndex()
            index.intern(*label_keys(forecasts))
            is_ahead[index.find(*label_keys(labels))[0]] = True
        return is_ahead

    def _arriving(self, labels: Labels, is_overdue: Flags) -> Labels:
        """One with no time of its own that comes later than was assumed is known just after its series' last issue."""
        if self._has_arrival_times:
            return labels
        last = self._series_times[labels.series] if labels.case is None else self._now
        is_late = np.where(labels.by_steps, is_overdue, labels.known_at <= last)
        known_at = np.where(is_late, last, labels.known_at)
        late = replace(labels, known_at=known_at, after=labels.after | is_late, by_steps=labels.by_steps & ~is_late)
        return late.take(np.argsort(known_at, kind="stable"))


def _without_labels(rows: Forecasts) -> Forecasts:
    """A row that only repeats a forecast to revise its label goes with the labels."""
    stripped = replace(rows, label=None, label_known_at=None)
    if rows.label_known_at is None:
        return stripped
    forecast = [*forecast_keys(rows), *gist(rows)[0].T]
    frame = pl.DataFrame([*forecast, rows.label_known_at], orient="col")
    is_first, is_new_release = (
        frame.select(pl.struct(columns).is_first_distinct()).to_series().to_numpy()
        for columns in (frame.columns[:-1], frame.columns)
    )
    return stripped.take(is_first | ~is_new_release)
