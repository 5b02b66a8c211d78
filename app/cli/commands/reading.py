"""The commands that read a stored run."""

from pathlib import Path
from typing import Annotated

import typer

from driftline.cli.messages import say, shown
from driftline.cli.options import Command

ScoreAgainst = Annotated[
    str | None, typer.Option(metavar="RELEASE", help="A revised label's latest or first release. Default: the run's.")
]
Runs = Annotated[list[Path], typer.Argument(metavar="RUN", help="Folders of runs, or of a sweep.")]
Last = Annotated[int | None, typer.Option(metavar="N", help="Only the last N labelled steps of each series.")]
Since = Annotated[str | None, typer.Option(metavar="TIME", help="Only sets issued from this time on, as 2024-03-01.")]


def report(
    runs: Runs,
    by: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY", help="series, horizon, series_size, forecast_size, year, month, weekday, hour, a column..."
        ),
    ] = None,
    series: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Show and chart this series. Repeatable.")
    ] = None,
    last: Last = None,
    since: Since = None,
    json: Annotated[bool, typer.Option("--json", help="Print strict JSON instead of the table.")] = False,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a page that works offline.")] = None,
    chart: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Save the chart that the file is named for, as in local_coverage.png or .svg."
        ),
    ] = None,
    ranks: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the table by data set, with mean ranks, as .csv.")
    ] = None,
    local_window: Annotated[int | None, typer.Option(metavar="N", help="Steps that local coverage spans.")] = None,
    score_against: ScoreAgainst = None,
) -> None:
    """Coverage, width and a verdict for one run or several."""
    from rich.console import Console

    from driftline.reports.choosing import chart_files
    from driftline.reports.exporting import export
    from driftline.reports.terminal import print_report
    from driftline.sweeps.result import open_runs

    result = open_runs(runs, score_against=score_against, local_window=local_window, last=last, since=since)
    series = list(dict.fromkeys(series or []))
    if json:
        print(result.to_json(by, series=series))
    else:
        print_report(result, Console(highlight=False), by, series)
    if html:
        say(f"Page: {shown(result.html(html, confidence_set=True, by=by, series=series))}")
    if ranks:
        say(f"Ranks: {shown(export(result.ranks().lazy(), ranks, result._folders))}")
    for path in chart or []:
        for target, choice in chart_files(path, by or [], series):
            say(f"Chart: {shown(result.save_chart(path.stem, target, **choice))}")


COMMANDS: list[Command] = [report]
