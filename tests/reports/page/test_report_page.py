"""The page in a real browser with no network."""

import json
import shlex
import shutil
from dataclasses import replace

import polars as pl
import pytest
from shaped_logs import of_models
from synthetic_logs import random_tables, write_log

from driftline.reports.page import document, page_charts
from driftline.reports.report import Report

HOSTILE = "</script><b>"
CALIBRATORS = ("fixed", "aci:gamma=0.01", "aci:gamma=0.001")

KEEP_SPECS = """() => {
    const embed = vegaEmbed;
    window.given = [];
    window.vegaEmbed = (plot, spec, more) => (given.push(spec), embed(plot, spec, more));
}"""
SPILLS = """() => {
    const right = (element) => element?.getBoundingClientRect().right;
    const spills = (figure) => right(figure.querySelector(".marks")) > right(figure);
    return document.documentElement.scrollWidth > innerWidth || [...document.querySelectorAll("figure")].some(spills);
}"""
PIXELS_OF = """(canvas, [red, green, blue]) => {
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
    const matches = (_, at) => at % 4 == 0 && data[at] == red && data[at + 1] == green && data[at + 2] == blue;
    return data.filter(matches).length;
}"""


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        try:
            launched = playwright.chromium.launch(
                executable_path=shutil.which("chromium") or shutil.which("chromium-browser")
            )
        except api.Error as error:
            if "Executable doesn't exist" not in str(error):
                raise
            pytest.skip("install Chromium, or run `playwright install chromium`")
        yield launched
        launched.close()


@pytest.fixture
def visit(browser, tmp_path):
    complaints = []
    context = browser.new_context(offline=True, viewport={"width": 1200, "height": 900})

    def opened(report, **options):
        address, page = report.html(tmp_path / "page.html", **options).as_uri(), context.new_page()
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("request", lambda request: request.url == address or complaints.append(request.url))
        page.set_default_timeout(30_000)
        page.goto(address)
        return page

    yield opened
    context.close()
    assert complaints == []


def wait_for_charts(page):
    page.wait_for_function("[...document.querySelectorAll('.plot')].every((plot) => plot.querySelector('.marks'))")


def test_the_page_draws_offline_shows_names_as_text_and_obeys_its_controls(visit, tmp_path):
    tables = random_tables(series=(HOSTILE, "<!--'\"${x}"), calibrators=CALIBRATORS, delays=(20, 0), awkward=0.02)
    page = visit(Report([write_log(tmp_path / "run", *tables, title=HOSTILE, notes=[HOSTILE], reading=[HOSTILE])]))
    wait_for_charts(page)
    assert page.locator("h1").inner_text() == HOSTILE
    assert HOSTILE in page.locator("#list tbody th").all_inner_texts()
    assert HOSTILE in page.locator("#evenness svg text").all_text_contents()
    assert page.locator(".reading").inner_text() == HOSTILE
    assert page.locator("b:not(#chooser > div > label > b)").count() == 0
    assert page.get_by_text("The data is simulated.").is_visible()
    titles = page.locator("figure h3").all_inner_texts()
    assert titles[1:4] == ["Local coverage", "Intervals and misses", "Working level, alpha_t"]
    assert {"Width against coverage", "Coverage against delay", "Coverage, by parameter and delay"} < set(titles)

    page.locator("#evenness figure").first.locator(".mark-symbol path").first.hover(force=True)
    page.locator("#vg-tooltip-element").get_by_text(HOSTILE).or_(page.get_by_role("cell", name="<!--")).first.wait_for()
    assert page.locator("#vg-tooltip-element b").count() == 0

    canvas, fixed = page.locator("canvas").first, [0xD5, 0x5E, 0x00]
    before = canvas.evaluate("(canvas) => canvas.toDataURL()")
    page.get_by_role("button", name="Zoom in").first.click()
    page.wait_for_function("(before) => document.querySelector('canvas').toDataURL() != before", arg=before)
    page.get_by_role("button", name="Reset").first.click()
    page.wait_for_function("(before) => document.querySelector('canvas')?.toDataURL() == before", arg=before)

    assert canvas.evaluate(PIXELS_OF, fixed) > 50
    page.locator("#legend").get_by_role("button", name="fixed").click()
    page.wait_for_function(f"({PIXELS_OF})(document.querySelector('canvas'), {fixed}) == 0")

    table = page.locator("table:visible").first.inner_text()
    page.locator("#chooser").get_by_text("delay=0").click()
    page.locator("#over-time .marks").first.wait_for()
    assert page.locator("table:visible").first.inner_text() != table


def test_a_long_verdict_is_folded_so_that_the_table_is_on_the_first_screen(visit, tmp_path, monkeypatch):
    reasons, judge = [f"Finding {number}." for number in range(20)], document.verdicts
    monkeypatch.setattr(document, "verdicts", lambda each: [replace(one, reasons=reasons) for one in judge(each)])
    page = visit(Report([write_log(tmp_path / "run", *random_tables(steps=30, delays=(0,)))]))
    assert page.locator("table").first.bounding_box()["y"] < 500
    page.emulate_media(media="print")
    assert page.locator(".reasons li").last.evaluate("(item) => item.checkVisibility()")
    page.emulate_media(media="screen")
    page.get_by_text("16 more findings").click()
    assert page.locator(".reasons li:visible").all_inner_texts() == reasons


