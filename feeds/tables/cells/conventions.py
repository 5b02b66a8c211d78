"""Settles a column's decimal mark and date order: by the user's word, its cells, other columns, or earlier tables."""

from functools import cached_property

import polars as pl

from driftline.engine.errors import InputError
from driftline.feeds.tables.cells import dates
from driftline.feeds.tables.cells.numbers import count_numbers, mark_shown_by, reads_either_way
from driftline.feeds.tables.cells.text import present, raw_text, shown
from driftline.feeds.tables.cells.times import ORDER_WORDS, DateSurvey
from driftline.feeds.tables.options import Spelling
from driftline.feeds.tables.source import ROW, Source

WITNESS_COLUMNS = 200
WITNESS_ROWS = 2000


class Conventions:
    def __init__(self, source: Source, given_mark: str | None, earlier: Spelling) -> None:
        self.source, self.given_mark, self.earlier = source, given_mark, earlier
        self.shown_mark: str | None = None  # by a column that has been read
        self.shown_order: str | None = None

    @property
    def mark(self) -> str | None:
        """For a column whose own cells do not show it."""
        is_alike = self.earlier.delimiter == self.source.delimiter
        return self.given_mark or self.table_mark or (self.earlier.decimal if is_alike else None)

    def decimal_mark(self, column: str, first_marked: pl.Series) -> str:
        """`first_marked` is the column's first block with a point or comma, which nearly always settles it."""
        if mark := self.given_mark or mark_shown_by(first_marked):
            self.shown_mark = mark
            return mark
        doubt: tuple[int, str] | None = None
        for block in self.source.blocks([column]):
            cells = raw_text(block[column])
            if mark := mark_shown_by(cells):
                self.shown_mark = mark
                return mark
            if doubt is None and (two_way := reads_either_way(cells)).any():
                doubt = block[ROW].filter(two_way)[0], cells.filter(two_way)[0]
        return "." if doubt is None else self.mark or self._usual_mark(column, *doubt)

    def date_order(self, column: str, survey: DateSurvey) -> str:
        orders = survey.orders()
        if len(orders) == 1:
            self.shown_order = orders[0] if survey.shows_its_order else self.shown_order
            return orders[0]
        for order in (self._table_order, self.earlier.date_order):
            if order and order in orders:
                return order
        raise InputError(
            f"{self.source.name}, column '{column}': dates such as {shown(survey.two_way_cell or survey.first_cell)} "
            f"could be {' or '.join(ORDER_WORDS[order] for order in orders)}. "
            f"Say which with {' or '.join(f'--date-order {order}' for order in orders)}."
        )

    def _usual_mark(self, column: str, row: int, cell: str) -> str:
        source = self.source
        if source.delimiter == ";" or (source.delimiter != "," and ("," in cell or self.earlier.decimal == ",")):
            raise InputError(
                f"{source.where(row)}, column '{column}': the mark in {shown(cell)} could stand before decimals or "
                "between thousands. Say which is the decimal mark with --decimal '.' or --decimal ','."
            )
        if "," in cell:
            source.notes.add(
                f"{source.name}, column '{column}': the comma in {shown(cell)} was taken to mark thousands. "
                "If it marks decimals, set --decimal ','."
            )
        return "."

    @cached_property
    def table_mark(self) -> str | None:
        numeric = [cells for cells in self._top_cells if 2 * count_numbers(cells) > len(cells)]
        marks = {mark for cells in numeric if (mark := mark_shown_by(cells))}
        return marks.pop() if len(marks) == 1 else None

    @cached_property
    def _table_order(self) -> str | None:
        surveys = {cells.name: DateSurvey(None) for cells in self._top_cells if _are_dates(cells)}
        for block in self.source.blocks(list(surveys)) if surveys else ():
            for name, survey in surveys.items():
                survey.observe(block[name])
        orders = {one.orders()[0] for one in surveys.values() if len(one.orders()) == 1 and one.shows_its_order}
        return orders.pop() if len(orders) == 1 else None

    @cached_property
    def _top_cells(self) -> list[pl.Series]:
        """The first filled cells of the table's text columns."""
        names = [name for name, dtype in self.source.schema.items() if dtype == pl.String][:WITNESS_COLUMNS]
        try:
            block = next(self.source.blocks(names), pl.DataFrame()) if names else pl.DataFrame()
        except InputError:
            return []  # Rows may stop short of columns that nobody asked for.
        return [present(cells.drop_nulls().head(WITNESS_ROWS)).drop_nulls() for cells in block if cells.name != ROW]


def _are_dates(cells: pl.Series) -> bool:
    return not cells.is_empty() and dates.fields(cells.head(20))["c"].is_not_null().all()
