"""The command that answers forecasts as they come."""

from pathlib import Path
from typing import Annotated, Any

import typer

from driftline.cli.options import ALLOW_IMPORT, SPEED, Command, given, takes


@takes("live", SPEED, partitions=None)
def live(
    events: Annotated[Path | None, typer.Argument(help="JSON Lines. Default: standard input.")] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Keep reading as the file grows.")] = False,
    finish: Annotated[bool, typer.Option("--finish", help="At the end of input, close the run for good.")] = False,
    allow_import: ALLOW_IMPORT = False,
    **settings: Any,
) -> None:
    """Answer JSON Lines forecasts as they come.

    \b
    {"time": 1, "series": "a", "forecast": 10.5}   is answered at once
    {"time": 1, "series": "a", "y": 11.0}          is its label

    Given the --out of an earlier live run, it carries on from there.
    """
    from driftline.cli.live_launching import launch_live

    chosen = given(settings)
    speed = chosen.pop("speed", None)
    launch_live(chosen, events, follow=follow, finish=finish, allow_import=allow_import, speed=speed)


COMMANDS: list[Command] = [live]
