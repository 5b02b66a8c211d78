"""One bound as a risk manager reads it."""

from collections.abc import Sequence

import polars as pl

from driftline.reports.charts.subject import Subject
from driftline.reports.sections.section import Section
from driftline.reports.statistics import risk
from driftline.reports.statistics.comparison import Contest, Row
from driftline.reports.text_tables import Cell, TextTable, candidate_title, of_each, scored
from driftline.reports.wording import count, number, target


def _traffic_light(subject: Subject) -> list[TextTable]:
    contest, rivals = subject.contest, scored(subject.contest)
    table = risk.breaches(contest.scenario).filter(alpha=contest.alpha)
    alone = table.height == len(rivals)
    rows: list[list[str | Cell]] = []
    for name, own in of_each(table, rivals):
        sized = pl.col("breaches") - pl.col("empty")
        mean = own.select((sized.dot("mean_breach") / sized.sum()).fill_nan(None)).item()
        row: list[str | Cell] = [name, f"{own['breaches'].sum():,}", f"{own['expected'].sum():,.1f}", number(mean)]
        if alone:
            light = own.row(0, named=True)
            row += [Cell(light["whole_run_zone"], light["whole_run_zone"])]
            row += [f"{light['window_breaches']} in {light['window']}", Cell(light["zone"], light["zone"])]
        else:
            lights = own["zone"].to_list()
            row += [Cell(f"{lights.count(zone):,}", zone if zone in lights else "") for zone in risk.ZONES]
        rows.append(row)
    longest = table.row(table["window"].arg_max() or 0, named=True)
    note = f"The light is for the last {count(longest['window'], 'labelled set')}"
    note += "" if alone else " of each series and horizon, and those are counted by zone"
    note += f": amber from {longest['amber_from']} breaches, red from {longest['red_from']}."
    if alone:
        note += " The whole run is judged by the same rule at its own length."
    if table["window"].n_unique() > 1:
        note += " Shorter records have lower limits."
    note += " Mean breach: how far past the bound, in the label's units."
    if (table["horizon"] > 1).any():
        note += " The zones assume independent breaches, so they are too strict for horizons that overlap."
    note += _turned_round(contest, rivals)
    lights_head = ["whole run", "recent", "light"] if alone else risk.ZONES
    head = [candidate_title(contest), "breaches", "expected", "mean breach", *lights_head]
    return [TextTable("Basel traffic light", head, rows, note)]


def _turned_round(contest: Contest, rivals: Sequence[Row]) -> str:
    """Value at risk is often written as a loss, and its level as 99%."""
    if contest.alpha >= 0.9:
        meant = 1 - contest.alpha
        return f" Alpha is the share of breaches: for a {target(meant)} bound, give --alpha {meant:g}."
    specs = contest.scenario.calibrators
    own = [row["coverage"] for row in rivals if specs[row["calibrator"]]["name"] == "raw"]
    if own and min(own) < 0.2 and contest.alpha < 0.5:
        return " Most labels breach the model's own bound. If it is a loss and they are returns, negate it."
    return ""


BREACHES = Section(
    "breaches",
    applies=lambda scenario: scenario.shape.side,
    needs="one bound",
    frame=risk.breaches,
    tables=_traffic_light,
)
