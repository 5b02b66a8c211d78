"""Calibrated quantiles, chances and costs, from a run and from `calibrate`."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import scoringrules
from polars.testing import assert_frame_equal
from scipy import stats

import driftline

DECILES = [tenth / 10 for tenth in range(1, 10)]


def points(steps=1500, seed=0):
    """Errors that are skewed and off centre."""
    random = np.random.default_rng(seed)
    forecast = random.normal(20, 3, steps)
    return pl.DataFrame({"time": range(steps), "forecast": forecast, "y": forecast + random.gamma(2, 1.5, steps) - 2})


def deciles(steps=1500, spread=0.5):
    """From a model that is too sure of itself, unless `spread` is 1."""
    random = np.random.default_rng(1)
    middle, scale = random.normal(20, 3, steps), random.uniform(1, 4, steps)
    quantiles = {f"q{level}": middle + spread * scale * stats.norm.ppf(level) for level in DECILES}
    return pl.DataFrame({"time": range(steps), "y": random.normal(middle, scale), **quantiles})


def with_future(frame, rows=3):
    return frame.with_columns(pl.when(pl.col("time") < len(frame) - rows).then("y"))


def as_matrix(quantiles):
    wide = quantiles.pivot("quantile", index=["time", "label"], values="value").drop_nulls()
    return wide["label"].to_numpy(), wide[:, 2:].to_numpy()


def test_fixed_gives_the_quantiles_of_past_errors():
    frame, levels = points(300), [0.05, 0.5, 0.8]
    rows = driftline.run(frame, calibrators="fixed", quantiles=levels, window=99).quantiles()
    errors = np.sort((frame["y"] - frame["forecast"]).to_numpy()[200:299])
    expected = frame["forecast"][299] + errors[[4, 49, 79]]  # the ranks (99 + 1) * level
    assert rows.filter(time=299)["value"].to_numpy() == pytest.approx(expected)
    assert rows.filter(time=299)["quantile"].to_list() == levels
    assert rows.group_by("time").len()["len"].unique().to_list() == [3]


@pytest.mark.parametrize("calibrator", ["aci", "steady", "auto"])
def test_every_level_holds_and_none_cross(calibrator):
    run = driftline.run(points(4000), calibrators=calibrator, quantiles="hub", arrivals="delay=3")
    labels, values = as_matrix(run.quantiles())
    assert (values[:, 1:] >= values[:, :-1]).all()
    assert (labels[:, None] <= values).mean(axis=0) == pytest.approx(run.manifest["settings"]["quantiles"], abs=0.02)


def test_quantiles_leave_the_sets_as_they_are():
    settings = {"calibrators": ["aci", "auto"], "alphas": [0.1, 0.3]}
    with_them = driftline.run(points(300), quantiles="deciles", **settings).sets()
    assert_frame_equal(with_them, driftline.run(points(300), **settings).sets())


@pytest.mark.parametrize("calibrator", ["raw", "fixed"])
def test_pinball_and_crps_are_those_of_scoringrules(calibrator):
    run = driftline.run(deciles(400), calibrators=calibrator, quantiles="deciles")
    (labels, values), (row,) = as_matrix(run.quantiles()), run.summary().to_dicts()
    pinball = np.mean([scoringrules.quantile_score(labels, values[:, at], level) for at, level in enumerate(DECILES)])
    assert row["pinball"] == pytest.approx(pinball)
    assert row["crps"] == pytest.approx(scoringrules.crps_quantile(labels, values, np.array(DECILES)).mean())


def test_raw_has_the_models_own_quantiles_and_no_others():
    frame = deciles(50)
    rows = driftline.run(frame, calibrators="raw", quantiles=[0.01, 0.1, 0.7], alphas=0.2).quantiles()
    assert rows["quantile"].unique().sort().to_list() == [0.1, 0.7]
    assert rows.filter(quantile=0.7)["value"].to_list() == frame["q0.7"].to_list()


def test_the_verdict_names_the_levels_that_did_not_hold():
    run = driftline.run(deciles(), calibrators=["raw", "aci"], quantiles=[0.1, 0.5, 0.9])
    results = {(row["calibrator"], row["quantile"]): row["result"] for row in json.loads(run.to_json())["quantiles"]}
    assert [results["raw", level] for level in (0.1, 0.5, 0.9)] == ["too high", "held", "too low"]
    assert {results["aci", level] for level in (0.1, 0.5, 0.9)} == {"held"}
    assert "Quantiles of raw that did not hold: 10% (" in run.verdict()
    assert "No quantile of aci is shown to be off" in run.verdict()


def test_counts_that_tie_with_a_quantile_do_not_fail_it():
    sales = pl.DataFrame({"y": np.random.default_rng(0).poisson(0.4, 3000), "forecast": 0.4})
    run = driftline.run(sales, calibrators="fixed", quantiles="deciles", floor=0, integer=True)
    last = run.quantiles().tail(9)["value"].to_list()
    assert last == stats.poisson(0.4).ppf(DECILES).tolist()
    assert "did not hold" not in run.verdict()


@pytest.mark.parametrize("threshold", [22, "limit"])
def test_chances_are_near_the_true_ones_and_get_their_brier_score(threshold):
    frame = points(3000).with_columns(limit=pl.int_range(3000) % 10 + 17.0)
    run = driftline.run(frame, calibrators="fixed", chance_above=threshold)
    sets = run.sets()
    limit = sets["limit"].to_numpy() if threshold == "limit" else threshold
    true, chance = stats.gamma(2, -2, 1.5).sf(limit - sets["forecast"].to_numpy()), sets["calibrated_chance"].to_numpy()
    assert np.abs(chance - true)[1000:].mean() < 0.015
    brier = scoringrules.brier_score((sets["label"].to_numpy() > limit).astype(float), chance)
    assert run.summary()["brier"].item() == pytest.approx(brier.mean())
    assert run.chart("chances").layer


def test_the_chance_that_a_count_exceeds_a_number():
    sales = pl.DataFrame({"time": range(3000), "y": np.random.default_rng(0).poisson(2, 3000), "forecast": 2.0})
    for limit in (-1, 0, 2, 2.5, 4):
        result = driftline.calibrate(with_future(sales, 1), "fixed", chance_above=limit, floor=0, integer=True)
        assert result["calibrated_chance"].item() == pytest.approx(stats.poisson(2).sf(limit), abs=0.05)


def test_costs_in_columns_give_each_row_its_own_level():
    frame = points(3000).with_columns(margin=pl.Series([19.0, 1.0, 3.0] * 1000))
    sets = driftline.run(frame, calibrators="fixed", cost="under=margin,over=1").sets()
    for margin in (19.0, 1.0, 3.0):
        alone = driftline.run(frame, calibrators="fixed", cost={"under": margin, "over": 1}).sets()
        assert sets.filter(margin=margin)["upper"].tail(500).to_numpy() == pytest.approx(
            alone.filter(margin=margin)["upper"].tail(500).to_numpy()
        )


def test_calibrate_writes_the_quantiles_that_a_replay_issues(tmp_path):
    frame, settings = with_future(points(300)), {"calibrators": "aci", "quantiles": [0.25, 0.75], "chance_above": 21}
    result, replayed = driftline.calibrate(frame, **settings), driftline.run(frame, **settings)
    assert result.columns[3:] == [
        *("calibrated_lower", "calibrated_upper", "calibrated_q0.25", "calibrated_q0.75"),
        *("calibrated_chance", "calibrated_note"),
    ]
    assert result["calibrated_q0.75"].to_list() == replayed.quantiles().filter(quantile=0.75)["value"][-3:].to_list()
    assert result["calibrated_chance"].to_list() == replayed.sets()["calibrated_chance"][-3:].to_list()
    for _ in range(2):
        assert_frame_equal(driftline.calibrate(frame, out=tmp_path / "daily", **settings), result)


def test_replaced_bands_keep_the_tables_names_and_order(cli):
    frame = with_future(deciles(300)).with_columns(note=pl.lit("kept"))
    frame.write_csv("input.csv")
    added = driftline.calibrate(frame, "aci", quantiles="deciles")
    result = cli(
        "calibrate", "input.csv", "-c", "aci", "--quantiles", "deciles", "--replace-bands", "--save", "out.csv"
    )
    assert result.code == 0, result.err
    replaced = pl.read_csv("out.csv")
    assert replaced.columns[: frame.width] == frame.columns
    assert replaced["q0.3"].to_list() == added["calibrated_q0.3"].to_list() != frame["q0.3"][-3:].to_list()
    assert_frame_equal(pl.read_csv("input.csv"), frame)


def test_a_band_is_replaced_by_the_set():
    frame = with_future(points(100)).with_columns(lower=pl.col("forecast") - 1, upper=pl.col("forecast") + 1)
    added, replaced = (driftline.calibrate(frame, "aci", replace_bands=each) for each in (False, True))
    assert replaced.columns == [*frame.columns, "calibrated_note"]
    assert replaced["lower", "upper"].rows() == added["calibrated_lower", "calibrated_upper"].rows()


@pytest.mark.parametrize(
    ("frame", "settings", "message"),
    [
        (deciles(50).with_columns(margin=3), {"cost": "under=margin,over=1"}, "its own level"),
        (points(50), {}, "no band or quantile to replace"),
        (deciles(50), {}, "--quantiles 0.1,0.2"),
        (deciles(50), {"quantiles": "deciles", "calibrators": ["aci", "fixed"]}, "one calibrator"),
    ],
)
def test_bands_that_cannot_be_replaced_are_refused_before_anything_is_taken(frame, settings, message, tmp_path):
    with pytest.raises(driftline.InputError, match=message):
        driftline.calibrate(with_future(frame), replace_bands=True, out=tmp_path / "daily", **settings)
    assert not (tmp_path / "daily" / "manifest.json").exists()


def test_pairings_that_make_no_sense_are_refused():
    classes = pl.DataFrame({"y": ["a", "b"], "p_a": 0.5, "p_b": 0.5})
    with pytest.raises(driftline.InputError, match="Classes have no order"):
        driftline.run(classes, probabilities="p_", quantiles="deciles")
    with pytest.raises(driftline.InputError, match="has no quantiles"):
        driftline.run(points(20), calibrators="aci").quantiles()


def test_a_hub_gets_a_file_in_its_own_format(cli):
    levels, frame = [0.1, 0.5, 0.9], deciles(60)
    week = pl.date(2023, 1, 7) + pl.duration(weeks="time")
    frame = frame.with_columns(reference_date=week, target_end_date=week + pl.duration(weeks=1), location=pl.lit("01"))
    keys = {"target": pl.lit("wk inc flu hosp"), "horizon": 1, "output_type": pl.lit("quantile")}
    rows = [frame.with_columns(**keys, output_type_id=level, value=f"q{level}") for level in levels]
    columns = ["reference_date", "target", "horizon", "target_end_date", "location", "output_type", "output_type_id"]
    pl.concat(rows).select(*columns, "value").write_csv("forecasts.csv")
    frame.head(59).select("location", date="target_end_date", value="y").write_csv("truth.csv")
    options = "--labels", "truth.csv", "--quantiles", "0.1,0.25,0.5,0.9", "-c", "fixed"
    result = cli("calibrate", "forecasts.csv", *options, "--save", "submission.csv")
    assert result.code == 0, result.err
    submission = pl.read_csv("submission.csv", schema_overrides={"location": pl.String})
    assert submission.columns == [*columns, "value"]
    assert submission["location", "output_type", "output_type_id"].rows() == [
        ("01", "quantile", level) for level in (0.1, 0.25, 0.5, 0.9)
    ]
    replacing = "--labels", "truth.csv", "-c", "fixed", "--level", 80, "--replace-bands", "--save", "replaced.csv"
    assert cli("calibrate", "forecasts.csv", *replacing).code == 0
    replaced = pl.read_csv("replaced.csv")
    assert replaced["output_type_id"].to_list() == levels
    assert (replaced["value"] == pl.Series(frame.select("q0.1", "q0.5", "q0.9").row(-1))).to_list() == [
        False,
        True,
        False,
    ]
    assert cli("replay", "forecasts.csv", *options, "--out", "run").code == 0
    assert submission["value"].to_list() == driftline.open_run("run").quantiles()["value"][-4:].to_list()


def test_the_example_takes_deciles_to_far_levels(capsys):
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "pretrained.py")
    example["main"](lambda history: np.quantile(history[:, ::7], DECILES, axis=1).T)
    coverages = map(float, re.findall(r"covered ([\d.]+)%", capsys.readouterr().out))
    assert sorted(coverages) == [pytest.approx(95, abs=1), pytest.approx(99, abs=0.5)]


def test_counts_get_the_cheapest_whole_bound_and_true_chances_from_auto():
    sales = pl.DataFrame({"y": np.random.default_rng(0).poisson(2, 4000), "forecast": 2.0})
    shape = {"calibrators": "auto", "floor": 0, "integer": True}
    sets = driftline.run(sales, cost="under=1,over=1", chance_above=2, **shape).sets().tail(3000)
    assert (sets["upper"] == stats.poisson(2).median()).mean() > 0.95
    assert sets["calibrated_chance"].mean() == pytest.approx(stats.poisson(2).sf(2), abs=0.04)
