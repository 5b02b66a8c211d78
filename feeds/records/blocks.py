"""Records, gathered into blocks."""

from typing import Any

import numpy as np
import polars as pl

from driftline.engine.events import ANY_HORIZON, ForecastRows, Forecasts, Labels, Observations, band_middle
from driftline.engine.ordering.keys import case_keys
from driftline.engine.quantiles import at_levels, bands_at
from driftline.engine.schema import ID
from driftline.feeds.records.dialect import Dialect
from driftline.feeds.records.parser import Asked, Record


class Gathered:
    """Whoever adds a record has placed it in time and coded its series. `row` is what messages will call it."""

    def __init__(self, dialect: Dialect, asked: Asked) -> None:
        self._dialect, self._schema, self._asked = dialect, dialect.schema, asked
        self.records: list[Record] = []  # the forecasts
        self.keys: list[tuple[int, int, int, int, int]] = []  # of those: time, series, horizon, row, target
        self._labels: list[Record] = []
        self._label_keys: list[tuple[int, int, int, int, int, bool, bool]] = []

    def __len__(self) -> int:
        return len(self.records) + len(self._labels)

    def add_forecast(self, record: Record, time: int, series: int, row: int) -> None:
        self.records.append(record)
        self.keys.append((time, series, record.horizon, row, record.target or 0))

    def add_label(
        self, record: Record, known_at: int, series: int, row: int, target: int, after: bool, by_steps: bool
    ) -> None:
        self._labels.append(record)
        horizon = record.horizon if record.id is None else ANY_HORIZON
        self._label_keys.append((known_at, series, horizon, row, target, after, by_steps))

    def forecasts(self) -> ForecastRows | None:
        if not (records := self.records):
            return None
        schema, keys = self._schema, np.array(self.keys, np.int64, order="F").T
        numbers = np.array([each.numbers for each in records], np.float64, order="F")
        columns: dict[str, Any] = {
            "horizon": keys[2],
            "row": keys[3],
            "target": keys[4] if schema.has_targets else None,
        }
        if schema.carried:
            columns["carried"] = self._carried()
        if schema.has_ids:
            columns["case"] = case_keys(str(each.id) for each in records)
        if self._asked.observations:
            return Observations(keys[0], keys[1], features=np.ascontiguousarray(numbers), **columns)
        block = Forecasts(keys[0], keys[1], value=numbers[:, 0], scale=numbers[:, 1], **columns)
        if schema.classes:
            block.probabilities, block.scale = numbers[:, 2:].copy(), None
        elif schema.has_bands or schema.own_bands or schema.levels:
            self._fill_bands(block, numbers[:, 2:].copy().reshape(len(records), -1, 2))
        return block

    def labels(self) -> Labels | None:
        if not self._labels:
            return None
        known_at, series, horizon, row, target, after, by_steps = np.array(self._label_keys).T.copy()
        return Labels(
            known_at,
            series,
            target=target,
            horizon=horizon,
            value=np.array([each.label for each in self._labels]),
            row=row,
            after=after != 0,
            by_steps=by_steps != 0,
            case=case_keys(str(each.id) for each in self._labels) if self._schema.has_ids else None,
        )

    def _carried(self) -> pl.DataFrame | None:
        names = self._schema.carried
        columns = dict(zip(names, zip(*(each.carried for each in self.records), strict=True), strict=True))
        if self._schema.has_ids:  # some are numbered only after they are parsed
            columns[ID] = tuple(each.id for each in self.records)
        frame = pl.DataFrame([pl.Series(name, cells, pl.String) for name, cells in columns.items()])
        return self._dialect.fitted(frame, len(frame)) if self._dialect.types else frame

    def _fill_bands(self, block: Forecasts, given: Any) -> None:
        """From each record's ends, or else from its quantiles."""
        schema, asked = self._schema, self._asked
        block.bands, block.own_bands = given if schema.has_bands else None, given.copy() if schema.own_bands else None
        block.quantiles = np.full((len(block), len(schema.levels)), np.nan) if schema.levels else None
        by_levels: dict[tuple[float, ...], dict[int, list[float]]] = {}
        for row, record in enumerate(self.records):
            if record.quantiles:
                by_levels.setdefault(record.quantiles[0], {})[row] = record.quantiles[1]
        for levels, by_row in by_levels.items():
            rows, values = np.array(list(by_row)), np.array(list(by_row.values()))
            if block.quantiles is not None:
                block.quantiles[rows] = at_levels(levels, values, schema.levels)
            lacks_ends = np.isnan(given[rows]).all(axis=(1, 2))
            rows, (bands, own) = rows[lacks_ends], bands_at(levels, values[lacks_ends], asked.alphas, asked.side)
            if block.own_bands is not None:
                block.own_bands[rows] = own
            if block.bands is not None:
                block.bands[rows], block.value[rows] = bands, band_middle(bands, block.value[rows])
