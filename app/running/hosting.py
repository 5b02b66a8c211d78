"""What a run needs around it: an event loop, and a folder if it was given none."""

import asyncio
import atexit
import contextlib
import shutil
import tempfile
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from driftline.engine.forks import refuse_fork
from driftline.running.signals import Terminated, on_sigterm


def to_completion(coroutine: Coroutine[Any, Any, Any]) -> Any:
    """Ctrl-C cancels the coroutine, and then raises KeyboardInterrupt. On the command line, so does SIGTERM."""
    refuse_fork()
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _on_another_thread(coroutine)
    return _on_this_thread(coroutine)


def _on_this_thread(coroutine: Coroutine[Any, Any, Any]) -> Any:
    is_terminated = False

    async def stoppable() -> Any:
        task, loop = asyncio.current_task(), asyncio.get_running_loop()
        assert task

        def cancel() -> None:
            nonlocal is_terminated
            is_terminated = True
            if not task.cancelling():
                task.cancel()
            loop.call_soon_threadsafe(lambda: None)  # wakes the loop

        with on_sigterm(cancel):
            return await coroutine

    try:
        return asyncio.run(stoppable())
    except asyncio.CancelledError:
        if is_terminated:
            raise Terminated from None
        raise


def _on_another_thread(coroutine: Coroutine[Any, Any, Any]) -> Any:
    with contextlib.closing(asyncio.new_event_loop()) as loop, ThreadPoolExecutor(1) as thread:
        task = loop.create_task(coroutine)
        try:
            return thread.submit(loop.run_until_complete, task).result()
        finally:
            # An interrupt lands on this thread, and must stop the run on the other.
            loop.call_soon_threadsafe(task.cancel)


def temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="driftline-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
