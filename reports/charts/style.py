"""What all charts share: one colour per calibrator, the legend, and the frame of a Vega-Lite specification.

Specifications are plain dictionaries, since importing Altair takes longer than writing a whole page. Users' text only
ever goes into data and literal values, never into an expression.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import polars as pl

Spec = dict[str, Any]

MOST_POINTS = 6000

INK, MUTED, GRID, BAND = "#1c2430", "#5b6675", "#e9ecf1", "#e3e7ed"
FONT = "system-ui, -apple-system, Segoe UI, Helvetica Neue, Arial, sans-serif"

# Okabe and Ito's colours, Paul Tol's, and more. No twenty are distinct to everyone, so lines also get dashes.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#4D4D4D", "#332288"),
    *("#882255", "#999933", "#44AA99", "#AA4499", "#117733", "#CC6677", "#997700", "#6699CC"),
    *("#EE3377", "#663300", "#AAAAAA", "#000000"),
)
_STROKES = {"symbolType": "stroke", "symbolStrokeWidth": 3, "symbolSize": 400}
_SOLID = 6
_DASHES = ([7, 3], [2, 2], [9, 2, 2, 2], [3, 6], [14, 4], [7, 2, 2, 2, 2, 2], [1, 4])
# The same in every report, and for the first two as in the paper.
_RESERVED = {"aci": _COLOURS[0], "fixed": _COLOURS[1], "steady": _COLOURS[2], "auto": _COLOURS[3], "raw": _COLOURS[6]}

_CONFIG = {
    "font": FONT,
    "view": {"stroke": None},
    "axis": {
        "labelColor": MUTED,
        "titleColor": MUTED,
        "titleFontWeight": "normal",
        "labelFontSize": 11,
        "titleFontSize": 12,
        "gridColor": GRID,
        "domain": False,
        "tickColor": GRID,
        "labelOverlap": True,
        "labelSeparation": 6,
    },
    # Charts above one another start at the same place.
    "axisY": {"minExtent": 44},
    "legend": {
        "orient": "bottom",
        "columns": {"expr": "width < 420 ? 2 : 5"},
        "labelFontSize": 12,
        "labelLimit": 220,
        "labelColor": INK,
    },
    "title": {"anchor": "start", "fontSize": 15, "color": INK, "subtitleColor": MUTED, "offset": 12},
}


@dataclass(frozen=True)
class Chart:
    """A chart's tables are kept apart from its specification, which a page can then share between views."""

    title: str
    caption: str
    spec: Spec
    tables: dict[str, str]
    about: tuple[str, ...] = ()  # for the subtitle of a chart that stands alone
    is_wide: bool = False  # it needs a page's whole width

    def whole(self, subject: str) -> Spec:
        title = {"text": self.title, "subtitle": [subject, *textwrap.wrap(self.caption, 130)]}
        return self.spec | {"title": title, "datasets": self.tables, "width": 760, "padding": 16}


