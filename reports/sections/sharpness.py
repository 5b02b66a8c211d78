"""What coverage costs, and what late labels add to that."""

from driftline.reports.charts import arrival_charts, score_charts
from driftline.reports.charts.style import Chart, Style
from driftline.reports.charts.subject import Choice, Subject, checked
from driftline.reports.sections.section import Drawing, Section


def _delays_differ(subject: Subject) -> bool:
    if len({scenario.key["arrival"] for scenario in subject.analysis.scenarios}) > 1:
        return True
    # A constant delay is cut short for the last few labels, and one that is the horizon has its chart already.
    scenario = subject.scenario
    seen = scenario.column("seen")
    horizons = scenario.streams["horizon"].fill_null(0).to_numpy()
    late = (scenario.column("delay") - horizons[scenario.column("stream")])[seen]
    return bool(len(late) and late.max() >= 0 and (late < late.max()).mean() > 0.2)


def _heat_map(subject: Subject, style: Style) -> Chart | None:
    metric = checked(subject.choice.get("metric", "coverage"), arrival_charts.HEAT_METRICS, "metric")
    return arrival_charts.heat_map(subject, metric, style)


def _heat_metrics(subject: Subject) -> list[Choice]:
    infinite = any(row.infinite_share for contest in subject.analysis.contests for row in contest.rows)
    return [{"metric": metric} for metric in arrival_charts.HEAT_METRICS if infinite or metric != "infinite_share"]


SHARPNESS = Section(
    "sharpness",
    "What does it cost?",
    charts=[
        Drawing(
            "score_split", "forecasts that every calibrator answered, and a score above zero", score_charts.score_split
        ),
        Drawing(
            "width_coverage",
            "a calibrator with a finite median width",
            score_charts.width_coverage,
            on_page=lambda subject: [{}] if len(subject.rows) > 1 else [],
        ),
        Drawing("set_sizes", "sets of classes", score_charts.set_sizes),
    ],
    scope="model",
)
LATE_LABELS = Section(
    "late_labels",
    "Do late labels matter?",
    charts=[
        Drawing(
            "coverage_delay",
            "labels that the calibrators saw",
            arrival_charts.coverage_delay,
            on_page=lambda subject: [{}] if _delays_differ(subject) else [],
            spans="scenarios",
        ),
        Drawing(
            "heat_map",
            "a calibrator run with several values of a parameter, several arrival scenarios, and that metric",
            _heat_map,
            on_page=_heat_metrics,
            spans="scenarios",
        ),
    ],
    scope="model",
)
