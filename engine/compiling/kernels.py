"""Functions that Numba compiles, and that are cached on disk.

Numba names a function's machine code by counters of the process, so code from two processes can share a name, and the
first to be loaded then serves both. Here every function is compiled under a name that says all that went into it.
"""

import functools
import types
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from numba import extending

from driftline.engine.compiling.cache import cached
from driftline.engine.compiling.fingerprint import described_options, digest, fingerprint


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compiled on first call, and run without the GIL. Use as `@kernel` or `@kernel(fastmath=...)`.

    Python and other kernels may call it, with positional arguments. `__wrapped__` is the plain function.
    """
    if function is None:
        return functools.partial(kernel, **options)
    options = {"error_model": "numpy", **options}
    if options.pop("inline", None):  # LLVM does it far sooner than Numba
        options["forceinline"] = True
    by_kinds: dict[tuple[Any, ...], Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        kinds = _kinds(arguments)
        if kinds not in by_kinds:
            by_kinds[kinds] = specialised(call, *map(numba.typeof, arguments))
        return by_kinds[kinds](*arguments)

    @extending.overload(call, jit_options=options, strict=False)  # type: ignore[arg-type]
    def inside_a_kernel(*arguments: Any) -> Any:
        return _named(function, arguments, options)

    call.kernel_options = options  # type: ignore[attr-defined]
    return call


@functools.cache
def specialised(general: Any, *arguments: Any) -> Any:
    """A kernel for arguments of these Numba types alone, which is a microsecond quicker to call."""
    options = general.kernel_options | {"nogil": True}
    decorator = functools.partial(numba.njit, [arguments], **options)
    return cached(_named(general.__wrapped__, arguments, options), decorator)


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compiled now. Other kernels can call it at its `address`."""
    options: dict[str, Any] = {"error_model": "numpy"}
    return cached(_named(function, [signature], options), functools.partial(numba.cfunc, signature, **options))


def renamed(function: Callable[..., Any], name: str, **values: Any) -> Callable[..., Any]:
    """A copy, in which these global names have other values."""
    names = function.__globals__ | values if values else function.__globals__
    copy = types.FunctionType(function.__code__, names, name, function.__defaults__, function.__closure__)
    copy.__qualname__ = name
    return copy


def read_only(column: Any) -> Any:
    """Numba would compile a kernel again for each mix of strided, writable and read-only arrays."""
    view = np.ascontiguousarray(column).view()
    view.setflags(write=False)
    return view


def _named(function: Callable[..., Any], arguments: Sequence[Any], options: dict[str, Any]) -> Callable[..., Any]:
    built_from = digest(fingerprint(function), described_options(options), *arguments)
    return renamed(function, f"{function.__name__}_{built_from}")


def _kinds(value: Any) -> Any:
    """Tells apart what `numba.typeof` does, in a twentieth of the time."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    if isinstance(value, tuple):
        return type(value), *map(_kinds, value)
    return value.dtype if isinstance(value, np.generic) else type(value)
