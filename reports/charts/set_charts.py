"""One calibrator's sets on one stream, with its misses: intervals, one bound, or classes."""

import math
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from driftline.reports.charts.style import INK, MOST_POINTS, MUTED, Chart, Spec, Style, tips
from driftline.reports.charts.thinning import thin
from driftline.reports.charts.time_axis import ZOOM, Columns, as_csv, from_csv, middle, positions, rounded, with_gaps
from driftline.reports.charts.time_charts import History

_AREA = {"type": "area", "opacity": 0.3, "interpolate": "step", "clip": True}
_BARS = {"type": "rule", "opacity": 0.55, "strokeWidth": 2, "clip": True}
_LINE = {"type": "line", "strokeWidth": 1.4, "interpolate": "step", "clip": True}
_TICKS = {"type": "point", "shape": "stroke", "size": 200, "strokeWidth": 2, "opacity": 1, "clip": True}
_CROSS = "M-1,-1L1,1M-1,1L1,-1"
_FEW, _CROWDED = 12, 400
# By `kind`.
_OUTCOMES = ["covered", "missed", "missed: empty set", "covered: infinite set"]
_CLASS_OUTCOMES = {
    "covered by one class": "#2166AC",
    "covered by several": "#A6CBE3",
    "missed": "#C24F00",
    "missed: empty set": "#F2B880",
}


def sets_and_misses(history: History, calibrator: str, style: Style) -> Chart | None:
    if calibrator not in history.rows or (history.is_pattern and history.subject.shape.classes):
        return None
    draw = _class_outcomes if history.subject.shape.classes else _bounds
    return replace(draw(history, calibrator, style), about=(calibrator,))


def outcomes(sets: pl.DataFrame) -> NDArray[np.int8]:
    """Each set's place among the `_OUTCOMES`."""
    cases = [np.isnan(sets["lower"].to_numpy()), sets["miss"].to_numpy(), sets["infinite"].to_numpy()]
    return np.select(cases, [np.int8(2), np.int8(1), np.int8(3)], np.int8(0))


