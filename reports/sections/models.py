"""Several models side by side."""

from driftline.reports.charts import score_charts
from driftline.reports.charts.style import Chart, Style
from driftline.reports.charts.subject import Subject, checked, subjects
from driftline.reports.sections.section import Drawing, Section
from driftline.reports.statistics.standing import Standing
from driftline.reports.summary_table import promise
from driftline.reports.text_tables import Cell, TextTable
from driftline.reports.wording import NOTHING, percent, ratio

MOST_MODELS = 12  # that the page's later sections offer


def _table(first: Subject) -> list[TextTable]:
    """Each model's own band beside its best calibrated sets."""
    every = subjects(first.request, first.contest)
    pairs = [
        [next((row for row in each.rows if (row.calibrator == each.own_band) == own), None) for own in (True, False)]
        for each in every
    ]
    has_own, has_calibrated = map(any, zip(*pairs, strict=True))
    rows = []
    for subject, (own, best) in zip(every, pairs, strict=True):
        calibrated = [best.calibrator if best else NOTHING, *_judged(best)]
        rows.append([str(subject.model), *_judged(own) * has_own, *calibrated * has_calibrated])
    head = ["model", *["own band", "coverage", "score"] * has_own]
    head += ["best calibrator", "calibrated", "coverage", "score"] * has_calibrated
    about = "Best first. Scores are relative to one baseline, so they compare across models; lower is better."
    if not has_own:
        about += " If the file has the models' own bands, -c raw adds them."
    if len(every) > MOST_MODELS:
        about += f" The sections below offer the best {MOST_MODELS}."
    return [TextTable("", head, rows, about)]


def _judged(row: Standing | None) -> list[str | Cell]:
    if row is None:
        return [NOTHING] * 3
    return [promise(row), percent(row.coverage, row.alpha), ratio(row.relative_score)]


def _chart(subject: Subject, style: Style) -> Chart | None:
    metric = checked(subject.choice.get("metric", "relative_score"), score_charts.MODEL_METRICS, "metric")
    return score_charts.models(subject.contest, metric, style)


MODELS = Section(
    "models",
    "Models compared",
    applies=lambda scenario: scenario.models,
    data=lambda analysis: analysis.summary(analysis.model_columns),
    tables=_table,
    charts=[
        Drawing(
            "models",
            "a run with several models",
            _chart,
            on_page=lambda subject: [{"metric": metric} for metric in score_charts.MODEL_METRICS],
            spans="models",
        )
    ],
    in_terminal=False,
)
