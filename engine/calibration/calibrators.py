"""The calibrators of one arrival scenario, and the calls into the compiled loop."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from driftline.engine.agents import Score, State
from driftline.engine.calibration.lanes import ChosenRule, LaneLayout
from driftline.engine.calibration.loop import DONE, NEEDS_ROOM, SCORE_FAILED, calibrate, sort_by_pool
from driftline.engine.calibration.memory import Memory
from driftline.engine.calibration.pending import NONE, find_slots
from driftline.engine.calibration.python_agents import PythonScore, catching_lost_errors
from driftline.engine.calibration.rule import ABOVE, BELOW, BOTH, Setup
from driftline.engine.calibration.saving import load_memory, saved_memory
from driftline.engine.calibration.tables import PROGRESS, TALLIES, TO_NEAREST, Batch
from driftline.engine.calibration.unnamed_state import with_names
from driftline.engine.compiling.kernels import specialised
from driftline.engine.errors import InputError, RunError
from driftline.engine.events import Flags, Floats, Ints
from driftline.engine.numbered import Matched, Numbered

_CACHE_BYTES = 1 << 20
_MANY_NEGATIVE = 0.05


@dataclass
class Answers:
    """[forecast, column]. NaN bounds mean that no set was issued; crossed ones, that the set is empty.

    For classes `upper` is the largest score in the set, and `members` lists the classes of one set after another.
    """

    lower: Floats
    upper: Floats
    level: Floats
    pending: Ints  # per label
    sizes: Ints | None = None
    members: NDArray[np.int16] | None = None


def is_empty(lower: Any, upper: Any) -> Any:
    return (lower > upper) | (lower == np.inf) | (upper == -np.inf)


def _largest(numbers: Ints) -> int:
    return numbers.item(numbers.argmax())  # four times quicker than max() on a few


class Calibrators:
    def __init__(self, chosen_rules: Sequence[ChosenRule], setup: Setup, score: Score | None = None) -> None:
        self.layout = layout = LaneLayout(chosen_rules, setup)
        self.setup, self.columns = setup, layout.columns
        self._loop = specialised(calibrate, numba.int64, numba.int64)
        self._score = PythonScore(score, layout.event) if score else None
        self.memory = Memory(layout, self._score.address if self._score else 0)
        self._calls_python = bool(self._score or layout.python_lanes)
        lanes = layout.python_lanes.items()
        self._contexts = {str(at): lane.contexts for at, lane in lanes if layout.chosen[at].rule.sees_panels}
        self._by_series = any(kind.owner == "series" for kind in layout.kinds)
        self._batch = Batch()
        self._batch.progress = np.zeros(1, PROGRESS)
        self._progress = self._batch.progress.view(np.int64)  # quicker to write

    @property
    def tallies(self) -> dict[str, int]:
        return dict(zip(TALLIES, self.memory.state.tallies.tolist(), strict=True))

    @property
    def pending(self) -> int:
        return self.memory.pending

    @property
    def has_scores(self) -> bool:
        """Whether any label has reached it. Scores that a forecaster supplies are the forecaster's business."""
        return self.setup.supplied_scores or bool(self.memory.state.usage[0]["labels"])

    @property
    def wants_floor(self) -> float:
        """The share of sets that reach below zero, if it is large and no label was negative; or else 0."""
        usage = self.memory.state.usage[0]
        share = float(usage["negative_bounds"] / max(1, usage["sets"]))
        return share if usage["labels"] and not usage["negative_labels"] and share >= _MANY_NEGATIVE else 0.0

    @property
    def has_contexts(self) -> bool:
        return bool(self._contexts)

    @property
    def is_stateful(self) -> bool:
        return all(lane.is_stateful for lane in self.layout.python_lanes.values())

    def round_to_nearest(self) -> None:
        """Rounding inward keeps a set's coverage, but a bound of 1.99 that is stock to order should be 2."""
        self.memory.state.plan["integer"] = TO_NEAREST

    def consume(self, numbered: Numbered, matched: Matched, order: Ints) -> Answers:
        """`order` lists the events: a forecast by its row, and a label by the complement of its row."""
        lower, upper, level = np.empty((3, len(numbered), self.columns))
        answers, batch = Answers(lower, upper, level, pending=np.empty(len(matched), np.int64)), self._batch
        if not len(order):
            return answers
        if len(numbered):
            self._take_forecasts(numbered)
            batch.lower, batch.upper, batch.level = lower, upper, level
        if len(matched):
            batch.label_id, batch.label, batch.revision = matched.id, matched.value, matched.revision
            batch.seen, batch.pending = matched.seen, answers.pending
        if numbered.scores is None:
            self._run_in(self._by_pool(order, numbered) if self._gains_by_sorting(len(order)) else order)
            return answers
        for piece in np.split(order, np.flatnonzero(order >= 0)):
            if len(piece) and piece[0] >= 0 and numbered.scores[piece[0]] is not None:
                self._supply(numbered.pool[piece[0]], numbered.scores[piece[0]])
            self._run_in(piece)
        return answers

    def awaits(self, ids: Ints) -> Flags:
        """Which of these forecasts it still holds."""
        return find_slots(self.memory.state.slots, self.memory.state.buckets, ids) != NONE

    def awaited(self) -> Ints:
        """The ids of all that it holds."""
        ids = self.memory.state.slots["id"][: self.memory.count("slot")]
        return ids[ids != NONE]

    def reach(self, pool: int, series: int, stream: int, panel: int) -> None:
        """Makes room for forecasts with numbers up to these."""
        for owner, number in (("pool", pool), ("series", series), ("stream", stream), ("panel", panel)):
            if number >= self.memory.owners[owner]:
                self.memory.reach(owner, number + 1)

    def run(self, batch: Batch) -> None:
        """Takes a batch from where it had got to."""
        if not self._calls_python:
            return self._finish(batch, None)
        with catching_lost_errors() as lost:
            self._finish(batch, lost)
        for contexts in self._contexts.values():
            if len(contexts) > 2 * self.memory.pending:
                contexts.keep_only(functools.partial(Calibrators.awaits, self))

    def save(self) -> State:
        """Most of its arrays are views of the memory in use."""
        python = {str(number): lane.save() for number, lane in self.layout.python_lanes.items()}
        contexts = {name: each.save() for name, each in self._contexts.items()}
        return {"records": saved_memory(self.memory), "python": python, "contexts": contexts}

    def load(self, state: State) -> None:
        """It takes the arrays for its own, without a copy."""
        load_memory(self.memory, state["records"] if "records" in state else with_names(state, self.layout))
        for number, lane in self.layout.python_lanes.items():
            lane.load(state["python"][str(number)])
        for name in self._contexts.keys() & state.get("contexts", {}).keys():
            self._contexts[name].load(state["contexts"][name])

    def _take_forecasts(self, numbered: Numbered) -> None:
        batch, count = self._batch, len(numbered)
        self.memory.check_pending()
        self._progress[0] = numbered.id[0]
        batch.pool, batch.series, batch.horizon = numbered.pool, numbered.series, numbered.horizon
        batch.step, batch.value = numbered.step, numbered.value
        stream = panel = 0
        if self.layout.sees_panels:
            batch.stream = numbered.pool if numbered.stream is None else numbered.stream
            batch.panel = np.zeros(count, np.int64) if numbered.panel is None else numbered.panel
            stream, panel = _largest(batch.stream), _largest(batch.panel)
        self.reach(_largest(batch.pool), _largest(batch.series) if self._by_series else 0, stream, panel)
        for name in ("wall_time", "scale", "bands", "own_bands", "floor", "ceiling"):
            if (values := getattr(numbered, name)) is not None:
                setattr(batch, name, values.reshape(count, -1) if values.ndim > 1 else values)
            elif len(earlier := getattr(batch, name)):
                setattr(batch, name, earlier[:0])

    def _gains_by_sorting(self, events: int) -> bool:
        """Pools that share nothing may go one at a time, which matters once their windows outgrow the cache."""
        if not events > 2 * self.memory.owners["pool"] > 2:
            return False
        shares = self._by_series or self._calls_python
        return not shares and self.memory.nbytes + 8 * events > _CACHE_BYTES

    def _by_pool(self, order: Ints, numbered: Numbered) -> Ints:
        self._batch.order, self._batch.pool = order, numbered.pool
        pools, starts = np.zeros(len(order), np.int64), np.zeros(self.memory.owners["pool"] + 1, np.int64)
        ordered = np.empty(len(order), np.int64)
        sort_by_pool(self.memory.state.address, self._batch.address, pools, starts, ordered)
        return ordered

    def _run_in(self, order: Ints) -> None:
        self._batch.order, self._progress[1] = order, 0
        self.run(self._batch)

    def _finish(self, batch: Batch, lost: list[BaseException] | None) -> None:
        while (outcome := self._loop(self.memory.state.address, batch.address)) == NEEDS_ROOM:
            self.memory.make_room()
        if outcome == DONE:
            return
        agent = self._score if outcome == SCORE_FAILED else self.layout.python_lanes.get(outcome)
        if agent and agent.error:
            error, agent.error = agent.error, None
            raise error
        if lost:
            raise lost[0]
        if outcome == SCORE_FAILED:
            raise RunError("The score returned NaN. It must return a number for every forecast and label.")
        cure = (
            "A threshold is a number, inf for everything, or -inf" if agent else "An error overflowed: rescale the data"
        )
        raise RunError(f"Calibrator '{self.layout.chosen[outcome].spec}' issued NaN. {cure}.")

    def _supply(self, pool: int, scores: Floats) -> None:
        """Replace a pool's windows. `scores` is [alpha, score], or [alpha, score, below or above]."""
        for number, (alpha_index, side) in enumerate(self.layout.windows.tolist()):
            ring = scores[alpha_index]
            if ring.ndim == 2:
                ring = {BOTH: np.maximum(ring[:, 0], ring[:, 1]), BELOW: ring[:, 0], ABOVE: ring[:, 1]}[side]
            elif side != BOTH:
                raise InputError(
                    "Bounds that are calibrated apart need the forecaster's scores as pairs: "
                    "[alpha, score, below or above]."
                )
            self.memory.replace_window(pool, number, ring)
