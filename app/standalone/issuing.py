"""Gives a `Calibrator`'s forecasts and labels to the loop an array at a time, and keeps count of the sets that wait."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from driftline.engine.calibration.calibrators import Answers, is_empty
from driftline.engine.errors import InputError
from driftline.engine.events import Floats, Ints
from driftline.engine.names import plain_text
from driftline.engine.numbered import Matched, Numbered
from driftline.engine.ordering.keys import case_keys
from driftline.engine.ordering.limits import Limits
from driftline.engine.ordering.validation import refuse
from driftline.running.assembly import Assembly
from driftline.standalone.arguments import Arguments, floats, is_array
from driftline.standalone.ids import UNKNOWN, Gist, Ids, clash, name_of_case
from driftline.standalone.sets import PredictionSets
from driftline.standalone.streams import KnownStream, Streams


class Issuing:
    """`column` is the one of the calibrators' answers that is issued. `classes` are as the caller spells them."""

    def __init__(self, assembly: Assembly, column: int, most_pending: int, classes: Sequence[Any]) -> None:
        self.assembly, self.column, self.most_pending, self.classes = assembly, column, most_pending, classes
        self.calibrators = assembly.pipeline.scenarios[0].calibrators
        self.streams, self.ids = Streams(assembly), Ids()
        self.oldest = self.pending = 0

    def issue(self, asked: Arguments) -> PredictionSets:
        streams = self.streams.find(asked.keys)
        if asked.ids is None:
            sets = self._issue(streams, asked.columns)
            sets = replace(sets, id=sets.id + self.ids.offset)
        else:
            sets = self._issue_cases(asked.ids, streams, asked.columns)
        self.give_up_on_oldest()
        return sets

    def make_way_for(self, names: Sequence[str]) -> None:
        """Makes sure that `update` can tell these ids from those that are made here."""
        if self.pending > len(self.ids.cases):
            for name in names:
                is_like_ours = name.isascii() and name.isdigit() and len(name) < 19 and str(int(name)) == name
                if is_like_ours and self.calibrators.awaits(self.ids.numbers_of(np.array([int(name)])))[0]:
                    raise clash(name)
        if not self.ids.offset:
            self.ids.start_afresh()

    def learn(self, issued: Any, label: Any) -> None:
        given = getattr(issued, "id", issued)
        given = [getattr(each, "id", each) for each in given] if isinstance(given, list | tuple) else given
        ids = given if is_array(given) else [given]
        numbers, names = self._numbers(ids)
        labels = list(label) if is_array(label) else [label] * len(ids) if label is None else [label]
        classes, setup = self.assembly.job.schema.classes, self.assembly.setup
        values = floats([*map(classes.code, labels)] if classes else labels, "update(): the label")
        if values.shape != numbers.shape:
            raise InputError(f"update(): there are {len(numbers):,} sets, but {len(values):,} labels.")
        refuse(np.isinf(values), lambda _: "update()", "the label is infinite. Correct it, or pass None.")
        limits = Limits(setup.floor, setup.ceiling, setup.integer, refuses_many=False)
        limits.check(values, numbers, lambda _: "update()")
        is_first = np.zeros(len(numbers), np.bool_)
        is_first[np.unique(numbers, return_index=True)[1]] = True
        if not (is_awaited := self.calibrators.awaits(numbers) & is_first).all():
            raise not_awaited(list(ids)[is_awaited.argmin()])
        for note in limits.notes:
            warnings.warn(note, stacklevel=3)
        self._take_labels(numbers, values)
        for name in names:
            del self.ids.cases[name]

    def give_up_on_oldest(self) -> None:
        while (excess := self.pending - self.most_pending) > 0:
            numbers = self.oldest + np.arange(max(excess, 256))
            numbers = numbers[self.calibrators.awaits(numbers)][:excess]
            self.oldest = int(numbers[-1]) + 1 if len(numbers) else self.oldest + max(excess, 256)
            self._take_labels(numbers, np.full(len(numbers), np.nan))
            self.ids.forget_before(self.oldest)

    def _numbers(self, ids: Any) -> tuple[Ints, list[str]]:
        """The number of each id, or UNKNOWN; and those of the ids that name cases."""
        cases = self.ids.cases
        has_runs_ids = self.assembly.job.schema.has_ids
        if not (cases or has_runs_ids) and isinstance(ids, np.ndarray) and ids.dtype.kind in "iu":
            return self.ids.numbers_of(ids.astype(np.int64).ravel()), []
        made = [each if isinstance(each, int | np.integer) and 0 <= each < 2**63 else UNKNOWN for each in ids]
        numbers, names = self.ids.numbers_of(np.array(made, np.int64)), []
        for row, name in enumerate(map(plain_text, ids) if cases else ()):
            if name and name in cases:
                numbers[row] = cases[name][0]
                names.append(name)
        if has_runs_ids and (matcher := self.assembly.pipeline.numbering.matcher):
            rows, places = matcher.forecasts.find(*case_keys(plain_text(each) or "" for each in ids).T.copy())
            is_runs = numbers[rows] == UNKNOWN
            numbers[rows[is_runs]] = matcher.forecasts.records["id"][places[is_runs]]
        return numbers, names

    def _issue_cases(self, given: list[Any], streams: list[KnownStream], columns: dict[str, Any]) -> PredictionSets:
        names, cases = [*map(name_of_case, given)], self.ids.cases
        gists, new = _gists(streams, columns), dict[str, int]()
        for row, name in enumerate(names):
            if gists[row] != (cases[name][1] if name in cases else gists[new.setdefault(name, row)]):
                raise clash(name)
        self.make_way_for(list(new))
        rows, first = list(new.values()), self.ids.next_number
        columns = {name: values[rows] for name, values in columns.items() if values is not None}
        sets = self._issue([streams[row] for row in rows], columns)
        for number, (name, row), issued in zip(range(first, first + len(rows)), new.items(), sets, strict=True):
            cases[name] = number, gists[row], issued
        if len(rows) < len(names):
            sets = PredictionSets.of([cases[name][2] for name in names])
        return replace(sets, id=np.fromiter(given, object))

    def _issue(self, streams: list[KnownStream], columns: dict[str, Any]) -> PredictionSets:
        """The sets have their numbers for ids."""
        steps = []
        for stream in streams:
            steps.append(stream.steps[0])
            stream.steps[0] += 1
        pool, own, panel, series, horizon = np.array([each.owners for each in streams], np.int64).reshape(-1, 5).T
        numbers, setup = self.ids.next_number + np.arange(len(streams)), self.assembly.setup
        columns = columns | {"pool": pool, "stream": own, "panel": panel, "series": series, "counter": series}
        numbered = Numbered(known_at=numbers, id=numbers, step=np.array(steps, np.int64), horizon=horizon, **columns)
        answers = self.calibrators.consume(numbered, Matched.none(), np.arange(len(streams)))
        self.ids.next_number += len(streams)
        self.pending += len(streams)

        lower, upper, level = (each[:, self.column] for each in (answers.lower, answers.upper, answers.level))
        is_warming = np.isnan(lower)
        no_bounds = is_empty(lower, upper) | setup.classes
        lower = np.where(no_bounds, np.nan, np.where(is_warming, columns.get("floor", setup.floor), lower))
        upper = np.where(no_bounds, np.nan, np.where(is_warming, columns.get("ceiling", setup.ceiling), upper))
        return PredictionSets(numbers, lower, upper, level, is_warming, self._members(answers))

    def _members(self, answers: Answers) -> list[tuple[Any, ...]] | None:
        if answers.sizes is None or answers.members is None:
            return None
        names, columns = self.classes, answers.sizes.shape[1]
        ends, members = answers.sizes.cumsum()[self.column :: columns].tolist(), answers.members.tolist()
        sizes, is_warming = answers.sizes[:, self.column].tolist(), np.isnan(answers.upper[:, self.column])
        return [
            tuple(names) if warming else tuple(names[code] for code in members[end - size : end])
            for end, size, warming in zip(ends, sizes, is_warming, strict=True)
        ]

    def _take_labels(self, numbers: Ints, values: Floats) -> None:
        names = ("id", "known_at", "series", "step", "counter", "issue_step", "lead", "outcome", "after")
        same: dict[str, Any] = dict.fromkeys(names, numbers)  # the loop reads only the first
        labels = Matched(value=values, revision=np.zeros_like(numbers), seen=np.ones(len(numbers), np.bool_), **same)
        self.calibrators.consume(Numbered.none(), labels, ~np.arange(len(numbers)))
        self.pending -= len(numbers)


def not_awaited(given: Any) -> InputError:
    return InputError(
        f"update(): set {given if isinstance(given, int | np.integer) else repr(str(given))} is not awaiting a label, "
        "so its id is unknown. It has had one, was never issued, was issued after the loaded state was saved, or was "
        "given up on past most_pending. Pass what predict() returned, or its id."
    )


def _gists(streams: list[KnownStream], columns: dict[str, Any]) -> list[Gist]:
    """As `Calibrator.predict` makes them for one forecast."""
    parts = [np.array([each.owners for each in streams]).reshape(-1, 5), columns["value"], columns["scale"]]
    if columns["bands"] is not None:
        parts.append(columns["bands"][:, 0])
    if "probabilities" in columns:
        parts.append(np.nan_to_num(columns["probabilities"]))
    return [*map(tuple, np.column_stack(parts).tolist())]
