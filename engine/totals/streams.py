"""Totals as streams: made from what happens to their parts in one scenario, and taken past calibrators of their own.

A total sees only labels that have arrived for its parts, so no arrival scenario can let it look ahead.
"""

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from driftline.engine.agents import State
from driftline.engine.calibration.calibrators import Calibrators
from driftline.engine.events import ForecastRows, Ints
from driftline.engine.numbered import END, Matched, Numbered
from driftline.engine.ordering.index import KeyIndex
from driftline.engine.ordering.sharing import Sharing
from driftline.engine.paths import Paths
from driftline.engine.pipeline import Outcome, Passage
from driftline.engine.schema import Schema
from driftline.engine.totals.grouping import STILL_OPEN, TOO_LATE, Groups, OpenIssues, Parts
from driftline.engine.totals.ledger import Ledger
from driftline.engine.totals.spec import TOTAL, TotalSpec, logged_name
from driftline.engine.totals.summing import Summing, Sums

_TAKEN_AS_THEY_ARE = ("target", "bands", "own_bands", "quantiles", "floor", "ceiling")
_NOTES = {
    "incomplete": "totals that got no set, since a part was missing",
    "left": "series absent from a group that had them last time, whose totals go without them from the next issue on",
    "joined": "series that joined a group, and are in its totals from then on",
    "horizon": "horizons that the first issues lacked, so that their totals went without them",
    "late": "forecasts that came after their total was issued, and are not in it",
    "unlabelled": "totals that got no label, since a part got none",
}


@dataclass(frozen=True)
class Makings:
    """What the streams of one spec need from their run."""

    calibrators: Calibrators
    sharing: Sharing
    paths: Paths | None
    averaged: Sequence[str]  # carried columns of which a total takes its parts' mean
    limits: dict[str, float]  # the parts' floor and ceiling, where they are numbers


