"""One HTML page that needs no network, and the short form of it that a notebook shows."""

import base64
import contextlib
import json
from collections.abc import Iterable
from html import escape
from importlib import resources
from itertools import accumulate
from pathlib import Path
from string import Template

from driftline.engine import files
from driftline.engine.errors import InputError
from driftline.reports import account, choosing
from driftline.reports.analysis import Analysis
from driftline.reports.charts import vega
from driftline.reports.charts.style import Style
from driftline.reports.charts.subject import Request, Subject, subjects
from driftline.reports.page import page_tables
from driftline.reports.page.answer import answer, reading
from driftline.reports.page.page_charts import PageCharts
from driftline.reports.sections import SECTIONS
from driftline.reports.sections.coverage import OVER_TIME
from driftline.reports.sections.models import MOST_MODELS
from driftline.reports.sections.section import Section
from driftline.reports.statistics.verdict import Verdict, verdicts
from driftline.reports.summary_table import brief_columns
from driftline.reports.text_tables import of_candidates
from driftline.reports.wording import count, target

MOST_ROWS = 600
MOST_CASES = 60
NOTEBOOK_CASES = 6
NOTEBOOK_SETS = 1_000_000


def write_page(request: Request, path: str | Path) -> Path:
    runs = [log.folder for log in request.analysis.logs.values()]
    with files.replacing(path, (".html", ".htm"), runs) as (written, temporary):
        temporary.write_text(_page(request), encoding="utf-8", errors="replace")
    return written


def notebook_view(analysis: Analysis) -> str:
    """With no script, so that it shows wherever a notebook does."""
    logs, colours = list(analysis.logs.values()), Style(list(analysis.calibrators), on_page=True).colours
    parts = [f"<h3>{escape(account.title(logs))}</h3>", _cautions(analysis), reading(account.reading(logs))]
    if sum(source.rows for source in analysis.sources) > NOTEBOOK_SETS:
        for (*key, alpha), rows in analysis.brief().group_by(*analysis.keys, "alpha", maintain_order=True):
            parts.append(f"<h4>{escape(', '.join(key))}, target {target(alpha)}</h4>")
            parts.append(
                page_tables.table(of_candidates("", rows.to_dicts(), brief_columns(analysis.sources[0].shape)), colours)
            )
        parts.append("<p>This run is long. Call summary(), verdict() or html(path) for the rest.</p>")
    else:
        for contest, verdict in list(zip(analysis.contests, verdicts(analysis.contests), strict=True))[:NOTEBOOK_CASES]:
            parts.append(f"<h4>{escape(verdict.heading)}</h4>" * bool(verdict.heading))
            parts.append(answer(contest, verdict, colours))
        if len(analysis.contests) > NOTEBOOK_CASES:
            parts.append(f"<p>summary() has {count(len(analysis.contests) - NOTEBOOK_CASES, 'more table')}.</p>")
        with contextlib.suppress(InputError):
            picture = base64.b64encode(vega.png(choosing.specification(analysis, "local_coverage", {}))).decode()
            parts.append(f'<img alt="Local coverage" width="800" src="data:image/png;base64,{picture}">')
    return f'<div class="driftline"><style>{_asset("tables.css")}</style>{"".join(parts)}</div>'


def _page(request: Request) -> str:
    analysis = request.analysis
    rows_before = accumulate((len(contest.rows) for contest in analysis.contests), initial=0)
    contests = [
        each for each, rows in zip(analysis.contests[:MOST_CASES], rows_before, strict=False) if rows < MOST_ROWS
    ]
    judged, cases = verdicts(contests), [subjects(request, contest)[:MOST_MODELS] for contest in contests]
    named = [[*request.series, *verdict.series] for verdict in judged]
    logs, colours = list(analysis.logs.values()), Style(list(analysis.calibrators), on_page=True).colours
    every = [(each, names) for own, names in zip(cases, named, strict=True) for each in own]
    charts = PageCharts(list(analysis.calibrators), every)
    blocks: dict[str, list[str]] = {section.name: [] for section in SECTIONS}
    answers, views = [], []
    for scenario in analysis.in_turn():
        in_turn = [[each for each in own if each.scenario is scenario] for own in cases]
        for section in (each for each in SECTIONS if each.scope != "report" or not blocks[each.name]):
            for case, view, subject in section.among(in_turn):
                html = _block(section, subject, charts, colours)
                blocks[section.name].append(_shown_for(section.scope, case, view, html))
        for case, contest in enumerate(contests):
            if contest.scenario is scenario:
                answers.append(_shown_for("case", case, 0, answer(contest, judged[case], colours)))
                views.append([charts.view(subject, named[case]) for subject in cases[case]])
    payload = json.dumps(charts.payload(views), separators=(",", ":"), ensure_ascii=False, allow_nan=False)
    return Template(_asset("page.html")).substitute(
        title=escape(account.title(logs)),
        facts=escape(_facts(analysis)),
        cautions=_cautions(analysis),
        chooser=_chooser(judged, len(analysis.contests)),
        answers="".join(answers),
        reading=reading(account.reading(logs)[:MOST_CASES]),
        account=_items([*account.accounts(analysis.scenarios)[:MOST_CASES], *account.notes(logs)[:MOST_CASES]]),
        **_laid_out(blocks),
        style=_asset("tables.css") + _asset("page.css"),
        # Without "<", nothing in the data can end its script element or open a comment.
        payload=payload.replace("<", "\\u003c"),
        vega=vega.script(),
        script=_asset("drawing.js") + _asset("series.js") + _asset("page.js"),
    )


