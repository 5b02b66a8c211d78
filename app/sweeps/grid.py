"""Reads a [grid] table into the lists that a sweep crosses."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from driftline.engine.errors import InputError, suggestion
from driftline.engine.specs import parse_spec
from driftline.feeds.arrivals.spec import AS_GIVEN, parse_arrival
from driftline.jobs.own_feeds import is_own_feed
from driftline.settings.experiment import MOST_COLUMNS, Experiment, canonical
from driftline.strategies.calibrators import catalog
from driftline.strategies.calibrators.catalog import RULES

MOST_CELLS = 10_000

_LISTS = ("data", "process", "seeds", "arrivals", "calibrators")
_ARRIVAL_KEYS = ("delay", "batch", "jitter", "exponential", "drop", "outage", "every")
_ALIASES = {"inputs": "data", "input": "data", "processes": "process"} | {
    name[:-1]: name for name in ("seeds", "arrivals", "calibrators")
}


@dataclass
class Grid:
    base: Experiment  # with every calibrator and every arrival scenario
    inputs: list[dict[str, Any]]  # each one's own settings: `data`, `process`, or none
    seeds: list[int]
    is_split: bool  # the experiment's own files were taken apart, unasked
    defaults: Sequence[str]  # the calibrators that stand in, if none were named
    _given: tuple[Mapping[str, Any], Mapping[str, list[Any]]]

    @classmethod
    def of(cls, settings: Mapping[str, Any], axes: Mapping[str, list[Any]], defaults: Sequence[str] = ()) -> "Grid":
        """`axes` come from `axes_of`. A list there replaces the setting of the same name."""
        given, settings, defaults = (settings, axes), canonical(settings), defaults or catalog.DEFAULTS
        replacing = {name: axes[name] for name in ("arrivals", "calibrators") if name in axes}
        inputs = [{"data": each} for each in axes.get("data", [])]
        inputs += [{"process": each} for each in axes.get("process", [])]
        seeds = axes.get("seeds") or _values("seed", settings.get("seed") or 0)
        _check_size(len(inputs) or 1, len(seeds), 1)
        settings |= replacing | {"seed": seeds[0]} | (inputs[0] if inputs else {})
        base = Experiment.of(settings)
        if base.job == "live":
            raise InputError("A live run reads lines as they come, so it cannot be swept. Replay its history instead.")
        inputs = [{name: getattr(Experiment.of(settings | each), name) for name in each} for each in inputs]
        seeds = list(dict.fromkeys(Experiment.of(settings | {"seed": seed}).seed for seed in seeds))
        is_split = not inputs and len(base.data) > 1 and _stand_alone(base)
        inputs = inputs or ([{"data": [each]} for each in base.data] if is_split else [{"data": base.data}])
        parts = {key: values for key, values in axes.items() if key in _ARRIVAL_KEYS}
        _check_size(len(inputs), len(seeds), max(1, len(base.arrivals)) * math.prod(map(len, parts.values())))
        calibrators = _calibrators(base.calibrators or defaults, axes)
        crossed = {"arrivals": _arrivals(base.arrivals, parts), "calibrators": calibrators}
        return cls(
            Experiment.of(settings | crossed), inputs, seeds, is_split, () if base.calibrators else defaults, given
        )

    def with_defaults(self, defaults: Sequence[str]) -> "Grid":
        return self.of(*self._given, defaults)


def axes_of(grid: Any) -> dict[str, list[Any]]:
    """One list per key, with calibrators' parameters under `name.parameter`."""
    if not isinstance(grid, Mapping):
        raise InputError("The grid must be a table of lists, such as delay = [0, 20] under [grid].")
    axes: dict[str, list[Any]] = {}
    for key, value in grid.items():
        name = _ALIASES.get(key, str(key))
        is_table = isinstance(value, Mapping) and name not in (*_LISTS, *_ARRIVAL_KEYS)
        for each, values in [(f"{name}.{inner}", value[inner]) for inner in value] if is_table else [(name, value)]:
            _check_key(each)
            if each in axes:
                raise InputError(f"The grid gives '{each}' twice. Put all its values in one list.")
            axes[each] = _values(each, values)
    return axes


