"""The command that issues sets for the forecasts that await a label."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from driftline.cli.messages import say, shown
from driftline.cli.options import ALLOW_IMPORT, Command, given, option, takes

if TYPE_CHECKING:
    from driftline.daily.result import Result
    from driftline.engine.log.receipts import Receipt

_MOST_NOTES = 5


@takes(
    "replay",
    calibrators="Default auto. `driftline calibrators` lists them.",
    arrivals="Hold labels back, as replay does: delay=2d, batch=week.",
    out="Keep the run open in this folder, or carry on the one that is there.",
    most_pending="With --out: how many past labels can still be revised. Default 100000.",
)
def calibrate(
    tables: Annotated[
        list[str] | None, typer.Argument(metavar="TABLES", help="Past forecasts with their labels, and new ones.")
    ] = None,
    save: option(Path, "--save", "FILE", "A .csv, .parquet or .xlsx file. Default: CSV to standard output.") = None,  # type: ignore[valid-type]
    allow_import: ALLOW_IMPORT = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Give the receipt and sets, and change no run.")] = False,
    accept: Annotated[bool, typer.Option("--accept", help="Take a call that was refused for a leap in time.")] = False,
    replace_bands: Annotated[
        bool,
        typer.Option("--replace-bands", help="Put the calibrated values under the table's own band or quantile names."),
    ] = False,
    **settings: Any,
) -> None:
    """Give intervals to the forecasts that still await a label.

    \b
    driftline calibrate backtest.csv future.csv --save tomorrow.csv

    It reads what replay reads. With --out, the next call carries on: give it the grown table, or only the news.
    """
    from driftline.daily.calibrating import calibrated
    from driftline.daily.request import Choices
    from driftline.daily.writing import as_csv
    from driftline.engine.files import is_disk_failure

    target = None if save is None or str(save) == "-" else save
    try:
        result, receipt = calibrated(
            tables, given(settings), Choices(target, allow_import, dry_run, accept, replace_bands)
        )
    except OSError as error:
        if is_disk_failure(error) and not hasattr(error, "__notes__"):
            error.add_note("Nothing is lost. Make room, and make the same call again.")
        raise
    if target is None:
        text = as_csv(result, Path("Standard output"))
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
        sys.stdout.buffer.flush()
    _sum_up(result, target, receipt)
    if receipt and dry_run:
        say(f"This was a dry run, so {shown(settings['out'])} is as it was.")
    elif receipt and receipt.call == 1:
        say(f"The run stays open. To see how it is doing: driftline report {shown(settings['out'])}")


def _sum_up(result: "Result", target: Path | None, receipt: "Receipt | None") -> None:
    for line in [*result.reading, *(receipt.lines() if receipt else ())]:
        say(line)
    for warning in receipt.warnings if receipt else ():
        say(f"Warning: {warning}")
    for note in result.notes:
        say(f"Note: {note}")
    rows = f"{result.count:,} row{'s' * (result.count != 1)}"
    say(f"Calibrated {rows} with {', '.join(result.calibrators)}{f', and saved {shown(target)}' if target else ''}.")
    if not result.count:
        say("Every row has its label. Add the new forecasts: as rows with an empty label, or as a table of their own.")
    for note, count in (
        result.row_notes.value_counts().sort("count", "calibrated_note", descending=True).rows()[:_MOST_NOTES]
    ):
        say(f"{count:,} of them: {note}.")


COMMANDS: list[Command] = [calibrate]
