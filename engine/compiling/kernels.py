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

    Other kernels may call it, and so may Python, with numbers, arrays and tuples of arrays for positional arguments.
    `__wrapped__` is the plain function.
    """
    if function is None:
        return functools.partial(kernel, **options)
    options = {"error_model": "numpy", **options}
    if options.pop("inline", None):  # LLVM does it far sooner than Numba
        options["forceinline"] = True
    by_classes: dict[tuple[type, ...], list[Any]] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # Numba tells arrays apart, and quickly. It would cast a number, so those are told apart here.
        known = by_classes.setdefault(tuple(map(type, arguments)), [])
        for compiled in known:
            try:
                return compiled(*arguments)
            except TypeError:  # for other arrays; no kernel raises it
                continue
        known.append(specialised(call, *map(numba.typeof, arguments)))
        return known[-1](*arguments)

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