def _block(section: Section, subject: Subject, charts: PageCharts, colours: dict[str, str]) -> str:
    """Its tables, and a place for the page's script to draw its charts."""
    tables = [page_tables.table(each, colours) for each in section.tables(subject)]
    html = f'<div class="pair">{"".join(tables)}</div>' if tables else ""
    if (group := charts.of_section(section, subject)) is not None:
        html += f'<div class="pair drawn" data-charts="{group}"></div>'
        if len(tables) == 1 and [chart["wide"] for chart in charts.groups[group]] == [False]:
            html = f'<div class="pair beside">{html}</div>'
    return f"<h2>{escape(section.heading)}</h2>{html}" if html and section.heading else html


def _laid_out(blocks: dict[str, list[str]]) -> dict[str, str]:
    """The sections, by their places in the page: those that follow the chosen model stand under its controls."""
    places, place = dict.fromkeys(("before", "above_series", "below_series", "after"), ""), "before"
    for section in SECTIONS:
        if section.scope == "model":
            place = "above_series" if place == "before" else place
        elif place != "before":
            place = "after"
        places[place] += f'<section id="{section.name}">{"".join(blocks[section.name])}</section>'
        place = "below_series" if section is OVER_TIME else place
    return places


def _facts(analysis: Analysis) -> str:
    streams = [scenario.streams for scenario in analysis.scenarios]
    series, horizons = ({each for own in streams for each in own[key].unique()} for key in ("subject", "horizon"))
    models = {model for scenario in analysis.scenarios for model in scenario.models}
    facts = [count(sum(source.rows for source in analysis.sources), "set")]
    facts += [f"{len(series):,} series"] * (len(series) > 1) + [count(len(horizons), "horizon")] * (len(horizons) > 1)
    facts += [count(len(models), "model")] * bool(models) + [count(len(analysis.calibrators), "calibrator")]
    facts += account.kind_of_set(list(analysis.logs.values()))
    arrivals = list(dict.fromkeys(source.arrival for source in analysis.sources))
    if arrivals != ["as given"]:
        facts.append(f"label arrival {arrivals[0]}" if len(arrivals) == 1 else count(len(arrivals), "arrival scenario"))
    if any(account.counts(scenario).get("revised") for scenario in analysis.scenarios):
        facts.append(
            f"scored against {' or '.join(sorted({each.score_against for each in analysis.sources}))} releases"
        )
    return " · ".join(facts)


def _cautions(analysis: Analysis) -> str:
    cautions = filter(None, [*account.cautions(analysis.logs), analysis.span.words])
    return "".join(f'<p class="caution">{escape(caution)}</p>' for caution in cautions)


def _chooser(judged: list[Verdict], contests: int) -> str:
    if contests == 1:
        return ""
    options = "".join(
        f'<label><input type="radio" name="case" value="{index}"{" checked" * (index == 0)}>'
        f"<b>{escape(verdict.heading)}</b><span>{escape([*verdict.alarms, verdict.answer][0])}</span></label>"
        for index, verdict in enumerate(judged)
    )
    rest = f"<p>These are the first {len(judged)} of {contests:,}. The JSON report has them all.</p>"
    legend = f"<legend>Choose one of {len(judged)} cases to see below</legend>"
    return f'<fieldset id="chooser">{legend}<div>{options}</div></fieldset>' + rest * (len(judged) < contests)


def _shown_for(scope: str, case: int, view: int, html: str) -> str:
    if scope == "report" or not html:
        return html
    within = f' data-view="{view}"' if scope == "model" else ""
    return f'<div data-case="{case}"{within}{" hidden" if case or view else ""}>{html}</div>'


def _items(lines: Iterable[str]) -> str:
    return "".join(f"<li>{page_tables.with_options(line)}</li>" for line in lines)


def _asset(name: str) -> str:
    return resources.files("driftline.reports.page").joinpath(name).read_text(encoding="utf-8")
