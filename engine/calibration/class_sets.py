"""Sets of classes. The loop sees a forecast of 0 whose label is the true class's score, so any rule serves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from driftline.engine.agents import State
from driftline.engine.calibration.calibrators import Answers, Calibrators
from driftline.engine.calibration.lanes import ChosenRule
from driftline.engine.calibration.rule import Setup
from driftline.engine.calibration.tables import TALLIES
from driftline.engine.errors import RunError
from driftline.engine.events import Flags, Floats, Ints
from driftline.engine.numbered import Matched, Numbered
from driftline.engine.ordering.index import KeyIndex

MOST_PENDING_SCORES = 10**9
_SCORES_AT_ONCE = 1 << 22


class ClassScore(Protocol):
    def scores(self, probabilities: Floats) -> Floats:
        """[forecast, class], from 0 up to `largest`, and larger for a class that is less likely."""

    def largest(self, classes: int) -> float: ...


class ClassCalibrators(Calibrators):
    """With `per_class`, each class is a pool of its own, which learns from the labels of that class alone."""

    def __init__(
        self, chosen_rules: Sequence[ChosenRule], setup: Setup, score: ClassScore, classes: int, per_class: bool
    ) -> None:
        # A class with no probability scores above the ceiling, so no set holds it.
        super().__init__(chosen_rules, setup)
        self.memory.state.plan["ceiling"] = self._ceiling = score.largest(classes)
        self._class_score, self._classes, self._per_class = score, classes, per_class
        self._kept = KeyIndex([("scores", np.float64, (classes,)), ("issued", np.bool_), ("is_done", np.bool_)])
        self._done, self._tallies = 0, dict.fromkeys(TALLIES, 0)

    @property
    def tallies(self) -> dict[str, int]:
        return dict(self._tallies)

    @property
    def pending(self) -> int:
        return len(self._kept) - self._done

    @property
    def wants_floor(self) -> float:
        return 0.0

    def consume(self, numbered: Numbered, matched: Matched, order: Ints) -> Answers:
        count = len(numbered)
        if (self.pending + count) * self._classes > MOST_PENDING_SCORES:
            raise RunError(f"Classes times forecasts that await labels is past the limit of {MOST_PENDING_SCORES:,}.")
        scores = np.empty((0, self._classes))
        if numbered.probabilities is not None:
            scores = self._class_score.scores(np.fmax(numbered.probabilities, 0.0))  # NaN becomes 0
        first = len(self._kept)
        self._kept.add(np.zeros(count, np.int64), numbered.id)["scores"] = scores
        rows, places = self._kept.find(np.zeros(len(matched), np.int64), matched.id)

        true_class, label = matched.value[rows], np.full(len(matched), np.nan)
        has_column = true_class >= 0
        label[rows[true_class < 0]] = np.nextafter(self._ceiling, np.inf)
        label[rows[has_column]] = self._kept.records["scores"][places[has_column], true_class[has_column].astype(int)]
        zeros = replace(numbered, value=numbered.value * 0.0, scale=None, probabilities=None)
        if self._per_class:
            answers, thresholds = self._by_class(zeros, replace(matched, value=label), matched.value, order)
        else:
            answers = super().consume(zeros, replace(matched, value=label), order)
            thresholds = answers.upper[..., None]
        answers.sizes, answers.members = _members(scores, thresholds)
        answers.lower = np.where(np.isnan(answers.upper), np.nan, -np.inf)

        self._kept.records["issued"][first:] = is_issued = ~np.all(np.isnan(answers.upper), axis=1)
        self._count(np.isnan(numbered.value), is_issued, matched.take(rows), places)
        return answers

    def awaits(self, ids: Ints) -> Flags:
        return super().awaits(ids * self._classes if self._per_class else ids)

    def awaited(self) -> Ints:
        return super().awaited() // (self._classes if self._per_class else 1)

    def save(self) -> State:
        return super().save() | {"kept": self._kept.save(), "done": self._done, "tallies": self._tallies}

    def load(self, state: State) -> None:
        super().load(state)
        self._kept.load(state["kept"])
        self._done, self._tallies = state["done"], state["tallies"]

    def _by_class(self, numbered: Numbered, scored: Matched, true_class: Floats, order: Ints) -> tuple[Answers, Floats]:
        """Each event becomes one per class. A class that is still in warm-up is in every set."""
        classes, each = self._classes, np.arange(self._classes)

        def spread(numbers: Ints) -> Ints:
            return (numbers[:, None] * classes + each).ravel()

        forecasts = numbered.take(np.arange(len(numbered)).repeat(classes))
        forecasts = replace(forecasts, id=spread(numbered.id), pool=spread(numbered.pool))
        is_true = true_class[:, None] == each
        labels = scored.take(np.arange(len(scored)).repeat(classes))
        labels = replace(labels, id=spread(scored.id), seen=labels.seen & is_true.ravel())
        is_label = order < 0
        events = spread(np.where(is_label, ~order, order))
        spread_answers = super().consume(forecasts, labels, np.where(is_label.repeat(classes), ~events, events))

        thresholds = spread_answers.upper.reshape(len(numbered), classes, self.columns).transpose(0, 2, 1)
        is_issued = ~np.isnan(thresholds).all(axis=2, keepdims=True)
        thresholds = np.where(np.isnan(thresholds) & is_issued, np.inf, thresholds)
        upper = thresholds.max(axis=2)
        return Answers(upper, upper, np.full(upper.shape, np.nan), spread_answers.pending[::classes]), thresholds

    def _count(self, is_unmade: Flags, is_issued: Flags, labels: Matched, places: Ints) -> None:
        records, is_first = self._kept.records, labels.revision == 0
        was_issued, is_missing = records["issued"][places] & is_first, np.isnan(labels.value)
        counted = {
            "no_forecast": is_unmade,
            "warm_up": ~is_unmade & ~is_issued,
            "issued": is_issued,
            "labelled": was_issued & ~is_missing,
            "missing": was_issued & is_missing,
            "dropped": was_issued & ~is_missing & ~labels.seen,
        }
        for name, flags in counted.items():
            self._tallies[name] += int(np.count_nonzero(flags))
        if not self.setup.learn_revisions:
            records["is_done"][places[is_first]] = True
            self._done += int(np.count_nonzero(is_first))
            if 2 * self._done > len(records):
                self._kept.keep(~records["is_done"])
                self._done = 0


def _members(scores: Floats, thresholds: Floats) -> tuple[Ints, Any]:
    """`thresholds` is [forecast, column, class or 1]."""
    sizes, members = np.empty(thresholds.shape[:2], np.int64), [np.empty(0, np.int16)]
    step = max(1, _SCORES_AT_ONCE // (scores.shape[1] * thresholds.shape[1]))
    for start in range(0, len(scores), step):
        is_member = scores[start : start + step, None, :] <= thresholds[start : start + step]
        sizes[start : start + step] = is_member.sum(axis=2)
        members.append((np.flatnonzero(is_member) % scores.shape[1]).astype(np.int16))
    return sizes, np.concatenate(members)
