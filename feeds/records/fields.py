"""A JSON line, or a Python event, as fields under the same keys. A ValueError says what is wrong."""

import json
from collections.abc import Mapping
from typing import Any

from driftline.engine.events import Forecast, Label, Observation
from driftline.engine.schema import ID, MODEL
from driftline.feeds.live.lines import LONGEST_LINE

Event = Observation | Forecast | Label
Values = dict[str, Any]
Fields = tuple[Values, Values | None]  # those under the usual keys, and the caller's own

FORECAST_KEYS = frozenset(["forecast", "lower", "upper", "probabilities"])
_KEYS = FORECAST_KEYS | {"y", "time", "target_time", "known_at", "series", "horizon", "scale"}
_DECODER = json.JSONDecoder()


def line_fields(text: bytes, aliases: Mapping[str, str], reads_quantiles: bool = True) -> Fields:
    """`aliases` gives the usual key for a table's column, by its name in lower case."""
    line = _read_object(text)
    if _KEYS.issuperset(line):
        return line, None
    fields, own = {}, {}
    for key, value in line.items():
        lowered = key.lower()
        if lowered in _KEYS or (lowered == "quantiles" and reads_quantiles):
            fields[lowered] = value
        else:
            own[key] = value
    others = {key.lower(): value for key, value in own.items()}
    for key in others.keys() & aliases.keys():
        fields.setdefault(aliases[key], others[key])
    if "quantiles" in fields:
        fields.setdefault("forecast", None)
    if "label" in others:
        fields.setdefault("y", others["label"])
    kind = others.get("type", others.get("kind"))
    if kind in ("forecast", "label"):
        if "value" in others:
            fields.setdefault("forecast" if kind == "forecast" else "y", others["value"])
        if kind == "label":
            fields = {key: value for key, value in fields.items() if key not in FORECAST_KEYS}
        elif FORECAST_KEYS.isdisjoint(fields):
            fields.pop("y", None)
    return fields, own


def event_fields(event: Event, has_classes: bool = False) -> Fields:
    if not isinstance(event, Event):
        raise ValueError(f"a {type(event).__name__} is not an Observation, a Forecast or a Label")
    fields = {"time": event.time, "series": event.series, "horizon": _whole(event.horizon)}
    own = {} if event.id is None else {ID: event.id}
    if isinstance(event, Label):
        fields["y"], fields["known_at"] = event.value if has_classes else _number(event.value), event.known_at
        return fields, own
    if event.time is None:
        raise ValueError("it has no time")
    fields["target_time"], own = event.target_time, {**(event.groups or {}), **own}
    if isinstance(event, Observation):
        return fields | {"forecast": None, "features": _numbers(event.features)}, own
    fields["forecast"], fields["scale"] = _number(event.value), _number(event.scale)
    for name in ("lower", "upper", "probabilities", "quantiles"):
        if (given := getattr(event, name)) is not None:
            fields[name] = _numbers(given)
    return fields, own if event.model is None else own | {MODEL: event.model}


def _read_object(text: bytes) -> Values:
    if len(text) > LONGEST_LINE:
        raise ValueError(f"it is longer than the limit of {LONGEST_LINE:,} bytes")
    try:
        characters = text.decode().removeprefix("\ufeff").strip(" \t\r\n")
        line, end = _DECODER.raw_decode(characters)
        if end < len(characters):
            raise json.JSONDecodeError("Extra data", characters, end)
    except UnicodeDecodeError:
        raise ValueError("it is not UTF-8 text") from None
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not JSON: {error.msg.lower()} at column {error.colno}") from None
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    if type(line) is not dict:
        raise ValueError("it is not a JSON object")
    return line


def _numbers(given: Any) -> Any:
    if hasattr(given, "keys"):
        return {key: _number(value) for key, value in given.items()}
    is_list = hasattr(given, "__len__") and getattr(given, "ndim", 1) > 0
    return [*map(_number, given)] if is_list else _number(given)


def _number(value: Any) -> float | None:
    """Python has more kinds of number than JSON."""
    try:
        return value if value is None or type(value) is float else float(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"it holds something that is not a number: {error}") from None


def _whole(value: Any) -> Any:
    return value if value is None or type(value) is int or not hasattr(value, "__index__") else value.__index__()
