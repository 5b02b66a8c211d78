"""What each chart and each table of the page shows, for every shape of set."""

import io
import json
import re
import xml.etree.ElementTree as ElementTree

import numpy as np
import polars as pl
import pytest
from shaped_logs import of_classes, of_models, one_bound
from synthetic_logs import random_tables, write_log

from driftline.engine.errors import InputError
from driftline.reports import choosing
from driftline.reports.charts.style import Style
from driftline.reports.charts.time_axis import rounded
from driftline.reports.report import Report

HOSTILE = "</script><b>"
CALIBRATORS = ("fixed", "aci:gamma=0.01", "aci:gamma=0.001")


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    tables = random_tables(steps=120, series=(HOSTILE, "b"), calibrators=CALIBRATORS, delays=(20, 0), awkward=0.02)
    return Report([write_log(tmp_path_factory.mktemp("run"), *tables, title=HOSTILE)])


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    errors = {"loose": 3, "tight": 1}
    return Report([of_models(tmp_path_factory.mktemp("run"), errors, series=14, horizons=2, alphas=(0.1, 0.5))])


@pytest.fixture(scope="module")
def classes(tmp_path_factory):
    return Report([of_classes(tmp_path_factory.mktemp("run"), steps=300)[0]])


def spec(report, name, **choice):
    return choosing.specification(report._analysis, name, choice)


def table(report, name, **choice):
    (text,) = spec(report, name, **choice)["datasets"].values()
    return pl.read_csv(io.StringIO(text))


def values(report, name, field, **choice):
    """The rows of the first layer that has the field."""
    layers = (layer["data"]["values"] for layer in spec(report, name, **choice)["layer"])
    return next(pl.DataFrame(rows) for rows in layers if field in rows[0])


def page_text(report, folder):
    """Without scripts, and with a bar between cells."""
    html = re.sub(r"<(script|style).*?</\1>", "", report.html(folder / "page.html").read_text(), flags=re.S)
    return re.sub(r"(<[^>]*>)+", "|", html)


@pytest.mark.parametrize(
    "name",
    [name for name, (section, _) in choosing.DRAWINGS.items() if section.scope == "model" and not section.needs]
    + ["models"],
)
def test_each_chart_is_valid_for_altair_and_saves_as_svg(report, models, classes, name, tmp_path):
    own = {"by_class": classes, "set_sizes": classes, "models": models, "reliability": models, "by_horizon": models}
    run = own.get(name, report)
    title = run.chart(name).to_dict(validate=False)["title"]
    texts = list(ElementTree.parse(run.save_chart(name, tmp_path / "chart.svg")).getroot().itertext())
    assert title["text"] in texts and title["subtitle"][0] in texts and "simulated" in title["subtitle"][0]


def test_a_chart_saves_as_png_and_a_notebook_shows_one(report, tmp_path):
    saved = report.save_chart("intervals", tmp_path / "chart.png", series=HOSTILE, calibrator="fixed", alpha=0.1)
    assert saved.read_bytes().startswith(b"\x89PNG")
    shown = report._repr_html_()
    assert "data:image/png" in shown and "&lt;/script&gt;&lt;b&gt;" in shown and HOSTILE not in shown


def test_a_control_character_in_a_name_is_drawn_as_its_picture(tmp_path):
    tables = random_tables(steps=30, series=("a\x01b", "c\uffff"))
    saved = Report([write_log(tmp_path / "run", *tables, title="\x1b")]).save_chart("breakdown", tmp_path / "chart.svg")
    assert {"a\u2401b", "c\ufffd"} < set(ElementTree.parse(saved).getroot().itertext())


def test_the_heat_map_orders_parameters_and_delays_and_shows_the_summary(report):
    (grid,) = spec(report, "heat_map")["layer"]
    assert grid["encoding"]["y"]["sort"] == ["aci:gamma=0.001", "aci:gamma=0.01"]
    assert grid["encoding"]["x"]["scale"]["domain"] == ["delay=0", "delay=20"]
    rows = report.summary().filter(pl.col("calibrator") != "fixed")["calibrator", "arrival", "coverage"].rows()
    assert {(cell["calibrator"], cell["delay"], cell["text"]) for cell in grid["data"]["values"]} == {
        (calibrator, arrival, f"{coverage:.1%}") for calibrator, arrival, coverage in rows
    }


