"""Calibrated quantiles and chances: how well each level held, and how often what was given a chance came about."""

import polars as pl

from driftline.reports.charts.coverage_charts import calibrator_lines
from driftline.reports.charts.style import COUNT, INK, Chart, Style, coverage_axis, target_line, tips
from driftline.reports.charts.subject import Subject
from driftline.reports.sections.section import Drawing, Section
from driftline.reports.statistics import quantiles
from driftline.reports.text_tables import MOST_RIVALS, Cell, TextTable, plain
from driftline.reports.wording import NOTHING, number, percent


def _level_table(subject: Subject) -> list[TextTable]:
    table = subject.of_model(quantiles.levels(subject.scenario))
    if table.is_empty() or not quantiles.is_their_contest(subject.contest):
        return []
    cells = {
        (name, level): Cell(percent(share, min(level, 1 - level)) + "*" * is_off, "short" * is_off)
        for name, level, share, result in table["calibrator", "quantile", "coverage", "result"].rows()
        for is_off in [result != quantiles.HELD]
    }
    names = [row.calibrator for row in subject.rows if row.calibrator in table["calibrator"]][:MOST_RIVALS]
    rows: list[list[str | Cell]] = [
        [f"{100 * level:.10g}%", *(cells.get((name, level), Cell(NOTHING)) for name in names)]
        for level in table["quantile"].unique().sort()
    ]
    notes = ["Labels that equal a quantile count too, so a level may be passed and still hold."] * _has_ties(table)
    notes += ["* Too far from its level to be chance."] * any(cell.flag for cell in cells.values())
    title = "Labels at or under each quantile" + (f", for {subject.model}" if subject.model else "")
    return [TextTable(title, ["quantile", *names], rows, " ".join(notes))]


def _has_ties(table: pl.DataFrame) -> bool:
    return bool((table["coverage"] - table["below"] > 0.01).any())


def _level_chart(subject: Subject, style: Style) -> Chart | None:
    if not quantiles.has_quantiles(subject.scenario):
        return None
    level = pl.col("quantile")
    gap = level.clip("below", "coverage") - level
    table = subject.of_model(quantiles.levels(subject.scenario))
    table = table.select("calibrator", "quantile", "n", "result", pl.col("coverage").round(5), gap=gap.round(5))
    tooltip = tips(calibrator="calibrator", quantile=("level", ".2~%"), coverage=("labels at or under it", ".2%"))
    y = coverage_axis("gap", "labels under it, less its level") | {"axis": {"format": "+.2~%", "tickCount": 6}}
    lines = calibrator_lines(table, coverage_axis("quantile", "level"), [*tooltip, *tips(n=COUNT)], style, y=y)
    caption = "Under the dashed line a quantile is too low, and over it too high."
    return (
        Chart("How each quantile held", caption, style.frame([lines, target_line("y", 0)]), {}) if len(table) else None
    )


def _chance_chart(subject: Subject, style: Style) -> Chart | None:
    if not quantiles.has_chances(subject.scenario):
        return None
    table = subject.of_model(quantiles.chance_bins(subject.scenario))
    table = table.select("calibrator", "n", pl.col("chance", "frequency").round(5))
    end = {"field": "end", "type": "quantitative"}
    exact = {
        "data": {"values": [{"end": 0}, {"end": 1}]},
        "mark": {"type": "line", "color": INK, "strokeWidth": 1, "strokeDash": [4, 3]},
        "encoding": {"x": end, "y": end},
    }
    tooltip = tips(calibrator="calibrator", chance=("chance", ".1%"), frequency=("came about", ".1%"), n=COUNT)
    x, y = coverage_axis("chance", "chance given"), coverage_axis("frequency", "came about")
    lines = calibrator_lines(table, x, tooltip, style, y=y)
    threshold = subject.scenario.setting("chance_above")
    caption = (
        f"How often the label exceeded {threshold if isinstance(threshold, str) else f'{threshold:,.10g}'}, among "
        "forecasts with about the same chance. On the dashed line the chances are right."
    )
    return Chart("Reliability of the chances", caption, style.frame([lines, exact]), {}) if len(table) else None


def _once(subject: Subject) -> list:
    return [{}] * quantiles.is_their_contest(subject.contest)


QUANTILES = Section(
    "quantiles",
    "Quantiles",
    applies=quantiles.has_quantiles,
    needs="--quantiles",
    frame=quantiles.levels,
    tables=_level_table,
    charts=[Drawing("quantiles", "--quantiles", _level_chart, _once, spans="alphas")],
    columns=[
        plain("Pinball", "The quantile loss, averaged over the levels. Lower is better.", "pinball", number),
        plain("CRPS", "The continuous ranked probability score, from the quantiles.", "crps", number),
    ],
    scope="model",
)
CHANCES = Section(
    "chances",
    "Chances",
    applies=quantiles.has_chances,
    needs="--chance-above",
    frame=quantiles.chance_bins,
    charts=[Drawing("chances", "--chance-above", _chance_chart, _once, spans="alphas")],
    columns=[plain("Brier", "The mean squared error of the chances. Lower is better.", "brier", number)],
    scope="model",
)
