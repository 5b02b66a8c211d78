"""The one table reader: files as people save them, and data frames, as typed columns."""

from driftline.feeds.tables.columns import ColumnType
from driftline.feeds.tables.opening import expanded, is_table, open_table
from driftline.feeds.tables.options import ReadOptions, Spelling
from driftline.feeds.tables.source import ROW, SAVED_INDEX
from driftline.feeds.tables.table import Table

__all__ = ["ROW", "SAVED_INDEX", "ColumnType", "ReadOptions", "Spelling", "Table", "expanded", "is_table", "open_table"]
