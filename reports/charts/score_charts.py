"""What coverage costs: widths, sizes and scores, of the calibrators and of the models."""

import math

from driftline.reports.charts.style import (
    COUNT,
    COVERAGE,
    INK,
    SHOWN,
    Chart,
    Spec,
    Style,
    coverage_axis,
    named_rows,
    ordered_axis,
    records,
    target_line,
    tips,
)
from driftline.reports.charts.subject import Subject
from driftline.reports.statistics import diagnostics
from driftline.reports.statistics.comparison import Contest
from driftline.reports.wording import listed, ratio

MODEL_METRICS = ("relative_score", "coverage")
MOST_MODELS = 40
_PART_COLOURS = {"width": "#B8C4D4", "below": "#F2B880", "above": "#C24F00", "infinite": "#F0E442"}


def width_coverage(subject: Subject, style: Style) -> Chart | None:
    field, title = _cost(subject)
    every = [vars(row) for row in subject.rows]
    drawn = [row for row in every if row[field] is not None and math.isfinite(row[field])]
    if not drawn:
        return None
    fields = ("calibrator", "coverage", "coverage_low", "coverage_high", "infinite_share")
    rows = [{name: row[name] for name in fields} | {"width": row[field]} for row in drawn]
    y = {"field": "width", "type": "quantitative", "title": title, "scale": {"zero": False, "padding": 24}}
    tooltip = tips(
        calibrator="calibrator",
        coverage=COVERAGE,
        width=(title.partition(",")[0], ".4~g"),
        infinite_share=("infinite", ".2%"),
    )
    x = coverage_axis("coverage") | {"scale": {"zero": False, "padding": 16, "nice": False}}
    zoom = {"name": "zoom", "select": "interval", "bind": "scales"}
    points = {
        "data": {"values": rows},
        "encoding": {
            "x": x,
            "y": y | {"axis": {"tickCount": 6, "format": ",.4~g"}},
            **style.by_calibrator(faded=0.3),
            "tooltip": tooltip,
        },
        "layer": [
            {
                "mark": {"type": "rule", "strokeWidth": 1.5, "clip": True},
                "encoding": {"x": x | {"field": "coverage_low"}, "x2": {"field": "coverage_high"}},
            },
            {"mark": {"type": "circle", "size": 110, "clip": True}, "params": [zoom, *style.legend]},
            *_point_names(rows, 1 - subject.alpha),
        ],
    }
    caption = "Lower is better, and left of the dashed target falls short."
    caption += " Bars are 95% intervals." * any(row["coverage_low"] is not None for row in rows)
    if unbounded := [row["calibrator"] for row in every if row not in drawn]:
        caption += f" Off the chart: {listed(unbounded)}."
    heading = "Score" if subject.shape.side else subject.width_name.capitalize()
    spec = style.frame([target_line("x", 1 - subject.alpha), points])
    return Chart(f"{heading} against coverage", caption, spec, {})


def score_split(subject: Subject, style: Style) -> Chart | None:
    scored = [vars(row) for row in subject.rows if row.relative_score is not None]
    if not scored:
        return None
    names = _part_names(subject)
    split = {row["calibrator"]: row for row in diagnostics.score_split(subject.narrowed).to_dicts()}
    parts = [
        {"calibrator": row["calibrator"], "part": name, "place": place, "score": round(score, 5)}
        for row in scored
        for place, (part, name) in enumerate(names.items())
        if (score := split[row["calibrator"]][part])
    ]
    if not parts:
        return None
    present = {name: _PART_COLOURS[part] for part, name in names.items() if any(each["part"] == name for each in parts)}
    y = named_rows("calibrator", [row["calibrator"] for row in scored])
    title = f"{subject.shape.score_name}, relative to {scored[0]['baseline']}"
    x = {"field": "score", "type": "quantitative", "title": title, "axis": {"tickCount": 6}}
    scale = {"domain": [*present], "range": [*present.values()]}
    bars = {
        "data": {"values": parts},
        "mark": {"type": "bar", "height": {"band": min(0.7, 0.2 * len(scored))}},
        "encoding": {
            "x": x,
            "y": y,
            "order": {"field": "place", "type": "quantitative"},
            "color": {"field": "part", "type": "nominal", "title": None, "scale": scale},
            "tooltip": tips(calibrator="calibrator", part="part", score=("score", ".3f")),
        },
    }
    totals = [
        {"calibrator": row["calibrator"], "score": row["relative_score"], "text": ratio(row["relative_score"])}
        for row in scored
    ]
    written = {
        "data": {"values": totals},
        "mark": {"type": "text", "align": "left", "dx": 4, "color": INK},
        "encoding": {"x": x, "y": y, "text": {"field": "text"}},
    }
    caption = f"Shorter is better. Grey is paid for {names['width']}, and orange for missing."
    return Chart("What the score is made of", caption, style.frame([bars, written], max(200, 36 * len(scored))), {})


