"""The docs' commands and the examples run, and the docs' links lead somewhere."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from driftline.reports.statistics.metrics import METRICS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
SHOWN_OUTPUT = re.compile(r"^```(?:sh|python)\n(?:(?!```).*\n)*```\n\n```text\n((?:(?!```).*\n)*)```", re.MULTILINE)


def run(arguments, folder, script=None):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    environment["COLUMNS"] = "110"
    result = subprocess.run(arguments, input=script, cwd=folder, env=environment, capture_output=True, encoding="utf-8")
    assert result.returncode == 0, f"{script or arguments}\n{result.stderr}"
    return result.stdout + result.stderr


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.skipif(not shutil.which("bash"), reason="the docs' commands need bash")
@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(text_of(page))], ids=lambda page: page.name)
def test_a_pages_commands_and_then_its_python_print_what_it_shows(page, tmp_path):
    blocks, printed = BLOCK.findall(text_of(page)), ""
    for language, interpreter in (("sh", ["bash", "-euo", "pipefail"]), ("python", [sys.executable])):
        if script := "\n".join(code for kind, code in blocks if kind == language):
            (tmp_path / f"page.{language}").write_text(script, encoding="utf-8")
            printed += run([*interpreter, f"page.{language}"], tmp_path, script="")
    parts = [part for shown in SHOWN_OUTPUT.findall(text_of(page)) for part in shown.split("\n...\n")]
    assert [part for part in parts if " ".join(part.split()) not in " ".join(printed.split())] == [], printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    assert page.name == "README.md" or f"docs/{page.name}" in text_of(PAGES[0])


def test_the_reference_of_settings_is_up_to_date():
    assert text_of(ROOT / "docs" / "settings.md") == runpy.run_path(ROOT / "docs" / "write_settings.py")["page"]()


@pytest.mark.parametrize("name", ["own_calibrator", "own_feed", "own_forecaster", "own_score", "standalone"])
def test_an_example_runs_and_covers(name, tmp_path):
    assert re.search(r"\b0\.(89|9\b|90)", run([sys.executable, ROOT / "examples" / f"{name}.py"], tmp_path))


@pytest.mark.parametrize(
    "command",
    [
        "demo -c own_calibrator:Cautious:step=0.02",
        "replay own_feed:Sensor:hours=2000",
        "simulate drift --forecaster own_forecaster:Smoother",
        "replay positive.csv --score own_score:Ratio",
        "run experiment.toml",
    ],
)
def test_the_examples_run_from_the_command_line(command, cli, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    Path("positive.csv").write_text("y,forecast\n" + "".join(f"{1 + step % 7},3\n" for step in range(50)))
    result = cli(*command.split())
    assert (result.code, "coverage" in result.out) == (0, True)


def test_the_flusight_example_prints_the_documented_table(shared, tmp_path):
    printed = run([sys.executable, ROOT / "examples" / "flusight.py", shared / "data" / "flusight"], tmp_path)
    documented = re.findall(
        r"^\| `(\w+)`[^|]*\| (.*) \| [\d.]+ \|$", text_of(ROOT / "docs" / "flusight.md"), re.MULTILINE
    )
    assert len(documented) == 4
    for name, figures in documented:
        assert re.search(r"\W+".join([name, *figures.split(" | ")]), printed)
    assert "raw" in run(
        [sys.executable, ROOT / "examples" / "flusight.py", shared / "data" / "flusight" / "raw"], tmp_path
    )


def test_the_papers_figures_are_redrawn(shared, tmp_path):
    data = [shared / "data" / "election" / "counties.csv", shared / "data" / "stocks" / "nvidia.csv"]
    run([sys.executable, ROOT / "examples" / "paper_figures.py", "figures", *data], tmp_path)
    figures = list((tmp_path / "figures").glob("*.png"))
    assert len(figures) == 8
    assert min(figure.stat().st_size for figure in figures) > 15_000


def test_every_metric_is_documented():
    assert [name for name in METRICS if f"`{name}`" not in text_of(ROOT / "docs" / "reports.md")] == []