def test_a_chart_that_cannot_be_drawn_says_why(report, models):
    for run, name, choice, message in [
        (report, "local-coverage", {}, "Did you mean 'local_coverage'"),
        (report, "intervals", {"series": "zzz"}, "There is no series 'zzz'"),
        (report, "reliability", {}, "several alphas"),
        (report, "by_class", {}, "sets of classes"),
        (report, "models", {}, "several models"),
        (models, "heat_map", {}, "several arrival scenarios"),
        (models, "by_width", {"model": "tihgt"}, "Did you mean 'tight'"),
    ]:
        with pytest.raises(InputError, match=message):
            spec(run, name, **choice)


@pytest.mark.parametrize(
    ("name", "key"), [("by_horizon", "horizon"), ("breakdown", "series"), ("reliability", "alpha")]
)
def test_coverage_is_that_of_the_chosen_model_alone(models, name, key):
    sets = models.sets().filter(model="loose").filter(pl.col("alpha").eq(0.1) | (key == "alpha"))
    expected = sets.group_by("calibrator", key).agg(pl.mean("covered")).rows()
    written = {"horizon": str, "series": lambda name: name.removesuffix("/loose"), "alpha": lambda alpha: 1 - alpha}
    drawn = values(models, name, "coverage", model="loose")
    found = drawn["calibrator", "target" if key == "alpha" else "value", "coverage"].rows()
    assert {row[:2]: row[2] for row in found} == pytest.approx(
        {(calibrator, written[key](value)): share for calibrator, value, share in expected}, abs=1e-5
    )


def test_the_parts_of_the_score_add_up_to_what_the_models_chart_shows(models):
    scores = values(models, "models", "model")
    assert scores["model"].unique(maintain_order=True).to_list() == ["tight", "loose"]
    parts = values(models, "score_split", "part", model="loose").group_by("calibrator").agg(pl.sum("score"))
    expected = dict(scores.filter(model="loose")["calibrator", "relative_score"].rows())
    assert dict(parts.rows()) == pytest.approx(expected, abs=1e-4)


def test_a_models_own_band_lies_beside_its_calibrated_sets(models, tmp_path):
    drawn = table(models, "intervals", series="s3", model="loose", horizon=2, calibrator="aci")
    sets = models.sets().filter(series="s3/loose", horizon=2, alpha=0.1)
    for column, calibrator in (("upper", "aci"), ("own_upper", "raw")):
        assert drawn[column].to_list() == pytest.approx(sets.filter(calibrator=calibrator)["upper"].to_list(), abs=0.01)
    covered = dict(models.sets().filter(model="tight", alpha=0.1).group_by("calibrator").agg(pl.mean("covered")).rows())
    row = rf"\|tight\|missed\|{covered['raw']:.1%}\|[\d.]+\|aci\|[a-z, ]+\|{covered['aci']:.1%}\|"
    text = page_text(models, tmp_path)
    assert re.search(row, text)
    # The one series that `fixed` gets wrong is named, though it is not the calibrator to use.
    assert re.search(r"Lowest coverage by series.*?\|s0\|80\|[\d.]+%\|[\d.]+%\*\|", text)


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_one_bound_is_a_line_and_its_open_end_is_not_an_infinite_set(side, tmp_path):
    run = Report([one_bound(tmp_path / "run", side, steps=80, series=("a",), calibrators=("aci",))])
    drawn, sets = table(run, "intervals"), run.sets()
    assert drawn.columns == ["t", "kind", "label", side, "forecast"]
    assert drawn["kind"].to_list() == (~sets["covered"]).cast(pl.Int64).to_list()
    assert drawn[side].to_list() == pytest.approx(sets[side].to_list(), abs=0.01)
    text = page_text(run, tmp_path)
    assert "Basel traffic light" in text and "Quantile loss" in text
    assert not re.search("width|Infinite|\N{INFINITY}", text, re.I)


def test_sets_of_classes_are_drawn_by_outcome_and_size(classes, tmp_path):
    sets = classes.sets().filter(calibrator="fixed")
    shares = table(classes, "intervals", calibrator="fixed").group_by("kind").agg(pl.mean("share")).sort("kind")
    covered, size = sets["covered"], sets["size"]
    outcomes = [covered & (size == 1), covered & (size > 1), ~covered & (size > 0), size == 0]
    assert shares["share"].to_list() == pytest.approx([each.mean() for each in outcomes], abs=1e-4)
    sizes = values(classes, "set_sizes", "size").filter(calibrator="fixed")
    assert dict(sizes["size", "n"].rows()) == {str(each): n for each, n in size.value_counts().rows()}
    text = page_text(classes, tmp_path)
    assert "Coverage by class" in text and "Mean size" in text and "width" not in text


