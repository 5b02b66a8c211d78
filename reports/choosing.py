"""Choosing a chart by name, and what it shows by default."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from driftline.engine import files
from driftline.engine.errors import InputError
from driftline.reports import account
from driftline.reports.analysis import Analysis
from driftline.reports.charts import vega
from driftline.reports.charts.style import Spec, Style
from driftline.reports.charts.subject import Choice, Request, Subject, checked, subjects
from driftline.reports.sections import SECTIONS
from driftline.reports.sections.coverage import ONE_STREAM
from driftline.reports.statistics.comparison import Contest
from driftline.reports.wording import target

DRAWINGS = {drawing.name: (section, drawing) for section in SECTIONS for drawing in section.charts}


def specification(analysis: Analysis, name: str, choice: Choice) -> Spec:
    section, drawing = DRAWINGS[checked(name, DRAWINGS, "chart")]
    for key in choice:
        checked(key, Choice.__annotations__, "chart option")
    fitting = [contest for contest in _contests(analysis, choice) if section.applies(contest.scenario)]
    subject = _subject(analysis, fitting, choice) if fitting else None
    chart = drawing.draw(subject, Style(list(analysis.calibrators), on_page=False)) if subject else None
    if subject is None or chart is None:
        raise InputError(f"Cannot draw {name}: it needs {drawing.needs}.")
    logs = list(analysis.logs.values())
    about = [account.title(logs), *(["simulated data"] if any(log.manifest.get("simulated") for log in logs) else [])]
    if len(analysis.scenarios) > 1 and drawing.spans != "scenarios":
        about.append(subject.scenario.name)
    about += chart.about or ([subject.model] if subject.model and drawing.spans != "models" else [])
    if drawing.spans != "alphas":
        about.append(f"target {target(subject.alpha)}")
    return chart.whole(" · ".join(about))


def save(spec: Spec, path: str | Path, runs: Iterable[Path]) -> Path:
    with files.replacing(path, (".png", ".svg"), runs) as (saved, temporary):
        temporary.write_bytes(vega.png(spec) if saved.name.lower().endswith(".png") else vega.svg(spec))
    return saved


def chart_files(path: Path, by: Sequence[str], series: Sequence[str]) -> list[tuple[Path, Choice]]:
    """What the command line's chart of that name shows. Of several series each gets a file, numbered and named."""
    if not series or all(drawing.name != path.stem for drawing in ONE_STREAM):
        return [(path, {"by": by[0]} if by else {})]
    if len(series) == 1:
        return [(path, {"series": series[0]})]
    safe = (re.sub(r"\W+", "_", name)[:40] for name in series)
    paths = (path.with_stem(f"{path.stem}-{number}-{name}") for number, name in enumerate(safe, 1))
    return [(each, {"series": name}) for each, name in zip(paths, series, strict=True)]


def _contests(analysis: Analysis, choice: Choice) -> list[Contest]:
    contests = analysis.contests
    if "run" in choice:
        checked(choice["run"], analysis.logs, "run")
        contests = [each for each in contests if choice["run"] in (source.run for source in each.scenario.sources)]
    if "arrival" in choice:
        checked(choice["arrival"], [each.scenario.key["arrival"] for each in contests], "arrival scenario")
        contests = [each for each in contests if each.scenario.key["arrival"] == choice["arrival"]]
    if "alpha" in choice:
        checked(str(choice["alpha"]), [str(each.alpha) for each in contests], "alpha")
        contests = [each for each in contests if str(each.alpha) == str(choice["alpha"])]
    return contests


def _subject(analysis: Analysis, contests: list[Contest], choice: Choice) -> Subject:
    every = [subject for contest in contests for subject in subjects(Request(analysis), contest)]
    if not every:
        raise InputError(f"There is nothing to chart: {contests[0].scenario.name} has no labelled set.")
    if "model" in choice:
        checked(choice["model"], [each.model for each in every if each.model], "model")
        every = [each for each in every if each.model == choice["model"]]
    # A series may be of one run, one kind of total or, by its full name, one model.
    holding = (each for each in every if "series" in choice and each.named(str(choice["series"])).height)
    return replace(next(holding, every[0]), choice=choice)
