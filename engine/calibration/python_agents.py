"""Lets the compiled loop call calibrators and scores that are plain Python classes."""

import contextlib
import ctypes
import functools
import math
import numbers
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from driftline.engine.agents import Score, State, Stateful
from driftline.engine.calibration.context import Contexts
from driftline.engine.calibration.pending import Table
from driftline.engine.calibration.rule import EVENT, ISSUE, LEARN, REVISE, SCORE, Fields, Rule, Setup
from driftline.engine.calibration.window import SCORES, rank
from driftline.engine.compiling.pointers import FLOATS, StepCallback
from driftline.engine.errors import RunError
from driftline.engine.events import Floats

_ACTION, _OWNER, _VALUE, _LABEL, _SCORE, _THRESHOLD, _MISSED, _ANSWER = map(
    (EVENT.names or ()).index, ("action", "owner", "value", "label", "score", "threshold", "missed", "answer")
)
_rank = rank.__wrapped__  # cheaper from Python than the compiled one


class _Scores(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_int64) for name in SCORES.names or ())


_scores_at = functools.lru_cache(1024)(_Scores.from_address)
_STALE = "The score window is valid only inside issue(). Keep scores.to_numpy() instead."


class ScoreWindow:
    """The scores that have arrived, as `issue` sees them. It is valid only during that call.

    >>> class Widest:
    ...     def __init__(self, alpha): ...
    ...     def issue(self, scores): return scores.to_numpy().max()
    ...     def learn(self, score, threshold, missed): ...
    >>> calibrator = driftline.Calibrator(Widest, warmup=2)
    >>> calibrator.update(calibrator.predict([0, 0]), [1, -3])
    >>> calibrator.predict(10).upper
    13.0
    """

    __slots__ = ("_scores",)

    def __init__(self) -> None:
        self._scores: Any = None

    def __len__(self) -> int:
        if self._scores is None:
            raise RuntimeError(_STALE)
        return self._scores.count

    def quantile(self, level: float) -> float:
        """The threshold at a miss level under the run's quantile rule: +inf for everything, -inf for nothing."""
        if (scores := self._scores) is None:
            raise RuntimeError(_STALE)
        count = scores.count
        k = _rank(level, count, scores.correction)
        if k > count:
            return math.inf
        return FLOATS[(scores.ordered_at >> 3) + k - 2] if k >= 1 else -math.inf

    def to_numpy(self) -> Floats:
        """A copy of the scores, oldest first."""
        ring: Any = (ctypes.c_double * len(self)).from_address(self._scores.ring_at)
        return np.roll(np.frombuffer(ring), -self._scores.head)


class Calibrator(Protocol):
    """A user's calibrator. It is built with `alpha=` once per stream, alpha and tail.

    An attribute `level`, if it has one, is logged as alpha_t. A method with a parameter `context` gets a `Context`.
    """

    def issue(self, scores: ScoreWindow) -> float:
        """The largest score that the next set accepts."""

    def learn(self, score: float, threshold: float, missed: bool) -> None:
        """A label has arrived for a set that was issued with this threshold."""


@dataclass(frozen=True)
class PythonRule(Rule):
    name = "python"

    build: Callable[..., Calibrator]
    takes_context: tuple[str, ...] = ()  # which of `issue` and `learn` do
    own_warmup: int | None = None

    @property
    def sees_panels(self) -> bool:
        return bool(self.takes_context)

    def warmup(self, alpha: float, setup: Setup) -> int:
        return self.own_warmup if self.own_warmup is not None and setup.warmup is None else setup.warmup_for(alpha)

    def state(self, alpha: float, setup: Setup) -> Fields:
        return {"level": math.nan}


class Callback:
    """A Python step behind a C function pointer. An error cannot cross C: it leaves no answer, and waits in `error`."""

    def __init__(self, step: Callable[[int, int, int, int], None], event: Table) -> None:
        self.error: BaseException | None = None
        # The cheapest way for Python to read the loop's one event record.
        self._ints, self._floats = event.view(np.int64).data, event.view(np.float64).data
        self._function = StepCallback(step)
        self.address: int = ctypes.cast(self._function, ctypes.c_void_p).value or 0