def test_the_levels_of_groups_are_not_joined_by_a_line(tmp_path):
    sets, labels = random_tables(steps=60, series=("a",))
    sets = sets.with_columns(shop=pl.format("shop {}", pl.col("forecast_id") % 2))
    run = Report([write_log(tmp_path / "run", sets, labels, settings={"groups": ["shop"], "floor": -1000})])
    assert '"type": "line"' not in json.dumps(spec(run, "alpha_t"))
    text = page_text(run, tmp_path)
    assert "Lowest coverage by shop" in text and "floor -1,000 · calibrated by shop" in text


def test_thinning_keeps_the_extremes_and_the_rare_cases(tmp_path):
    sets, labels = random_tables(steps=60_000, series=("a",), calibrators=("aci",))
    forecast = pl.col("forecast_id")
    sets = sets.with_columns(upper=pl.when(forecast == 777).then(np.inf).otherwise("upper"))
    labels = labels.with_columns(label=pl.when(forecast == 43_210).then(-50.0).otherwise("label"))
    report = Report([write_log(tmp_path, sets, labels)])
    drawn = table(report, "intervals")
    assert drawn.height < 6100 and drawn["label"].min() == -50 and drawn["upper"].null_count() == 1
    line = table(report, "local_coverage")["value"]
    assert len(line) < 2100
    assert (line.min(), line.max()) == pytest.approx(report.summary()["local_min", "local_max"].row(0))


def test_rounding_agrees_with_python_at_every_magnitude():
    numbers = np.random.default_rng(0).standard_normal(380) * 10.0 ** np.repeat(np.arange(-15, 23), 10)
    assert rounded(numbers, 4).tolist() == [float(f"{each:.4g}") for each in numbers]
    np.testing.assert_equal(rounded(np.array([0, 1e-300, -1e308, np.inf]), 4), [0, 1e-300, -1e308, np.nan])


def test_hundreds_of_series_are_all_listed_and_held_with_the_worst_first(tmp_path):
    sets, labels = random_tables(steps=50, series=[f"s{number}" for number in range(300)])
    labels = labels.with_columns(label=pl.when(pl.col("forecast_id") % 300 == 123).then(1e6).otherwise("label"))
    text = Report([write_log(tmp_path / "run", sets, labels)]).html(tmp_path / "page.html").read_text()
    (view,) = json.loads(re.search('id="payload">(.*?)</script>', text)[1])["views"][0]
    names = view["series"]["names"]
    assert len(names) == 300 and "s123" in names[:2]
    assert sorted([*(each["series"] for each in view["fitted"]), *view["packed"]["series"]]) == list(range(300))
    assert re.search(r'<tbody><tr><th scope="row">s123</th><td>40</td><td><span class="flag short">0.0%', text)


def test_sixteen_calibrators_have_sixteen_colours_and_aci_is_always_blue():
    colours = Style([*map(str, range(14)), "fixed", "aci"], on_page=True).colours
    assert len(set(colours.values())) == 16 and colours["aci"] == Style(["aci"], on_page=True).colours["aci"]


def odd_runs(folder, seed):
    """Runs that are tiny, gappy or unlike each other, with a report of each and of all."""
    random = np.random.default_rng(seed)
    steps, awkward = int(random.choice([1, 2, 12, 40])), random.choice([0, 0.3])
    options = {"seed": seed, "steps": steps, "awkward": awkward, "delays": (0, 3), "alphas": (0.5,)}
    options["calibrators"] = ("raw", "aci", "aci:gamma=0.1")
    logs = [
        one_bound(folder / "bound", random.choice(["lower", "upper"]), **options),
        of_classes(folder / "classes", steps=steps, seed=seed)[0],
        of_models(folder / "models", {"a": 0, "b": 1}, series=1, horizons=2, steps=steps, alphas=(0.5,), seed=seed),
    ]
    return [Report([log]) for log in logs] + [Report(logs)]


@pytest.mark.parametrize("seed", range(1))
def test_whatever_the_run_a_chart_is_strict_json_or_says_why_not(seed, tmp_path):
    for run in odd_runs(tmp_path, seed):
        assert 'class="answer"' in run.html(tmp_path / "page.html").read_text()
        for name in choosing.DRAWINGS:
            try:
                assert json.dumps(spec(run, name), allow_nan=False)
            except InputError as error:
                assert re.match("Cannot draw|There is nothing to chart", str(error))
