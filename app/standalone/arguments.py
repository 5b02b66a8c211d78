"""The arguments of `Calibrator.predict`, each one value or an array, as checked columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from driftline.engine.calibration.setup import Setup
from driftline.engine.classes import Classes
from driftline.engine.errors import InputError
from driftline.engine.events import Floats, band_middle
from driftline.engine.ordering.validation import check_forecasts, check_probabilities, refuse
from driftline.standalone.streams import Key, Streams

_NUMBERS = ("forecast", "lower", "upper", "scale", "floor", "ceiling")


@dataclass
class Arguments:
    keys: list[Key]
    columns: dict[str, Any]  # of `Numbered`
    ids: list[Any] | None
    is_one: bool


def asked_by(arguments: Mapping[str, Any], setup: Setup, classes: Classes | None, streams: Streams) -> Arguments:
    given = {name: arguments[name] for name in (*_NUMBERS, "series", "horizon", "time", "id")}
    probabilities, groups = arguments["probabilities"], arguments["groups"] or {}
    if (probabilities is None) != (classes is None):
        raise InputError("Pass probabilities if, and only if, the Calibrator was made with classes=[...].")
    chances = _chances(probabilities, classes) if classes else None
    if chances is not None:
        given["forecast"] = chances.max(axis=-1)
    lengths = {len(each) for each in (*given.values(), *groups.values()) if is_array(each)}
    if len(lengths) > 1:
        raise InputError(f"predict(): the arrays have different lengths: {sorted(lengths)}.")
    count = max(lengths, default=1)

    def where(row: int) -> str:
        return f"predict(), item {row}" if lengths else "predict()"

    def listed(value: Any) -> list[Any]:
        return list(value) if is_array(value) else [value] * count

    value, lower, upper, scale, floor, ceiling = (
        np.broadcast_to(floats(given[name], f"predict(): each {name}"), count) for name in _NUMBERS
    )
    bands = None
    if setup.bands:
        bands = np.sort(np.column_stack([lower, upper]))[:, None].repeat(len(setup.alphas), axis=1)
        value = band_middle(bands, value)
    refuse(np.isnan(value), where, "the forecast must be a number.")
    check_forecasts(value, bands, scale, where)
    columns: dict[str, Any] = {"value": value, "bands": bands, "scale": scale}
    if chances is not None:
        columns["probabilities"] = chances = np.broadcast_to(chances, (count, chances.shape[-1]))
        check_probabilities(chances, where)
    if given["floor"] is not None or given["ceiling"] is not None:
        if classes:
            raise InputError("predict(): a set of classes has no ends, so it takes no floor or ceiling.")
        columns["floor"], columns["ceiling"] = np.fmax(floor, setup.floor), np.fmin(ceiling, setup.ceiling)
        refuse(columns["floor"] > columns["ceiling"], where, "its floor is above its ceiling. Correct one.")

    times = listed(given["time"])
    keys: list[Key] = list(zip(listed(given["series"]), listed(given["horizon"]), strict=True))
    if groups or streams.groups:
        rows = zip(keys, times, *map(listed, groups.values()), strict=True)
        keys = [key + streams.group_values(dict(zip(groups, row, strict=True)), time) for key, time, *row in rows]
    if given["time"] is not None:
        columns["wall_time"] = np.array([*map(streams.wall_time, times)])
    return Arguments(keys, columns, None if given["id"] is None else listed(given["id"]), is_one=not lengths)


def is_array(value: Any) -> bool:
    return not isinstance(value, str | bytes) and hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0


def floats(values: Any, subject: str) -> Floats:
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{subject} must be a number.") from None


def _chances(probabilities: Any, classes: Classes) -> Floats:
    if isinstance(probabilities, Mapping):
        by_code = {classes.code(name): each for name, each in probabilities.items()}
        if unknown := [classes.name(code) for code in by_code if code < 0]:
            raise InputError(f"predict(): '{unknown[0]}' is not among this Calibrator's classes.")
        columns = (floats(by_code.get(code, 0.0), "predict(): each probability") for code in range(len(classes)))
        return np.stack(np.broadcast_arrays(*columns), axis=-1)
    chances = floats(probabilities, "predict(): each probability")
    if chances.ndim not in (1, 2) or chances.shape[-1] != len(classes):
        raise InputError(f"predict(): give a probability for each of the {len(classes):,} classes.")
    return chances