def _check_key(key: str) -> None:
    family, dot, _ = key.rpartition(".")
    if dot:
        spec = parse_spec(family)
        if not spec.imported and spec.name not in RULES:
            raise InputError(f"In the grid's '{key}', there is no calibrator '{family}'. {suggestion(family, RULES)}")
    elif key.replace("-", "_") in {*Experiment.settings, "alpha", "level"} - {*_LISTS}:
        raise InputError(
            f"The grid cannot vary '{key}', only inputs, seeds, arrivals and calibrators. "
            "Set it outside the grid, and run a sweep for each value if it takes only one."
        )
    elif key not in (*_LISTS, *_ARRIVAL_KEYS):
        parameters = [
            f"{name}.{field}" for name, rule in RULES.items() for field in getattr(rule, "__match_args__", ())
        ]
        owned = [each for each in parameters if key in each.split(".")]
        hint = f"Did you mean '{owned[0]}'?" if owned else suggestion(key, [*_LISTS, *_ARRIVAL_KEYS, *parameters])
        raise InputError(f"The grid has no key '{key}'. {hint}")


def _values(key: str, value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        raise InputError(f"The grid's '{key}' must be a list, not a table.")
    is_array = type(value).__name__ == "ndarray" and value.ndim > 0
    values: Any = value if is_array or isinstance(value, list | tuple | range) else [value]
    if not 0 < len(values) <= MOST_CELLS:
        raise InputError(f"The grid's '{key}' has {len(values):,} values. Give it from 1 to {MOST_CELLS:,}.")
    return values.tolist() if is_array else list(values)


def _check_size(inputs: int, seeds: int, arrivals: int) -> None:
    if (cells := inputs * seeds * arrivals) > MOST_CELLS:
        raise InputError(
            f"Inputs times seeds times arrival scenarios is at least {cells:,} cells, and the limit is {MOST_CELLS:,}. "
            "Shorten a list, or split the sweep."
        )


def _stand_alone(experiment: Experiment) -> bool:
    return not (experiment.pool or experiment.labels or any(map(is_own_feed, experiment.data)))


def _crossed(parts: Mapping[str, Sequence[Any]]) -> list[list[str]]:
    """Every choice of one value per key, as the `key=value` items of a spec."""
    for key, values in parts.items():
        for value in values:
            if isinstance(value, list | tuple | Mapping) or "," in str(value):
                raise InputError(f"The grid's '{key}' cannot be {value!r}. Give a flat list, with one value an item.")
    items = [[f"{key}={_spelled(value)}" for value in values] for key, values in parts.items()]
    return [list(choice) for choice in itertools.product(*items)]


def _spelled(value: Any) -> str:
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def _arrivals(listed: Sequence[str], parts: Mapping[str, Sequence[Any]]) -> list[str]:
    starts = [parse_arrival(each).text for each in listed or [AS_GIVEN]]
    specs = [[start] * (start != AS_GIVEN) + choice for start in starts for choice in _crossed(parts)]
    return list(dict.fromkeys(parse_arrival(",".join(spec)).text for spec in specs))


def _calibrators(listed: Sequence[Any], axes: Mapping[str, Sequence[Any]]) -> list[Any]:
    families: dict[str, dict[str, Sequence[Any]]] = {}
    for key, values in axes.items():
        family, dot, parameter = key.rpartition(".")
        if dot:
            families.setdefault(family, {})[parameter] = values
    choices = list(listed)
    for family, parts in families.items():
        if not any(_is_open(choice, family, parts) for choice in choices):
            choices.append(family)
        varied = sum(_is_open(choice, family, parts) for choice in choices)
        if varied * math.prod(map(len, parts.values())) > MOST_COLUMNS:
            raise InputError(f"The grid makes more than {MOST_COLUMNS:,} versions of '{family}'. Shorten a list.")
        versions = (_versions(each, parts) if _is_open(each, family, parts) else [each] for each in choices)
        choices = list(itertools.chain.from_iterable(versions))
    return choices


def _is_open(choice: Any, family: str, parts: Mapping[str, Any]) -> bool:
    """Whether the calibrator is of this family, and leaves the grid's parameters unset."""
    if not isinstance(choice, str):
        return False
    spec = parse_spec(choice)
    return spec.name == parse_spec(family).name and not spec.parameters.keys() & parts.keys()


def _versions(choice: str, parts: Mapping[str, Sequence[Any]]) -> list[str]:
    joint = "," if parse_spec(choice).parameters else ":"
    return [choice.rstrip(":, ") + joint + ",".join(items) for items in _crossed(parts)]
