"""The kernel cache cannot be stale, and a bad one costs time, never a result."""

import importlib
import logging
import os
import subprocess
import sys
import tempfile

import numba
import numpy as np
import pytest

import driftline
from driftline.engine.compiling import cache, fingerprint, quick_loading
from driftline.engine.compiling.kernels import kernel, specialised

CALLEE = """
from driftline.engine.compiling.kernels import kernel
from cached_constants import STEP

@kernel
def stepped(x):
    return x + STEP
"""
CALLER = """
from driftline.engine.compiling.kernels import kernel
from cached_callee import stepped

@kernel
def twice(x):
    return stepped(stepped(x))
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Writes the modules, as an upgrade would, and returns the kernel as a new process would find it."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)

    def write(step=1, callee=CALLEE):
        for name, text in {"constants": f"STEP = {step}", "callee": callee, "caller": CALLER}.items():
            (tmp_path / f"cached_{name}.py").write_text(text)
            os.utime(tmp_path / f"cached_{name}.py", (0, 0))
            sys.modules.pop(f"cached_{name}", None)
        importlib.invalidate_caches()
        fingerprint._tools.cache_clear()
        return importlib.import_module("cached_caller").twice

    yield write
    fingerprint._tools.cache_clear()


def result_and_hits(twice):
    return twice(0), sum(specialised(twice, numba.int64).stats.cache_hits.values())


def test_a_changed_constant_or_callee_in_another_file_is_compiled_again(install):
    assert result_and_hits(install()) == (2, 0)
    assert result_and_hits(install()) == (2, 1)
    assert result_and_hits(install(step=5)) == (10, 0)
    assert result_and_hits(install(callee=CALLEE.replace("x + ", "x - "))) == (-2, 0)


def test_a_new_version_or_a_change_to_the_compiling_code_compiles_again(install, monkeypatch, tmp_path):
    install()(0)
    monkeypatch.setattr(driftline, "__version__", "99.0")
    assert result_and_hits(install()) == (2, 0)
    (folder := tmp_path / "compiling").mkdir()
    monkeypatch.setattr(fingerprint, "__file__", str(folder / "fingerprint.py"))
    for text in ("one", "another"):
        (folder / "pointers.py").write_text(text)
        assert result_and_hits(install()) == (2, 0)
    assert result_and_hits(install()) == (2, 1)


def test_names_do_not_follow_the_hash_seed():
    code = """from driftline.engine.compiling.fingerprint import fingerprint
from driftline.strategies.calibrators.catalog import RULES
print([fingerprint(step) for rule in RULES.values() for step in (rule.issue, rule.learn)])"""
    # These two seeds put the fastmath options in different orders.
    seeds = ({"PYTHONHASHSEED": seed} for seed in ("0", "8"))
    assert len({subprocess.check_output([sys.executable, "-c", code], env=os.environ | each) for each in seeds}) == 1


def test_no_argument_is_cast_to_suit_an_earlier_call():
    @kernel
    def second(values, more):
        return values[1] + more

    whole = np.arange(4)
    calls = [(whole, 1), (whole, 0.5), (whole / 4, 1), (whole[::2], 1), (whole.astype(np.int32), 1), (whole, 1)]
    assert [second(*arguments) for arguments in calls] == [2, 1.5, 1.25, 3, 2, 2]


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: content[: len(content) // 2], flipped])
def test_a_damaged_file_is_replaced(install, tmp_path, damage):
    install()(0)
    (path,) = (tmp_path / "cache").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert result_and_hits(install()) == (2, 0)
    assert result_and_hits(install()) == (2, 1)


def test_a_cache_that_cannot_be_written_is_still_read(install, monkeypatch):
    install()(0)
    monkeypatch.setattr(cache, "writable_folder", lambda: None)
    assert result_and_hits(install()) == (2, 1)


def test_it_runs_where_nothing_can_be_written(install, tmp_path, monkeypatch):
    (tmp_path / "cache").write_text("a file is in the way")
    assert result_and_hits(install()) == (2, 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "cache"))
    assert result_and_hits(install()) == (2, 0)


def test_it_says_once_that_it_is_compiling_and_never_when_it_loads(install, caplog):
    for steps, said in (((1, 2), 1), ((1, 2), 0)):
        cache._announce.cache_clear()
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            for step in steps:
                install(step)(0)
        assert caplog.text.count("Compiling") == said


@pytest.mark.parametrize("breakage", ["newer", "moved"])
def test_kernels_load_without_the_private_short_cut(install, monkeypatch, breakage):
    install()(0)
    if breakage == "newer":
        monkeypatch.setattr(quick_loading, "NEWEST_TRIED", (0, 0))
        monkeypatch.setattr(quick_loading, "_skip_next_refresh", pytest.fail)
    else:
        monkeypatch.setitem(sys.modules, "numba.core.compiler_lock", None)
    assert result_and_hits(install()) == (2, 1)