def set_sizes(subject: Subject, style: Style) -> Chart | None:
    if not subject.shape.classes:
        return None
    table = subject.sizes
    bars = {
        "data": records(table),
        "transform": [SHOWN],
        "mark": "bar",
        "encoding": {
            "x": ordered_axis(table["size"], "classes in the set"),
            "xOffset": {"field": "calibrator", "type": "nominal", "sort": style.calibrators},
            "y": {"field": "share", "type": "quantitative", "title": None, "axis": {"format": "%", "tickCount": 5}},
            **style.by_calibrator(),
            "tooltip": tips(calibrator="calibrator", size="size", share=("share", ".2%"), n=COUNT),
        },
        "params": style.legend,
    }
    caption = "The share of sets of each size. A set of one class is a decision, and an empty set is a miss."
    return Chart("Set sizes", caption, style.frame([bars]), {})


def models(contest: Contest, metric: str, style: Style) -> Chart | None:
    """Every model with every calibrator, best model first."""
    scored = [vars(row) for row in contest.best_first() if row.model is not None and getattr(row, metric) is not None]
    every = list(dict.fromkeys(row["model"] for row in scored))
    if not every:
        return None
    order = every[:MOST_MODELS]
    fields = ("model", "calibrator", "promise", "coverage", "relative_score")
    rows = [{name: row[name] for name in fields} for row in scored if row["model"] in order]
    padded: dict[str, object] = {"zero": False, "padding": 12, "nice": False}
    if metric == "coverage":
        title, caption = "Coverage by model", "The dashed line is the target."
        x, line = coverage_axis("coverage"), [target_line("x", 1 - contest.alpha)]
    else:
        title, caption, line = "Score by model", "All on one scale. Further left is better.", []
        about = f"{contest.scenario.shape.score_name}, relative to {scored[0]['baseline']}"
        x = {"field": metric, "type": "quantitative", "title": about, "axis": {"tickCount": 6, "format": ",.3~r"}}
        scores = [row[metric] for row in rows]
        if 0 < 10 * min(scores) < max(scores):
            padded = {"type": "log", "padding": 12, "nice": False}
    if any(row["promise"] == "missed" for row in rows):
        caption += " A hollow dot missed its coverage."
    if len(order) < len(every):
        caption += f" These are the best {len(order)} of {len(every):,} models."
    y = named_rows("model", order)
    y["scale"]["paddingInner"] = 0.45
    channels = style.by_calibrator()
    dots = {
        "data": {"values": rows},
        "mark": {"type": "point", "filled": True, "size": 60, "strokeWidth": 1.6},
        "encoding": {
            "x": x | {"scale": padded},
            "y": y,
            "yOffset": {"field": "calibrator", "type": "nominal", "sort": style.calibrators},
            **channels,
            "stroke": channels["color"],
            "fillOpacity": {"condition": {"test": "datum.promise == 'missed'", "value": 0}, "value": 1},
            "tooltip": tips(
                model="model",
                calibrator="calibrator",
                promise="promise",
                coverage=COVERAGE,
                relative_score=("relative score", ".3f"),
            ),
        },
        "params": style.legend,
    }
    return Chart(title, caption, style.frame([*line, dots], max(120, 36 * len(order))), {})


def _cost(subject: Subject) -> tuple[str, str]:
    """The summary's column that says how large the sets are, and its title."""
    baseline = subject.rows[0].baseline
    if subject.shape.side:
        return "relative_score", f"{subject.shape.score_name}, relative to {baseline}"
    if subject.shape.classes:
        return "mean_width", "mean size"
    # The medians of whole numbers are often all the same.
    if all(source.settings.get("integer") for source in subject.scenario.sources) and subject.streams.height == 1:
        return "mean_finite_width", "mean finite width"
    if subject.streams.height > 1 and all(row.relative_width is not None for row in subject.rows):
        return "relative_width", f"median width, relative to {baseline}"
    return "median_width", "median width"


def _part_names(subject: Subject) -> dict[str, str]:
    if subject.shape.classes:
        return {"width": "size", "above": "misses"}
    if subject.shape.side:
        return {
            "width": "room to spare",
            "below": "breaches below",
            "above": "breaches above",
            "infinite": "infinite sets",
        }
    return {"width": "width", "below": "misses below", "above": "misses above", "infinite": "infinite sets"}


def _point_names(rows: list[Spec], target: float) -> list[Spec]:
    """Each name goes over its point, or else under it. Best first, and one that has no room is left to the legend."""
    across = [each for row in rows for key in ("coverage", "coverage_low", "coverage_high") if (each := row[key])]
    widths = [row["width"] for row in rows]
    x_span, y_span = (max(each) - min(each) or 1.0 for each in ([*across, target], widths))
    # In pixels, roughly, as the page draws it: the middle of a point or a name, and half its length.
    points = [(400 * row["coverage"] / x_span, -230 * row["width"] / y_span, 5.0) for row in rows]
    taken = list(points)
    for row, (x, y, _) in zip(rows, points, strict=True):
        half = min(75.0, 3.6 * len(row["calibrator"]))
        free = [
            offset
            for offset in (-13, 14)
            if not any(abs(x - at) < half + reach and abs(y + offset - level) < 12 for at, level, reach in taken)
        ]
        row["tag"], row["offset"] = (row["calibrator"], free[0]) if free else ("", 0)
        taken += [(x, y + offset, half) for offset in free[:1]]
    mark = {"type": "text", "dy": {"expr": "datum.offset"}, "fontSize": 12, "limit": 150, "clip": True}
    halo = mark | {"stroke": "white", "strokeWidth": 4, "strokeJoin": "round"}
    return [{"mark": each, "encoding": {"text": {"field": "tag"}}} for each in (halo, mark)]
