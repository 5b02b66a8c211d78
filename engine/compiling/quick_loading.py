"""The one use of Numba's private parts. Nothing but start-up time depends on it.

Before Numba loads cached machine code it imports its whole compiler, which is a quarter of a short run.
"""

import contextlib
from collections.abc import Iterator

import numba

NEWEST_TRIED = (0, 68)


@contextlib.contextmanager
def without_compiler() -> Iterator[None]:
    """Skips that import once, so a kernel that turns out to need compiling still gets it."""
    with contextlib.ExitStack() as undoing:
        if tuple(numba.version_info[:2]) <= NEWEST_TRIED:
            with contextlib.suppress(ImportError, AttributeError):
                _skip_next_refresh(undoing)
        yield


def _skip_next_refresh(undoing: contextlib.ExitStack) -> None:
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.registry import cpu_target
    from numba.core.runtime import rtsys

    undoing.enter_context(global_compiler_lock)
    context = cpu_target.target_context
    rtsys.initialize(context)

    def restore() -> None:
        vars(context).pop("refresh", None)

    undoing.callback(restore)
    context.refresh = restore
