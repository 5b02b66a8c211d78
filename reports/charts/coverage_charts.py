"""Coverage taken apart: by series, horizon, group or class, by width, and by target."""

import math

import numpy as np
import polars as pl

from driftline.reports.breakdown import FORECAST_SIZE, SERIES_SIZE
from driftline.reports.charts.style import (
    COUNT,
    COVERAGE,
    INK,
    SHOWN,
    Chart,
    Spec,
    Style,
    chance_band,
    coverage_axis,
    named_rows,
    ordered_axis,
    records,
    target_line,
    tips,
)
from driftline.reports.charts.subject import Subject
from driftline.reports.charts.thinning import evenly, thin
from driftline.reports.statistics import diagnostics
from driftline.reports.statistics.uncertainty import bernoulli_band
from driftline.reports.text_tables import kind_name, parts_of, shortfalls
from driftline.reports.wording import count, listed

NAMED_GROUPS = 12
_IN_ORDER: tuple[str, ...] = (
    "horizon",
    "year",
    "quarter",
    "month",
    "week",
    "weekday",
    "hour",
    SERIES_SIZE,
    FORECAST_SIZE,
)
_IN_ORDER += tuple(f"target_{name}" for name in ("hour", "weekday", "month"))
_WIDTHS = ("narrowest", "narrow", "middle", "wide", "widest")
_DENSE = 30
_FEWEST_SETS = 20
_RANGE = {"coverage_low": ("95% interval from", ".1%"), "coverage_high": ("to", ".1%")}
_SHARES = ("coverage", *_RANGE)


def coverage_by(subject: Subject, name: str, style: Style) -> Chart | None:
    if (table := _coverage_table(subject, name)).is_empty():
        return None
    if name in _IN_ORDER:
        caption, layers, height = _along(table, name, subject, style)
    elif table["value"].n_unique() <= NAMED_GROUPS:
        caption, layers, height = _named(table, name, subject, style)
    else:
        caption, layers, height = _ranked(table, name, subject, style)
    caption += " " + shortfalls(parts_of(subject.scenario, subject.rows[0], name), subject.best)
    if table["short"].any():
        caption += " A ring marks coverage that is too low to be chance."
    return Chart(f"Coverage by {kind_name(name)}", caption, style.frame(layers, height), {})


