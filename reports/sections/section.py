"""One part of a report. The JSON, the terminal, the page and the named charts all follow from it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from driftline.engine.errors import InputError
from driftline.reports.analysis import Analysis
from driftline.reports.charts.style import Chart, Style
from driftline.reports.charts.subject import Choice, Subject
from driftline.reports.scenario import ScenarioSets
from driftline.reports.text_tables import Column, TextTable


@dataclass(frozen=True)
class Drawing:
    """A chart that can be asked for by name. `draw` gives None where the run lacks what it `needs`."""

    name: str
    needs: str
    draw: Callable[[Subject, Style], Chart | None]
    on_page: Callable[[Subject], Iterable[Choice]] = lambda subject: [{}]  # the page has a chart for each
    spans: Literal["", "scenarios", "models", "alphas"] = ""  # so its subtitle names no single one of these


@dataclass(frozen=True)
class Section:
    """`tables` and `charts` are made once for the report, for each scenario and alpha, or for each model in those.

    The subject of a wider scope is its first, and leads to the rest through its `contest` and `analysis`.
    """

    name: str  # its key in the JSON
    heading: str = ""  # on the page
    applies: Callable[[ScenarioSets], object] = lambda scenario: True
    needs: str = ""  # as in "runs of one bound"
    frame: Callable[[ScenarioSets], pl.DataFrame] | None = None  # has `calibrator` and `alpha`; scenarios are stacked
    data: Callable[[Analysis], pl.DataFrame | None] | None = None  # in place of `frame`, for the whole report
    tables: Callable[[Subject], Iterable[TextTable]] = lambda subject: ()
    charts: Sequence[Drawing] = ()
    columns: Sequence[Column] = ()  # of the summary, for the main table
    scope: Literal["report", "case", "model"] = "case"
    in_terminal: bool = True

    def figures(self, analysis: Analysis) -> pl.DataFrame | None:
        """None if it has none, or does not apply."""
        if not any(map(self.applies, analysis.scenarios)):
            return None
        if self.frame is None:
            return self.data(analysis) if self.data else None
        tables = [(each, self.frame(each)) for each in analysis.in_turn() if self.applies(each)]
        return analysis.stack(*zip(*tables, strict=True))

    def required(self, analysis: Analysis) -> pl.DataFrame:
        if (table := self.figures(analysis)) is None:
            raise InputError(f"{self.name}() is for runs of {self.needs}. Use summary() for these sets.")
        return table

    def among(self, cases: Sequence[Sequence[Subject]]) -> list[tuple[int, int, Subject]]:
        """Of the subjects of each case, those that it is made for, with the places of their case and model."""
        found = [
            (case, view, subject)
            for case, subjects in enumerate(cases)
            for view, subject in enumerate(subjects if self.scope == "model" else subjects[:1])
            if self.applies(subject.scenario)
        ]
        return found[:1] if self.scope == "report" else found
