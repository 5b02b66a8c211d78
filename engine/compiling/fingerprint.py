"""A digest of everything that a kernel is built from: its code, and every value and kernel that the code names."""

import functools
import hashlib
import os
import platform
import re
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np

# Those of Numba's settings that change the machine code.
_SWITCHES = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "CPU_NAME", "CPU_FEATURES", "ENABLE_AVX")


def digest(*parts: object) -> str:
    return hashlib.sha256("\n".join(map(str, parts)).encode()).hexdigest()[:20]


@functools.cache
def fingerprint(function: Callable[..., Any]) -> str:
    """Call it only once the function's module has run to its end, since it reads the module's names."""
    names = sorted(set(_names(function.__code__)))
    named = {name: function.__globals__[name] for name in names if name in function.__globals__}
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    parts = [_tools(), function.__module__, _described([function.__code__, function.__defaults__, cells], names)]
    others = {name: value for name, value in named.items() if getattr(value, "__wrapped__", None) is not function}
    return digest(*parts, *(f"{name}={_described(value, names)}" for name, value in others.items()))


def described_options(options: dict[str, Any]) -> str:
    return _described(sorted(options.items()), [])


@functools.cache
def _tools() -> str:
    """This folder's code, which writes machine code too, the versions of all that compiles, and the processor."""
    sources = (each.read_bytes() for each in sorted(Path(__file__).parent.glob("*.py")))
    versions = (each.__version__ for each in (sys.modules["driftline"], numba, llvmlite, np))
    switches = (getattr(numba.config, name, None) for name in _SWITCHES)
    processor = os.environ.get("NUMBA_CPU_NAME") or llvmlite.binding.get_host_cpu_name()
    return digest(*sources, *versions, *switches, sys.version, sys.platform, platform.machine(), processor)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _described(value: Any, names: list[str]) -> str:
    """The same in every process. `names` are those that the code uses, of which some may be a module's attributes."""
    if isinstance(value, types.CodeType):
        return value.co_code.hex() + _described([value.co_consts, value.co_names, value.co_argcount], names)
    if isinstance(value, types.FunctionType) and hasattr(value, "kernel_options"):
        return fingerprint(vars(value)["__wrapped__"]) + described_options(value.kernel_options)
    if isinstance(value, types.ModuleType):
        own = vars(value) if value.__name__.startswith("driftline") else {}
        used = [own[name] for name in names if name in own and not isinstance(own[name], types.ModuleType)]
        return value.__name__ + _described(used, names)
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple | list):
        return f"{getattr(value, '_fields', '')}({', '.join(_described(each, names) for each in value)})"
    if isinstance(value, set | frozenset):
        return str(sorted(map(repr, value)))
    return re.sub(" at 0x[0-9a-fA-F]+", "", f"{value!r}{getattr(value, '_fields', '')}")