@contextlib.contextmanager
def catching_lost_errors() -> Iterator[list[BaseException]]:
    """Raises what ctypes would only print: an interrupt that lands in a callback, but outside its `try`."""
    lost: list[BaseException] = []
    if threading.current_thread() is not threading.main_thread():  # where no signal lands
        yield lost
        return
    earlier = sys.unraisablehook

    def keep(unraisable: Any) -> None:
        if isinstance(unraisable.exc_value, Exception) and "ctypes callback" not in str(unraisable.err_msg):
            earlier(unraisable)
        else:
            lost.append(unraisable.exc_value)

    sys.unraisablehook = keep
    try:
        yield lost
    finally:
        sys.unraisablehook = earlier
    if lost:
        raise lost[0]


class PythonLane(Callback):
    """One lane of a user's calibrator, with an instance per stream."""

    def __init__(self, rule: PythonRule, alpha: float, event: Table) -> None:
        super().__init__(self._step, event)
        self._build, self._alpha = rule.build, alpha
        self._instances: dict[int, Any] = {}
        self._window, self.contexts = ScoreWindow(), Contexts(event)
        self._issue_sees, self._learn_sees = (method in rule.takes_context for method in ("issue", "learn"))
        self.is_stateful = isinstance(rule.build(alpha=alpha), Stateful)

    def _step(self, state_at: int, ticket_at: int, scores_at: int, event_at: int) -> None:
        try:
            action, owner = self._ints[_ACTION], self._ints[_OWNER]
            if action == ISSUE:
                instance, window = self._instances[owner], self._window
                window._scores = _scores_at(scores_at)
                if self._issue_sees:
                    threshold = instance.issue(window, context=self.contexts.current())
                else:
                    threshold = instance.issue(window)
                window._scores = None
                level = getattr(instance, "level", None)
                try:
                    FLOATS[(state_at >> 3) - 1] = math.nan if level is None else level
                    self._floats[_ANSWER] = float(threshold)
                    return
                except (TypeError, ValueError):
                    raise RunError(_not_numbers(instance, threshold, level)) from None
            if action == LEARN:
                event, learn = self._floats, self._instances[owner].learn
                if self._learn_sees:
                    learn = functools.partial(learn, context=self.contexts.current())
                learn(event[_SCORE], event[_THRESHOLD], event[_MISSED] > 0.0)
            elif action != REVISE:
                self._instances[owner] = self._build(alpha=self._alpha)
            self._floats[_ANSWER] = 0.0
        except BaseException as error:
            self._floats[_ANSWER], self._window._scores, self.error = math.nan, None, error

    def save(self) -> State:
        return {str(owner): instance.save() for owner, instance in self._instances.items()}

    def load(self, state: Mapping[str, State]) -> None:
        for owner, saved in state.items():
            instance = self._instances[int(owner)] = self._build(alpha=self._alpha)
            instance.load(saved)  # type: ignore[attr-defined]


def _not_numbers(instance: Any, threshold: Any, level: Any) -> str:
    name = type(instance).__name__
    if isinstance(threshold, numbers.Real):
        return f"Calibrator {name} has level = {level!r}. It is logged as alpha_t, so make it a number, or rename it."
    return f"Calibrator {name} issued {threshold!r}. issue() must return one number: the largest score to accept."


class PythonScore(Callback):
    def __init__(self, score: Score, event: Table) -> None:
        super().__init__(self._step, event)
        self._score = score

    def _step(self, state_at: int, bounds_at: int, scores_at: int, event_at: int) -> None:
        try:
            event, bounds = self._floats, (bounds_at >> 3) - 1
            if self._ints[_ACTION] == SCORE:
                event[_ANSWER] = float(self._score.score(event[_VALUE], event[_LABEL]))
                return
            lower, upper = self._score.bounds(event[_VALUE], event[_THRESHOLD])
            FLOATS[bounds], FLOATS[bounds + 1] = lower, upper
            event[_ANSWER] = math.nan if math.isnan(lower) or math.isnan(upper) else 0.0
        except BaseException as error:
            self._floats[_ANSWER], self.error = math.nan, error
