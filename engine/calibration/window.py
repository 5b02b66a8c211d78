"""The window of recent scores, kept in arrival order and sorted, and the quantile rule.

Kernels take `scores`, one SCORES record. Its `count` is how many it holds and its `total` how many have ever arrived.
"""

import math
from typing import Any

import numpy as np

from driftline.engine.compiling.kernels import kernel
from driftline.engine.compiling.pointers import FLOAT_BYTES, after_floats, floats_at, move_floats
from driftline.engine.events import Floats

Scores = Any

FIRST_ROOM, GROWTH = 1, 4

# `size` is the most that it may hold, and `room` the most for which it has memory.
# `correction` is 1 for the conformal quantile and 0 for the empirical one. `head` is where the ring writes next.
SCORES = np.dtype(
    [(name, np.int64) for name in ("ordered_at", "ring_at", "count", "total", "head", "size", "room", "correction")]
)


@kernel
def rank(level: float, count: int, correction: int) -> int:
    """Which smallest score is the threshold at a miss level; below 1 means no label, above `count` every label."""
    position = (count + correction) * (1.0 - level) - 1e-9
    return count + 1 if position > count else math.ceil(position) if position > 0.0 else 0


@kernel
def quantile(scores: Scores, level: float) -> float:
    k = rank(level, scores.count, scores.correction)
    if k > scores.count:
        return math.inf
    return ordered(scores)[k - 1] if k >= 1 else -math.inf


@kernel(inline="always")
def ordered(scores: Scores) -> Floats:
    return floats_at(scores.ordered_at, scores.count)


@kernel
def newest(scores: Scores, age: int) -> float:
    """The score that arrived `age` scores ago, for 0 <= age < count."""
    place = scores.head - 1 - age
    return floats_at(scores.ring_at, scores.count)[place + scores.count if place < 0 else place]


@kernel
def count_below(scores: Scores, score: float) -> int:
    values = ordered(scores)
    if len(values) == 0:
        return 0
    # Written without a branch on the data, which the processor could not predict.
    first, length = 0, len(values)
    while length > 1:
        half = length >> 1
        first += half * (values[np.uint64(first + half - 1)] < score)
        length -= half
    return first + (values[first] < score)


@kernel
def push(scores: Scores, score: float) -> None:
    ring = floats_at(scores.ring_at, scores.room)
    if scores.count == scores.size:
        _exchange(scores, count_below(scores, ring[scores.head]), score)
    else:
        scores.count += 1
        ordered(scores)[scores.count - 1] = math.inf
        _exchange(scores, scores.count - 1, score)
    ring[scores.head] = score
    scores.head = scores.head + 1 if scores.head + 1 < scores.size else 0
    scores.total += 1


@kernel
def correct(scores: Scores, arrival_number: int, score: float) -> None:
    """Replace an earlier score, if the window still holds it."""
    if scores.total - scores.count <= arrival_number < scores.total:
        ring = floats_at(scores.ring_at, scores.room)
        _exchange(scores, count_below(scores, ring[arrival_number % scores.size]), score)
        ring[arrival_number % scores.size] = score


@kernel
def _exchange(scores: Scores, vacated: int, score: float) -> None:
    place = count_below(scores, score)
    start = scores.ordered_at
    if place > vacated:
        place -= 1
        move_floats(start + FLOAT_BYTES * vacated, start + FLOAT_BYTES * (vacated + 1), place - vacated)
    else:
        move_floats(start + FLOAT_BYTES * (place + 1), start + FLOAT_BYTES * place, vacated - place)
    ordered(scores)[place] = score


@kernel
def next_room(scores: Scores) -> int:
    room = GROWTH * scores.room if scores.room else GROWTH * FIRST_ROOM
    return room if room < scores.size else scores.size


@kernel
def move(scores: Scores, address: int, room: int) -> None:
    """Moves a window that is not yet full to 2 * `room` floats of new memory."""
    move_floats(address, scores.ordered_at, scores.count)
    move_floats(after_floats(address, room), scores.ring_at, scores.count)
    scores.ordered_at, scores.ring_at, scores.room = address, after_floats(address, room), room


def settle(scores: Scores, memory: Floats, room: int) -> None:
    """Gives a window new memory, without its scores."""
    address = memory[: 2 * room].ctypes.data
    scores["ordered_at"], scores["ring_at"], scores["room"] = address, address + FLOAT_BYTES * room, room


def refill(scores: Scores, heap: Floats, values: Floats) -> None:
    scores["count"] = scores["total"] = scores["size"] = len(values)
    scores["head"] = 0
    for name, content in (("ordered_at", np.sort(values)), ("ring_at", values)):
        place = (scores[name] - heap.ctypes.data) // FLOAT_BYTES
        heap[place : place + len(values)] = content


def rings_of(windows: Any, heap: Floats, heap_at: int) -> Floats:
    """The scores of one window after another, each in the order of its ring."""
    counts = windows["count"].ravel()
    firsts = (windows["ring_at"].ravel() - heap_at) // FLOAT_BYTES
    return heap[np.repeat(firsts - (counts.cumsum() - counts), counts) + np.arange(counts.sum())]


def heap_for(windows: Any, rings: Floats) -> Floats:
    """New memory that holds what `rings_of` gave, and that the windows now point into."""
    windows = windows.reshape(-1)
    steps = np.append(0, FIRST_ROOM * GROWTH ** np.arange(1, 24))
    counts = windows["count"]
    rooms = windows["room"] = np.minimum(steps[np.searchsorted(steps, counts)], windows["size"])
    heap, start = np.full(2 * rooms.sum(), math.inf), 0
    for room in np.unique(rooms[rooms > 0]):
        alike = rooms == room
        block = heap[start : start + 2 * room * alike.sum()].reshape(-1, 2, room)
        block[:, 1][np.arange(room) < counts[alike, None]] = rings[alike.repeat(counts)]
        block[:, 0] = np.sort(block[:, 1])
        windows["ordered_at"][alike] = block.ctypes.data + 2 * FLOAT_BYTES * room * np.arange(len(block))
        start += block.size
    windows["ring_at"] = windows["ordered_at"] + FLOAT_BYTES * rooms
    return heap


def shift(windows: Any, distance: int) -> None:
    """Follows the windows' memory, which has moved by this many bytes."""
    for name in ("ordered_at", "ring_at"):
        windows[name] += distance * (windows["room"] > 0)
