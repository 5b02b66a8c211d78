"""Lays out a run's calibrators as lanes. A lane is one calibrator at one alpha on one side.

A set rule has one lane for all its alphas. Lanes whose scores are the same share a window.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from driftline.engine.calibration.pending import NONE
from driftline.engine.calibration.python_agents import PythonLane, PythonRule
from driftline.engine.calibration.records import Fields, Table, record_of, record_type
from driftline.engine.calibration.rule import ABOVE, BELOW, BOTH, EVENT, Rule, Setup, compiled_step
from driftline.engine.calibration.set_rule import SetRule, compiled_set_step
from driftline.engine.calibration.tables import LANE, SET_LANE, TICKET_HEAD, WINDOW


@dataclass(frozen=True)
class ChosenRule:
    """A calibrator as a run names it."""

    spec: str
    rule: Rule | SetRule
    interleaved: bool = False


@dataclass(frozen=True)
class Kind:
    """What one store holds. Fields whose names start with an underscore are the loop's."""

    lane: int  # set lanes are numbered after the others; NONE for the loop's own
    name: str
    owner: str  # pool, copy, series, stream, panel or slot
    initial: Table


class LaneLayout:
    """Output column `c * len(alphas) + a` holds the sets of calibrator c at alpha a."""

    def __init__(self, chosen_rules: Sequence[ChosenRule], setup: Setup) -> None:
        self.setup, alphas = setup, len(setup.alphas)
        self.columns = len(chosen_rules) * alphas
        self.sees_panels = any(chosen.rule.sees_panels for chosen in chosen_rules)
        self.event = np.zeros(1, EVENT)
        self.event["alphas"] = alphas
        self.python_lanes: dict[int, PythonLane] = {}
        self.chosen: list[ChosenRule] = []  # by lane
        self.kinds: list[Kind] = []
        self._windows: dict[tuple[int, int], int] = {}

        numbered = [(number * alphas, chosen) for number, chosen in enumerate(chosen_rules)]
        lanes = [lane for at, each in numbered if isinstance(each.rule, Rule) for lane in self._lanes(at, each)]
        set_lanes = [self._set_lane(at, each) for at, each in numbered if isinstance(each.rule, SetRule)]
        self.lanes, self.set_lanes = _table(lanes, LANE), _table(set_lanes, SET_LANE)
        self.windows = np.array(list(self._windows), WINDOW)
        for name, width in (("bands", 2 * alphas), ("limits", 2), ("score_numbers", len(self.windows) or 1)):
            self.kinds.append(Kind(NONE, name, "slot", record_of({name: np.zeros(width)})))

    def _lanes(self, column: int, chosen: ChosenRule) -> list[dict[str, Any]]:
        setup, rule, lanes, shared = self.setup, chosen.rule, [], NONE
        assert isinstance(rule, Rule)
        owner = "copy" if chosen.interleaved else "pool"
        if size := rule.shared_size(setup):
            sharer = "series" if rule.shares_across_horizons else owner
            shared = self._add_kind("shared", sharer, {"shared": np.zeros(size)})
        common = {
            "shared": shared,
            "by_series": rule.shares_across_horizons,
            "interleaved": chosen.interleaved,
            "shows_own_band": rule.shows_own_band and setup.own_bands,
        }
        sides = dict(rule.sides(setup))
        if setup.side and not rule.needs_both_tails:
            sides.pop(ABOVE if setup.side == "lower" else BELOW, None)
        for alpha_index, alpha in enumerate(setup.alphas):
            for place, (side, window_side) in enumerate(sides.items()):
                window = (alpha_index if setup.bands else 0, window_side)
                lane = common | {
                    "column": column + alpha_index,
                    "alpha_index": alpha_index,
                    "side": side,
                    "is_second": place,
                    "window": self._windows.setdefault(window, len(self._windows)),
                    "warmup": rule.warmup(alpha, setup),
                }
                lanes.append(lane | self._place(rule, alpha if side == BOTH or setup.side else alpha / 2, owner))
                self.chosen.append(chosen)
        return lanes

    def _place(self, rule: Rule, alpha: float, owner: str) -> dict[str, Any]:
        state, ticket = rule.state(alpha, self.setup), rule.ticket()
        state_type: Any = record_type(state)
        if isinstance(rule, PythonRule):
            step = self.python_lanes[len(self.chosen)] = PythonLane(rule, alpha, self.event)
        else:
            step = compiled_step(type(rule), state_type, record_type(ticket))  # type: ignore[arg-type]
        return {
            "function": step.address,
            "alpha": alpha,
            "level": state_type.fields["level"][1] // 8 if "level" in state else NONE,
            "state": self._add_kind("state", owner, state),
            "ticket": self._add_kind("ticket", "slot", {**dict.fromkeys(TICKET_HEAD.names or (), 0.0), **ticket}),
        }

    def _set_lane(self, column: int, chosen: ChosenRule) -> dict[str, Any]:
        setup, rule = self.setup, chosen.rule
        assert isinstance(rule, SetRule)
        shares = rule.shares_across_series()
        records: dict[str, tuple[str, Fields, Fields]] = {  # the owner, the loop's fields and the rule's
            "stream": ("stream", {"_labels": 0.0}, rule.stream(setup)),
            "history": ("stream", {}, rule.history(setup)),
            "series": ("series" if shares else "stream", {}, rule.series(setup)),
            "panel": ("panel" if shares else "pool", {}, rule.panel(setup)),
            "ticket": ("slot", {"_bounds": np.zeros((len(setup.alphas), 2))}, rule.ticket(setup)),
        }
        step = compiled_set_step(type(rule), *(record_type(own) for *_, own in records.values()))  # type: ignore[arg-type]
        lane = {name: self._add_kind(name, owner, {**head, **own}) for name, (owner, head, own) in records.items()}
        self.chosen.append(chosen)
        return lane | {"function": step.address, "column": column, "shares": shares, "history_from": rule.history_from}

    def _add_kind(self, name: str, owner: str, fields: Fields) -> int:
        self.kinds.append(Kind(len(self.chosen), name, owner, record_of(fields)))
        return len(self.kinds) - 1


def _table(rows: Sequence[Mapping[str, Any]], dtype: np.dtype) -> Any:
    return np.array([tuple(row[name] for name in dtype.names or ()) for row in rows], dtype)
