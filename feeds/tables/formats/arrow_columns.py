"""Arrow columns as Polars holds them. Polars panics on some types, so any that it is not known to take becomes text."""

import json
import re
import uuid
from datetime import timedelta

import polars as pl
import pyarrow as pa

from driftline.feeds.tables.cells.text import python_text

_OFFSET = re.compile(r"([+-])([0-9]{2}):?([0-9]{2})")
_PLAIN = ("null", "boolean", "integer", "floating", "date", "time", "decimal128", "string", "large_string")


def as_series(array: pa.Array | pa.ChunkedArray, field: pa.Field | None = None) -> pl.Series:
    """`field` tells a pandas period, whose type is known to Arrow only once pandas has registered it."""
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    kind, notes = array.type, (field and field.metadata) or {}
    if notes.get(b"ARROW:extension:name") == b"pandas.period":
        return _first_moments(array, json.loads(notes[b"ARROW:extension:metadata"])["freq"])
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name == "pandas.period":
            return _first_moments(array.storage, kind.freq)
        if kind.extension_name == "arrow.uuid":
            return _as_text([cell and uuid.UUID(bytes=cell) for cell in array.storage.to_pylist()])
        return as_series(array.storage)
    if pa.types.is_dictionary(kind):
        if pa.types.is_string(kind.value_type) or pa.types.is_large_string(kind.value_type):
            return pl.Series(array.dictionary).gather(pl.Series(array.indices))  # which copies no text
        return as_series(array.dictionary_decode())
    if pa.types.is_timestamp(kind):
        return _moments(array)
    if pa.types.is_string_view(kind) or any(getattr(pa.types, f"is_{name}")(kind) for name in _PLAIN):
        return pl.Series(array)
    try:
        return _as_text(array.to_pylist())
    except (OverflowError, ValueError, LookupError):
        return _as_text([_readable(cell) for cell in array])


def _as_text(cells: list[object]) -> pl.Series:
    return pl.Series(list(map(python_text, cells)), dtype=pl.String)


def _readable(cell: pa.Scalar) -> object:
    try:
        return cell.as_py()
    except (OverflowError, ValueError, LookupError):
        return f"<{cell.type}>"


def _moments(array: pa.Array) -> pl.Series:
    zone = array.type.tz
    utc = pl.Series(array.view(pa.timestamp(array.type.unit)))
    if zone is None:
        return utc
    offset = _OFFSET.fullmatch(zone)
    if offset and offset[3] != "00":
        # No zone has this offset for a name, so the times are spelled as a text file would have them.
        shift = timedelta(hours=int(offset[1] + offset[2]), minutes=int(offset[1] + offset[3]))
        return (utc + shift).cast(pl.String) + zone
    utc = utc.dt.replace_time_zone("UTC")
    try:
        return utc.dt.convert_time_zone(zone)
    except pl.exceptions.PolarsError:
        return utc


def _first_moments(counts: pa.Array, frequency: str) -> pl.Series:
    import pandas as pd

    periods = pd.PeriodIndex.from_ordinals(pl.Series(counts).fill_null(pd.NaT.value).to_numpy(), freq=frequency)
    return pl.Series(periods.to_timestamp().as_unit("us").to_numpy())
