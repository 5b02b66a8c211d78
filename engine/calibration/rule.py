"""The contract of a compiled calibrator.

Conventions, for every rule: a score is larger for a worse forecast and may be negative. A rule issues a threshold, and
the set is every label whose score is at most that; +inf is everything and -inf nothing. `alpha` is the target miss rate
of one lane, that is of one stream, one alpha and, if bounds are calibrated apart, one tail.

Each step takes (state, ticket, scores, event). `state` is the lane's own record. `ticket` is a record that stays with
one forecast from `issue` to `learn`. `scores` is the window (see window.py); in `learn` it does not yet hold the new
score. `event` is an EVENT record.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from driftline.engine.calibration.records import Fields as Fields
from driftline.engine.calibration.records import Saved
from driftline.engine.calibration.setup import Setup as Setup
from driftline.engine.calibration.window import SCORES, Scores
from driftline.engine.compiling.kernels import c_function, kernel, renamed
from driftline.engine.compiling.pointers import STEP_SIGNATURE, floats_at, record_at
from driftline.engine.events import Floats

Record = Any

START, ISSUE, LEARN, REVISE, SCORE, BOUND = range(6)
BOTH, BELOW, ABOVE = range(3)

EVENT = np.dtype(
    [
        ("action", np.int64),
        ("owner", np.int64),  # which of the lane's states this is
        ("side", np.int64),  # BOTH, or the tail that the lane guards
        ("alpha_index", np.int64),  # alphas ascend
        ("horizon", np.int64),
        ("step", np.int64),  # of the forecast
        ("id", np.int64),  # of the forecast
        ("series", np.int64),
        ("panel", np.int64),  # for a rule that sees panels
        ("band_at", np.int64),  # 0 for a point
        ("shared_at", np.int64),
        ("shared_size", np.int64),
        ("alphas", np.int64),  # how many the run has
        ("pending", np.int64),  # forecasts of its pool that await labels, itself included
        ("has_history", np.int64),
        ("history_at", np.int64),
        ("series_at", np.int64),
        ("bounds_at", np.int64),
        ("answer", np.float64),  # NaN until the step has reached its end
        ("time", np.float64),  # if it sees panels: local seconds since 1970 of the target, or else the issue; or NaN
        ("alpha", np.float64),
        ("value", np.float64),  # the forecast
        ("scale", np.float64),
        # The rest are set only once there is a label.
        ("label", np.float64),
        ("below", np.float64),  # (lower - label) / scale
        ("above", np.float64),  # (label - upper) / scale
        ("score", np.float64),  # the lane's: below, above, or the larger
        ("threshold", np.float64),  # as issued
        ("missed", np.float64),  # 1 or 0; for a set rule, whether the label lies outside the limits
        ("excess", np.float64),  # missed - alpha; in `revise`, missed - what it was before
    ]
)


class BaseRule:
    name: ClassVar[str]
    version: ClassVar[int] = 1  # of its records; see `migrate`

    @property
    def sees_panels(self) -> bool:
        """Whether it needs to know each forecast's stream, panel and time."""
        return False

    def migrate(self, version: int, saved: Saved, setup: Setup) -> None:
        """Brings one lane's saved records from `version` to the next, in place.

        Adding or removing a field needs no step: what a saved record lacks starts at its initial value.
        """

    def refusal(self, setup: Setup) -> str | None:
        """Why it makes no sense in this run, if so."""
        return None


class Rule(BaseRule):
    """Subclass as a frozen dataclass whose fields are the parameters of the spec."""

    shares_across_horizons: ClassVar[bool] = False
    needs_both_tails: ClassVar[bool] = False  # its lanes of both tails run, even if only one bound is issued
    shows_own_band: ClassVar[bool] = False  # its threshold widens a model's own band, where points come with one

    def state(self, alpha: float, setup: Setup) -> Fields:
        """The initial state, parameters included. A field named `level` is logged as alpha_t."""
        return {}

    def ticket(self) -> Fields:
        """The ticket's fields; only their shapes matter."""
        return {}

    def warmup(self, alpha: float, setup: Setup) -> int:
        return setup.warmup_for(alpha)

    def sides(self, setup: Setup) -> Mapping[int, int]:
        """For each lane's side, the side whose scores fill its window."""
        return {BELOW: BELOW, ABOVE: ABOVE} if setup.by_tail else {BOTH: BOTH}

    def shared_size(self, setup: Setup) -> int:
        """How many floats, zero at first, all its lanes of a stream have in common; see `shared`."""
        return 0

    @staticmethod
    def start(state: Record, ticket: Record, scores: Scores, event: Record) -> None:
        """Called once, when warm-up ends, just before the first `issue`."""

    @staticmethod
    def issue(state: Record, ticket: Record, scores: Scores, event: Record) -> float:
        raise NotImplementedError

    @staticmethod
    def learn(state: Record, ticket: Record, scores: Scores, event: Record) -> None:
        """Called for the label of each set that it issued."""

    @staticmethod
    def revise(state: Record, ticket: Record, scores: Scores, event: Record) -> None:
        """Undo the effect of an earlier release. A rule that does not override this cannot learn from revisions."""


@kernel(inline="always")
def shared(event: Record) -> Floats:
    return floats_at(event.shared_at, event.shared_size)


@kernel
def band(event: Record, alpha_index: int) -> tuple[float, float]:
    """The forecast's own lower and upper ends at an alpha; both are its value if it is a point."""
    if not event.band_at:
        return event.value, event.value
    ends = floats_at(event.band_at, 2 * event.alphas)
    return ends[2 * alpha_index], ends[2 * alpha_index + 1]


@functools.cache
def compiled_step(rule: type[Rule], state: np.dtype, ticket: np.dtype) -> Any:
    """The rule's four steps behind one C function."""
    steps = {"_start": rule.start, "_issue": rule.issue, "_learn": rule.learn, "_revise": rule.revise}
    return compiled_dispatch(_dispatch, steps, {"_STATE": state, "_TICKET": ticket})


def compiled_dispatch(
    dispatch: Callable[..., None], steps: Mapping[str, Callable[..., Any]], records: Mapping[str, np.dtype]
) -> Any:
    """`dispatch` as a C function, with these steps and record types for its global names."""
    kernels = {name: _as_kernel(step) for name, step in steps.items()}
    return c_function(renamed(dispatch, "step", **records, **kernels), STEP_SIGNATURE)


_as_kernel = functools.cache(kernel)


# Filled in for each rule by `compiled_step`.
_STATE: Any = None
_TICKET: Any = None
_start: Any = None
_issue: Any = None
_learn: Any = None
_revise: Any = None


def _dispatch(state_at: int, ticket_at: int, scores_at: int, event_at: int) -> None:
    state, ticket = record_at(state_at, _STATE), record_at(ticket_at, _TICKET)
    scores, event = record_at(scores_at, SCORES), record_at(event_at, EVENT)
    answer = 0.0
    if event.action == ISSUE:
        answer = _issue(state, ticket, scores, event)
    elif event.action == LEARN:
        _learn(state, ticket, scores, event)
    elif event.action == START:
        _start(state, ticket, scores, event)
    else:
        _revise(state, ticket, scores, event)
    event.answer = answer
