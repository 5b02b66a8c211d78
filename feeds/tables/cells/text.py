"""What all kinds of cell share: text, missing values, and how one is refused."""

from collections.abc import Callable

import polars as pl

Reader = Callable[[pl.Series], pl.Series]

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "#n/a n/a", "<na>", "nan", "-nan", "nat", "null", "(null)", "none"]
) | frozenset(["nil", "missing", "\\n", "?", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "\u2212"])


class BadCell(Exception):
    """`problem` continues a sentence that starts with the cell. The table adds the file, row and column."""

    def __init__(self, index: int, problem: str) -> None:
        self.index, self.problem = index, problem


def refuse(bad: pl.Series, problem: str) -> None:
    if bad.any():
        raise BadCell(bad.arg_true()[0], problem)


def shown(cell: str) -> str:
    """Short, and with control characters escaped, so that a cell cannot garble a terminal."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")


def blank_where(cells: pl.Series, mask: pl.Series) -> pl.Series:
    return cells.set(mask.fill_null(False), None) if mask.any() else cells


def present(cells: pl.Series) -> pl.Series:
    """Trimmed text, with every spelling of a missing value as null."""
    cells = cells.str.strip_chars()
    return blank_where(cells, cells.str.to_lowercase().is_in(list(MISSING)))


def as_text(cells: pl.Series) -> pl.Series:
    """Only an empty cell is missing: NA may be Namibia."""
    if cells.dtype.is_float():
        text = cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    elif cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary, pl.Duration):
        text = pl.Series([python_text(cell) for cell in cells.to_list()], dtype=pl.String)
    else:
        text = cells.cast(pl.String).str.strip_chars()
    return blank_where(text, text == "").alias(cells.name)


def unescaped(text: pl.Series) -> pl.Series:
    """A CSV file for spreadsheets, as Driftline's own are, has an apostrophe before text that looks like a formula."""
    if not text.str.starts_with("'").any():
        return text
    return text.str.replace(r"^'\s*([=+\-@\x{FF1D}\x{FF0B}\x{FF0D}\x{FF20}])", "${1}")


def raw_text(cells: pl.Series) -> pl.Series:
    """For the parsers of numbers and dates, which trim only when they must."""
    return cells if cells.dtype == pl.String else as_text(cells)


def python_text(cell: object) -> str | None:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    return None if cell is None else str(cell)
