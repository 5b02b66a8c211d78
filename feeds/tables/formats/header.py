"""Where the table is on a page of cells: below any titles, above any totals and footnotes."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import multimode

from driftline.engine.errors import InputError
from driftline.feeds.tables.cells.text import MISSING, shown
from driftline.feeds.tables.source import Source

Row = Sequence[str]

HEAD_ROWS = 200
FOOTER_ROWS = 30
VALUE = re.compile(
    r"[(+\-\u2212$€£¥ ]*[.,]?\d[\d\s.,:/'+\-]*(?:e[+-]?\d+|t\d[\d:.+\-]*z?|z|[ap]m|utc)?[ %$€£¥)]*"
    r"|(?:\d{1,2}[ \-])?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ \-.]+\d[\d ,:\-]*"
    r"|\d{4}[ \-]?[qmw]\d\d?",
    re.IGNORECASE,
)
TOTAL = re.compile(r"(?:grand |sub)?totals?:?|sum:?|summe|gesamt|average:?", re.IGNORECASE)
UNIT = re.compile(r"[(\[].*[)\]]|[%$€£¥#]|units?|usd|eur|gbp|shares|count|[kmg]wh?|y+-m+-d+", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    """Positions count the rows given, from 0."""

    names: list[str]
    position: int
    first_data: int


def is_blank(row: Row) -> bool:
    return not "".join(row).strip()


def find_header(source: Source, rows: Sequence[Row], given: int | None) -> Header:
    """`rows` are the first of the file, trimmed. `given` is the header's position, if the user named it."""
    if all(is_blank(row) for row in rows):
        raise InputError(f"{source.name} is empty. It needs a row of column names and rows of data.")
    if given is not None and (given >= len(rows) or is_blank(rows[given])):
        raise InputError(f"{source.name} has no column names in the row that --header-row points to.")
    position = _header_position(source, rows) if given is None else given
    if given is None and any(not is_blank(row) and not _is_comment(row) for row in rows[:position]):
        source.notes.add(
            f"{source.name}: what stands above the column names ({shown(', '.join(filter(None, rows[position])))}) "
            "was skipped. --header-row picks another row."
        )
    names, below = list(rows[position]), position + 1
    if below < len(rows) and _is_ticker_row(names, rows[below]):
        names, below = _yfinance_names(names, rows[below:]), below + 1
        if below < len(rows) and rows[below] and is_blank(rows[below][1:]) and not _values(rows[below]):
            below += 1
    elif below + 1 < len(rows) and _is_units_row(rows[below], rows[below + 1]):
        source.notes.add(f"{source.name}: the row under the column names was taken for units and skipped.")
        below += 1
    width = max(_used_width(row) for row in [names, *(row[: len(names)] for row in rows[below:])])
    return Header(names[:width], position, below)


def footer_length(source: Source, rows: Sequence[Row], width: int) -> int:
    """How many of these last rows of a table are totals, footnotes or blank."""
    kept = len(rows)
    while kept and len(rows) - kept < FOOTER_ROWS + sum(map(is_blank, rows[kept:])):
        row = rows[kept - 1]
        if not (is_blank(row) or _is_total(row, rows[: kept - 1]) or _is_footnote(row, rows[: kept - 1], width)):
            break
        kept -= 1
    if not kept:
        return 0
    if skipped := [next(filter(None, row)) for row in rows[kept:] if not is_blank(row)]:
        more = f" and {len(skipped) - 1} more" if len(skipped) > 1 else ""
        source.notes.add(f"{source.name}: skipped the row {shown(skipped[0])}{more} below the table.")
    return len(rows) - kept


def _used_width(row: Row) -> int:
    return next((at + 1 for at in range(len(row) - 1, -1, -1) if row[at]), 0)


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _values(row: Row) -> int:
    return sum(VALUE.fullmatch(cell) is not None for cell in row)


def _commonest(measure: Callable[[Row], int], body: Sequence[Row], everything: Sequence[Row]) -> int:
    """In the body. The rest of the page breaks the ties of a very short table."""
    return max(multimode(map(measure, body)), key=list(map(measure, everything)).count)


