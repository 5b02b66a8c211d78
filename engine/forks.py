"""Polars' threads do not survive a fork, and a child that needs them waits for ever."""

import functools
import os

from driftline.engine.errors import RunError


def refuse_fork() -> None:
    """Call it before any work with tables."""
    if _first_process() != os.getpid():
        raise RunError(
            "This process was forked from one that had used Driftline, and Polars would hang in it. "
            'Start workers with multiprocessing.get_context("spawn").'
        )


_first_process = functools.cache(os.getpid)
