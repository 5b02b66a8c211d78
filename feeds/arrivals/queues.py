"""Holds labels until a step or a time. Every arrival model is a chain of these two queues."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from driftline.engine.agents import State
from driftline.engine.compiling.kernels import kernel, read_only
from driftline.engine.events import Flags, Ints
from driftline.engine.numbered import END, Matched, Numbered, grown
from driftline.engine.ordering.quick import changed, largest

_SMALL_CHUNK = 4096


class Steps:
    """When each counter issued the steps of the current block."""

    def __init__(self) -> None:
        self.last = np.empty(0, np.int64)
        self._before = self._starts = self._times = self.last
        self.until = 0

    def advance(self, numbered: Numbered, until: int) -> None:
        self.until = until
        self._before = self.last = grown(self.last, largest(numbered.counter) + 1, fill=-1)
        if len(self._starts) != len(self.last):
            self._starts = np.empty_like(self.last)
        if count := len(numbered.step):
            self.last, self._times = self._before.copy(), np.empty(count, np.int64)
            columns = read_only(numbered.counter), read_only(numbered.step), read_only(numbered.known_at)
            _tabulate(*columns, self._before, self.last, self._starts, self._times)

    def has_come(self, time: Ints, labels: Matched) -> Flags:
        """Whether each label's time has."""
        return time + labels.after <= self.until

    def waited(self, labels: Matched) -> Matched:
        return labels

    def just_after(self, labels: Matched, step: Ints) -> Matched:
        """The labels, moved on to just after a step that has been issued."""
        known_at, after = labels.known_at.copy(), labels.after.copy()
        columns = map(read_only, (labels.counter, labels.step, step))
        _time_steps(*columns, self._before, self._starts, self._times, known_at, after)
        return changed(labels, known_at=known_at, after=after, step=step)

    def caught_up(self, labels: Matched) -> Matched:
        """The labels, with the last step that had been issued when each arrived."""
        step = np.empty(len(labels), np.int64)
        columns = map(read_only, (labels.counter, labels.known_at, labels.after))
        _count_steps(*columns, self._before, self.last, self._starts, self._times, step)
        return changed(labels, step=step)


class Turns(Steps):
    """Steps for a block of live lines, which must fare as if each had been a block of its own.

    Time may go back from one turn to the next. So every label carries the turn that it has got to.
    """

    def __init__(self, last: Ints, numbered: Numbered, untils: Ints) -> None:
        super().__init__()
        self.last, self._untils = last, read_only(untils)
        self._furthest = np.maximum.accumulate(untils[::-1])[::-1]
        self.advance(numbered, int(untils[-1]))
        self._turns = np.empty_like(self._times)
        if len(numbered):
            columns = map(read_only, (numbered.counter, numbered.step, numbered.row))
            _tabulate(*columns, self._before, self.last, self._starts, self._turns)

    def has_come(self, time: Ints, labels: Matched) -> Flags:
        return time + labels.after <= self._furthest[labels.turn]

    def waited(self, labels: Matched) -> Matched:
        """The labels, moved on to the first turn at which their time has come."""
        turn = np.array(labels.turn)
        _find_turns(read_only(labels.known_at + labels.after), self._untils, turn)
        return changed(labels, turn=turn)

    def just_after(self, labels: Matched, step: Ints) -> Matched:
        assert labels.turn is not None
        known_at, after, turn = labels.known_at.copy(), labels.after.copy(), labels.turn.copy()
        rows = np.flatnonzero(step > self._before[labels.counter])
        places = self._starts[labels.counter[rows]] + step[rows]
        turn[rows] = np.maximum(turn[rows], self._turns[places])
        has_waited = (self._turns[places] == turn[rows]) & (step[rows] > labels.step[rows])
        known_at[rows[has_waited]], after[rows[has_waited]] = self._times[places[has_waited]], True
        return changed(labels, known_at=known_at, after=after, step=step, turn=turn)

    def caught_up(self, labels: Matched) -> Matched:
        step = np.empty(len(labels), np.int64)
        columns = map(read_only, (labels.counter, labels.turn, np.zeros(len(labels), np.bool_)))
        _count_steps(*columns, self._before, self.last, self._starts, self._turns, step)
        return changed(labels, step=step)


@dataclass
class _Chunk:
    labels: Matched
    due: Ints


