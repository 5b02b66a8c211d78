"""Where and when coverage was weak."""

from collections.abc import Callable
from dataclasses import replace

import polars as pl

from driftline.reports import breakdown
from driftline.reports.charts import coverage_charts, set_charts, time_charts
from driftline.reports.charts.style import Chart, Style
from driftline.reports.charts.subject import Choice, Subject, checked
from driftline.reports.charts.time_charts import History
from driftline.reports.sections.section import Drawing, Section
from driftline.reports.source import carried_key
from driftline.reports.statistics.metrics import summarise
from driftline.reports.statistics.parts import found_kinds, kinds, split_by
from driftline.reports.summary_table import COUNT, main_columns
from driftline.reports.text_tables import Column, TextTable, lowest_coverage, of_candidates
from driftline.reports.wording import NOTHING, listed

MOST_OTHERS = 3
MOST_ROWS = 1000

_OF_A_PART = ("coverage", "coverage_low", "median_width", "mean_width", "mean_bound", "relative_score", "mean_cost")


def _breakdown(subject: Subject) -> list[TextTable]:
    """What `--by` asked for."""
    if not (by := subject.request.by):
        return []
    scenario, keys = subject.scenario, [carried_key(name) for name in by]
    table = summarise(scenario, split_by(scenario, *by)).filter(alpha=subject.alpha)
    if scenario.model_column:
        table = table.filter(pl.col(carried_key(scenario.model_column)) == subject.model)
    rows = table.sort(keys, nulls_last=True, maintain_order=True).head(MOST_ROWS).to_dicts()
    columns = [*map(_value_of, by), COUNT, *(each for each in main_columns(subject.shape) if each.field in _OF_A_PART)]
    note = f"The first {MOST_ROWS:,} rows of {table.height:,}: --json has them all." if table.height > MOST_ROWS else ""
    return [of_candidates(f"By {listed(by)}", rows, columns, note)]


def _value_of(name: str) -> Column:
    key = carried_key(name)
    return Column(name, "", "n", lambda row: NOTHING if row[key] is None else str(row[key]))


def _weakest(subject: Subject) -> list[TextTable]:
    """Classes are left out, as they have a table of their own."""
    shown = [kind for kind in kinds(subject.scenario) if kind != "class" or not subject.shape.classes]
    shown += dict.fromkeys(part.kind for part in subject.rows[0].weak_parts)
    return [lowest_coverage(subject.contest, subject.rows, kind) for kind in shown]


def _of_one_stream(name: str, needs: str, draw: Callable[[History, Style], Chart | None]) -> Drawing:
    """The page has these under its search box, for whichever series is picked."""

    def drawn(subject: Subject, style: Style) -> Chart | None:
        stream = subject.chosen_stream()
        chart = draw(History.of_stream(subject, stream, style.points), style)
        named = [subject.stream_name(stream)] if subject.scenario.streams.height > 1 else []
        return chart and replace(chart, about=(*named, *chart.about))

    return Drawing(name, needs, drawn, on_page=lambda subject: [])


def _intervals(history: History, style: Style) -> Chart | None:
    subject = history.subject
    calibrator = checked(subject.choice.get("calibrator", subject.best), subject.scenario.calibrators, "calibrator")
    return set_charts.sets_and_misses(history, calibrator, style)


def _coverage_by(subject: Subject, style: Style) -> Chart | None:
    (by,) = breakdown.names_in(subject.choice.get("by") or "series", subject.analysis.sources)
    return coverage_charts.coverage_by(subject, by, style)


def _by_class(subject: Subject, style: Style) -> Chart | None:
    return coverage_charts.coverage_by(subject, "class", style) if subject.shape.classes else None


def _charted(subject: Subject) -> list[Choice]:
    """What was asked for or promised, where the verdict found a weak part, and a few of the other places it looked."""
    scenario, weak = subject.scenario, [part.kind for part in subject.rows[0].weak_parts]
    classes = [breakdown.CLASS] if subject.shape.classes else []
    # A column of costs sets each row's own target, which one dashed line would misstate.
    carried = set(scenario.sources[0].carried) - set((scenario.setting("cost") or {}).values())
    others = [name for name in found_kinds(scenario) if name == breakdown.SERIES_SIZE or name in carried]
    names = [*subject.request.by, *kinds(scenario), *classes, *weak, *others[:MOST_OTHERS]]
    return [{"by": name} for name in dict.fromkeys(names)]


ONE_STREAM = (
    _of_one_stream(
        "local_coverage", "a series longer than its window; try a smaller local_window", time_charts.local_coverage
    ),
    _of_one_stream("intervals", "a labelled set of that calibrator on that series", _intervals),
    _of_one_stream("alpha_t", "a calibrator that has a working level, and two labelled sets", time_charts.alpha_t),
)

BREAKDOWN = Section("breakdown", tables=_breakdown, scope="model", in_terminal=False)
WEAKEST = Section("weakest", "Weakest spots", tables=_weakest, scope="model", in_terminal=False)
OVER_TIME = Section(
    "over_time",
    "Over all series",
    charts=[
        Drawing(
            "all_streams",
            "labelled sets",
            time_charts.all_streams,
            on_page=lambda subject: [{}] if subject.streams.height > 1 else [],
        ),
        *ONE_STREAM,
    ],
    scope="model",
)
EVENNESS = Section(
    "evenness",
    "Is coverage even?",
    charts=[
        Drawing("breakdown", "labelled sets", _coverage_by, on_page=_charted),
        Drawing(
            "by_horizon",
            "labelled sets",
            lambda subject, style: coverage_charts.coverage_by(subject, "horizon", style),
            on_page=lambda subject: [],
        ),
        Drawing("by_class", "sets of classes", _by_class, on_page=lambda subject: []),
        Drawing("by_width", "sets of several widths; one bound has none", coverage_charts.coverage_by_width),
        Drawing("reliability", "a run with several alphas", coverage_charts.reliability, spans="alphas"),
    ],
    scope="model",
)
