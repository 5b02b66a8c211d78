"""Forecasts with ids. Any number may share a stream and a time, and an id stands for one forecast of each model."""

from dataclasses import replace
from typing import Any

import numpy as np

from driftline.engine.errors import InputError
from driftline.engine.events import ANY_HORIZON, Events, Flags, Floats, ForecastRows, Ints, Labels
from driftline.engine.ordering.clock import NEVER
from driftline.engine.ordering.index import KeyIndex
from driftline.engine.ordering.keys import are_same, gist, key_of, label_keys
from driftline.engine.ordering.matching import Matcher
from driftline.engine.ordering.merge import SeriesNames
from driftline.engine.schema import ID, Schema


class Cases:
    """Tells a repeat from a new case, by what the matcher holds. So an id is known for as long as its label is."""

    def __init__(self, schema: Schema, names: SeriesNames, matcher: Matcher) -> None:
        self._clock, self._names, self._matcher = schema.clock, names, matcher
        self.fields: list[tuple[Any, ...]] = [("gist", np.float64, (3,)), ("row", np.int64), ("model", np.int16)]
        self.fields += [("target", np.int64)] if schema.has_targets else []
        self.first_id = 0  # forecasts before this one came from other input, so their rows cannot be named

    def kept(self, rows: ForecastRows, models: Ints) -> dict[str, Any]:
        """What the matcher holds of each, as `fields` lists it."""
        kept = {"gist": gist(rows)[0], "row": rows.row, "model": models}
        return kept if rows.target is None else kept | {"target": rows.target}

    def repeats(self, rows: ForecastRows, models: Ints, labels: Floats | None) -> Flags:
        """Which rows repeat an earlier one, in this block or before it. One with another forecast is an error.

        So is one with another time and another of these `labels`, which were on the rows: its id was handed out again.
        """
        labels = np.full(len(rows), np.nan) if labels is None else labels
        (numbers, sizes), (high, low) = gist(rows), label_keys(rows)

        def are_changed(asked: Ints, earlier: Any) -> Flags:
            is_same = are_same(earlier["gist"], numbers[asked], sizes[asked]).all(axis=1)
            is_same &= (earlier["series"] == rows.series[asked]) & (earlier["horizon"] == rows.horizon[asked])
            return ~(is_same if rows.target is None else is_same & (earlier["target"] == rows.target[asked]))

        asked, places = self._matcher.forecasts.find(high, low)
        held = self._matcher.forecasts.records[places]
        is_own = held["model"] == models[asked]
        asked, held = asked[is_own], held[is_own]
        is_reused = (held["time"] != rows.known_at[asked]) & (held["releases"] > 1) & ~np.isnan(labels[asked])
        if (is_changed := are_changed(asked, held) | is_reused).any():
            earlier = held[is_changed.argmax()]
            where = self._names.where_row(earlier["row"]) if earlier["id"] >= self.first_id else None
            where = where or (
                f"one that the run took earlier, issued at {self._clock.show(earlier['time'])}. "
                "--id row counts from the top, so it needs the whole table each time"
            )
            raise self._changed(rows, int(asked[is_changed.argmax()]), where)
        is_repeat = np.bincount(asked, minlength=len(rows)) > 0

        case = (distinct := KeyIndex()).intern(high ^ models, low)
        if len(distinct) < len(rows):
            first = np.unique(case, return_index=True)[1][case]
            asked = np.flatnonzero(first != np.arange(len(rows)))
            firsts = rows.take(first[asked])
            is_reused = (firsts.known_at != rows.known_at[asked]) & (np.abs(labels[asked] - labels[first[asked]]) > 0)
            if (is_changed := are_changed(asked, vars(firsts) | {"gist": numbers[first[asked]]}) | is_reused).any():
                at = int(is_changed.argmax())
                raise self._changed(rows, int(asked[at]), self._names.where(firsts, at))
            is_repeat[asked] = True
        return is_repeat

    def _changed(self, rows: ForecastRows, index: int, earlier: str) -> InputError:
        assert rows.carried is not None
        return InputError(
            f"{self._names.where(rows, index)}: the id '{rows.carried[ID][index]}' already has another forecast: "
            f"{earlier}. Give each case an id of its own."
        )


def own_labels(rows: ForecastRows) -> Labels | None:
    """The labels on the forecasts' own rows, as if they had come apart. Those that never arrive are left out."""
    if rows.label is None:
        return None
    by_steps, has_ids = np.full(len(rows), rows.label_known_at is None), rows.case is not None
    labels = Labels(
        known_at=rows.known_at if rows.label_known_at is None else rows.label_known_at,
        series=rows.series,
        target=key_of(rows),
        horizon=np.full(len(rows), ANY_HORIZON) if has_ids else rows.horizon,
        value=rows.label,
        row=rows.row,
        after=by_steps & (not has_ids),
        by_steps=by_steps,
        case=rows.case,
    )
    return labels.take(labels.known_at != NEVER)


def with_labels_apart(events: Events) -> Events:
    """Any row of a case may bring its label or a revision, so all go through the matcher."""
    if not events.forecasts or (own := own_labels(events.forecasts)) is None:
        return events
    labels = Labels.concat([events.labels, own]) if events.labels else own
    if (labels.known_at[1:] < labels.known_at[:-1]).any():
        labels = labels.take(np.argsort(labels.known_at, kind="stable"))
    return Events(replace(events.forecasts, label=None, label_known_at=None), labels)
