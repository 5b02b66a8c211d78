"""The command line. Nothing heavy is imported until a command runs, so that --help is quick."""

import atexit
import gc
import io
import os
import sys
from typing import Annotated

import typer

from driftline.cli.commands import (
    calibrating,
    catalogs,
    checking,
    daily,
    exporting,
    reading,
    replaying,
    running,
    serving,
    sweeping,
)
from driftline.cli.help_layout import Command, Program
from driftline.cli.messages import say
from driftline.engine.errors import InputError
from driftline.running.signals import sigterm_as_interrupt
from driftline.version import __version__

app = typer.Typer(
    name="driftline",
    cls=Program,
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for module in (replaying, calibrating, reading, checking, daily, exporting, serving, running, sweeping, catalogs):
    for command in module.COMMANDS:
        app.command(cls=Command)(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"driftline {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Backtest prediction intervals with labels as late as they really are. Start with: driftline demo"""


def program() -> None:
    """`main`, in a process of its own."""
    # The imports make millions of objects that last to the end. Searching them for garbage took a second of each run.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    # The matrices here are tiny, and idle BLAS threads would spin on the cores that the kernels need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    main()


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with sigterm_as_interrupt():
            app()
    except InputError as error:
        say(f"Error: {error}")
        sys.exit(2)
    except OSError as error:
        say(f"Error: {error.strerror or error}{f': {error.filename}' if error.filename else ''}.")
        for note in getattr(error, "__notes__", ()):
            say(note)
        sys.exit(1 if hasattr(error, "__notes__") else 2)