def _bounds(history: History, calibrator: str, style: Style) -> Chart:
    sets, side = history.rows[calibrator], history.subject.shape.side
    ends = [side] if side else ["lower", "upper"]
    label, lower, upper = (sets[name].to_numpy() for name in ("label", "lower", "upper"))
    kind, is_fitted = outcomes(sets), not history.is_pattern
    kept = _telling(label, lower, upper, kind, history.points)
    values = {"label": label[kept]} | {end: sets[end].to_numpy()[kept] for end in ends}
    own = _own_band(history, calibrator, kept, ends) if is_fitted else {}
    digits = _digits(values)
    table = {"t": history.axis.positions(sets, kept), "kind": kind[kept]}
    table |= {name: rounded(column, digits) for name, column in (values | own).items()}
    table["forecast"] = rounded(sets["forecast"].to_numpy()[kept], digits)
    if history.axis.is_target:
        table["issued"] = positions(sets["issued"].gather(kept))

    few = len(kept) <= _FEW
    if side:
        mark, caption = (_TICKS if few else _LINE), f"The thick line is the {side} bound"
    elif few or (len(label) > _CROWDED and _jumps_about(lower[:MOST_POINTS], upper[:MOST_POINTS])):
        mark, caption = _BARS | ({"strokeWidth": 10} if few else {}), "Bars are the sets"
    else:
        mark, caption = _AREA, "The band is the set"
    caption += f", grey dots are covered labels, and crosses are {'breaches' if side else 'misses'}."
    if own:
        caption += (
            " The thin dark line is the model's own bound." if side else " Thin dark lines are the model's own band."
        )
    if (table["kind"] == 3).any():
        caption += " Yellow stripes are infinite sets."
    if is_fitted and len(kept) < sets.height:
        caption += f" Of {sets.height:,} sets, the {len(kept):,} most extreme in their stretch are drawn."
    y = _label_axis(label[:: sets.height // MOST_POINTS + 1], values["label"] if is_fitted else np.zeros(1))
    if y["scale"].get("type"):
        caption += " The scale is logarithmic away from zero."
    if is_fitted and not side and values["label"].min() >= 0 and (table["lower"] < 0).any():
        y["scale"] |= {"domainMin": 0, "padding": 0, "range": [{"expr": "height"}, 6]}
        caption += " No label is negative, so the chart stops at zero."
    layer = _bounds_layer(history, table, y, mark | {"color": style.colours[calibrator]}, ends)
    title = "Bound and breaches" if side else "Intervals and misses"
    return Chart(title, caption, style.frame([layer], 300), {"sets": as_csv(with_gaps(table))})


def _telling(label: NDArray, lower: NDArray, upper: NDArray, kind: NDArray, points: int) -> NDArray[np.intp]:
    if len(label) <= points:
        return np.arange(len(label))
    finite = [np.where(np.isfinite(end), end, np.nan) for end in (-lower, upper)]
    misses = [np.where(past > 0, past, np.nan) for past in (label - upper, lower - label)]
    unusual = [np.where(kind == each, np.float16(1), np.float16("nan")) for each in (2, 3)]
    return thin([label, -label, *finite, *misses, *unusual], points)


def _own_band(history: History, calibrator: str, kept: NDArray[np.intp], ends: list[str]) -> Columns:
    """The model's own ends for the same forecasts, blank where it gave none."""
    raw = history.subject.own_band
    if raw is None or raw == calibrator or raw not in history.rows:
        return {}
    ids, wanted = history.rows[raw]["id"].to_numpy(), history.rows[calibrator]["id"].to_numpy()[kept]
    at = np.searchsorted(ids, wanted).clip(max=len(ids) - 1)
    return {f"own_{end}": np.where(ids[at] == wanted, history.rows[raw][end].to_numpy()[at], np.nan) for end in ends}


def _bounds_layer(history: History, table: Columns, y: Spec, mark: Spec, ends: list[str]) -> Spec:
    crowded = len(table["t"]) > _CROWDED
    size = 10 if crowded else 30
    own = {name: name.replace("own_", "model's ") for name in table if name.startswith("own_")}
    joined = mark["type"] in ("area", "line")
    own_mark = _LINE | {"strokeWidth": 0.7} if joined else _TICKS | {"size": 12 if crowded else 300, "strokeWidth": 1}
    own_mark |= {"color": INK, "opacity": 0.7}
    issued = {"issue": "issued"} if history.axis.is_target else {}
    figures = {name: name for name in ("outcome", "label", "forecast", *ends)}
    tooltip = tips(when=history.axis.unit, **issued, **figures, **own)
    return {
        "data": from_csv("sets", [*table]),
        # Only what is in view sets the vertical scale.
        "transform": [
            {"filter": {"param": "zoom"}},
            {"calculate": f"{_OUTCOMES}[datum.kind]", "as": "outcome"},
            history.axis.when,
            *(history.axis.written("issued", name) for name in issued),
        ],
        "encoding": {"x": history.axis.channel},
        "layer": [
            {
                "transform": [{"filter": "datum.kind == 3"}],
                "mark": {"type": "rule", "color": "#F0E442", "strokeWidth": 3, "opacity": 0.6, "clip": True},
            },
            {
                "mark": mark,
                "encoding": {"y": y | {"field": ends[0]}} | ({"y2": {"field": "upper"}} if len(ends) == 2 else {}),
                "params": [ZOOM],
            },
            *({"mark": own_mark, "encoding": {"y": y | {"field": name}}} for name in own),
            {
                "mark": {"type": "point", "strokeWidth": 1.1},
                "encoding": {
                    "y": y | {"field": "label"},
                    "shape": _if_missed(_CROSS, "circle"),
                    "size": _if_missed(2 * size, 0.7 * size),
                    "stroke": _if_missed(INK, "transparent"),
                    "fill": {"value": MUTED},
                    "opacity": _if_missed(0.8, 0.45 if crowded else 0.8),
                    "tooltip": tooltip,
                },
            },
        ],
    }


def _class_outcomes(history: History, calibrator: str, style: Style) -> Chart:
    sets = history.rows[calibrator]
    size, missed = sets["width"].to_numpy(), sets["miss"].to_numpy()
    kind = np.where(missed, np.where(size == 0, 3, 2), size > 1)
    periods = max(1, min(80, history.points // 8, sets.height // 30))
    edges = np.linspace(0, sets.height, periods + 1).astype(np.intp)
    period = np.repeat(np.arange(periods), np.diff(edges))
    shares = np.bincount(4 * period + kind, minlength=4 * periods).reshape(-1, 4) / np.diff(edges)[:, None]
    times = history.axis.positions(sets, edges.clip(max=sets.height - 1))
    table = {
        "t": times[:-1].repeat(4),
        "until": times[1:].repeat(4),
        "kind": np.tile(np.arange(4), periods),
        "top": shares.cumsum(axis=1).ravel().round(4),
        "share": shares.ravel().round(4),
    }
    scale = {"domain": [*_CLASS_OUTCOMES], "range": [*_CLASS_OUTCOMES.values()]}
    bars = {
        "data": from_csv("sets", [*table]),
        "transform": [
            {"calculate": f"{[*_CLASS_OUTCOMES]}[datum.kind]", "as": "outcome"},
            {"calculate": "datum.top - datum.share", "as": "bottom"},
            history.axis.when,
        ],
        "mark": {"type": "rect", "clip": True},
        "encoding": {
            "x": history.axis.channel,
            "x2": {"field": "until"},
            "y": {"field": "top", "type": "quantitative", "title": None, "axis": {"format": "%", "tickCount": 5}},
            "y2": {"field": "bottom"},
            "color": {"field": "outcome", "type": "nominal", "title": None, "scale": scale},
            "tooltip": tips(when="from", outcome="outcome", share=("share", ".1%")),
        },
        "params": [ZOOM],
    }
    caption = f"What became of the sets, about {sets.height // periods:,} at a time. The more dark blue, the better."
    return Chart("Sets and misses", caption, style.frame([bars], 260), {"sets": as_csv(table)})


def _jumps_about(lower: NDArray, upper: NDArray) -> bool:
    """Whether a set seldom overlaps the one before, so that a band through them would be a scribble."""
    return bool(((lower[1:] > upper[:-1]) | (upper[1:] < lower[:-1])).mean() > 0.5)


def _if_missed(missed: object, covered: object) -> Spec:
    return {"condition": {"test": "datum.kind == 1 || datum.kind == 2", "value": missed}, "value": covered}


def _digits(values: Columns) -> int:
    """Enough to resolve a hundredth of the typical distance from a label to a bound."""
    label, bound, *_ = values.values()
    distances = np.abs(label - bound)
    distances = distances[np.isfinite(distances) & (distances > 0)]
    reach = middle(np.abs(label)) / middle(distances) if len(distances) else 0
    return min(12, 4 + max(0, math.ceil(math.log10(reach)))) if 0 < reach < math.inf else 6


def _label_axis(sample: NDArray, drawn: NDArray) -> Spec:
    """Linear, unless a few huge labels would flatten all the rest."""
    y = {"type": "quantitative", "title": None}
    typical, large, largest = middle(np.abs(sample)), middle(np.abs(sample), 0.9), float(np.abs(drawn).max())
    if not (typical > 0 and 12 * large < largest < math.inf):
        return y | {"scale": {"zero": False, "padding": 6}, "axis": {"tickCount": 6}}
    powers = [10.0**power for power in range(math.floor(math.log10(typical)), math.ceil(math.log10(largest)) + 1)]
    axis = {"values": [*(-power for power in reversed(powers)), 0, *powers], "format": ",.12~g"}
    return y | {"scale": {"type": "symlog", "constant": powers[0], "nice": False, "padding": 6}, "axis": axis}
