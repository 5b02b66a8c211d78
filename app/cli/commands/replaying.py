"""The commands that take a user's own forecasts."""

from typing import Annotated, Any

import typer

from driftline.cli.commands.running import start
from driftline.cli.options import SPEED, Command, given, takes


@takes("replay", SPEED)
def replay(
    forecasts: Annotated[list[str], typer.Argument(metavar="FORECASTS", help="Tables, a database, or module:Feed.")],
    **settings: Any,
) -> None:
    """Replay your own forecasts, or a model on your own data.

    Reads CSV, TSV, Parquet, JSON Lines and Excel, gzipped or not. The backtests of Nixtla, Prophet, skforecast, darts,
    sktime, GluonTS, AutoGluon, Chronos and others are recognised, and so is a forecast hub's folder.
    """
    start(settings, job="replay", data=forecasts)


@takes("replay")
def inspect(
    forecasts: Annotated[list[str], typer.Argument(metavar="FORECASTS", help="Tables, or a forecast hub's folder.")],
    **settings: Any,
) -> None:
    """Say how replay would read a table, without running.

    Prints what one series is, when forecasts were issued, how far ahead, when labels arrive, what was assumed, and the
    replay command to correct. It takes replay's options.
    """
    from driftline.cli.inspecting import show_reading

    show_reading(forecasts, given(settings))


COMMANDS: list[Command] = [replay, inspect]
