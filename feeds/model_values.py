"""What each model says on each row of a table: its point, its bands at the run's levels, and its quantiles."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from driftline.engine.events import Flags, Floats, band_middle
from driftline.engine.quantiles import at_levels, bands_at
from driftline.feeds.layouts.models import Model, levels_for
from driftline.feeds.layouts.roles import Roles
from driftline.feeds.table_feed import floats


def model_values(roles: Roles, frame: pl.DataFrame, levels: Sequence[float]) -> tuple[dict[str, Any], Flags]:
    """Fields of `Forecasts`, with each row's models in turn; and the rows on which some model's quantiles cross."""
    parts, is_crossed = [], np.zeros(len(frame), np.bool_)
    for model in roles.found:
        own = _Quantiles(model if roles.reads_quantiles else Model(""), frame)
        is_crossed |= own.is_crossed
        parts.append(_fields(roles, model, frame, own) | ({"quantiles": own.at(levels)} if levels else {}))
    if len(parts) == 1:
        return parts[0], is_crossed
    stacked = {name: np.stack([part[name] for part in parts], axis=1) for name in parts[0]}
    return {name: each.reshape(-1, *each.shape[2:]) for name, each in stacked.items()}, is_crossed


class _Quantiles:
    """A model's quantiles, in order on every row."""

    def __init__(self, model: Model, frame: pl.DataFrame) -> None:
        self._model, self._frame = model, frame
        self._levels = np.array(sorted(model.quantiles))
        self._values = _matrix(frame, [model.quantiles[level] for level in self._levels])
        self.is_crossed = np.asarray((np.fmax.accumulate(self._values, axis=1) > self._values).any(axis=1))
        if self.is_crossed.any():
            crossed = self._values[self.is_crossed]
            ordered = np.sort(crossed, axis=1)
            crossed[~np.isnan(crossed)] = ordered[~np.isnan(ordered)]
            self._values[self.is_crossed] = crossed

    def at(self, levels: Sequence[float]) -> Floats:
        if compute := self._model.compute:
            return _matrix(self._frame, list(map(compute, levels)))
        read = np.full((len(self._frame), len(levels)), np.nan)
        for rows, known, values in self._alike():
            read[rows] = at_levels(known, values, levels)
        return read

    def bands(self, alphas: Sequence[float], side: str | None) -> tuple[Floats, Floats]:
        """As `bands_at` gives them."""
        if self._model.compute:
            bands = self.at([level for alpha in alphas for level in levels_for(alpha, side)])
            return (bands := bands.reshape(len(bands), -1, 2)), bands.copy()
        bands, own = np.full((2, len(self._frame), len(alphas), 2), np.nan)
        for rows, known, values in self._alike():
            bands[rows], own[rows] = bands_at(known, values, alphas, side)
        return bands, own

    def _alike(self) -> Iterator[tuple[Any, list[float], Floats]]:
        """The rows that have the same levels, with those and their values. One level tells nothing of any other."""
        is_given = ~np.isnan(self._values)
        groups: list[Any] = [slice(None)]
        if not is_given.all():
            kinds = np.unique(np.packbits(is_given, axis=1), axis=0, return_inverse=True)[1].ravel()
            groups = np.split(np.argsort(kinds, kind="stable"), np.bincount(kinds).cumsum()[:-1])
        for rows in groups:
            if (has := is_given[rows][0]).sum() > 1:
                yield rows, self._levels[has].tolist(), self._values[rows][:, has]


def _fields(roles: Roles, model: Model, frame: pl.DataFrame, quantiles: _Quantiles) -> dict[str, Floats]:
    value = floats(frame[model.point]) if model.point else np.full(len(frame), np.nan)
    if model.compute and not model.point:
        value = _matrix(frame, [model.compute(0.5)])[:, 0]
    if not (roles.is_band or roles.own_bands):
        return {"value": value}
    bands, own = _bands(roles, model, frame, quantiles)
    if not roles.is_band:
        return {"value": value, "own_bands": own}
    return {"value": band_middle(bands, value), "bands": bands} | ({"own_bands": own} if roles.own_bands else {})


def _bands(roles: Roles, model: Model, frame: pl.DataFrame, quantiles: _Quantiles) -> tuple[Floats, Floats]:
    """A band that has columns of its own is taken from them, unless its ends have crossed."""
    alphas, side = roles.needs.alphas, roles.needs.side
    ends = [model.ends(alpha, side) for alpha in alphas]
    given = _matrix(frame, [name for band in ends for name in band or (None, None)]).reshape(len(frame), -1, 2)
    is_read = np.array([band is None for band in ends]) | (
        quantiles.is_crossed[:, None] & (given[..., 0] > given[..., 1])
    )
    if roles.layout.has_holes:
        is_read |= np.isnan(given).any(axis=2)
    if not is_read.any():
        return given, given
    bands, own = (np.where(is_read[..., None], each, given) for each in quantiles.bands(alphas, side))
    return bands, own


def _matrix(frame: pl.DataFrame, columns: Sequence[str | pl.Expr | None]) -> Floats:
    matrix = np.full((len(frame), len(columns)), np.nan)
    for place, column in enumerate(columns):
        if column is not None:
            matrix[:, place] = floats(frame[column] if isinstance(column, str) else frame.select(column).to_series())
    return matrix
