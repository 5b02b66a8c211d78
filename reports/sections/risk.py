"""One bound as a risk manager reads it."""

from collections.abc import Sequence

import polars as pl

from driftline.reports.charts.subject import Subject
from driftline.reports.sections.section import Section
from driftline.reports.statistics import risk
from driftline.reports.statistics.comparison import Contest
from driftline.reports.statistics.standing import Standing
from driftline.reports.text_tables import Cell, TextTable, candidate_title, of_each
from driftline.reports.wording import count, number, p_value, target

MOST_ROWS = 500

_P_VALUES = "Kupiec and Christoffersen are p-values, which assume independent breaches."


def _overall(subject: Subject) -> list[TextTable]:
    contest, rivals, is_risk = subject.contest, subject.contest.best_first(), risk.is_risk(subject.scenario)
    table = risk.breaches(contest.scenario).filter(alpha=contest.alpha)
    alone = table.height == len(rivals)
    rows: list[list[str | Cell]] = []
    for name, own in of_each(table, rivals):
        sized = pl.col("breaches") - pl.col("empty")
        mean = own.select((sized.dot("mean_breach") / sized.sum()).fill_nan(None)).item()
        row: list[str | Cell] = [name, f"{own['breaches'].sum():,}", f"{own['expected'].sum():,.1f}", number(mean)]
        if is_risk and alone:
            light = own.row(0, named=True)
            row += [Cell(light["whole_run_zone"], light["whole_run_zone"])]
            row += [f"{light['window_breaches']} in {light['window']}", Cell(light["zone"], light["zone"])]
        elif is_risk:
            lights = own["zone"].to_list()
            row += [Cell(f"{lights.count(zone):,}", zone if zone in lights else "") for zone in risk.ZONES]
        rows.append(row)
    head = [candidate_title(contest), "breaches", "expected", "mean breach"]
    note = "Mean breach: how far past the bound, in the label's units." + _turned_round(contest, rivals)
    if not is_risk:
        return [TextTable("Breaches", head, rows, note)]
    head += ["whole run", "recent", "light"] if alone else risk.ZONES
    by_series = _records(subject, table, "By series" if not alone else "Tests", "series")
    return [TextTable("Basel traffic light", head, rows, f"{_rule(table, alone)} {note}"), *by_series]


def _rule(table: pl.DataFrame, alone: bool) -> str:
    longest = table.row(table["window"].arg_max() or 0, named=True)
    note = f"The light is for the last {count(longest['window'], 'labelled set')}"
    note += "" if alone else " of each series and horizon, and those are counted by zone"
    note += f": amber from {longest['amber_from']} breaches, red from {longest['red_from']}."
    if alone:
        note += " The whole run is judged by the same rule at its own length."
    if table["window"].n_unique() > 1:
        note += " Shorter records have lower limits."
    if (table["horizon"] > 1).any():
        note += " The zones assume independent breaches, so they are too strict for horizons that overlap."
    return note


def _by_year(subject: Subject) -> list[TextTable]:
    table = risk.breaches(subject.scenario, yearly=True).filter(alpha=subject.alpha)
    return _records(subject, table, "By year", "year") if table["year"].n_unique() > 1 else []


def _records(subject: Subject, table: pl.DataFrame, title: str, key: str) -> list[TextTable]:
    """A validator's row for each, with the red and the amber first."""
    order = [pl.col("zone").cast(pl.Enum(risk.ZONES)), pl.col("year" if key == "year" else "window_breaches")]
    worst = table.sort(order, descending=True, maintain_order=True)
    keys = _keys(subject, table, *(["year"] if key == "year" else []))
    rows: list[list[str | Cell]] = []
    for row in worst.head(MOST_ROWS).to_dicts():
        recent = [f"{row['window_breaches']} in {row['window']}"] if key == "series" else []
        counts = [f"{row['breaches']:,} in {row['n']:,}", p_value(row["kupiec_p"]), p_value(row["christoffersen_p"])]
        rows.append([*(str(row[name]) for name in keys), *counts, *recent, Cell(row["zone"], row["zone"])])
    head = [*keys, "breaches", "Kupiec", "Christoffersen", *(["recent"] if key == "series" else []), "light"]
    part = f" These are {MOST_ROWS} of {table.height:,} rows." if table.height > MOST_ROWS else ""
    first = "Red first, and then amber. " if len(rows) > 1 else ""
    return [TextTable(title, head, rows, f"{first}{_P_VALUES}{part}")]


def _red_spells(subject: Subject) -> list[TextTable]:
    table = risk.red_spells(subject.scenario).filter(alpha=subject.alpha)
    keys = _keys(subject, table)
    rows = [
        [
            *(str(row[name]) for name in (*keys, "start")),
            Cell("now", "red") if row["ongoing"] else str(row["end"]),
            f"{row['most_breaches']} in {row['window']}",
        ]
        for row in table.sort("ongoing", "most_breaches", descending=True, maintain_order=True)
        .head(MOST_ROWS)
        .to_dicts()
    ]
    note = f"Each stretch through which the last {risk.WINDOW} sets were in the red zone, the worst first."
    return [TextTable("Red spells", [*keys, "from", "until", "most breaches"], rows, note)] if rows else []


def _keys(subject: Subject, table: pl.DataFrame, *more: str) -> list[str]:
    """The columns that tell its rows apart."""
    streams = subject.scenario.streams
    varying = [name for name in ("series", "horizon") if streams[name].n_unique() > 1]
    return [*(["run"] if "run" in table else []), *varying, *more, "calibrator"]


def _turned_round(contest: Contest, rivals: Sequence[Standing]) -> str:
    """Value at risk is often written as a loss, and its level as 99%."""
    if contest.alpha >= 0.9:
        meant = 1 - contest.alpha
        return f" Alpha is the share of breaches: for a {target(meant)} bound, give --alpha {meant:g}."
    specs = contest.scenario.calibrators
    own = [row.coverage for row in rivals if specs[row.calibrator]["name"] == "raw"]
    if own and min(own) < 0.2 and contest.alpha < 0.5:
        return " Most labels breach the model's own bound. If it is a loss and they are returns, negate it."
    return ""


BREACHES = Section(
    "breaches", applies=lambda scenario: scenario.shape.side, needs="one bound", frame=risk.breaches, tables=_overall
)
BY_YEAR = Section(
    "breaches_by_year",
    applies=risk.is_risk,
    needs="one bound on gains and losses",
    frame=lambda scenario: risk.breaches(scenario, yearly=True),
    tables=_by_year,
)
RED_SPELLS = Section("red_spells", applies=risk.is_risk, needs=BY_YEAR.needs, frame=risk.red_spells, tables=_red_spells)
