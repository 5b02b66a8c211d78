"""Arrival models: when each label reaches the agents. docs/arrivals.md defines them.

A label passes its own arrival, then delay, jitter, exponential, batch and outage, whatever order they were typed in.
Luck is a hash of the seed, the series' name and the outcome. So there is no random state, it does not depend on block
size or on other series, and all horizons and revisions of one outcome share it.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial

import numpy as np
import polars as pl

from driftline.engine.agents import State
from driftline.engine.compiling.kernels import kernel, read_only
from driftline.engine.errors import InputError
from driftline.engine.events import Flags, Floats, Ints
from driftline.engine.numbered import END, TIMED, Matched, Numbered
from driftline.engine.ordering.clock import Clock
from driftline.feeds.arrivals.queues import DelayQueue, StepQueue, Steps, TimeQueue, Turns
from driftline.feeds.arrivals.spec import ArrivalSpec, Span


class ArrivalModel:
    def __init__(self, spec: ArrivalSpec, clock: Clock, names: Sequence[str], seed: int) -> None:
        if spec.needs_calendar and not clock.is_calendar:
            raise InputError(
                f"--arrival '{spec.text}' needs dates or timestamps, and this data has none. "
                "Name their column with --time, or count in steps, as in delay=20."
            )
        self._spec, self._clock, self._names, self._seed = spec, clock, names, seed
        self._salts = np.empty(0, np.uint64)
        self._steps = Steps()
        self._own_time, self._own_step = TimeQueue(), StepQueue(lambda labels: labels.step + labels.lead)
        self._queues = [*self._delays(), *self._holds(), DelayQueue()]

    def advance(self, numbered: Numbered, matched: Matched, until: int | Ints) -> tuple[Matched, Ints]:
        steps = self._steps
        if isinstance(until, np.ndarray):
            steps = Turns(steps.last, numbered, until)
            self._steps.last = steps.last
        else:
            steps.advance(numbered, until)
        labels = self._passing(matched, steps)
        if steps.until == END:
            labels = replace(labels, known_at=np.full(len(labels), END), after=np.ones(len(labels), np.bool_))
            labels = steps.caught_up(labels)
        return _in_order(numbered, labels)

    def save(self) -> State:
        queues = (self._own_time, self._own_step, *self._queues)
        return {"last_steps": self._steps.last, "gates": [queue.save() for queue in queues]}

    def load(self, state: State) -> None:
        self._steps.last = state["last_steps"]
        for queue, saved in zip((self._own_time, self._own_step, *self._queues), state["gates"], strict=True):
            queue.load(saved)

    def _passing(self, matched: Matched, steps: Steps) -> Matched:
        timed = stepped = matched
        if len(matched.id):
            if self._spec.drop:
                matched = replace(matched, seen=self._luck("drop", matched) >= self._spec.drop)
            is_timed = matched.lead == TIMED
            is_mixed = np.count_nonzero(is_timed) < len(is_timed)
            timed, stepped = (
                (matched.take(is_timed), matched.take(~is_timed)) if is_mixed else (matched, Matched.none())
            )
        timed, labels = self._own_time.admit(timed, steps), self._own_step.admit(stepped, steps)
        if len(self._queues) == 1:  # it only waits for time to pass a step, and these labels' time has come
            labels = self._queues[0].admit(labels, steps)
            return Matched.concat([timed, labels]) if len(labels.id) else timed
        labels = Matched.concat([timed, labels])
        for queue in self._queues:
            labels = queue.admit(labels, steps)
        return labels

    def _delays(self) -> list[DelayQueue]:
        draws: list[tuple[Span, Callable[[int, Matched], Ints | int]]] = [
            (self._spec.delay, lambda size, labels: size),
            (self._spec.jitter, self._uniform),
            (self._spec.exponential, self._exponential),
        ]
        return [
            StepQueue(partial(_steps_later, partial(draw, span)))
            if isinstance(span, int)
            else TimeQueue(partial(_later, partial(draw, self._size(span))))
            for span, draw in draws
            if span
        ]

    def _holds(self) -> list[DelayQueue]:
        spec = self._spec
        queues: list[DelayQueue] = []
        if isinstance(spec.batch, str):
            queues.append(TimeQueue(partial(_held, partial(self._clock.period_ends, period=spec.batch))))
        elif spec.batch > 1:
            queues.append(StepQueue(partial(_batch_end, spec.batch)))
        for start, stop in sorted(spec.outages, key=lambda ends: (isinstance(ends[0], int), ends[0])):
            if isinstance(start, int) and isinstance(stop, int):
                queues.append(_hold_queue(partial(_outage_end, start, stop), by_steps=True))
            else:
                ends = self._clock.ticks(pl.Series([start, stop]))
                queues.append(_hold_queue(partial(_outage_end, *ends), by_steps=False))
        if spec.outage:
            end = partial(self._random_outage_end, self._size(spec.outage), self._size(spec.every))
            queues.append(_hold_queue(end, by_steps=isinstance(spec.outage, int)))
        return queues

    def _size(self, span: Span) -> int:
        if isinstance(span, int):
            return span
        return span // timedelta(microseconds=1) * (self._clock.ticks_per_second // 10**6)

    def _uniform(self, most: int, labels: Matched) -> Ints:
        return (self._luck("jitter", labels) * (most + 1)).astype(np.int64)

    def _exponential(self, mean: int, labels: Matched) -> Ints:
        """Geometric, the exponential in whole units, with exactly this mean."""
        return np.minimum(np.log1p(-self._luck("exponential", labels)) / -np.log1p(1 / mean), 2.0**62).astype(np.int64)

    def _random_outage_end(self, length: int, every: int, places: Ints) -> Ints:
        """One outage in each stretch of `every`, at a place drawn once for all series."""
        stretch = places // every
        luck = _unit_interval(stretch.view(np.uint64), self._salt("outage"))
        start = stretch * every + (luck * (every - length + 1)).astype(np.int64)
        return _outage_end(start, start + length, places)

    def _luck(self, purpose: str, labels: Matched) -> Floats:
        if new := self._names[len(self._salts) :]:
            self._salts = np.append(self._salts, np.array([self._salt(f"series {name}") for name in new], np.uint64))
        return _unit_interval(labels.outcome.astype(np.uint64), self._salts[labels.series] ^ self._salt(purpose))

    def _salt(self, text: str) -> np.uint64:
        digest = hashlib.blake2b(f"{self._seed} {text}".encode(errors="replace"), digest_size=8).digest()
        return np.uint64(int.from_bytes(digest))


def _in_order(numbered: Numbered, labels: Matched) -> tuple[Matched, Ints]:
    count, keys = len(labels.id), (labels.known_at, labels.after, labels.id, labels.revision)
    if not count:
        return labels, np.arange(len(numbered.id))
    if labels.turn is not None:
        labels = labels.take(np.lexsort((*keys[::-1], labels.turn))) if count > 1 else labels
        columns = numbered.id if numbered.row is None else numbered.row, labels.turn, np.zeros(count, np.bool_)
    else:
        if count > 1 and not _is_in_order(*map(read_only, keys)):
            labels = labels.take(np.lexsort(keys[::-1]))
        columns = numbered.known_at, labels.known_at, labels.after
    order = np.empty(len(numbered.id) + count, np.int64)
    _interleave(*map(read_only, columns), order)
    return labels, order


def _unit_interval(keys: np.ndarray, salts: np.ndarray | np.uint64) -> Floats:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    bits = keys * np.uint64(0x9E3779B97F4A7C15) + salts
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


def _steps_later(draw: Callable[[Matched], Ints | int], labels: Matched) -> Ints:
    return labels.step + draw(labels)


def _later(draw: Callable[[Matched], Ints | int], labels: Matched) -> Matched:
    """A label that came just after a forecast stays just after the later time; one with a time of its own does not."""
    wait = draw(labels)
    known_at = np.add(np.minimum(labels.known_at, END - 1 - wait), wait)
    return replace(labels, known_at=known_at, after=labels.after & ((labels.lead != TIMED) | (wait == 0)))


def _held(end: Callable[[Ints], Ints], labels: Matched) -> Matched:
    known_at = np.where(labels.known_at == END, END, end(np.where(labels.known_at == END, 0, labels.known_at)))
    return replace(labels, known_at=known_at, after=labels.after & (known_at == labels.known_at))


def _hold_queue(end: Callable[[Ints], Ints], by_steps: bool) -> DelayQueue:
    return StepQueue(lambda labels: end(labels.step)) if by_steps else TimeQueue(partial(_held, end))


def _batch_end(size: int, labels: Matched) -> Ints:
    return (labels.step // size + 1) * size - 1


def _outage_end(start: Ints | int, stop: Ints | int, places: Ints) -> Ints:
    return np.where((start <= places) & (places < stop), stop, places)


@kernel
def _is_in_order(known_at: Ints, after: Flags, ids: Ints, revision: Ints) -> bool:
    for row in range(1, len(ids)):
        if known_at[row] > known_at[row - 1]:
            continue
        if known_at[row] < known_at[row - 1] or after[row] < after[row - 1]:
            return False
        is_earlier = ids[row] < ids[row - 1] or (ids[row] == ids[row - 1] and revision[row] < revision[row - 1])
        if is_earlier and after[row] == after[row - 1]:
            return False
    return True


@kernel
def _interleave(issued_at: Ints, known_at: Ints, after: Flags, order: Ints) -> None:
    """Replay rule 1: a label goes ahead of the forecasts of its instant, unless it is marked to follow them."""
    row = label = 0
    for place in range(len(order)):
        if label < len(known_at) and (row == len(issued_at) or known_at[label] + after[label] <= issued_at[row]):
            order[place] = ~label
            label += 1
        else:
            order[place] = row
            row += 1