def test_models_are_compared_first_and_then_shown_one_at_a_time(visit, tmp_path):
    page = visit(Report([of_models(tmp_path / "run", {"loose": 3, HOSTILE: 1}, series=2, horizons=2, steps=60)]))
    assert page.locator(".answer").inner_text().startswith(f"Use {HOSTILE} with aci")
    assert page.locator("table").first.bounding_box()["y"] < 600
    assert page.locator("#models figure h3").all_inner_texts() == ["Score by model", "Coverage by model"]
    assert page.locator("#model option").all_inner_texts() == [HOSTILE, "loose"] and page.locator("b").count() == 0
    page.locator("#models .marks").nth(1).wait_for()
    weakest = page.locator("#charts table:visible").first.inner_text()

    page.locator("#list").get_by_text("s1").click()
    page.locator("#stream").select_option("horizon 2")
    page.locator("#model").select_option("loose")
    assert page.locator("#series-name").inner_text() == "s1" and page.locator("#stream").input_value() == "horizon 2"
    assert page.locator("#charts table:visible").first.inner_text() != weakest
    page.set_viewport_size({"width": 360, "height": 700})
    page.wait_for_function("document.documentElement.scrollWidth <= 360")


def shown_rows(page):
    return [row.split("\t") for row in page.locator("#list tbody tr").all_inner_texts()]


def test_any_series_is_found_sorted_and_charted_or_else_has_its_command(visit, tmp_path, monkeypatch):
    monkeypatch.setattr(page_charts, "PACKED_SETS", 2000)
    names = [*(f"shop {number}" for number in range(59)), "Joe's Café"]
    report = Report([write_log(tmp_path / "run", *random_tables(steps=40, series=names))])
    page = visit(report, series="shop 17")
    assert page.locator("#series-name").inner_text() == "shop 17"

    best = page.locator("table tbody th").first.inner_text()
    figures = report.summary("series").filter(calibrator=best)
    page.get_by_role("button", name=f"mean width, {best}").click()
    page.get_by_role("button", name=f"mean width, {best}").click()
    widths = [float(row[4]) for row in shown_rows(page)]
    assert widths == pytest.approx(figures["mean_width"].sort(descending=True)[:8].to_list(), rel=1e-3)

    page.get_by_role("searchbox").fill("cafe")
    n, coverage = figures.filter(series="Joe's Café")["n", "coverage"].row(0)
    assert [row[:3] for row in shown_rows(page)] == [["Joe's Café", str(n), f"{coverage:.1%}"]]

    (view,) = json.loads(page.locator("#payload").text_content())["views"][0]
    packed, unheld = (view["series"]["names"][place] for place in (view["packed"]["series"][-1], -1))
    page.evaluate(KEEP_SPECS)
    page.get_by_role("searchbox").fill(packed)
    page.get_by_role("searchbox").press("Enter")
    text = page.wait_for_function("given.findLast((spec) => spec.datasets.sets)?.datasets.sets").json_value()
    drawn, sets = pl.read_csv(text.encode()), report.sets().filter(series=packed, calibrator=best).drop_nulls("label")
    assert drawn["t"].equals(sets["time"].dt.epoch("ms")) and (drawn["kind"] == 0).equals(sets["covered"])
    assert drawn["label", "lower", "upper"].to_numpy() == pytest.approx(
        sets["label", "lower", "upper"].to_numpy(), rel=1e-5
    )

    page.get_by_role("searchbox").fill(unheld)
    page.get_by_role("searchbox").press("Enter")
    assert shlex.split(page.locator("#command").inner_text())[3] == f"--series={unheld}"
    assert page.locator("#over-time figure").count() == 0


def test_a_very_long_name_fits_a_screen_a_phone_and_paper_and_the_dark_is_readable(visit, tmp_path):
    names = ["n" * 200, *(f"s{number}" for number in range(12))]
    sets, labels = random_tables(steps=40, series=names)
    labels = labels.with_columns(label=pl.when(pl.col("forecast_id") % 13 == 0).then(1e3).otherwise("label"))
    page = visit(Report([write_log(tmp_path / "run", sets, labels, title=names[0])]))
    assert page.locator("#series-name").inner_text() == names[0]
    wait_for_charts(page)
    assert not page.evaluate(SPILLS)
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 700, "height": 900})
    assert not page.evaluate(SPILLS)
    assert page.evaluate("[...document.querySelectorAll('.scroll')].every((box) => box.scrollWidth <= box.clientWidth)")

    page.emulate_media(media="screen", color_scheme="dark")
    page.set_viewport_size({"width": 360, "height": 700})
    assert not page.evaluate(SPILLS)
    ink, ground = page.evaluate(
        "['color', 'backgroundColor'].map((key) => parseInt(getComputedStyle(document.body)[key].slice(4)))"
    )
    assert ink > 200 > 50 > ground and "invert" in page.locator(".plot").first.evaluate(
        "(plot) => getComputedStyle(plot).filter"
    )
