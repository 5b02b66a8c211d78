"""The pairs of integers by which a forecast is known again, and by which a label finds it."""

import hashlib
from collections.abc import Iterable

import numpy as np
import polars as pl

from driftline.engine.events import Flags, Floats, ForecastRows, Forecasts, Ints, Labels
from driftline.engine.numbered import Numbered

_LAST_DIGITS = 1e-11


def case_keys(ids: pl.Series | Iterable[str]) -> Ints:
    """[id, 2]: 128 bits of each id's BLAKE2 digest.

    Unlike a code, it is the same in every feed, call and worker, with no table of texts to keep. Among a million
    million ids, the chance that any two share a key is under 1e-14.
    """
    texts = ids.cast(pl.Binary).to_list() if isinstance(ids, pl.Series) else [each.encode() for each in ids]
    digest = hashlib.blake2s
    return np.frombuffer(b"".join([digest(text).digest() for text in texts]), "<i8").reshape(-1, 4)[:, :2].copy()


def key_of(forecasts: ForecastRows | Numbered) -> Ints:
    """The time that its label names."""
    return forecasts.known_at if forecasts.target is None else forecasts.target


def label_keys(block: ForecastRows | Numbered | Labels) -> tuple[Ints, Ints]:
    """The same for a label and for the forecasts that it answers, if their horizons agree too."""
    if block.case is not None:
        return block.case[:, 0], block.case[:, 1]
    return block.series, block.target if isinstance(block, Labels) else key_of(block)


def forecast_keys(forecasts: ForecastRows | Numbered) -> tuple[Ints, Ints]:
    """The same only for a forecast and its repeats: its stream and issue time, or its series and id."""
    if forecasts.case is not None:
        return forecasts.case[:, 0] ^ forecasts.series, forecasts.case[:, 1]
    return (forecasts.series << 32) + forecasts.horizon, forecasts.known_at


def are_same(old: Floats, new: Floats, size: Floats | None = None) -> Flags:
    """But for the last digits, which a spreadsheet or pandas' CSV reader changes. `size` is what they are digits of."""
    is_near = np.abs(old - new) <= _LAST_DIGITS * (np.abs(new) if size is None else size)
    return is_near | (np.isnan(old) & np.isnan(new))


def gist(forecasts: ForecastRows) -> tuple[Floats, Floats]:
    """Three numbers for each forecast, and their sizes. It may have thousands of probabilities, too many to keep."""
    numbers = np.ones((len(forecasts), 3))
    if isinstance(forecasts, Forecasts):
        numbers[:, 0], numbers[:, 1] = forecasts.value, 1 if forecasts.scale is None else forecasts.scale
    sizes = np.abs(numbers)
    others = (getattr(forecasts, name, None) for name in ("bands", "probabilities", "features"))
    if (rest := next((each for each in others if each is not None), None)) is not None:
        rest = np.nan_to_num(rest.reshape(len(rest), np.prod(rest.shape[1:], dtype=int)))
        weights = 2 + np.sin(np.arange(1, rest.shape[1] + 1) ** 2)  # no simple change cancels out
        numbers[:, 2], sizes[:, 2] = (rest * weights).sum(axis=1), (np.abs(rest) * weights).sum(axis=1)
        sizes[:, 0] = np.maximum(sizes[:, 0], sizes[:, 2])  # the middle of a band may be near 0
    numbers[np.isnan(numbers[:, 0])] = np.nan
    return numbers, sizes
