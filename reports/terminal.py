"""A report in the terminal. Everything is printed as Text, so that nothing from a user is read as markup."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import polars as pl
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from driftline.engine.errors import printable
from driftline.reports import account
from driftline.reports.analysis import Analysis
from driftline.reports.breakdown import By
from driftline.reports.charts.subject import subjects
from driftline.reports.report import Names, Report
from driftline.reports.sections import SECTIONS
from driftline.reports.statistics.verdict import Verdict, verdicts
from driftline.reports.summary_table import OF_SHAPES
from driftline.reports.text_tables import TextTable, filled
from driftline.reports.wording import NOTHING, count, number, percent, rare, ratio, target

Row = dict[str, Any]
Columns = dict[str, Callable[[Row], object]]

MAX_ROWS = 400
SECTION_ROWS = 12
MAX_VERDICTS = 12
MAX_READING_LINES = 20
LONGEST_NAME = 30

_COLOURS = {"green": "green", "amber": "yellow", "red": "red", "short": "red"}

_BRIEF: Columns = {
    "n": lambda row: f"{row['n']:,}",
    "coverage": lambda row: percent(row["coverage"], row["alpha"]),
    "infinite": lambda row: rare(row["infinite_share"]),
    "mean width": lambda row: number(row["mean_width"]),
}
_FULL: Columns = {
    "n": _BRIEF["n"],
    "coverage": _BRIEF["coverage"],
    (_SEEN := "as\nseen"): lambda row: percent(row["seen_coverage"], row["alpha"]),
    (_INTERVAL := "95%\ninterval"): lambda row: _span(row, "coverage_low", "coverage_high"),
    (_LOCAL := "local\nrange"): lambda row: _span(row, "local_min", "local_max"),
    (_MEDIAN_WIDTH := "median\nwidth"): lambda row: number(row["median_width"]),
    (_RELATIVE_WIDTH := "rel.\nwidth"): lambda row: ratio(row["relative_width"]),
    (_MEAN_SIZE := "mean\nsize"): lambda row: number(row["mean_width"]),
    (_MEAN_BOUND := "mean\nbound"): lambda row: number(row["mean_bound"]),
    (_INFINITE := "inf.\nsets"): _BRIEF["infinite"],
    (_SCORE := "score"): lambda row: number(row["finite_score"]),
    (_COMMON_SCORE := "common\nscore"): lambda row: number(row["common_score"]),
    (_RELATIVE_SCORE := "relative\nscore"): lambda row: _relative_score(row),
    (_SCORE_INTERVAL := "its 95%\ninterval"): lambda row: _score_span(row),
}


def print_report(report: Report, console: Console, by: By = None, series: Names = ()) -> None:
    """The table, the sections, the account of the input and the verdict."""
    analysis, request = report._analysis, report._request(by, series)
    judged = verdicts(analysis.contests)
    _print_heading(analysis, console, judged)
    _print_summary(analysis, console, analysis.summary(by if by and not series else analysis.model_columns))
    if (asked := request.series_summary()) is not None:
        _print_summary(analysis, console, asked)
    cases = [subjects(request, contest)[:1] for contest in analysis.contests[:MAX_VERDICTS]]
    for section in (each for each in SECTIONS if each.in_terminal):
        for case, _, subject in section.among(cases):
            for table in section.tables(subject):
                is_of_all = section.scope == "report" or len(judged) == 1
                _print_text_table(console, table, "" if is_of_all else judged[case].heading)
    _print_account(analysis, console)
    for verdict in judged[:MAX_VERDICTS]:
        lines = [*(_text(alarm, "bold red") for alarm in verdict.alarms), _text(verdict.answer, "bold")]
        console.print()
        console.print(_headed(verdict) + Text("\n").join(lines))
        if verdict.reasons:
            console.print(_text(" ".join(verdict.reasons)))
    if len(judged) > MAX_VERDICTS:
        console.print()
        console.print(_text(f"The page and --json have {count(len(judged) - MAX_VERDICTS, 'more verdict')}."))


def print_brief(report: Report, console: Console) -> None:
    """What can be said of a very long run in one cheap pass."""
    analysis = report._analysis
    table = analysis.brief()
    columns = dict(_BRIEF)
    if table["infinite_share"].sum():
        columns["where finite"] = lambda row: number(row["mean_finite_width"])
    if table["mean_width"].is_null().all():
        columns = {title: _BRIEF[title] for title in ("n", "coverage", "infinite")}
    elif all(source.shape.classes for source in analysis.sources):
        columns = {"n": _BRIEF["n"], "coverage": _BRIEF["coverage"], "mean size": _BRIEF["mean width"]}
    _print_heading(analysis, console)
    _print_tables(analysis, console, table, columns, [])
    _print_account(analysis, console)


def _print_summary(analysis: Analysis, console: Console, summary: pl.DataFrame) -> None:
    if summary["n"].sum():
        groups = [name for name in summary.columns[: summary.columns.index("n")] if name not in _keys(analysis)]
        columns = _columns(analysis, summary, groups, console.width)
        _print_tables(analysis, console, summary, columns, groups)
        console.print(_text(_legend(analysis, summary, columns), "dim"))


def _keys(analysis: Analysis) -> list[str]:
    return [*analysis.keys, "calibrator", "alpha"]


def _columns(analysis: Analysis, summary: pl.DataFrame, groups: Sequence[str], room: int) -> Columns:
    """The least needed give way, rather than have names or numbers cut."""
    scenarios, shapes = analysis.scenarios, [source.shape for source in analysis.sources]
    compared = any(len(each.calibrators) > 1 or each.models for each in scenarios)
    intervals = any(not shape.side and not shape.classes for shape in shapes)
    # Across streams of different scale, a plain median says more about the streams than about the calibrator.
    several = any(each.streams.height > max(1, len(each.models)) for each in scenarios)
    mixed = compared and several and "series" not in groups
    infinite = summary["infinite_share"].sum()
    unwanted = {
        _SEEN: not _dropped(summary),
        _LOCAL: groups or summary["local_min"].is_null().all(),
        _MEDIAN_WIDTH: not intervals,
        _RELATIVE_WIDTH: not (intervals and mixed),
        _MEAN_SIZE: not any(shape.classes for shape in shapes),
        _MEAN_BOUND: not any(shape.side for shape in shapes),
        _INFINITE: not infinite,
        _SCORE: compared,
        _COMMON_SCORE: not compared or mixed,
        _RELATIVE_SCORE: not compared,
        _SCORE_INTERVAL: not compared or summary["relative_score_low"].is_null().all(),
    }
    columns = {title: cell for title, cell in _FULL.items() if not unwanted.get(title)}
    rows = _rows(summary, analysis, groups)
    added = [each for each in OF_SHAPES if compared or each.field != "saving"]
    added += [column for each in SECTIONS if any(map(each.applies, scenarios)) for column in each.columns]
    columns |= {"\n".join(each.title.lower().rsplit(" ", 1)): each.write for each in filled(added, rows)}
    spare = [_MEDIAN_WIDTH] if mixed else []
    for title in (*spare, _COMMON_SCORE, _LOCAL, _SCORE_INTERVAL, _MEAN_BOUND):
        if _width(rows, columns, groups) > room:
            columns.pop(title, None)
    for dropped in ((), ("n",), ("n", _INTERVAL)):
        fewer = {title: cell for title, cell in columns.items() if title not in dropped}
        if _width(rows, fewer, groups) <= room:
            return fewer
    return columns


def _wrapped(rows: Sequence[Row], columns: Columns, groups: Sequence[str], room: int) -> list[Columns]:
    """Columns that still do not fit go on in a table below."""
    tables: list[Columns] = [{}]
    for title, cell in columns.items():
        if tables[-1] and _width(rows, tables[-1] | {title: cell}, groups) > room:
            tables.append({})
        tables[-1][title] = cell
    return tables


def _width(rows: Sequence[Row], columns: Columns, groups: Sequence[str]) -> int:
    names = [[name, *(str(row[name]) for row in rows)] for name in (*groups, "calibrator")]
    numbers = [[*title.split("\n"), *(str(cell(row)) for row in rows)] for title, cell in columns.items()]
    return sum(min(LONGEST_NAME, max(map(cell_len, cells))) + 2 for cells in names + numbers) - 2


def _legend(analysis: Analysis, summary: pl.DataFrame, columns: Columns) -> str:
    windows = " or ".join(f"{each:,}" for each in summary["local_window"].unique().sort())
    baselines = " or ".join(summary["baseline"].drop_nulls().unique().sort()) or "the baseline"
    score = " or ".join(dict.fromkeys(source.shape.score_name for source in analysis.sources))
    score = "size, plus 1/alpha for a miss" if score == "set score" else score
    finite = " of the finite sets" if _INFINITE in columns and _SCORE in columns else ""
    meanings = (
        (_SEEN in columns, "As seen: without the dropped labels."),
        (_LOCAL in columns, f"Local range: coverage over {windows} steps."),
        (True, f"Score: {score}{finite}; lower is better."),
        (_RELATIVE_SCORE in columns, f"Relative: to {baselines}, on the forecasts that they have in common."),
    )
    return " ".join(meaning for shown, meaning in meanings if shown)


def _dropped(summary: pl.DataFrame) -> bool:
    return bool((summary["seen_share"] < 1).any())


def _span(row: Row, low: str, high: str) -> str:
    return NOTHING if row[low] is None else "-".join(percent(row[end], row["alpha"])[:-1] for end in (low, high))


def _relative_score(row: Row) -> str:
    return "thin" if row["n"] and not row["common_n"] else ratio(row["relative_score"])


def _score_span(row: Row) -> str:
    low, high = row["relative_score_low"], row["relative_score_high"]
    return NOTHING if low is None or low == high else f"{low:.2f}-{high:.2f}" if high < 100 else f"over {low:.2f}"


def _headed(verdict: Verdict) -> Text:
    return _text(f"{verdict.heading}: " if verdict.heading else "")


def _print_heading(analysis: Analysis, console: Console, judged: Sequence[Verdict] = ()) -> None:
    """For an open run the present comes first."""
    console.print(_text(account.title(list(analysis.logs.values())), "bold"))
    for verdict in [each for each in judged if each.present][:MAX_VERDICTS]:
        lines = [*(_text(alarm, "bold red") for alarm in verdict.alarms), _text(" ".join(verdict.present))]
        console.print(_headed(verdict) + Text("\n").join(lines))
    for caution in filter(None, [*account.cautions(analysis.logs), analysis.span.words]):
        console.print(_text(caution, "yellow"))
    for line in account.reading(list(analysis.logs.values()))[:MAX_READING_LINES]:
        console.print(_text(line))


def _print_tables(
    analysis: Analysis, console: Console, table: pl.DataFrame, columns: Columns, groups: Sequence[str]
) -> None:
    sections: dict[str, list[Row]] = {}
    is_as_given = all(source.arrival == "as given" for source in analysis.sources)
    keys = [key for key in analysis.keys if key != "arrival" or not is_as_given]
    for row in _rows(table, analysis, groups):
        heading = ", ".join([*(row[key] for key in keys if row[key]), f"target {target(row['alpha'])}"])
        sections.setdefault(heading, []).append(row)
    for heading, rows in sections.items():
        console.print()
        console.print(_text(heading))
        for place, some in enumerate(_wrapped(rows, columns, groups, console.width)):
            if place:
                console.print()
            console.print(_table(rows, some, groups))
    if table.height > MAX_ROWS:
        console.print(_text(f"{count(table.height - MAX_ROWS, 'more row')} not shown: --json has them all."))
    console.print()


def _rows(table: pl.DataFrame, analysis: Analysis, groups: Sequence[str]) -> list[Row]:
    """Within a section, the calibrators of one group stand together."""
    section = pl.struct(*analysis.keys, "alpha").rle_id()
    order = [section, *(pl.nth(table.columns.index(name)) for name in groups)]
    return table.sort(order, nulls_last=True, maintain_order=True).head(MAX_ROWS).to_dicts()


def _empty_table(names: Iterable[str], figures: Iterable[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1), pad_edge=False)
    for name in names:
        table.add_column(_text(name), overflow="fold")
    for title in figures:
        table.add_column(Text("\n").join(map(_text, title.split("\n"))), justify="right", no_wrap=True)
    return table


def _table(rows: Sequence[Row], columns: Columns, groups: Sequence[str]) -> Table:
    table = _empty_table([*groups, "calibrator"], columns)
    for row in rows:
        names = [NOTHING if row[name] is None else str(row[name]) for name in (*groups, "calibrator")]
        table.add_row(*map(_text, [*names, *(str(cell(row)) for cell in columns.values())]))
    return table


def _print_text_table(console: Console, words: TextTable, heading: str) -> None:
    table = _empty_table([str(words.head[0])], map(str, words.head[1:]))
    rows = words.rows if words.is_whole or len(words.rows) <= SECTION_ROWS + 2 else words.rows[:SECTION_ROWS]
    for row in rows:
        table.add_row(*(_text(str(cell), _COLOURS.get(getattr(cell, "flag", ""), "")) for cell in row))
    console.print()
    console.print(_text(", ".join(filter(None, [words.title, heading]))))
    console.print(table)
    rest = f"The page has {len(words.rows) - len(rows):,} more rows. " if len(rows) < len(words.rows) else ""
    console.print()
    if note := rest + words.note:
        console.print(_text(note, "dim"))


def _print_account(analysis: Analysis, console: Console) -> None:
    for line in account.accounts(analysis.scenarios)[:MAX_VERDICTS]:
        console.print(_text(line, "dim"))
    for note in account.notes(list(analysis.logs.values())):
        Console(stderr=True).print(_text(note, "dim"), soft_wrap=True)


def _text(words: str, style: str = "") -> Text:
    return Text.assemble((printable(words), style))
