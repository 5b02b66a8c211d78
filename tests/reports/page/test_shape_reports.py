"""The traffic light, the tables of classes, and the exports of each shape, against plain counts."""

import datetime as dt
import json
from collections import Counter

import numpy as np
import polars as pl
import pytest
from shaped_logs import of_classes, of_models, one_bound
from synthetic_logs import write_log

from driftline.reports.charts.subject import subjects
from driftline.reports.report import Report
from driftline.reports.sections import SECTIONS
from driftline.reports.statistics import classes, risk


def scenario(report):
    return report._analysis.scenarios[0]


def words(report):
    return {
        table.title: ([[str(cell) for cell in row] for row in table.rows], table.note)
        for section in SECTIONS
        for *_, subject in section.among([subjects(report._request(), report._analysis.contests[0])])
        if section.in_terminal
        for table in section.tables(subject)
    }


def test_the_zones_are_basels_and_follow_its_rule_at_any_length_and_alpha():
    from scipy.special import bdtr

    assert risk.zone_starts(250, 0.01) == (5, 10)
    for n in (30, 250, 1500, 200_000):
        for alpha in (0.005, 0.025, 0.1, 0.5):
            at_most = bdtr(np.arange(n + 1), n, alpha)
            assert risk.zone_starts(n, alpha) == (np.argmax(at_most >= 0.95), np.argmax(at_most >= 0.9999))


def test_no_breach_is_always_green():
    assert risk.zone_starts(3, 0.01)[0] == risk.zone_starts(250, 1e-7)[1] == 1


@pytest.mark.parametrize(("recent", "zone"), [(4, "green"), (5, "amber"), (9, "amber"), (10, "red")])
def test_the_light_counts_exactly_the_last_250_labelled_sets(recent, zone, tmp_path):
    # One breach just before the window, the others from its first step on, and ten sets with no label yet.
    label = [-1.5 if 149 <= step < 150 + recent else (-1.0) ** step for step in range(400)]
    sets = {"forecast_id": range(410), "lower": -1.0, "upper": np.inf, "alpha": 0.01}
    report = Report([write_log(tmp_path, sets, {"forecast_id": range(400), "label": label}, side="lower")])
    (row,), note = words(report)["Basel traffic light"]
    whole = "green" if recent + 1 < 8 else "amber"
    assert row == ["aci", str(recent + 1), "4.0", "0.500", whole, f"{recent} in 250", zone]
    assert "last 250 labelled sets: amber from 5 breaches, red from 10" in note


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_breaches_equal_a_plain_count_on_each_series(side, tmp_path):
    report = Report([one_bound(tmp_path, side, steps=330, alphas=(0.1, 0.05), awkward=0.03)])
    rows, sets = risk.breaches(scenario(report)).to_dicts(), report.sets().drop_nulls("label")
    assert len(rows) == 8
    for row in rows:
        own = sets.filter(**{key: row[key] for key in ("calibrator", "alpha", "series")}).to_dicts()
        missed = [not each["covered"] for each in own]
        sizes = [abs(each["label"] - each[side]) for each in own if not each["covered"] and each[side] is not None]
        assert (row["n"], row["breaches"], row["window_breaches"]) == (len(own), sum(missed), sum(missed[-250:]))
        assert (row["mean_breach"], row["max_breach"]) == pytest.approx((np.mean(sizes), max(sizes)))
    for name, _, _, mean, *zones in words(report)["Basel traffic light"][0]:
        breached = sets.filter(calibrator=name, alpha=0.1, covered=False)
        assert float(mean) == pytest.approx((breached["label"] - breached[side]).abs().mean(), rel=0.005)
        assert sum(map(int, zones)) == 2


def test_the_tables_of_classes_equal_plain_counts(tmp_path):
    log, rows = of_classes(tmp_path, names=("owl", "cat", "dog"), unknown="fox")
    report = Report([log])
    by_class = classes.by_class(scenario(report)).filter(calibrator="fixed")
    assert by_class["class"].to_list() == ["owl", "cat", "dog", "fox"]
    own = [(held, label) for calibrator, held, label in rows if calibrator == "fixed"]
    for name, n, coverage, size in by_class["class", "n", "coverage", "mean_size"].rows():
        sets = [held for held, label in own if label == name]
        expected = len(sets), np.mean([name in held for held in sets]), np.mean([len(held) for held in sets])
        assert (n, coverage, size) == pytest.approx(expected)
    sizes = Counter(len(held) for held, _ in own)
    assert dict(classes.set_sizes(scenario(report)).filter(calibrator="fixed")["size", "n"].rows()) == sizes
    tables = words(report)
    assert tables["Set sizes"][0][-1][2:4] == [f"{sizes[size] / len(own):.1%}" for size in (0, 1)]
    assert tables["Coverage by class"][0][0] == ["fox", "8", "0.0%*", "0.0%*"]
    assert "No set can hold fox" in tables["Coverage by class"][1]


def test_classes_export_by_name_and_stay_text_in_a_spreadsheet(tmp_path):
    log, rows = of_classes(tmp_path / "run", names=("=1+1", 'a,"b"', "\N{FULLWIDTH COMMERCIAL AT}é"), steps=60)
    expected = [(held, len(held), label, label in held) for _, held, label in rows]
    report = Report([log])
    assert report.sets()["classes", "size", "label", "covered"].rows() == expected
    assert pl.read_parquet(report.export(tmp_path / "sets.parquet")).equals(report.sets())
    written = pl.read_csv(report.export(tmp_path / "sets.csv"))
    assert [json.loads(cell) for cell in written["classes"]] == [held for held, *_ in expected]
    assert set(written["label"]) == {"'=1+1", 'a,"b"', "'\N{FULLWIDTH COMMERCIAL AT}é"}


def test_exports_have_the_target_time_and_a_carried_column_of_that_name_keeps_it(tmp_path):
    sets = Report([of_models(tmp_path / "new", {"m": 1}, steps=3)]).sets()
    assert sets.columns[-3:] == ["delay", "target_time", "model"]
    assert all(
        target == time + dt.timedelta(days) for time, days, target in sets["time", "horizon", "target_time"].rows()
    )
    old = {"forecast_id": [0], "lower": [-1], "upper": [1], "target_time": ["soon"]}
    log = write_log(tmp_path / "old", old, {"forecast_id": [0], "label": [0]}, carried=["target_time"])
    assert Report([log]).sets()["target_time"].to_list() == ["soon"]