class DelayQueue:
    """Waiting labels stay in the chunks that they came in, so that a long wait does not copy them again and again."""

    def __init__(self) -> None:
        self._chunks: list[_Chunk] = []

    def admit(self, labels: Matched, steps: Steps) -> Matched:
        """Takes new labels in, and returns all that may pass by now."""
        for chunk in self._chunks:
            chunk.labels.turn = np.zeros(len(chunk.due), np.int64) if isinstance(steps, Turns) else None
        if len(labels.id):
            self._chunks.append(self._schedule(labels))
        elif not self._chunks:
            return labels
        passed, waiting = [], []
        for chunk in self._chunks:
            is_due = self._is_due(chunk, steps) if steps.until != END else np.ones(len(chunk.due), np.bool_)
            if not (due := np.count_nonzero(is_due)):
                waiting.append(chunk)
            elif due == len(is_due):
                passed.append(chunk)
            else:
                passed.append(_Chunk(chunk.labels.take(is_due), chunk.due[is_due]))
                waiting.append(_Chunk(chunk.labels.take(~is_due), chunk.due[~is_due]))
        self._chunks = waiting
        if len(waiting) > 1:
            # The copy also frees the blocks that a few stragglers would keep alive.
            small = [chunk for chunk in waiting if len(chunk.due) < _SMALL_CHUNK]
            self._chunks = [chunk for chunk in waiting if len(chunk.due) >= _SMALL_CHUNK] + _joined(small)
        if not passed:
            return Matched.none()
        (chunk,) = _joined(passed)
        return chunk.labels if steps.until == END else self._pass(chunk, steps)

    def save(self) -> State:
        return {"chunks": [{"due": chunk.due, "labels": vars(chunk.labels)} for chunk in self._chunks]}

    def load(self, state: State) -> None:
        self._chunks = [_Chunk(Matched(**chunk["labels"]), chunk["due"]) for chunk in state["chunks"]]

    def _schedule(self, labels: Matched) -> _Chunk:
        return _Chunk(labels, labels.known_at)

    def _is_due(self, chunk: _Chunk, steps: Steps) -> Flags:
        return steps.has_come(chunk.due, chunk.labels)

    def _pass(self, chunk: _Chunk, steps: Steps) -> Matched:
        return steps.waited(chunk.labels)


class TimeQueue(DelayQueue):
    """`postpone` returns the labels with their new `known_at` and `after`."""

    def __init__(self, postpone: Callable[[Matched], Matched] = lambda labels: labels) -> None:
        super().__init__()
        self._postpone = postpone

    def _schedule(self, labels: Matched) -> _Chunk:
        return super()._schedule(self._postpone(labels))

    def _pass(self, chunk: _Chunk, steps: Steps) -> Matched:
        return steps.caught_up(steps.waited(chunk.labels))


class StepQueue(DelayQueue):
    """`due` gives the step just after which each label passes. One that is already there passes unchanged."""

    def __init__(self, due: Callable[[Matched], Ints]) -> None:
        super().__init__()
        self._due = due

    def _schedule(self, labels: Matched) -> _Chunk:
        return _Chunk(labels, self._due(labels))

    def _is_due(self, chunk: _Chunk, steps: Steps) -> Flags:
        return chunk.due <= steps.last[chunk.labels.counter]

    def _pass(self, chunk: _Chunk, steps: Steps) -> Matched:
        return steps.just_after(chunk.labels, chunk.due)


def _joined(chunks: list[_Chunk]) -> list[_Chunk]:
    if len(chunks) <= 1:
        return chunks
    return [_Chunk(Matched.concat([each.labels for each in chunks]), np.concatenate([each.due for each in chunks]))]


@kernel
def _tabulate(counter: Ints, step: Ints, time: Ints, before: Ints, last: Ints, starts: Ints, times: Ints) -> None:
    """Afterwards, step s of counter c, for before[c] < s <= last[c], was issued at times[starts[c] + s]."""
    for row in range(len(counter)):
        last[counter[row]] = step[row]
    filled = 0
    for each in range(len(last)):
        starts[each] = filled - before[each] - 1
        filled += last[each] - before[each]
    for row in range(len(counter) - 1, -1, -1):  # a step is issued by its first forecast
        if step[row] > before[counter[row]]:
            times[starts[counter[row]] + step[row]] = time[row]


@kernel
def _find_turns(due: Ints, untils: Ints, turn: Ints) -> None:
    for row in range(len(due)):
        while untils[turn[row]] < due[row]:
            turn[row] += 1


@kernel
def _time_steps(
    counter: Ints, was: Ints, step: Ints, before: Ints, starts: Ints, times: Ints, known_at: Ints, after: Flags
) -> None:
    for row in range(len(counter)):
        if step[row] > max(was[row], before[counter[row]]):
            known_at[row], after[row] = times[starts[counter[row]] + step[row]], True


@kernel
def _count_steps(
    counter: Ints, known_at: Ints, after: Flags, before: Ints, last: Ints, starts: Ints, times: Ints, step: Ints
) -> None:
    for row in range(len(counter)):
        low, high = before[counter[row]], last[counter[row]]
        while low < high:
            middle = (low + high + 1) >> 1
            time = times[starts[counter[row]] + middle]
            if time < known_at[row] or (time == known_at[row] and after[row]):
                low = middle
            else:
                high = middle - 1
        step[row] = low
