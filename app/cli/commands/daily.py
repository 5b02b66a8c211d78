"""The command that takes back a bad day."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from driftline.cli.messages import say, shown


def undo(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The folder of an open run.")],
    calls: Annotated[int, typer.Option("--calls", metavar="N", help="How many of its last calls, up to ten.")] = 1,
) -> None:
    """Put an open run back as it was before its last calls.

    The calls that follow give the sets that they would have given had those never come.
    """
    from driftline.daily.undoing import undone
    from driftline.engine.files import is_disk_failure
    from driftline.engine.log.names import UNDONE

    try:
        receipts = undone(run, calls)
    except OSError as error:
        if is_disk_failure(error):
            error.add_note("Nothing was undone. Make room, and try again.")
        raise
    for receipt in receipts:
        say(f"Undone: {receipt.lines()[0]}")
    if len(receipts) < calls:
        say("Undone: the lines that live had taken since the last call.")
    say(f"What was undone is kept in {shown(run / UNDONE)}.")


COMMANDS: list[Callable[..., None]] = [undo]
