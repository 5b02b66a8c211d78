"""The contract of a compiled calibrator that models the errors, and writes the sets of all alphas itself.

Each step takes (stream, history, series, panel, ticket, event, bounds).

- `stream` is the record of one series at one horizon, from its first forecast.
- `history` is that stream's large record. It exists once the stream has had `history_from` labels, and is first given
  to the `learn` of the last of those. Touch it only if `event.has_history`.
- `series` is shared by all horizons and groups of one series of one model.
- `panel` is shared by all series of one model, horizon and group.
- `ticket` stays with one forecast from `issue` to `learn`. It starts with what an earlier forecast left there.
- `bounds` is [alpha, lower or upper]. In `issue` it starts as NaN, which stands for no set; in `learn` it is as `issue`
  left it. With one side, the engine opens the other end.

The rule sees every forecast and label, so it keeps its own warm-up. `rule.band` gives the forecast's own band.
"""

import functools
from typing import Any, ClassVar

import numpy as np

from driftline.engine.calibration.rule import EVENT, ISSUE, LEARN, BaseRule, Fields, Record, Setup, compiled_dispatch
from driftline.engine.compiling.pointers import pairs_at, record_at
from driftline.engine.events import Floats


class SetRule(BaseRule):
    """Subclass as a frozen dataclass whose fields are the parameters of the spec."""

    history_from: ClassVar[int] = 64

    @property
    def sees_panels(self) -> bool:
        return True

    def shares_across_series(self) -> bool:
        """If not, each stream has a series record of its own, and a panel too unless the run pools."""
        return True

    def stream(self, setup: Setup) -> Fields:
        return {}

    def history(self, setup: Setup) -> Fields:
        return {}

    def series(self, setup: Setup) -> Fields:
        return {}

    def panel(self, setup: Setup) -> Fields:
        return {}

    def ticket(self, setup: Setup) -> Fields:
        """Only the shapes matter."""
        return {}

    def refusal(self, setup: Setup) -> str | None:
        if setup.classes or setup.custom_score or setup.supplied_scores:
            return "it models the errors of a numeric forecast, and this run has only scores"
        return None

    @staticmethod
    def issue(
        stream: Record, history: Record, series: Record, panel: Record, ticket: Record, event: Record, bounds: Floats
    ) -> None:
        raise NotImplementedError

    @staticmethod
    def learn(
        stream: Record, history: Record, series: Record, panel: Record, ticket: Record, event: Record, bounds: Floats
    ) -> None:
        raise NotImplementedError

    @staticmethod
    def revise(
        stream: Record, history: Record, series: Record, panel: Record, ticket: Record, event: Record, bounds: Floats
    ) -> None:
        """Undo the effect of an earlier release. A rule that does not override this cannot learn from revisions."""


@functools.cache
def compiled_set_step(rule: type[SetRule], *records: np.dtype) -> Any:
    """The rule's steps behind one C function. `records` are the types of the five records."""
    steps = {"_issue": rule.issue, "_learn": rule.learn, "_revise": rule.revise}
    named = dict(zip(("_STREAM", "_HISTORY", "_SERIES", "_PANEL", "_TICKET"), records, strict=True))
    return compiled_dispatch(_dispatch, steps, named)


# Filled in for each rule by `compiled_set_step`.
_STREAM: Any = None
_HISTORY: Any = None
_SERIES: Any = None
_PANEL: Any = None
_TICKET: Any = None
_issue: Any = None
_learn: Any = None
_revise: Any = None


def _dispatch(stream_at: int, ticket_at: int, panel_at: int, event_at: int) -> None:
    event = record_at(event_at, EVENT)
    stream, history = record_at(stream_at, _STREAM), record_at(event.history_at, _HISTORY)
    panel, ticket = record_at(panel_at, _PANEL), record_at(ticket_at, _TICKET)
    series, bounds = record_at(event.series_at, _SERIES), pairs_at(event.bounds_at, event.alphas)
    if event.action == ISSUE:
        _issue(stream, history, series, panel, ticket, event, bounds)
    elif event.action == LEARN:
        _learn(stream, history, series, panel, ticket, event, bounds)
    else:
        _revise(stream, history, series, panel, ticket, event, bounds)
    event.answer = 0.0