class TotalStreams:
    """Those of one spec."""

    def __init__(self, spec: TotalSpec, schema: Schema, names: Sequence[str], makings: Makings) -> None:
        self.spec, self._clock, self._series_names = spec, schema.clock, names
        self.calibrators, self._sharing, self._paths = makings.calibrators, makings.sharing, makings.paths
        self.groups, self.ledger = Groups(spec, names, schema.model_column), Ledger(self.calibrators.columns)
        self._summing = Summing(spec, schema.clock, makings.averaged, self._note)
        self._streams, self._next_id, self._limits = KeyIndex(), 0, makings.limits
        self._held: Parts | None = None
        self._open: OpenIssues | None = None  # only while lines are being taken
        self._noted: dict[str, tuple[int, int, str]] = {}  # how many, and the last one's issue time and words

    def notes(self, since: int = -END) -> list[str]:
        """On what has happened to an issue of that time or later. The counts are those of the whole run."""
        gaps = f"--total {self.spec.text}: the horizons are unevenly spaced, so the periods between are left out."
        return [gaps] * self._summing.has_gaps + [
            f"--total {self.spec.text}, {_NOTES[what]}: {count:,}, most lately {example}."
            for what, (count, time, example) in sorted(self._noted.items())
            if time >= since
        ]

    def take(self, outcome: Outcome, passage: Passage) -> Outcome:
        self.ledger.forget(passage.memory * self._summing.horizons)
        numbered, added, places = Numbered.none(), None, slice(0)
        positions = np.empty(0, np.int64)
        if parts := self._ended(self._parts(outcome), outcome, passage):
            sums = self._summing.sum(parts, None if passage.takes_lines or passage.is_last else self._series_names)
            numbered, added, positions = self._numbered(sums), sums.totals.bounds, sums.totals.position
            places = self.ledger.add(sums, numbered.id)
            if passage.takes_lines and outcome.numbered.row is not None:
                lines = np.flatnonzero(passage.order >= 0)
                numbered.row = outcome.numbered.row[np.searchsorted(2 * lines, positions).clip(max=len(lines) - 1)]
        self.ledger.expect(passage.matched)
        matched, label_positions = self._labels(outcome.matched, passage)
        order = np.argsort(np.concatenate([positions, label_positions]), kind="stable")
        order = np.where(order < len(numbered), order, len(numbered) - 1 - order)
        if self._paths:
            answers = self._paths.consume(self.calibrators, numbered, matched, order)
        else:
            answers = self.calibrators.consume(numbered, matched, order)
        self.ledger.bounds[places] = np.stack([answers.lower, answers.upper], axis=2)
        return Outcome(numbered, numbered.carried, matched, answers, names=self.groups.names, added=added)

    def save(self) -> State:
        held = {name: _saved(each) for name, each in vars(self._held).items()} if self._held else None
        awaited = _saved(self._open.members()) if self._open else None
        state = {"held": held, "awaited": awaited, "next_id": self._next_id, "noted": self._noted}
        return state | {name: each.save() for name, each in self._stateful().items()}

    def load(self, state: State) -> None:
        for name, each in self._stateful().items():
            each.load(state[name])
        self._next_id, self._noted = state["next_id"], state["noted"]
        if held := state["held"]:
            self._held = Parts(**held | {"carried": _loaded(held["carried"])})
        if (awaited := _loaded(state["awaited"])) is not None:
            self._open = OpenIssues(awaited, self._held)

    def _stateful(self) -> dict[str, Any]:
        named = {"groups": self.groups, "ledger": self.ledger, "summing": self._summing, "streams": self._streams}
        named |= {"sharing": self._sharing, "calibrators": self.calibrators, "paths": self._paths}
        return {name: each for name, each in named.items() if each is not None}

    def _parts(self, outcome: Outcome) -> Parts | None:
        rows, answers = outcome.numbered, outcome.answers
        if not rows:
            return None
        group, lead = self.groups.of(rows.series, outcome.carried)
        columns: dict[str, Any] = {
            name: getattr(rows, name) for name in ("id", "horizon", "value", *_TAKEN_AS_THEY_ARE)
        }
        columns |= {name: np.full(len(rows), limit) for name, limit in self._limits.items()}
        columns["scale"] = np.ones(len(rows)) if rows.scale is None else rows.scale
        columns["bounds"] = np.stack([answers.lower, answers.upper], axis=2)
        columns |= {"group": group, "lead": lead, "position": np.full(len(rows), -1), "carried": outcome.carried}
        return Parts(rows.known_at, rows.series, **columns)

    def _ended(self, new: Parts | None, outcome: Outcome, passage: Passage) -> Parts | None:
        """The rows of the issues that this block ends, in order of position."""
        held, order, labels = self._held, passage.order, outcome.matched
        if not (new or held):
            return None
        parts = Parts.concat([each for each in (held, new) if each])
        if passage.takes_lines and not passage.is_last:
            self._open = self._open or OpenIssues(self._summing.members, held)
            times = np.concatenate([outcome.numbered.known_at, (labels.known_at + labels.after)[::-1]])[order]
            position = self._open.positions(held, new, order, times)
        else:
            self._open, position = None, np.full(len(parts), -1)
            if new:
                # No label falls among the forecasts of an instant, so they all end where the first stands.
                own = 2 * np.flatnonzero(order >= 0)[np.searchsorted(new.known_at, new.known_at)]
                if held:
                    own[new.known_at <= held.known_at.max()] = -1
                position[len(parts) - len(new) :] = own
                position[self._summing.is_late(parts)] = TOO_LATE
        if len(late := np.flatnonzero(position == TOO_LATE)):
            self._note("late", len(late), parts.group[late[-1]], parts.known_at[late[-1]], parts.series[late[-1]])
        self._held = parts.take(position == STILL_OPEN) or None
        ended = replace(parts, position=position).take(position >= -1)
        if (np.diff(ended.position) < 0).any():
            return ended.take(np.argsort(ended.position, kind="stable"))
        return ended

    def _numbered(self, sums: Sums) -> Numbered:
        totals, self._next_id = sums.totals, self._next_id + len(sums.totals)
        ids = np.arange(self._next_id - len(totals), self._next_id)
        keys: dict[str, Any] = {"known_at": totals.known_at, "series": totals.group, "horizon": totals.horizon}
        rows = ForecastRows(**keys, row=ids, target=totals.target, carried=self._with_keys(totals))
        rows.carried = self._sharing.with_calendar(rows)
        keys |= self._sharing.assign(rows, self._streams.intern(totals.group, totals.horizon))
        keys |= {name: getattr(totals, name) for name in ("value", "scale", *_TAKEN_AS_THEY_ARE)}
        return Numbered(**keys, id=ids, counter=totals.group, step=sums.step, carried=rows.carried)

    def _with_keys(self, totals: Parts) -> pl.DataFrame | None:
        """A group's own columns are filled in, even if its rows left them empty or spelt them in several ways."""
        carried = totals.carried
        for place, name in enumerate(self.groups.columns):
            if carried is not None and (cells := carried[name]).has_nulls():
                keys = pl.Series([key[place] for key in self.groups.keys], dtype=pl.String).gather(totals.group)
                carried = carried.with_columns(cells.fill_null(keys.cast(cells.dtype, strict=False)))
        return carried

    def _labels(self, arrived: Matched, passage: Passage) -> tuple[Matched, Ints]:
        """The totals' labels, and their positions."""
        matched, position = Matched.none(), np.empty(0, np.int64)
        if arrived:
            places = np.flatnonzero(passage.order < 0)
            is_later = np.diff(places, prepend=-2) > 1
            for column in (arrived.known_at, arrived.after, arrived.turn):
                is_later[1:] |= False if column is None else column[1:] != column[:-1]
            moment = np.maximum.accumulate(2 * places * is_later)
            rows, places, label, revision = self.ledger.take(arrived, moment)
            totals = self.ledger.totals[places]
            by_stream = np.lexsort((revision, totals["horizon"], totals["group"], totals["time"], moment[rows]))
            last = arrived.take(rows)
            own = {"series": totals["group"], "counter": totals["group"], "id": totals["id"], "value": label}
            own |= {"issue_step": totals["step"], "step": totals["step"] + last.step - last.issue_step}
            matched = replace(last, **own, revision=revision, seen=~totals["is_hidden"]).take(by_stream)
            position = moment[rows[by_stream]]
            self._note_unlabelled(totals[np.isnan(label)])
        if passage.is_last:
            totals = self.ledger.totals
            self._note_unlabelled(totals[(totals["waiting"] > 0) & (totals["waiting"] < totals["size"])])
        return matched, position

    def _note_unlabelled(self, totals: Any) -> None:
        if len(totals := totals[~np.isnan(totals["forecast"])]):
            self._note("unlabelled", len(totals), totals["group"][-1], totals["time"][-1], "")

    def _note(self, what: str, count: int, group: int, time: int, detail: int | str) -> None:
        total = f"'{self.groups.names[group]}' as issued at {self._clock.show(time)}"
        if isinstance(detail, str):
            example = f"{total}, which {detail}" if detail else total
        else:
            example = f"series '{self._series_names[detail]}', in {total}"
        self._noted[what] = int(count) + self._noted.get(what, (0,))[0], int(time), example


