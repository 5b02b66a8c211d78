"""Runs a live run for the command line."""

import contextlib
import errno
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from driftline.cli.launching import run_folder, stopping, watching
from driftline.cli.messages import say, shown
from driftline.engine.log.names import MANIFEST
from driftline.engine.log.reading import Log
from driftline.running.hosting import to_completion
from driftline.settings.experiment import Experiment, absolute
from driftline.settings.stored import stored_settings


def launch_live(
    settings: Mapping[str, Any],
    source: Path | None,
    *,
    allow_import: bool,
    follow: bool = False,
    finish: bool = False,
    speed: str | None = None,
    reads: bool = True,
) -> None:
    from driftline.feeds.live.line_reader import LineReader
    from driftline.live.open_run import check_is_open
    from driftline.live.serving import Outlets, serve

    out, calls = settings.get("out"), 0
    if out and (absolute(out) / MANIFEST).exists() and not settings.get("overwrite"):
        earlier = Log(out)
        check_is_open(earlier)
        settings, calls = stored_settings(earlier, settings, allow_import), len(earlier.calls())
    experiment = Experiment.of({**settings, "job": "live"})
    reader = LineReader(source, follow) if reads else None
    with run_folder(experiment.out, "live") as folder, stopping(folder, "live --out"):
        with watching(speed) if speed else contextlib.nullcontext() as watcher:
            to_completion(serve(experiment, folder, reader, Outlets(_answer, say, watcher), finish))
        if (folder / MANIFEST).exists():
            for receipt in Log(folder).calls()[calls:][-1:]:
                for line in receipt.lines():
                    say(line)
            say(f"Logged in {shown(folder)}. To see how it is doing: driftline report {shown(folder)}")


def _answer(lines: list[str]) -> None:
    try:
        sys.stdout.write("\n".join([*lines, ""]))
        sys.stdout.flush()
    except OSError as error:
        if error.errno == errno.EINVAL:  # how Windows says that the reader has gone
            raise BrokenPipeError(errno.EPIPE, error.strerror) from None
        raise