def coverage_by_width(subject: Subject, style: Style) -> Chart | None:
    if subject.shape.classes:
        return _coverage_by_size(subject, style)
    found = sorted(
        diagnostics.coverage_by_width(subject.narrowed)["bin", "calibrator", "n", "coverage", "width"].rows()
    )
    # Equal widths share a bin, so a calibrator may have fewer than five, or just one.
    last = {calibrator: place for place, calibrator, *_ in found}
    rows = [
        {"calibrator": calibrator, "n": n, "coverage": round(coverage, 5), "width": width if width < math.inf else None}
        | {"value": _WIDTHS[(place - 1) * (len(_WIDTHS) - 1) // (last[calibrator] - 1)]}
        for place, calibrator, n, coverage, width in found
        if last[calibrator] > 1
    ]
    if not rows:
        return None
    table = pl.DataFrame(rows, schema_overrides={"width": pl.Float64})
    tooltip = tips(calibrator="calibrator", width=("mean width", ".4~g"), coverage=COVERAGE, n=COUNT)
    lines = calibrator_lines(table, ordered_axis(pl.Series("value", _WIDTHS), "fifths of the sets"), tooltip, style)
    band, about = _chance(table, subject)
    caption = f"A flat line is best: the narrow sets are then as safe as the wide. {about}"
    if constant := [calibrator for calibrator, place in last.items() if place == 1]:
        caption += f" Left out, as nearly all of one width: {listed(constant)}."
    return Chart("Coverage by width", caption, style.frame([band, target_line("y", 1 - subject.alpha), lines]), {})


def _coverage_by_size(subject: Subject, style: Style) -> Chart | None:
    table = subject.sizes.filter(pl.col("size") != "0", pl.col("n") >= _FEWEST_SETS)
    if table.is_empty():
        return None
    tooltip = tips(calibrator="calibrator", size="size", coverage=COVERAGE, n=COUNT)
    lines = calibrator_lines(table, ordered_axis(table["size"], "classes in the set"), tooltip, style)
    caption = f"How often sets held the label. Empty ones are left out, and sizes of under {_FEWEST_SETS} sets."
    return Chart("Coverage by size", caption, style.frame([target_line("y", 1 - subject.alpha), lines]), {})


def reliability(subject: Subject, style: Style) -> Chart | None:
    levels = [contest for contest in subject.analysis.contests if contest.scenario is subject.scenario]
    if len(levels) < 2:
        return None
    table = subject.of_model(diagnostics.reliability(levels)).drop_nulls("coverage")
    table = table.select("calibrator", "n", pl.col("target", *_SHARES).round(6))
    ends = {"values": [{"end": table["target"].min()}, {"end": table["target"].max()}]}
    on_target = {
        "data": ends,
        "mark": {"type": "line", "color": INK, "strokeWidth": 1, "strokeDash": [4, 3]},
        "encoding": {"x": {"field": "end", "type": "quantitative"}, "y": {"field": "end", "type": "quantitative"}},
    }
    x = coverage_axis("target", "target") | {"scale": {"zero": False, "padding": 16, "nice": False}}
    tooltip = tips(calibrator="calibrator", target=("target", ".2~%"), coverage=COVERAGE, **_RANGE, n=COUNT)
    caption = "Coverage at each target. Under the dashed line the sets are too small, and over it too large."
    return Chart("Reliability", caption, style.frame([calibrator_lines(table, x, tooltip, style), on_target]), {})


def _coverage_table(subject: Subject, name: str) -> pl.DataFrame:
    """Intervals are slow to work out, so they come only where they will be drawn."""
    tables = [parts_of(subject.scenario, row, name) for row in subject.rows]
    if tables[0].height <= NAMED_GROUPS and name not in _IN_ORDER:
        table = diagnostics.coverage_by(subject.narrowed, name)
    else:
        names = np.repeat([row.calibrator for row in subject.rows], [own.height for own in tables])
        table = pl.concat(tables).with_columns(calibrator=names, **dict.fromkeys(_RANGE, pl.lit(None, pl.Float64)))
    # One that missed overall is short nearly everywhere, and its rings would hide the others'.
    missed = [row.calibrator for row in subject.rows if row.promise == "missed" and len(subject.rows) > 1]
    short = pl.col("short") & ~pl.col("calibrator").is_in(missed)
    return table.select("calibrator", "value", "n", pl.col(_SHARES).round(5), short)


def _tooltip(table: pl.DataFrame) -> list[Spec]:
    known = _RANGE if table["coverage_low"].is_not_null().any() else {}
    return tips(value="name", calibrator="calibrator", coverage=COVERAGE, **known, n=COUNT)


def _along(table: pl.DataFrame, name: str, subject: Subject, style: Style) -> tuple[str, list[Spec], int]:
    band, about = _chance(table, subject)
    caption, values = f"The dashed line is the target. {about}", table["value"].unique(maintain_order=True)
    room = max(24, style.points // len(subject.rows))
    if len(values) > room:
        lowest, highest = table.group_by("value", maintain_order=True).agg(
            low=pl.min("coverage"), high=pl.max("coverage")
        )["low", "high"]
        kept = values.gather(thin([-lowest.to_numpy(), highest.to_numpy()], room))
        caption += f" Of {len(values):,}, the {len(kept):,} most extreme in their stretch are drawn."
        table, values = table.filter(pl.col("value").is_in(kept.implode())), kept
    lines = calibrator_lines(
        table, ordered_axis(values, kind_name(name)), _tooltip(table), style, dense=len(values) > _DENSE
    )
    return caption, [band, target_line("y", 1 - subject.alpha), lines], 280


def _named(table: pl.DataFrame, name: str, subject: Subject, style: Style) -> tuple[str, list[Spec], int]:
    order = table["value"].unique(maintain_order=True).to_list()
    x = coverage_axis("coverage") | {"scale": {"zero": False, "padding": 12, "nice": False}}
    y = named_rows("value", order)
    y["scale"]["paddingInner"] = 0.35
    apart = {"field": "calibrator", "type": "nominal", "sort": style.calibrators}
    dots = {
        "data": records(table),
        "transform": [SHOWN],
        "encoding": {"x": x, "y": y, "yOffset": apart, "tooltip": _tooltip(table)},
        "layer": [
            {
                "mark": {"type": "rule", "strokeWidth": 1.2},
                "encoding": {"x": x | {"field": "coverage_low"}, "x2": {"field": "coverage_high"}}
                | style.by_calibrator(),
            },
            {"mark": {"type": "circle", "size": 55}, "encoding": style.by_calibrator(), "params": style.legend},
            *_rings(table),
        ],
    }
    caption = "The dashed line is the target." + " Bars are 95% intervals." * table["coverage_low"].is_not_null().any()
    return caption, [target_line("x", 1 - subject.alpha), dots], max(280, 36 * len(order))


def _ranked(table: pl.DataFrame, name: str, subject: Subject, style: Style) -> tuple[str, list[Spec], int]:
    curves = []
    for own in table.sort("coverage", maintain_order=True).partition_by("calibrator"):
        ranked = own.with_columns(rank=np.arange(1, own.height + 1))
        room = max(8, min(200, style.points // len(subject.rows)))
        curves.append(ranked[sorted({*range(min(own.height, room // 8)), *evenly(own.height, room).tolist()})])
    drawn, values = pl.concat(curves), table["value"].n_unique()
    x = {
        "field": "rank",
        "type": "quantitative",
        "title": f"each {name}, lowest coverage first",
        "scale": {"zero": False, "nice": False, "padding": 10},
        "axis": {"grid": False, "tickCount": 6, "tickMinStep": 1},
    }
    lines = calibrator_lines(drawn, x, _tooltip(table), style, dense=True)
    band, about = _chance(table, subject)
    lowest = drawn.filter(calibrator=subject.best)["value"][0]
    caption = f"All {values:,}; the lowest with {subject.best} is {lowest}. {about}"
    if drawn.height < table.height:
        caption += " Past the lowest few, dots are thinned evenly."
    return caption, [band, target_line("y", 1 - subject.alpha), lines], 280


def _chance(table: pl.DataFrame, subject: Subject) -> tuple[Spec, str]:
    typical = sorted(table["n"])[table.height // 2]
    about = (
        f"By chance alone, one in twenty with {count(typical, 'independent label')} would lie outside the grey band."
    )
    return chance_band(*bernoulli_band(typical, subject.alpha)), about


def calibrator_lines(
    table: pl.DataFrame, x: Spec, tooltip: list[Spec], style: Style, dense: bool = False, y: Spec | None = None
) -> Spec:
    """A dotted line for each calibrator, of its coverage unless there is another `y`."""
    dot = {"type": "circle", "size": 16 if dense else 55}
    return {
        "data": records(table),
        "transform": [SHOWN],
        "encoding": {"x": x, "y": y or coverage_axis("coverage", None)},
        "layer": [
            {"mark": {"type": "line", "strokeWidth": 1.6}, "encoding": style.by_calibrator(dashed=True)},
            {"mark": dot, "encoding": style.by_calibrator() | {"tooltip": tooltip}, "params": style.legend},
            *_rings(table),
        ],
    }


def _rings(table: pl.DataFrame) -> list[Spec]:
    ring = {"type": "point", "size": 130, "stroke": INK, "strokeWidth": 1, "opacity": 0.7}
    return (
        [{"transform": [{"filter": "datum.short"}], "mark": ring}] if "short" in table and table["short"].any() else []
    )
