"""The top of a page: the verdict and the table that it rests on."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from driftline.reports.page.page_tables import table, with_options
from driftline.reports.sections import SECTIONS
from driftline.reports.statistics.comparison import Contest
from driftline.reports.statistics.verdict import Verdict
from driftline.reports.summary_table import main_columns, summary_rows
from driftline.reports.text_tables import of_candidates
from driftline.reports.wording import count, target

FIRST_ROWS = 6
FIRST_REASONS = 4


def answer(contest: Contest, verdict: Verdict, colours: Mapping[str, str]) -> str:
    """What is broken now, and how an open run stands, come before the answer."""
    html = "".join(f'<p class="alarm">{with_options(alarm)}</p>' for alarm in verdict.alarms)
    if verdict.present:
        html += f'<p class="present">{with_options(" ".join(verdict.present))}</p>'
    html = f'<div class="verdict">{html}<p class="answer">{escape(verdict.answer)}</p>{_reasons(verdict.reasons)}</div>'
    if not (rows := summary_rows(contest)):
        return html
    added = [column for each in SECTIONS if each.applies(contest.scenario) for column in each.columns]
    columns = [*main_columns(contest.scenario.shape), *added]
    return html + table(of_candidates("", rows, columns, _legend(contest, rows)), colours, FIRST_ROWS)


def reading(lines: Sequence[str]) -> str:
    """What was assumed is marked, since that is where a wrong answer would come from."""
    items = (with_options(line).replace("(assumed", "(<mark>assumed</mark>") for line in lines)
    return f'<ul class="reading">{"".join(f"<li>{item}</li>" for item in items)}</ul>' if lines else ""


def _reasons(reasons: Sequence[str]) -> str:
    """A long list would push the table off the first screen."""
    items = [f"<li>{with_options(reason)}</li>" for reason in reasons]
    shown = FIRST_REASONS if len(items) > FIRST_REASONS + 1 else len(items)
    first, rest = (f'<ul class="reasons">{"".join(part)}</ul>' for part in (items[:shown], items[shown:]))
    return (
        f"{first}<details><summary>{len(items) - shown} more findings</summary>{rest}</details>"
        if items[shown:]
        else first
    )


def _legend(contest: Contest, rows: Sequence[dict[str, Any]]) -> str:
    sentences = [f"Target {target(contest.alpha)}."]
    specs = contest.scenario.calibrators
    if raw := next((row["calibrator"] for row in rows if specs[row["calibrator"]]["name"] == "raw"), None):
        sentences.append(f"{raw} is the model's own {'bound' if contest.scenario.shape.side else 'band'}.")
    if any(row["lone_local_min"] is not None for row in rows):
        sentences.append(f"Local range: coverage over {count(contest.scenario.window, 'step')}.")
    baseline = next((row["baseline"] for row in rows if row["relative_score"] is not None), None)
    sentences.append("Lower scores are better" + (f"; relative figures are against {baseline}." if baseline else "."))
    if any(row["infinite_share"] for row in rows):
        sentences.append(
            "An infinite set is scored as a very wide one." if baseline else "Only finite sets are scored."
        )
    if any(row["thin"] for row in rows):
        sentences.append("Thin: it answered too few of the forecasts to be compared.")
    if contest.of_paths:
        sentences.append("The promise is that of whole paths.")
    if any(row["flag"].text.startswith("unclear") for row in rows):
        sentences.append("Unclear: the data cannot show whether it keeps to the target.")
    if any(row["short_parts"] and row["promise"] != "missed" for row in rows):
        sentences.append("Uneven: short for some series, horizon or group.")
    if withheld := next((row["coverage_note"] for row in rows if row["coverage_note"]), None):
        sentences.append(f"No 95% interval: {withheld.rstrip('.')}.")
    return " ".join(sentences)
