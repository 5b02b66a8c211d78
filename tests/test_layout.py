"""The shape of the package: what goes into the wheel, and what is public."""

import tomllib
from pathlib import Path

import pytest

import driftline

ROOT = Path(__file__).parents[1]


def test_every_folder_of_source_is_a_package_and_so_goes_into_the_wheel():
    folders = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-dir"].values()
    sources = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    assert [path for path in sources if not path.with_name("__init__.py").exists()] == []


@pytest.mark.parametrize("name", driftline.__all__)
def test_every_public_name_exists_and_is_documented(name):
    assert getattr(driftline, name).__doc__
    assert f"{name}" in (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
