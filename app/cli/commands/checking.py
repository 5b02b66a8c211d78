"""The command that gates a pipeline on a stored run."""

from typing import Annotated

import typer

from driftline.cli.commands.reading import Last, Runs, ScoreAgainst, Since
from driftline.cli.options import Command
from driftline.engine.errors import printable

FAILED = 3


def check(
    runs: Runs,
    last: Last = None,
    since: Since = None,
    calibrator: Annotated[
        list[str] | None, typer.Option("--calibrator", "-c", metavar="SPEC", help="Check only this one. Repeatable.")
    ] = None,
    min_coverage: Annotated[
        float | None, typer.Option(metavar="P", help="Also fail if coverage is under this, as 0.85, with no test.")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print every figure as strict JSON, instead of text.")] = False,
    score_against: ScoreAgainst = None,
) -> None:
    """Exit 3 if coverage is short or the job is broken, for cron and CI.

    It tests each calibrator overall and on each series, horizon and group. Whatever the window, it also fails on a
    recent collapse, and on an open run whose labels have stopped coming or matching.
    """
    from driftline.sweeps.result import open_runs

    report = open_runs(runs, score_against=score_against, last=last, since=since)
    result = report.check(calibrators=calibrator or (), min_coverage=min_coverage)
    print(result.to_json() if json else "\n".join(map(printable, result.lines)))
    if not result.passed:
        raise typer.Exit(FAILED)


COMMANDS: list[Command] = [check]
