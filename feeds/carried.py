"""Gives a later table's carried column the type that it had in the history, where no value is lost by that."""

import polars as pl

from driftline.feeds.tables.cells.text import blank_where


def as_type_or_wider(cells: pl.Series, dtype: pl.DataType) -> pl.Series:
    """Whole numbers widen to fractions, and anything to text. Values that fit are spelt as if all had."""
    if cells.dtype == dtype:
        return cells
    fitted = _cast(cells, dtype)
    if fitted.null_count() == cells.null_count():
        return fitted
    wider = as_type_or_wider(cells, pl.Float64() if dtype.is_integer() else pl.String())
    return _as_text(fitted).fill_null(wider) if wider.dtype == pl.String else wider


def _as_text(cells: pl.Series) -> pl.Series:
    return cells.cast(pl.String).str.strip_suffix(".0") if cells.dtype.is_float() else cells.cast(pl.String)


def _cast(cells: pl.Series, dtype: pl.DataType) -> pl.Series:
    """What does not fit is null."""
    is_text = cells.dtype == pl.String
    if dtype == pl.String:
        return _as_text(cells)
    if is_text and dtype == pl.Boolean:
        return cells.str.to_lowercase().replace_strict({"true": True, "false": False}, default=None)
    try:
        if is_text and dtype.is_temporal():
            return _cast(cells.str.to_datetime(time_zone=getattr(dtype, "time_zone", None), strict=False), dtype)
        fitted = cells.cast(dtype, strict=False)
        if is_text or dtype.is_float() or dtype == pl.Datetime:
            return fitted
        return blank_where(fitted, fitted.cast(cells.dtype) != cells)
    except pl.exceptions.PolarsError:
        return pl.repeat(None, len(cells), dtype=dtype, eager=True)
