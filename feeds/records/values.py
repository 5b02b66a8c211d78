"""Each kind of value in a line or an event. A ValueError says what is wrong."""

import json
import math
import numbers
import unicodedata
from datetime import date, datetime
from typing import Any

import numpy as np

from driftline.engine.names import name_of, plain_text
from driftline.engine.ordering.clock import Clock
from driftline.engine.ordering.validation import LONGEST_HORIZON

# Scores are ratios of these numbers and some calibrators square them. An overflow there would stop the run for good.
LARGEST_NUMBER = 1e75


def read_number(key: str, value: Any) -> float:
    """NaN if it is null."""
    if value is None:
        return math.nan
    if type(value) is not float and type(value) is not int:
        raise ValueError(f'"{key}" must be a number, not {shown(value)}')
    if abs(value) > LARGEST_NUMBER:
        raise ValueError(f'"{key}" is infinite, or past the limit of {LARGEST_NUMBER:g}')
    return float(value)


def read_horizon(value: Any) -> int:
    if type(value) is not int and not (type(value) is float and value.is_integer()):
        raise ValueError(f"the horizon must be a whole number, not {shown(value)}")
    if abs(value) > LONGEST_HORIZON:
        raise ValueError(f"the horizon is past the limit of {LONGEST_HORIZON:,}")
    return int(value)


def read_time(key: str, value: Any) -> date | float:
    if type(value) is int or type(value) is float:
        return value
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, str):
        try:
            return date.fromisoformat(value) if len(value) <= 10 else datetime.fromisoformat(value)
        except ValueError:
            pass
    elif isinstance(value, date | numbers.Real) and not isinstance(value, bool):
        return value  # type: ignore[return-value]
    raise ValueError(f'"{key}" must be a number or an ISO 8601 time, not {shown(value)}')


def tick_of(clock: Clock, time: date | float) -> int:
    try:
        return clock.tick(time)
    except OverflowError:
        raise ValueError(f"the time {time} is out of range") from None


def read_text(key: str, value: Any) -> str:
    if isinstance(value, dict | list):
        raise ValueError(f'"{key}" must be text')
    if not (text := plain_text(value)):
        raise ValueError(f'"{key}" is empty')
    if not text.isascii() and text.encode(errors="ignore").decode() != text:
        raise ValueError(f'"{key}" is not valid Unicode')
    return text


def read_name(key: str, value: Any) -> str:
    """Of a series or a group."""
    return read_text(key, name_of(read_text(key, value)))


def read_word(key: str, value: Any) -> str:
    """A model, a class or a carried value, which keeps its digits."""
    return unicodedata.normalize("NFC", read_text(key, value))


def read_quantiles(given: Any) -> tuple[tuple[float, ...], list[float]]:
    """The levels, ascending, and the value at each."""
    try:
        by_level = {float(level): value for level, value in given.items()}
    except (AttributeError, TypeError, ValueError):
        raise ValueError('"quantiles" must give a number for each level, as in {"0.1": 8, "0.9": 12}') from None
    levels = tuple(sorted(by_level))
    if len(levels) < 2 or not all(0 < level < 1 for level in levels):
        raise ValueError('"quantiles" needs two levels or more, each between 0 and 1')
    values = [read_number("quantiles", by_level[level]) for level in levels]
    if 0 < sum(map(math.isnan, values)) < len(values):
        raise ValueError("a quantile is empty. Give every level one, or none")
    return levels, values


def shown(value: Any) -> str:
    return json.dumps(value, default=repr, skipkeys=True)[:40]