@dataclass(frozen=True)
class Style:
    calibrators: list[str]
    on_page: bool  # a page has one legend of its own for all its charts
    points: int = MOST_POINTS  # about how many a chart may have

    @property
    def colours(self) -> dict[str, str]:
        taken = {_RESERVED[name] for name in self.calibrators if name in _RESERVED}
        free = cycle(colour for colour in _COLOURS if colour not in taken)
        return {name: _RESERVED.get(name) or next(free) for name in self.calibrators}

    @property
    def dashes(self) -> dict[str, list[int]]:
        """The familiar ones are solid. Where colours come round again, dashes do not."""
        order = sorted(self.calibrators, key=lambda name: name not in _RESERVED)
        patterns = cycle(_DASHES)
        found = {name: [1, 0] if place < _SOLID else next(patterns) for place, name in enumerate(order)}
        return {name: found[name] for name in self.calibrators}

    def by_calibrator(self, dashed: bool = False, faded: float = 0.08) -> Spec:
        """The channels that tell calibrators apart, and fade those that the legend has switched off."""
        field = {"field": "calibrator", "type": "nominal", "title": None}
        legend = None if self.on_page else {"symbolOpacity": 1} | (_STROKES if dashed else {})
        on = {"test": "indexof(hidden, datum.calibrator) < 0"} if self.on_page else {"param": "picked"}
        channels = {
            "color": field
            | {"scale": {"domain": self.calibrators, "range": [*self.colours.values()]}, "legend": legend},
            "opacity": {"condition": on | {"value": 1}, "value": faded},
        }
        if dashed and len(self.calibrators) > _SOLID:
            scale = {"domain": self.calibrators, "range": [*self.dashes.values()]}
            channels["strokeDash"] = field | {"scale": scale, "legend": legend}
        return channels

    @property
    def legend(self) -> list[Spec]:
        """Parameters for the one layer that owns the legend."""
        picked = {"name": "picked", "select": {"type": "point", "fields": ["calibrator"]}, "bind": "legend"}
        return [] if self.on_page else [picked]

    def frame(self, layers: Sequence[Spec], height: int | Spec = 280) -> Spec:
        return {
            "$schema": "https://vega.github.io/schema/vega-lite/v6.json",
            "config": _CONFIG,
            "height": height,
            "params": [{"name": "calibrators", "value": self.calibrators}, {"name": "hidden", "value": []}],
            "layer": list(layers),
        }


SHOWN = {"filter": "indexof(hidden, datum.calibrator) < 0"}
ONCE: Spec = {"values": [{}]}
COVERAGE, COUNT = ("coverage", ".2%"), ("labelled sets", ",")


def records(rows: pl.DataFrame) -> Spec:
    return {"values": rows.to_dicts()}


def tips(**fields: str | tuple[str, str]) -> list[Spec]:
    """Tooltips, from each field's title, or from its title and number format."""
    return [
        {"field": field, "title": about, "type": "nominal"}
        if isinstance(about, str)
        else {"field": field, "title": about[0], "format": about[1], "type": "quantitative"}
        for field, about in fields.items()
    ]


def coverage_axis(field: str, title: str | None = "coverage") -> Spec:
    axis = {"format": ".2~%", "tickCount": 6}
    return {"field": field, "type": "quantitative", "title": title, "scale": {"zero": False}, "axis": axis}


def target_line(channel: str, value: float) -> Spec:
    mark = {"type": "rule", "color": INK, "strokeWidth": 1, "strokeDash": [4, 3]}
    return {"data": ONCE, "mark": mark, "encoding": {channel: {"datum": value, "type": "quantitative"}}}


def chance_band(low: float, high: float) -> Spec:
    ends = {"y": {"datum": low, "type": "quantitative"}, "y2": {"datum": high}}
    return {"data": ONCE, "mark": {"type": "rect", "color": BAND, "opacity": 0.7}, "encoding": ends}


def ordered_axis(values: pl.Series, title: str) -> Spec:
    """Horizontal, in the order in which the values first appear."""
    order = values.unique(maintain_order=True).to_list()
    longest = max(len(str(value)) for value in order)
    # Labels lean only where they would otherwise collide. Short ones are numbers, of which some can be left out.
    crowded = f"width < {7 * len(order) * longest}" if longest > 4 else "false"
    axis = {
        "labelAngle": {"expr": f"{crowded} ? -40 : 0"},
        "labelAlign": {"expr": f"{crowded} ? 'right' : 'center'"},
        "labelOverlap": longest <= 4 or len(order) > 30,
        "ticks": False,
        "labelPadding": 6,
    }
    return {"field": values.name, "type": "ordinal", "title": title, "scale": {"domain": order}, "axis": axis}


def named_rows(field: str, order: Sequence[str]) -> Spec:
    """A vertical axis with a row for each name."""
    axis = {"labelLimit": 170, "ticks": False, "labelPadding": 8, "labelOverlap": False, "labelColor": INK}
    return {"field": field, "type": "nominal", "title": None, "scale": {"domain": list(order)}, "axis": axis}
