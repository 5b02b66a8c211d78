"""Brings saved state of an earlier version up to this one, a version at a time.

To change what is saved: raise CHECKPOINT_VERSION, and add the step from the version before. tests/release holds what
each release stored. The calibrators' records are brought up to date as they are loaded, in calibration/saving.py.
"""

import ast
from collections.abc import Callable
from typing import Any

from driftline.engine.agents import State

CHECKPOINT_VERSION = 3


def migrated(state: State, version: int) -> State:
    for earlier in range(version, CHECKPOINT_VERSION):
        state = _STEPS[earlier](state)
    return state


def _from_1(state: State) -> State:
    if "bank" in state:
        return {"identity": _identity(state["identity"]), "issued": state["issued"], "calibrators": state["bank"]}
    numbering = state["pipeline"]["parts"][0]
    numbering["sharing"] = {"panels": numbering.pop("pools")}
    return state


def _identity(written: str) -> dict[str, Any]:
    """Version 1 kept the repr of (parameters, name, setup). It is parsed, never run."""
    plain = written.replace("np.True_", "True").replace("np.False_", "False")
    parameters, name, setup = ast.parse(plain, mode="eval").body.elts  # type: ignore[attr-defined]
    settings = {each.arg: ast.literal_eval(each.value) for each in setup.keywords}
    return {"name": ast.literal_eval(name), "parameters": ast.literal_eval(parameters), "setup": settings}


_STEPS: dict[int, Callable[[State], State]] = {1: _from_1, 2: lambda state: state}
