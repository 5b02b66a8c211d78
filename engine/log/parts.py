"""Turns what the pipeline did into the log's two tables, and writes them as Parquet."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from driftline.engine.calibration.calibrators import is_empty
from driftline.engine.calibration.distribution import Distribution
from driftline.engine.classes import Classes
from driftline.engine.events import Floats
from driftline.engine.ordering.clock import Clock
from driftline.engine.pipeline import Outcome
from driftline.engine.quantiles import CHANCE, quantile_column

ADDED = ("added_lower", "added_upper")  # of a total: its parts' bounds, added up

_FEW_VALUES = ("series", "arrival", "calibrator", "alpha")
_COUNTING = ("forecast_id", "horizon", "revision", "delay", "pending")
_TIMES = ("time", "target_time")
_NEVER_NULL = (*_FEW_VALUES, *_COUNTING, "time", "label", "seen", "forecast")


@dataclass(frozen=True)
class Tables:
    clock: Clock
    calibrators: Sequence[str]
    alphas: Sequence[float]
    classes: Classes | None = None
    distribution: Distribution | None = None

    def sets(self, outcomes: Sequence[Outcome], arrival: str, names: Sequence[str]) -> pa.Table | None:
        if outcomes and outcomes[0].kinds:
            kinds = zip(*(each.kinds for each in outcomes), strict=True)
            tables = [table for own in kinds if (table := self.sets(own, arrival, own[0].names or names))]
            return pa.concat_tables(tables, promote_options="permissive") if tables else None
        outcomes = [outcome for outcome in outcomes if len(outcome.numbered)]
        if not outcomes:
            return None
        columns = len(self.calibrators) * len(self.alphas)
        lower, upper, level = (
            np.concatenate([getattr(outcome.answers, name)[:, :columns] for outcome in outcomes]).ravel()
            for name in ("lower", "upper", "level")
        )
        cells: Any = slice(None)
        rows: Any = slice(None)
        column = np.zeros(len(lower), np.int32)
        if (is_issued := ~np.isnan(lower)).all() and columns > 1:
            rows, column = np.arange(len(lower) // columns).repeat(columns), np.resize(np.arange(columns), len(lower))
        elif not is_issued.all():
            cells = np.flatnonzero(is_issued)
            rows, column = np.divmod(cells, columns)
        lower, upper, level = lower[cells], upper[cells], level[cells]
        numbered = _joined([outcome.numbered for outcome in outcomes], ("id", "series", "horizon", "known_at", "value"))
        no_bounds = is_empty(lower, upper) | (self.classes is not None)
        table = {
            "forecast_id": numbered["id"][rows],
            "series": _coded(numbered["series"][rows], names),
            "horizon": numbered["horizon"][rows],
            "time": self.clock.times(numbered["known_at"][rows]).to_arrow(),
            "arrival": _coded(np.zeros(len(lower), np.int32), [arrival]),
            "calibrator": _coded(np.arange(columns, dtype=np.int32)[column] // len(self.alphas), self.calibrators),
            "alpha": np.tile(self.alphas, len(self.calibrators))[column],
            "forecast": numbered["value"][rows],
            "lower": _with_nulls(lower, no_bounds),
            "upper": _with_nulls(upper, no_bounds),
            "alpha_t": _with_nulls(level, np.isnan(level)),
        }
        if outcomes[0].numbered.target is not None:
            targets = _joined([outcome.numbered for outcome in outcomes], ("target",))["target"]
            table["target_time"] = self.clock.times(targets[rows]).to_arrow()
        if self.classes:
            sizes, members = _joined([outcome.answers for outcome in outcomes], ("sizes", "members")).values()
            table["size"] = sizes.ravel()[cells]
            names = to_arrow(self.classes.names, pl.String).take(to_arrow(members))
            table["classes"] = pa.LargeListArray.from_arrays(to_arrow(np.append(0, table["size"].cumsum())), names)
        if added := [outcome.added[:, :columns] for outcome in outcomes if outcome.added is not None]:
            for name, ends in zip(ADDED, np.concatenate(added).reshape(-1, 2)[cells].T, strict=True):
                table[name] = _with_nulls(ends, np.isnan(ends))
        if carried := [outcome.carried for outcome in outcomes if outcome.carried is not None]:
            table |= {each.name: each.to_arrow() for each in pl.concat(carried, how="vertical_relaxed")[rows]}
        if self.distribution:
            upper = np.concatenate([outcome.answers.upper for outcome in outcomes])
            table |= self._distribution_columns(self.distribution, upper, cells)
        return _table(table)

    def labels(self, outcomes: Sequence[Outcome], arrival: str) -> pa.Table | None:
        outcomes = [kind for outcome in outcomes for kind in outcome.kinds or [outcome] if len(kind.matched)]
        if not outcomes:
            return None
        matched = _joined(
            [each.matched for each in outcomes], ("id", "value", "revision", "seen", "step", "issue_step")
        )
        table = _table(
            {
                "forecast_id": matched["id"],
                "arrival": _coded(np.zeros(len(matched["id"]), np.int32), [arrival]),
                "label": matched["value"],
                "revision": matched["revision"],
                "seen": matched["seen"],
                "delay": matched["step"] - matched["issue_step"],
                "pending": np.concatenate([outcome.answers.pending for outcome in outcomes]),
            }
        )
        is_missing = np.isnan(matched["value"])
        table = table.filter(to_arrow(~is_missing)) if is_missing.any() else table
        if self.classes:
            codes, places = np.unique(matched["value"][~is_missing], return_inverse=True)
            table = table.append_column("class", _coded(places, [*map(self.classes.name, codes)]))
        return table

    def _distribution_columns(self, wanted: Distribution, upper: Floats, cells: Any) -> dict[str, pa.Array]:
        """On the sets of the largest alpha alone, so that each is logged once."""
        quantiles, chances = wanted.answers(upper, len(self.calibrators))
        named = {quantile_column(level): quantiles[..., place] for place, level in enumerate(wanted.levels)}
        columns = {}
        for name, values in (named if chances is None else named | {CHANCE: chances}).items():
            spread = np.full((*values.shape, len(self.alphas)), np.nan)
            spread[..., -1] = values
            columns[name] = _with_nulls(own := spread.ravel()[cells], np.isnan(own))
        return columns


def write_part(table: pa.Table, file: IO[bytes]) -> None:
    counting = [name for name in table.column_names if name in _COUNTING]
    counting += [field.name for field in table.schema if field.name in _TIMES and _is_whole(field.type)]
    is_text = [field.name for field in table.schema if pa.types.is_large_string(field.type)]
    # Saying that a column has no nulls makes it a third quicker to write.
    table = table.cast(pa.schema(field.with_nullable(field.name not in _NEVER_NULL) for field in table.schema))
    with pq.ParquetWriter(
        file,
        table.schema,
        use_dictionary=[*_FEW_VALUES, *is_text, "class", "classes.list.element", "size"],
        column_encoding=dict.fromkeys(counting, "DELTA_BINARY_PACKED"),
        write_statistics=["forecast_id", "time"],
        compression="none",  # the floats do not compress, and the other columns are already small
        store_schema=False,
        write_batch_size=1 << 14,
    ) as writer:
        writer.write_table(table, row_group_size=1 << 18)
        # Readers get time zones from Arrow's own schema. This one hides the coding, so that text reads back as text.
        plain = [
            field.with_type(field.type.value_type) if pa.types.is_dictionary(field.type) else field
            for field in table.schema
        ]
        writer.add_key_value_metadata({"ARROW:schema": base64.b64encode(pa.schema(plain).serialize())})


def _is_whole(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_temporal(kind)


def _joined(blocks: Sequence[object], names: Sequence[str]) -> dict[str, Any]:
    return {name: np.concatenate([getattr(block, name) for block in blocks]) for name in names}


def to_arrow(values: Any, dtype: type[pl.DataType] | None = None) -> pa.Array:
    """By way of Polars, because `pa.array` imports pandas, which is a tenth of a short run."""
    return pl.Series(values, dtype=dtype).to_arrow(compat_level=pl.CompatLevel.oldest())


def _table(columns: Mapping[str, Any]) -> pa.Table:
    return pa.table({name: to_arrow(each) if isinstance(each, np.ndarray) else each for name, each in columns.items()})


def _coded(codes: Any, values: Sequence[str]) -> pa.DictionaryArray:
    texts = to_arrow(values, pl.String).cast(pa.string())
    return pa.DictionaryArray.from_arrays(to_arrow(codes.astype(np.int32, copy=False)), texts, safe=False)


def _with_nulls(values: Any, is_null: Any) -> pa.Array:
    validity = pa.py_buffer(np.packbits(~is_null, bitorder="little")) if is_null.any() else None
    return pa.Array.from_buffers(pa.float64(), len(values), [validity, pa.py_buffer(np.ascontiguousarray(values))])
