"""Finds the packages, and builds the page's chart script so that no run waits for it. All else is in pyproject.toml."""

import runpy
import tomllib
from pathlib import Path

from setuptools import find_packages, setup
from setuptools.command.build_py import build_py


class BuildWithChartScript(build_py):
    def run(self) -> None:
        # It is written among the sources, where both an editable install and the package data find it.
        runpy.run_path("reports/charts/vega.py")["script"]()
        super().run()


folders = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["package-dir"]
inner = [f"{package}.{name}" for package, folder in folders.items() for name in find_packages(folder)]
setup(packages=[*folders, *inner], cmdclass={"build_py": BuildWithChartScript})
