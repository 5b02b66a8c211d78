"""From what a user types, or passes, to the calibrators of a run."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

from driftline.engine.calibration.lanes import ChosenRule
from driftline.engine.calibration.python_agents import PythonRule
from driftline.engine.calibration.rule import Rule, Setup
from driftline.engine.calibration.set_rule import SetRule
from driftline.engine.errors import InputError, suggestion
from driftline.engine.specs import construct, parse_spec, takes
from driftline.strategies.calibrators.aci import ACI
from driftline.strategies.calibrators.acmcp import AcMCP
from driftline.strategies.calibrators.agaci import AgACI
from driftline.strategies.calibrators.analogues.rescp import ResCP
from driftline.strategies.calibrators.analogues.spci import SPCI
from driftline.strategies.calibrators.analogues.weighting import Analogues
from driftline.strategies.calibrators.auto.rule import Auto
from driftline.strategies.calibrators.dtaci import DtACI
from driftline.strategies.calibrators.eci import ECI
from driftline.strategies.calibrators.fixed import Fixed
from driftline.strategies.calibrators.multiqt import MultiQT
from driftline.strategies.calibrators.nexcp import NexCP
from driftline.strategies.calibrators.pid import PID
from driftline.strategies.calibrators.raw import Raw
from driftline.strategies.calibrators.saocp import SAOCP
from driftline.strategies.calibrators.sfogd import SFOGD
from driftline.strategies.calibrators.split import Split
from driftline.strategies.calibrators.steady import Steady
from driftline.strategies.calibrators.tracker import Tracker

CalibratorChoice = str | Callable[..., Any]

RULES: dict[str, type[Rule | SetRule]] = {
    rule.name: rule
    for rule in (
        Raw,
        Split,
        Fixed,
        ACI,
        DtACI,
        AgACI,
        SFOGD,
        SAOCP,
        Tracker,
        PID,
        NexCP,
        SPCI,
        ResCP,
        ECI,
        AcMCP,
        MultiQT,
        Steady,
        Auto,
    )
}
DEFAULTS = ("aci", "fixed", "steady", "auto")


def defaults(setup: Setup) -> list[str]:
    """Those of the usual calibrators that apply."""
    return [name for name in DEFAULTS if not _refusal(_chosen_rule(name), setup)]


def chosen_rules(choices: Sequence[CalibratorChoice], setup: Setup) -> list[ChosenRule]:
    """`all` stands for every built-in calibrator that applies. One that is named twice runs once."""
    by_spec: dict[str, ChosenRule] = {}
    for choice in choices:
        if isinstance(choice, str) and choice.strip().lower() == "all":
            applicable = [each for each in map(_chosen_rule, RULES) if not _refusal(each, setup)]
        else:
            applicable = [_chosen_rule(choice)]
        for each in applicable:
            if reason := _refusal(each, setup):
                raise InputError(f"Calibrator '{each.spec}' cannot run here: {reason}.")
            if by_spec.setdefault(each.spec, each) != each and not isinstance(choice, str):
                raise InputError(f"Two different calibrators are named '{each.spec}'. Give each class its own name.")
    return list(by_spec.values())


def describe(chosen: ChosenRule) -> dict[str, Any]:
    """Its entry in the manifest."""
    late = {"late": "interleaved" if chosen.interleaved else "arrival"}
    if isinstance(chosen.rule, PythonRule):
        return {"spec": chosen.spec, "name": "python", "parameters": late}
    parameters = dataclasses.asdict(chosen.rule)  # type: ignore[call-overload]
    return {"spec": chosen.spec, "name": chosen.rule.name, "parameters": parameters | late}


def label(choice: CalibratorChoice) -> str:
    """A spec as typed; a class by its name; a functools.partial by its class and keywords."""
    if isinstance(choice, str):
        return choice
    if isinstance(choice, functools.partial):
        return f"{label(choice.func)}({', '.join(f'{key}={value}' for key, value in choice.keywords.items())})"
    return getattr(choice, "__name__", type(choice).__name__)


def _chosen_rule(choice: CalibratorChoice) -> ChosenRule:
    if not isinstance(choice, str):
        if isinstance(choice, dict | list | int | float):
            raise InputError(f"{choice!r} is not a calibrator. Give a list of specs, such as ['aci:gamma=0.01'].")
        if not callable(choice):
            raise InputError(f"Pass the class {label(choice)}, not an instance: each stream needs one of its own.")
        return ChosenRule(label(choice), _python_rule(choice, {}, label(choice)))
    spec = parse_spec(choice)
    late = spec.parameters.pop("late", "arrival")
    if late not in ("arrival", "interleaved"):
        raise InputError(f"In '{choice}', late={late} is not allowed. Use late=arrival or late=interleaved.")
    family, _, word = spec.name.partition(":")
    if family in RULES and word in getattr(RULES[family], "__match_args__", ()):
        raise InputError(f"In '{choice}', {word} has no value. Write {family}:{word}=VALUE.")
    if spec.imported:
        rule: Rule | SetRule = _python_rule(spec.load(), spec.parameters, choice)
    elif spec.name in RULES:
        build: Callable[..., Rule | SetRule] = RULES[spec.name]
        rule = construct(build, spec.parameters, choice)
    else:
        raise InputError(f"There is no calibrator '{spec.name}'. {suggestion(spec.name, [*RULES, 'all'])}")
    return ChosenRule(choice, rule, interleaved=late == "interleaved")


def _python_rule(build: Callable[..., Any], parameters: dict[str, Any], name: str) -> PythonRule:
    if "alpha" in parameters:
        raise InputError(f"In '{name}', alpha cannot be set. Use --alpha.")
    if callable(build) and not takes(build, "alpha"):
        raise InputError(f"'{name}' must take the target miss rate. Give its __init__ a parameter called alpha.")
    trial = construct(build, parameters | {"alpha": 0.1}, name)
    for method in ("issue", "learn"):
        if not callable(getattr(trial, method, None)):
            raise InputError(f"'{name}' is not a calibrator: it has no {method}() method.")
    seeing = tuple(each for each in ("issue", "learn") if _takes_context(getattr(trial, each)))
    warmup = getattr(trial, "warmup", None) if seeing else None
    if not (warmup is None or (isinstance(warmup, int) and warmup >= 0)):
        raise InputError(f"'{name}' has warmup = {warmup!r}. Make it a count of labels, or rename it.")
    return PythonRule(functools.partial(build, **parameters) if parameters else build, seeing, warmup)


def _takes_context(method: Callable[..., Any]) -> bool:
    try:
        return "context" in inspect.signature(method).parameters
    except ValueError:  # a method of an extension module
        return False


def _refusal(chosen: ChosenRule, setup: Setup) -> str | None:
    rule = chosen.rule
    if setup.learn_revisions and (type(rule).revise in (Rule.revise, SetRule.revise) or chosen.interleaved):
        return "it cannot undo what it learned from a first release; leave out --learn-from latest"
    if chosen.interleaved and isinstance(rule, SetRule):
        return "it allows for late labels itself; leave out late=interleaved"
    takes_no_feedback = type(rule).learn is Rule.learn or isinstance(rule, Analogues)
    if chosen.interleaved and takes_no_feedback and not isinstance(rule, PythonRule):
        return "it takes no feedback from labels, so there is nothing to interleave"
    return rule.refusal(setup)