class Totals:
    """All that --total asks for, in one scenario. None among `kinds` stands for the parts."""

    def __init__(self, kinds: dict[str, TotalStreams | None]) -> None:
        self._kinds = kinds
        self.streams = [each for each in kinds.values() if each]

    @property
    def tallies(self) -> dict[str, dict[str, int]]:
        return {each.spec.text: each.calibrators.tallies for each in self.streams}

    def derive(self, outcome: Outcome, passage: Passage) -> list[Outcome]:
        return [
            _for_the_log(streams.take(outcome, passage) if streams else outcome, text, place, len(self._kinds))
            for place, (text, streams) in enumerate(self._kinds.items())
        ]

    def save(self) -> State:
        return {each.spec.text: each.save() for each in self.streams}

    def load(self, state: State) -> None:
        for each in self.streams:
            each.load(state[each.spec.text])


def _for_the_log(outcome: Outcome, text: str, place: int, kinds: int) -> Outcome:
    numbered, matched, carried = outcome.numbered, outcome.matched, outcome.carried
    if numbered:
        spec = pl.repeat(text, len(numbered), eager=True).alias(TOTAL)
        carried = pl.DataFrame(
            [spec, *(each.alias(logged_name(each.name)) for each in (() if carried is None else carried))]
        )
    numbered, matched = (
        replace(numbered, id=numbered.id * kinds + place),
        replace(matched, id=matched.id * kinds + place),
    )
    return replace(outcome, numbered=numbered, matched=matched, carried=carried)


def _saved(column: Any) -> Any:
    if not isinstance(column, pl.DataFrame):
        return column
    column.write_ipc(file := io.BytesIO())
    return np.frombuffer(file.getvalue(), np.uint8)


def _loaded(saved: Any) -> pl.DataFrame | None:
    return None if saved is None else pl.read_ipc(io.BytesIO(saved.tobytes()))
