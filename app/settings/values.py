"""Settings whose values are more than a type: each function checks one, and returns it as an experiment holds it."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from driftline.engine.errors import InputError, suggestion
from driftline.settings.declaring import as_list

QUANTILE_RULES = ("conformal", "empirical")
MOST_QUANTILES = 199


def sources(value: Any) -> list[Any]:
    """A list of events is one feed; any other list is several sources."""
    is_feed = isinstance(value, list | tuple) and len(value) > 0 and dataclasses.is_dataclass(value[0])
    return [value] if is_feed or not isinstance(value, list | tuple) else list(value)


def texts(value: Any) -> list[str]:
    return list(map(str, as_list(value)))


def folder(value: Any) -> Path:
    try:
        return Path(value)
    except TypeError:
        raise InputError(f"'out' cannot be {value!r}. Give a folder's path.") from None


def alpha(value: Any) -> float:
    if not 0 < (rate := _number(value)) < 1:
        raise InputError(
            f"'alphas' cannot be {value!r}: it is the miss rate, between 0 and 1. "
            "For 90% intervals give --alpha 0.1, or --level 90."
        )
    return rate


def alpha_of_level(value: Any) -> float:
    """Nobody wants a level under 1%, so one below 1 is a share."""
    if not 0 < (level := _number(value)) < 100 or level == 1:
        raise InputError(f"'levels' cannot be {value!r}: it is the coverage in percent, such as 95.")
    return round(1 - (level if level < 1 else level / 100), 12)


def quantile_rule(value: Any) -> str:
    if not (isinstance(value, str) and value in QUANTILE_RULES):
        raise InputError(
            f"'quantile' cannot be '{value}': it is the rule for ranking scores. "
            f"{suggestion(str(value), QUANTILE_RULES)} For calibrated quantiles, give --quantiles."
        )
    return value


def quantile_levels(value: Any) -> list[float]:
    from driftline.engine.quantiles import GRIDS

    levels: set[float] = set()
    for each in (part for item in as_list(value) for part in (item.split(",") if isinstance(item, str) else [item])):
        word = str(each).strip().lower()
        if word in QUANTILE_RULES:
            raise InputError(f"--quantiles takes levels, such as 0.05,0.5,0.95. For the rule, give --quantile {word}.")
        if word not in GRIDS and not 0 < _number(each) < 1:
            raise InputError(
                f"'quantiles' cannot be '{each}': a level lies between 0 and 1. "
                f"Give some, such as 0.05,0.5,0.95, or {' or '.join(GRIDS)}."
            )
        levels.update(GRIDS.get(word) or [round(_number(each), 12)])
    if len(levels) > MOST_QUANTILES:
        raise InputError(f"--quantiles has {len(levels):,} levels, and the limit is {MOST_QUANTILES}.")
    return sorted(levels)


def number_or_column(name: str) -> Callable[[Any], float | str]:
    def parse(value: Any) -> float | str:
        if math.isfinite(number := _number(value)):
            return number
        if isinstance(value, str) and value.strip().lower().lstrip("+-") not in ("", "nan", "inf", "infinity"):
            return value
        raise InputError(f"'{name}' cannot be {value!r}. Give a finite number, or the name of a column.")

    return parse


def costs(value: Any) -> dict[str, float | str]:
    if isinstance(value, Mapping):
        pairs = list(value.items())
    else:
        pairs = [tuple(map(str.strip, term.partition("=")[::2])) for term in str(value).split(",")]
    if sorted(str(key) for key, _ in pairs) != ["over", "under"]:
        raise InputError(
            f"'cost' cannot be {value!r}. Give what a unit too few and a unit too many cost, as numbers or columns: "
            "under=19,over=1."
        )
    both = {key: number_or_column("cost")(dict(pairs)[key]) for key in ("under", "over")}
    for key, cost in both.items():
        if isinstance(cost, float) and cost <= 0:
            raise InputError(f"In --cost, {key} cannot be {cost:g}: a cost must be above 0, not negative or zero.")
    return both


def _number(value: Any) -> float:
    """NaN for what is none."""
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return math.nan
