"""The ids that a `Calibrator`'s caller knows, and the numbers by which the loop knows the same forecasts."""

import secrets
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from driftline.engine.agents import State
from driftline.engine.errors import InputError
from driftline.engine.events import Ints
from driftline.engine.names import plain_text
from driftline.standalone.sets import PredictionSet, PredictionSets

UNKNOWN = -1
Gist = tuple[float, ...]  # whose forecast it is, and its numbers
Case = tuple[int, Gist, PredictionSet]  # its number, its forecast, and the set that it got

# Far from the ids that count from 0, and exact in JavaScript.
_LOWEST_START, _STARTS = 1 << 48, 1 << 52


class Ids:
    """Numbers count up from 0. An id that is made here is its number plus `offset`."""

    def __init__(self) -> None:
        self.next_number = self.first = self.offset = 0
        self.cases: OrderedDict[str, Case] = OrderedDict()  # those with ids of their own that wait, oldest first
        self._earlier = np.zeros((0, 3), np.int64)  # each run of ids' first, its length, and its first number

    def start_afresh(self) -> None:
        """Goes on from a random id. A state that was loaded cannot know which were handed out after it was saved."""
        ended = np.vstack([self._earlier, [self.first + self.offset, self.next_number - self.first, self.first]])
        self._earlier = ended[np.argsort(ended[:, 0])]
        self.first, self.offset = self.next_number, _LOWEST_START + secrets.randbelow(_STARTS) - self.next_number

    def numbers_of(self, ids: Ints) -> Ints:
        """Of ids that were made here, or UNKNOWN."""
        numbers = ids - self.offset
        numbers[(numbers < self.first) | (numbers >= self.next_number)] = UNKNOWN
        if len(self._earlier):
            first_id, length, first = self._earlier[np.searchsorted(self._earlier[:, 0], ids, "right") - 1].T
            numbers = np.where((first_id <= ids) & (ids < first_id + length), first + ids - first_id, numbers)
        return numbers

    def repeated(self, name: str, given: Any, gist: Gist) -> PredictionSet:
        """The set of a case that is asked for again while it waits."""
        _, earlier, issued = self.cases[name]
        if gist != earlier:
            raise clash(name)
        return replace(issued, id=given)

    def forget_before(self, number: int) -> None:
        while self.cases and next(iter(self.cases.values()))[0] < number:
            self.cases.popitem(last=False)

    def save(self, awaited: Ints, classes: Sequence[Any]) -> State:
        """`awaited` are the numbers that wait. Runs of ids with none of those are left out."""
        _, length, first = self._earlier.T
        starts, ends = np.searchsorted(np.sort(awaited), [first, first + length])
        numbers, gists, sets = zip(*self.cases.values(), strict=True) if self.cases else ((), (), ())
        issued, codes = PredictionSets.of(sets), {name: code for code, name in enumerate(classes)}
        return {
            "run": [self.first, self.offset],
            "earlier": self._earlier[starts < ends],
            "names": list(self.cases),
            "numbers": np.array(numbers, np.int64),
            "gists": np.array(gists, np.float64),
            "sets": np.array([issued.lower, issued.upper, issued.alpha_t, issued.warming_up]),
            "members": [[codes[name] for name in each] for each in issued.classes or ()],
        }

    def load(self, state: State, classes: Sequence[Any]) -> None:
        (self.first, self.offset), self._earlier = state["run"], state["earlier"]
        members = [tuple(classes[code] for code in each) for each in state["members"]] or None
        lower, upper, level, is_warming = state["sets"]
        sets = PredictionSets(np.array(state["names"], object), lower, upper, level, is_warming, members)
        cases = zip(state["numbers"].tolist(), map(tuple, state["gists"].tolist()), sets, strict=True)
        self.cases = OrderedDict(zip(state["names"], cases, strict=True))


def name_of_case(given: Any) -> str:
    if not (name := plain_text(given)):
        raise InputError(f"predict(): the id {given!r} is empty.")
    return name


def clash(name: str) -> InputError:
    return InputError(f"predict(): the id '{name}' already awaits a label, for another forecast. Give each its own id.")
