"""Coverage and working levels through time, with a line for each calibrator."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from driftline.reports.charts.style import (
    ONCE,
    SHOWN,
    Chart,
    Spec,
    Style,
    chance_band,
    coverage_axis,
    target_line,
    tips,
)
from driftline.reports.charts.subject import Subject
from driftline.reports.charts.thinning import evenly, thin
from driftline.reports.charts.time_axis import ZOOM, TimeAxis, as_csv, from_csv, rounded, with_gaps
from driftline.reports.scenario import MISS
from driftline.reports.statistics.uncertainty import bernoulli_band
from driftline.reports.wording import listed, percent


@dataclass(frozen=True)
class History:
    """Each calibrator's rows in order of time, on one axis, and how many points a chart of them may have."""

    subject: Subject
    rows: dict[str, pl.DataFrame]
    axis: TimeAxis
    points: int

    @classmethod
    def of_stream(cls, subject: Subject, stream: int, points: int) -> "History":
        rows = subject.sets_of(stream)
        return cls(subject, rows, TimeAxis.spanning([*rows.values()], subject.scenario.streams.height == 1), points)

    def as_pattern(self) -> "History":
        """For charts that will be given other streams' points, and so must not be fitted to these."""
        return replace(self, axis=replace(self.axis, ends=None))

    @property
    def is_pattern(self) -> bool:
        return self.axis.ends is None


def all_streams(subject: Subject, style: Style) -> Chart | None:
    points = style.points
    # Periods long enough for about fifteen misses each, and few enough to need no thinning.
    due = max(row.n for row in subject.rows) * subject.alpha
    periods = max(2, min(150, points // 3, int(due / 15)))
    length = int(subject.scenario.column("moment").max()) // periods + 1
    sets = subject.sets().group_by("lane", period=pl.col("moment") // length)
    totals = sets.agg(pl.min("time", "moment"), coverage=(~MISS).mean()).with_columns(pl.min("time").over("period"))
    table = totals.join(subject.lanes, on="lane").sort("lane", "period").collect()
    rows = {name: own for (name,), own in table.group_by("calibrator", maintain_order=True)}
    history = History(subject, rows, TimeAxis.spanning([*rows.values()], subject.scenario.streams.height == 1), points)
    lines = _lines(history, style, lambda own: own["coverage"].to_numpy(), fewest=1)
    if lines is None:
        return None
    few = table["period"].n_unique() <= 12
    layer = _layer(history, style, coverage_axis("value", None), ("coverage", ".2~%"), dots=40 * few)
    caption = "Coverage of all the sets issued in each period. The dashed line is the target."
    spec = style.frame([target_line("y", 1 - subject.alpha), layer], 240)
    return Chart("All series together", caption, spec, {"lines": lines})


def local_coverage(history: History, style: Style) -> Chart | None:
    window, alpha = history.subject.scenario.window, history.subject.alpha
    lines = _lines(history, style, lambda own: 1 - own["window_misses"].to_numpy() / window)
    if lines is None:
        return None
    low, high = bernoulli_band(window, alpha)
    layer = _layer(history, style, coverage_axis("value", None), ("local coverage", ".2~%"))
    caption = (
        f"Coverage over the {window:,} steps around each set. If misses were independent, it would stay "
        f"in the grey band, {percent(low, alpha)} to {percent(high, alpha)}, 95% of the time."
    )
    spec = style.frame([chance_band(low, high), target_line("y", 1 - alpha), layer], 300)
    return Chart("Local coverage", caption, spec, {"lines": lines}, (f"window of {window:,} steps",))


def alpha_t(history: History, style: Style) -> Chart | None:
    subject = history.subject
    # A line through the levels of several groups would be a scribble.
    apart = subject.groups
    lines = _lines(history, style, lambda own: own["alpha_t"].to_numpy(), extremes=not apart)
    if lines is None:
        return None
    y = {"field": "value", "type": "quantitative", "title": None, "scale": {"zero": False}, "axis": {"tickCount": 5}}
    # An unseen rule keeps the axis open around a level that never moves.
    ends = {"y": {"datum": 0.8 * subject.alpha, "type": "quantitative"}, "y2": {"datum": 1.2 * subject.alpha}}
    room = {"data": ONCE, "mark": {"type": "rule", "opacity": 0}, "encoding": ends}
    layer = _layer(history, style, y, ("alpha_t", ".4~g"), dots=8 * bool(apart), joined=not apart)
    caption = "The miss rate that each calibrator aimed at, given its record. A lower level gives a larger set."
    if apart:
        caption += f" Each {listed(apart)} has a level of its own."
    spec = style.frame([room, target_line("y", subject.alpha), layer], 200)
    return Chart("Working level, alpha_t", caption, spec, {"lines": lines})


def _lines(
    history: History, style: Style, values_of: Callable[[pl.DataFrame], NDArray], extremes: bool = True, fewest: int = 2
) -> str | None:
    lines, limit = [], history.points // 3
    # The best is drawn last, on top.
    for name, own in reversed(history.rows.items()):
        values = values_of(own)
        kept = thin([values, -values], limit) if extremes else evenly(len(values), limit)
        kept = kept[np.isfinite(values[kept])]
        if len(kept) >= fewest:
            calibrator = np.full(len(kept), style.calibrators.index(name))
            lines.append(with_gaps({"t": history.axis.positions(own, kept), "value": values[kept], "c": calibrator}))
    if not lines:
        return None
    table = {name: np.concatenate([line[name] for line in lines]) for name in lines[0]}
    return as_csv(table | {"value": rounded(table["value"], 5)})


def _layer(history: History, style: Style, y: Spec, tip: tuple[str, str], dots: int = 0, joined: bool = True) -> Spec:
    channels = style.by_calibrator(dashed=joined)
    line = {"type": "line", "strokeWidth": 1.6, "strokeJoin": "round", "clip": True}
    dot = {"type": "circle", "size": dots, "clip": True}
    y = y | {"scale": y["scale"] | {"padding": 4, "nice": False}}  # or a line along the edge is cut in half
    hover = {"name": "hover", "select": {"type": "point", "on": "pointerover", "clear": "pointerout"}}
    return {
        "data": from_csv("lines", ["t", "value", "c"]),
        "transform": [{"calculate": "calibrators[datum.c]", "as": "calibrator"}, SHOWN, history.axis.when],
        "encoding": {"x": history.axis.channel, "y": y, "color": channels["color"]},
        "layer": [
            {"mark": line if joined else dot, "encoding": channels, "params": [ZOOM, *style.legend]},
            *([{"mark": dot}] if dots and joined else []),
            {
                "mark": {"type": "circle", "size": 110, "clip": True},
                "encoding": {
                    "opacity": {"condition": {"param": "hover", "empty": False, "value": 1}, "value": 0},
                    "tooltip": tips(calibrator="calibrator", when=history.axis.unit, value=tip),
                },
                "params": [hover],
            },
        ],
    }
