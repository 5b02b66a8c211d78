"""Tables already put into words, for the terminal or the page to lay out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from driftline.reports.breakdown import FORECAST_SIZE, SERIES_SIZE
from driftline.reports.scenario import ScenarioSets
from driftline.reports.statistics.comparison import Contest
from driftline.reports.statistics.parts import chance_note, parts
from driftline.reports.statistics.standing import Standing
from driftline.reports.wording import NOTHING, percent

WHOLE_UP_TO, WEAKEST = 12, 8
MOST_RIVALS = 5
DASH = "\N{EN DASH}"


@dataclass(frozen=True)
class Cell:
    text: str
    flag: str = ""  # a zone, a promise or "short", for whatever can show it in colour
    about: str = ""  # a tooltip
    calibrator: str = ""  # whose colour goes before it

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class TextTable:
    """The first cell of a row names it."""

    title: str
    head: Sequence[str | Cell]
    rows: Sequence[Sequence[str | Cell]]
    note: str = ""
    is_whole: bool = False  # its last rows matter as much as its first, so none is folded away


class Column(NamedTuple):
    title: str
    about: str
    field: str  # the column is left out if no row has this
    write: Callable[[Any], str | Cell]  # from the row


def plain(title: str, about: str, field: str, write: Callable[[Any], str]) -> Column:
    """`write` is given the field's value."""
    return Column(title, about, field, lambda row: NOTHING if row.get(field) is None else write(row[field]))


def rate(title: str, about: str, *fields: str) -> Column:
    """A share to compare with the target, or a range of them."""

    def write(row: Any) -> str:
        ends = [percent(row[field], row["alpha"]) for field in fields if row.get(field) is not None]
        return DASH.join(ends).replace(f"%{DASH}", DASH) or NOTHING

    return Column(title, about, fields[0], write)


def filled(columns: Sequence[Column], rows: Sequence[Any]) -> list[Column]:
    return [column for column in columns if any(row.get(column.field) is not None for row in rows)]


def of_candidates(title: str, rows: Sequence[Any], columns: Sequence[Column], note: str = "") -> TextTable:
    """A row for each calibrator, or each model with each."""
    columns = filled(columns, rows)
    head = [Cell("Model and calibrator" if rows[0].get("model") else "Calibrator")]
    head += [Cell(each.title, about=each.about) for each in columns]
    body = [
        [
            Cell(row.get("name") or row["calibrator"], calibrator=row["calibrator"]),
            *(each.write(row) for each in columns),
        ]
        for row in rows
    ]
    return TextTable(title, head, body, note)


def of_each(table: pl.DataFrame, rivals: Sequence[Standing]) -> Iterator[tuple[str, pl.DataFrame]]:
    """Each candidate's name, and its rows of a section's frame."""
    keys = [key for key in ("calibrator", "alpha", "model") if key in table.columns]
    own = table.partition_by(keys, as_dict=True)
    return ((row.name, own[key]) for row in rivals if (key := tuple(getattr(row, each) for each in keys)) in own)


def candidate_title(contest: Contest) -> str:
    return "model and calibrator" if contest.scenario.models else "calibrator"


def kind_name(kind: str) -> str:
    return kind.replace("_", " ") if kind in (SERIES_SIZE, FORECAST_SIZE) or kind.startswith("target_") else kind


def parts_of(scenario: ScenarioSets, row: Standing, kind: str) -> pl.DataFrame:
    """One candidate's coverage on each series, horizon, group or class."""
    table = parts(scenario, row.lane, kind)
    return table if row.model is None else table.filter(model=row.model)


def lowest_coverage(contest: Contest, rivals: Sequence[Standing], kind: str) -> TextTable:
    """Where the first rival covered least. It alone sets the order and the counts, and the others stand beside it."""
    rivals = rivals[:MOST_RIVALS]
    tables = [parts_of(contest.scenario, row, kind) for row in rivals]
    # By the shortfall in standard deviations: one miss in a series of one shows nothing.
    shortfall = (1 - contest.alpha - pl.col("coverage")) * pl.col("n").sqrt()
    worst = tables[0].sort("short", shortfall, descending=True, maintain_order=True)
    worst = worst if worst.height <= WHOLE_UP_TO else worst.head(WEAKEST)
    worst = worst.sort("coverage", maintain_order=True)
    columns = []
    for table in tables:
        found = table.filter(pl.col("value").is_in(worst["value"].implode()))["value", "coverage", "short"].rows()
        cells = {
            value: Cell(percent(share, contest.alpha) + "*" * short, "short" * short) for value, share, short in found
        }
        columns.append([cells.get(value, Cell(NOTHING)) for value in worst["value"]])
    rows = [[value, f"{n:,}", *cells] for value, n, *cells in zip(worst["value"], worst["n"], *columns, strict=True)]

    one_model = len({row.model for row in rivals}) == 1
    names = [row.calibrator if one_model else row.name for row in rivals]
    notes = []
    if worst.height < tables[0].height:
        notes.append(f"The weakest {worst.height} of {tables[0].height:,} with {names[0]}.")
    notes.append(shortfalls(tables[0], names[0]))
    if any(cell.flag for column in columns for cell in column):
        notes.append("* Too low to be chance, allowing for how many were looked at.")
    return TextTable(
        f"Lowest coverage by {kind_name(kind)}", [kind_name(kind), "labels", *names], rows, " ".join(notes)
    )


def shortfalls(table: pl.DataFrame, name: str) -> str:
    """One candidate's parts in words, the same under a table and under a chart."""
    if short := int(table["short"].sum()):
        return f"With {name}, {short:,} of {table.height:,} {'is' if short == 1 else 'are'} shown to fall short."
    words = chance_note(table)
    return f"With {name}: {words[0].lower()}{words[1:]}"
