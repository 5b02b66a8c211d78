"""The charts of a page, within a fixed budget of size."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from driftline.reports.charts import set_charts, time_charts
from driftline.reports.charts.style import MOST_POINTS, Chart, Style
from driftline.reports.charts.subject import Subject
from driftline.reports.charts.time_charts import History
from driftline.reports.page import series_list
from driftline.reports.sections.section import Section

# Together these keep a page under 15 MB, however large the runs. A line is one calibrator on one stream.
LINES = 240
LINE_POINTS = 42_000
DOTS = 4000
STREAMS = 8
PACKED_SETS = 200_000
LIST_BYTES = 4_000_000
FIGURES_BYTES = 50  # of a listed series
LINES_AT_FIRST = 5

Entry = dict[str, Any]


class PageCharts:
    """A few streams of each view get charts made to fit them. As many more as there is room for are packed."""

    def __init__(self, calibrators: list[str], views: Sequence[tuple[Subject, Sequence[str]]]) -> None:
        """Each view comes with the series whose points it must hold."""
        self._style = Style(calibrators, on_page=True, points=max(60, DOTS // max(1, len(views))))
        self._specs: dict[str, int] = {}
        self.groups: list[list[Entry]] = []
        self._streams = max(1, min(STREAMS, LINES // 2 // max(1, sum(len(each.rows) for each, _ in views))))
        lines = sum(len(each.rows) * min(self._streams + len(named), each.streams.height) for each, named in views)
        self._points = max(60, min(MOST_POINTS, LINE_POINTS // max(1, lines)))
        self._lines_left, self._listed_left = LINES, LIST_BYTES
        self._packed_sets = PACKED_SETS // max(1, len(views))

    def payload(self, views: list[list[Entry]]) -> Entry:
        style = self._style
        legend = [
            {"name": name, "colour": colour, "dash": dash}
            for (name, colour), dash in zip(style.colours.items(), style.dashes.values(), strict=True)
        ]
        specs = [json.loads(spec) for spec in self._specs]
        return {"legend": legend, "views": views, "groups": self.groups, "specs": specs}

    def of_section(self, section: Section, subject: Subject) -> int | None:
        """The place of its charts among `groups`, if it has any."""
        if section.scope == "model" and self._lines_left <= 0:
            return None
        # Those of a wider scope stand above the page's legend, so they have their own.
        style = replace(self._style, on_page=section.scope == "model")
        charts = [
            self._entry(chart)
            for drawing in section.charts
            for choice in drawing.on_page(subject)
            if (chart := drawing.draw(replace(subject, choice=choice) if choice else subject, style))
        ]
        self.groups += [charts] if charts else []
        return len(self.groups) - 1 if charts else None

    def view(self, subject: Subject, named: Sequence[str]) -> Entry:
        fitted = {stream: "" for name in named if (stream := subject.weakest_stream(name)) is not None}
        if self._lines_left > 0:
            fitted |= subject.telling_streams(self._streams if subject.streams.height <= STREAMS else 2)
        listed = series_list.listed(subject, list(fitted), every=self._listed_left > 0)
        self._listed_left -= FIGURES_BYTES * listed.table.height + int(listed.table["name"].str.len_bytes().sum())
        view: Entry = {
            "model": subject.model,
            "calibrators": [row.calibrator for row in subject.rows],
            "shown": _worth_a_line(subject),
            "series": listed.entry(),
            "fitted": [],
        }
        for stream, reason in fitted.items():
            history = History.of_stream(subject, stream, self._points)
            self._lines_left -= len(history.rows)
            place, name = listed.places([stream]).row(0)
            view["fitted"].append({"series": place, "name": name, "reason": reason} | self._over_time(history))
        if packed := series_list.packed(listed, self._style.calibrators, self._packed_sets):
            points, longest = packed
            history = History.of_stream(subject, longest, series_list.PATTERN_POINTS).as_pattern()
            view["packed"] = points | self._over_time(history)
        return view

    def _over_time(self, history: History) -> Entry:
        style = self._style
        lines = {"local": time_charts.local_coverage(history, style), "level": time_charts.alpha_t(history, style)}
        sets = {name: set_charts.sets_and_misses(history, name, style) for name in history.rows}
        entries = {name: chart and self._entry(chart) for name, chart in lines.items()}
        return entries | {"sets": [[name, self._entry(chart)] for name, chart in sets.items() if chart]}

    def _entry(self, chart: Chart) -> Entry:
        spec = self._specs.setdefault(json.dumps(chart.spec, allow_nan=False), len(self._specs))
        return {
            "title": chart.title,
            "caption": chart.caption,
            "spec": spec,
            "tables": chart.tables,
            "wide": chart.is_wide,
        }


def _worth_a_line(subject: Subject) -> list[str]:
    """Many lines at once cannot be read, so the legend starts with the best two, the baseline and aci."""
    best = [row.calibrator for row in subject.rows]
    familiar = [name for name in best if name in (subject.rows[0].baseline, subject.own_band, "aci")]
    names = list(dict.fromkeys([*best[:2], *familiar, *best]))
    return names if len(names) <= LINES_AT_FIRST else names[: LINES_AT_FIRST - 1]
