"""What the command line and the page show for series, breakdowns, risk, several runs and open runs."""

import datetime as dt
import io
import json
import re

import numpy as np
import polars as pl
import pytest
from shaped_logs import of_models
from synthetic_logs import random_tables, write_log

import driftline
from driftline.reports import account, choosing
from driftline.reports.charts.style import Style
from driftline.reports.report import Report


def words(html):
    return re.sub(r"(<[^>]*>)+", "|", re.sub(r"<(script|style).*?</\1>", "", html, flags=re.S))


def days(labels, **columns):
    dates = pl.date_range(dt.date(2020, 1, 1), dt.date(2020, 1, 1) + dt.timedelta(len(labels) - 1), eager=True)
    return pl.DataFrame({"time": dates, "label": labels}).with_columns(**columns)


def test_series_are_asked_for_by_name_for_the_terminal_the_json_and_the_charts(cli, tmp_path):
    report = Report([of_models(tmp_path / "run", {"a": 1, "b": 2}, series=4, horizons=1, steps=40)])
    done = cli("report", "run", "--series", "s1", "--series", "s3/b", "--chart", "intervals.svg")
    assert set(re.findall(r"^(s\d/\w) ", done.out, re.M)) == {"s1/a", "s1/b", "s3/b"}
    assert "s3/b" in (tmp_path / "intervals-2-s3_b.svg").read_text() and (tmp_path / "intervals-1-s1.svg").exists()
    rows = json.loads(cli("report", "run", "--series", "s3/b", "--json").out)["series"]
    assert [row["coverage"] for row in rows] == report.summary("series").filter(series="s3/b")["coverage"].to_list()
    unknown = cli("report", "run", "--series", "s11")
    assert unknown.code == 2 and "Did you mean 's1'" in unknown.err


def test_a_breakdown_that_is_asked_for_is_on_the_page(cli, tmp_path):
    report = Report([write_log(tmp_path / "run", *random_tables(steps=100, calibrators=("aci",)))])
    page = report.html(tmp_path / "page.html", by="weekday").read_text()
    n, coverage = report.summary("weekday").filter(weekday="Friday")["n", "coverage"].row(0)
    assert f"|aci|Friday|{n}|{coverage:.1%}|" in words(page) and '"title":"Coverage by weekday"' in page


def test_outcomes_are_drawn_at_their_target_time_with_the_forecast(tmp_path):
    table = days(np.random.default_rng(0).normal(size=60), forecast=0.5, target_time=pl.col("time") + dt.timedelta(4))
    run = driftline.run(table, calibrators="fixed", horizon=4)
    spec = choosing.specification(run._analysis, "intervals", {})
    drawn = pl.read_csv(io.StringIO(spec["datasets"]["sets"]))
    assert drawn["t"].equals(run.sets()["target_time"].dt.epoch("ms")) and set(drawn["t"] - drawn["issued"]) == {
        4 * 86_400_000
    }
    assert '"field": "forecast", "title": "forecast"' in json.dumps(spec) and set(drawn["forecast"]) == {0.5}


def test_the_weakest_series_are_those_of_one_calibrator(tmp_path):
    sets, labels = random_tables(steps=80, series=[f"s{number}" for number in range(20)])
    narrow = (pl.col("calibrator") == "fixed") & (pl.col("series") == "s5")
    report = Report(
        [write_log(tmp_path / "run", sets.with_columns(upper=pl.when(narrow).then("lower").otherwise("upper")), labels)]
    )
    table = re.search(
        r"Lowest coverage by series(.*?)The weakest 8 of 20 with aci",
        words(report.html(tmp_path / "p.html").read_text()),
    )
    shown = re.findall(r"\|s\d+\|\d+\|([\d.]+%)", table[1])
    assert shown == [f"{each:.1%}" for each in report.summary("series").filter(calibrator="aci")["coverage"].sort()[:8]]


@pytest.mark.parametrize("centre", [0, 100])
def test_gains_and_losses_get_lights_by_year_and_sales_get_none(centre, tmp_path):
    labels = centre + np.random.default_rng(0).normal(size=1096).clip(-2, 2)
    labels[400:420] = centre - 5
    run = driftline.run(days(labels, bound=centre - 2.5), lower="bound", alphas=0.01, calibrators="raw")
    text = words(run.html(tmp_path / "page.html").read_text())
    if centre:
        assert "|Breaches|" in text and "Basel" not in text and "red_spells" not in json.loads(run.to_json())
        return
    assert "|2021|raw|20 in 365|&lt;0.001|&lt;0.001|red|" in text and "|Red spells|" in text
    assert run.breaches(by="year")["year", "breaches"].rows() == [(2020, 0), (2021, 20), (2022, 0)]
    assert run.red_spells()["start", "most_breaches"].rows() == [(dt.date(2020, 1, 1) + dt.timedelta(409), 20)]


def test_several_runs_are_ranked_and_say_each_note_once(cli, tmp_path):
    logs = [
        write_log(
            tmp_path / f"r{seed}", *random_tables(seed, steps=60), notes=[f"{seed + 1}0% of bounds are negative."]
        )
        for seed in range(3)
    ]
    assert account.notes(logs) == ["10% of bounds are negative. (Likewise in 2 more runs.)"]
    done = cli("report", "r0", "r1", "r2", "--ranks", "ranks.csv")
    scores = Report(logs).summary().filter(calibrator="aci")["relative_score"]
    assert pl.read_csv("ranks.csv")["aci"].to_list() == pytest.approx([*scores, 1 + (scores > 1).mean()])
    assert "mean rank" in done.out and cli("report", "r0", "--ranks", "ranks.csv").code == 2


def test_an_open_run_shows_its_present_first_and_is_not_unfinished(cli, tmp_path):
    labels = np.random.default_rng(0).normal(size=300)
    table = days(labels, forecast=0.0).with_columns(label=pl.when(pl.int_range(300) < 299).then("label"))
    driftline.calibrate(table, "fixed", out=tmp_path / "run")
    done = cli("report", "run", "--html", "page.html")
    for text in (" ".join(done.out.split()), words((tmp_path / "page.html").read_text())):
        assert text.index("ast fed") < text.index("fixed covered") < text.index("95%")
        assert "unfinished" not in text.lower()
    assert "unfinished" not in cli("export", "run", "sets.csv").err


def test_no_two_of_eighteen_calibrators_have_the_same_line():
    style = Style(["aci", "fixed", *map(str, range(16))], on_page=True)
    assert len(set(style.colours.values())) == 18 and len(set(map(tuple, style.dashes.values()))) > 5
