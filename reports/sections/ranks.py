"""Several data sets side by side."""

import polars as pl

from driftline.reports.analysis import Analysis
from driftline.reports.charts.subject import Subject
from driftline.reports.sections.section import Section
from driftline.reports.statistics.ranks import MEAN_RANK, by_data_set
from driftline.reports.text_tables import Cell, TextTable
from driftline.reports.wording import NOTHING, number, ratio


def _ranks(analysis: Analysis) -> pl.DataFrame | None:
    table = by_data_set(analysis)
    return table if table.width > 1 else None


def _table(subject: Subject) -> list[TextTable]:
    table, yardstick = _ranks(subject.analysis), subject.contest.yardstick
    if table is None or table.width < 3:
        return []
    rows = []
    for name, *figures in table.rows():
        write = "{:.2f}".format if name == MEAN_RANK else ratio if yardstick.column == "relative_score" else number
        best = min((each for each in figures if each is not None), default=None)
        cells = [NOTHING if each is None else Cell(write(each), "green" if each == best else "") for each in figures]
        rows.append([name, *cells])
    measures = " or ".join(dict.fromkeys(each.yardstick.name for each in subject.analysis.contests))
    note = f"Each one's {measures}; lower is better. A row's best is marked, even if it broke its promise."
    return [TextTable("By data set", ["data set", *table.columns[1:]], rows, note, is_whole=True)]


RANKS = Section("ranks", needs="several data sets", data=_ranks, tables=_table, scope="report")