def _header_position(source: Source, rows: Sequence[Row]) -> int:
    """The first row that spans the table and is mostly words, unless a fuller row of words follows it directly."""
    used = [at for at, row in enumerate(rows) if not is_blank(row) and not _is_comment(row)]
    used = used or [at for at, row in enumerate(rows) if not is_blank(row)]
    body = [rows[at] for at in used[len(used) // 2 :][:20]]
    usual, width = (_commonest(measure, body, [rows[at] for at in used]) for measure in (_filled, len))
    spanning = [at for at in used if _filled(rows[at]) >= usual - 1 and _used_width(rows[at]) >= min(usual, width)]
    for at in spanning:
        row, following = rows[at], rows[at + 1] if at + 1 < len(rows) else ()
        if not _values(row):
            is_title = not following or is_blank(following) or _is_labelled_value(row)
            later = next((rows[other] for other in used if other > at), ())
            if is_title and _filled(later) >= _filled(row) and not _values(later) and _values(body[-1]):
                continue
            if _is_group_row(row, following):
                continue
            return at
        if not _is_labelled_value(row) or not any(not _values(rows[other]) for other in spanning if other > at):
            break
    first = spanning[0] if spanning else used[0]
    if _values(rows[first]) < max(map(_values, body[-2:])) or not _values(rows[first]) or _names_years(rows[first:]):
        return first  # Some names are numbers, such as years or quantile levels.
    if above := [at for at in used if at < first]:
        return above[-1]  # The rows are wider than their header, which is reported when they are read.
    raise InputError(
        f"{source.name} seems to have no column names: its first row starts with {shown(rows[first][0])}. "
        "Add a row of names at the top, or point to it with --header-row."
    )


def _names_years(rows: Sequence[Row]) -> bool:
    """Such as 'state, 2016, 2020' above cells that are not years."""
    years = [sum(re.fullmatch(r"(19|20)\d\d", cell) is not None for cell in row) for row in rows[:2]]
    return years[0] == _values(rows[0]) > 1 and years[1:] == [0]


def _is_comment(row: Row) -> bool:
    return row[0].startswith(("# ", "##", "```")) or (row[0].startswith("#") and _filled(row) == 1)


def _is_labelled_value(row: Row) -> bool:
    """Such as 'Exported:, 2024-01-31' above a table that is no wider."""
    return _filled(row) <= 2 and bool(row[0]) and not _values(row[:1]) and (row[0].endswith(":") or _values(row) > 0)


def _is_group_row(row: Row, following: Row) -> bool:
    if _values(following) or _is_ticker_row(row, following) or any(UNIT.fullmatch(cell) for cell in following):
        return False
    return len(set(row) - {""}) < len(set(following) - {"", *MISSING}) and not (row[0] == "" and all(row[1:]))


def _is_ticker_row(names: Row, row: Row) -> bool:
    return bool(row) and {names[0].lower(), row[0].lower()} == {"price", "ticker"}


def _yfinance_names(top: Row, below: Sequence[Row]) -> list[str]:
    """yfinance writes a row of fields, a row of tickers, then the name of the time column alone."""
    fields, tickers = (top, below[0]) if top[0].lower() == "price" else (below[0], top)
    time = below[1][0] if len(below) > 1 and below[1] and is_blank(below[1][1:]) else "Date"
    if len(set(tickers[1:]) - {""}) < 2:
        return [time, *fields[1:]]
    return [time, *(f"{field} {ticker}" for field, ticker in zip(fields[1:], tickers[1:], strict=False))]


def _is_units_row(row: Row, following: Row) -> bool:
    if _values(row):
        return False
    if len(row) > 2 and all(re.fullmatch("-*", cell) for cell in row) and not is_blank(row):
        return True
    over_values = [cell for cell, under in zip(row, following, strict=False) if VALUE.fullmatch(under)]
    words = [cell for cell in over_values if cell.lower() not in MISSING]
    return any(UNIT.fullmatch(cell) for cell in words) or len(words) == len(over_values) > 1


def _is_total(row: Row, above: Sequence[Row]) -> bool:
    """A series may itself be called Total, but then it has other rows, or a time beside it."""
    at, label = next((at, cell) for at, cell in enumerate(row) if cell)
    if not TOTAL.fullmatch(label) or any(other[at : at + 1] == row[at : at + 1] for other in above):
        return False
    return not any(re.match(r"\d+([-/.])\d+\1\d", cell) for cell in row)


def _is_footnote(row: Row, above: Sequence[Row], width: int) -> bool:
    if row[0].startswith("```"):
        return True
    if width < 2 or _values(row) or not re.search(r"[^\W\d]{2}|^[-=*_]{3}", row[0]):
        return False
    if any(other and other[0] == row[0] for other in above):
        return False
    return _filled(row) == 1 or (len(row) != width and " " in row[0]) or row[0].startswith(("#", "*"))
