"""Totals, against tables that are summed by hand."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import driftline
from driftline import InputError

START = date(2024, 1, 1)
CALIBRATORS = ["auto", "aci"]
KEYS = ["calibrator", "series", "time", "horizon"]


def panel(cutoffs=40, horizons=3, shops="abcd", seed=0):
    """Simulated. Shops a and b are in the north. Whole numbers add up exactly in any order."""
    rng = np.random.default_rng(seed)
    truth = rng.poisson(30, (len(shops), cutoffs + horizons + 1)).astype(float)
    rows = [
        (shop, START + timedelta(day), START + timedelta(day + ahead), truth[at, day + ahead], float(rng.poisson(30)))
        for day in range(cutoffs)
        for at, shop in enumerate(shops)
        for ahead in range(1, horizons + 1)
    ]
    frame = pl.DataFrame(rows, ["unique_id", "cutoff", "ds", "y", "yhat"], orient="row")
    north = pl.col("unique_id").is_in(["a", "b"])
    return frame.with_columns(
        region=pl.when(north).then(pl.lit("north")).otherwise(pl.lit("south")), lead=pl.when(north).then(2).otherwise(3)
    )


AHEAD = (pl.col("ds") - pl.col("cutoff")).dt.total_days()


def by_hand(frame, name, last=None):
    keys = [name.alias("unique_id"), "cutoff", *(["ds"] if last is None else [])]
    sums = [pl.sum("y", "yhat"), *([] if last is None else [pl.max("ds")])]
    return frame.filter(True if last is None else last >= AHEAD).group_by(keys, maintain_order=True).agg(sums)


@pytest.fixture
def run(tmp_path):
    def call(frame, calibrators=CALIBRATORS, **settings):
        return driftline.run(frame, out=tmp_path / "run", overwrite=True, calibrators=calibrators, **settings)

    return call


def sets_of(run, total=None):
    sets = run.sets() if total is None else run.sets().filter(total=total)
    return sets.select(*KEYS, "target_time", "forecast", "lower", "upper", "label").sort(KEYS)


def notes(run):
    return " ".join(run.manifest["notes"])


SHOP, REGION = pl.col("unique_id"), pl.col("region")
SPECS = {
    "horizons=2": (SHOP, pl.lit(2)),
    "horizons=all": (SHOP, pl.lit(3)),
    "horizons=lead": (SHOP, pl.col("lead")),
    "by=region": (REGION, None),
    "all": (pl.lit("all"), None),
    "by=region,horizons=2": (REGION, pl.lit(2)),
}


@pytest.mark.parametrize("settings", [{}, {"arrivals": "delay=2", "side": "upper", "floor": 0, "block_size": 7}])
def test_every_total_equals_a_table_summed_by_hand(run, settings):
    frame = panel()
    together = run(frame, total=[*SPECS, "parts"], **settings)
    found = {spec: sets_of(together, spec) for spec in [*SPECS, "parts"]}
    assert_frame_equal(found["parts"], sets_of(run(frame, **settings)))
    for spec, recipe in SPECS.items():
        assert found[spec].height > 40
        assert_frame_equal(found[spec], sets_of(run(by_hand(frame, *recipe), **settings)))


@pytest.mark.parametrize("arrival", ["jitter=4", "batch=5", "delay=3d", "drop=0.1", "exponential=2"])
def test_a_total_is_labelled_when_its_last_part_is(run, arrival):
    sets = run(panel(), ["fixed"], total=["by=region", "parts"], arrivals=arrival, warmup=0).sets()
    keys = ["region", "time", "horizon"]
    parts = sets.filter(total="parts").group_by(keys).agg(pl.max("delay"), pl.all("seen"), pl.sum("label"))
    assert_frame_equal(sets.filter(total="by=region").select(parts.columns).sort(keys), parts.sort(keys))


@pytest.mark.parametrize("arrival", ["delay=0", "jitter=3", "batch=4"])
def test_no_later_label_changes_a_set(run, arrival):
    frame, day = panel(), START + timedelta(30)
    changed = frame.with_columns(y=pl.when(pl.col("ds") > day).then(pl.col("y") * 9).otherwise("y"))
    settings = {"total": ["horizons=all", "all"], "joint": True, "arrivals": arrival}
    one, other = (run(each, **settings).sets().select("time", "lower", "upper") for each in (frame, changed))
    assert not one.equals(other)
    assert_frame_equal(one.filter(pl.col("time") <= day), other.filter(pl.col("time") <= day))


@pytest.mark.parametrize("on_rows", [False, True])
def test_a_revised_part_revises_its_total(run, on_rows):
    frame = panel(horizons=2)
    first = frame.select("unique_id", "ds", "y", known_at="ds").unique(maintain_order=True)
    later = first.filter(unique_id="a").with_columns(pl.col("y") + 5, pl.col("known_at") + timedelta(3))
    settings = {"labels": pl.concat([first, later]), "known_at": "known_at", "total": "all", "warmup": 0}
    truth, forecasts = by_hand(frame, pl.lit("all"))["y"].to_numpy(), frame.drop("y")
    if on_rows:
        forecasts = forecasts.join(settings.pop("labels"), on=["unique_id", "ds"], maintain_order="left")
    for vintage, more in (("first", 0), ("latest", 5)):
        sets = run(forecasts, ["fixed"], block_size=9, score_against=vintage, **settings).sets()
        assert sets["label"].to_list() == (truth + more).tolist()


@pytest.mark.parametrize(("spec", "ahead", "lost"), [("by=region", 2, 1), ("horizons=2", 1, 1), ("horizons=all", 3, 1)])
def test_a_total_with_a_part_missing_is_left_out_and_named(run, spec, ahead, lost):
    frame, day = panel(), START + timedelta(20)
    whole = sets_of(run(frame, ["fixed"], total=spec))
    done = run(frame.filter((SHOP != "a") | (pl.col("cutoff") != day) | (ahead != AHEAD)), ["fixed"], total=spec)
    assert whole.join(sets_of(done), on=[*KEYS, "forecast", "label"], how="anti")["time"].to_list() == [day] * lost
    assert sets_of(done).height == whole.height - lost
    assert f"a part was missing: {lost}, most lately" in notes(done) and str(day) in notes(done)


def test_an_empty_label_leaves_its_total_unlabelled(run):
    is_blank = (SHOP == "c") & (pl.col("ds") == START + timedelta(25))
    done = run(panel().with_columns(y=pl.when(~is_blank).then("y")), ["fixed"], total="all")
    assert done.sets().filter(pl.col("label").is_null())["target_time"].to_list() == [START + timedelta(25)] * 3
    assert "since a part got none: 3" in notes(done)


def test_series_that_leave_and_join(run):
    leaves, joins, cutoff = START + timedelta(20), START + timedelta(30), pl.col("cutoff")
    frame = panel().filter((SHOP != "a") | (cutoff < leaves), (SHOP != "d") | (cutoff >= joins))
    done = run(frame, ["fixed"], total="all", warmup=0)
    expected = by_hand(frame, pl.lit("all")).filter(cutoff != leaves)
    assert done.sets().select("forecast", "label").rows() == expected.select("yhat", "y").rows()
    assert f"series 'a', in 'all' as issued at {leaves}" in notes(done)
    assert f"series 'd', in 'all' as issued at {joins}" in notes(done)


def test_horizons_need_not_be_evenly_spaced(run):
    frame = panel(horizons=4).filter(AHEAD != 3)
    for spec, last in (("horizons=all", 4), ("horizons=2", 2)):
        sets = run(frame, ["fixed"], total=spec, warmup=0).sets()
        assert sets["label"].to_list() == by_hand(frame, SHOP, pl.lit(last))["y"].to_list()


def test_an_issue_that_stops_early_is_never_taken_for_whole(run):
    is_cut = (AHEAD == 3) & pl.col("cutoff").is_between(START + timedelta(5), START + timedelta(9))
    done = run(panel().filter(~is_cut), ["fixed"], total="horizons=all", warmup=0)
    assert done.sets()["horizon"].to_list() == [3] * 4 * 35
    assert "a part was missing: 20" in notes(done)


def test_months_of_any_length_are_one_stream(run):
    days = pl.date_range(date(2020, 1, 1), date(2022, 12, 31), eager=True).alias("ds").to_frame()
    frame = days.with_columns(cutoff=pl.col("ds").dt.month_start() - timedelta(1), y=2.0, yhat=1.0)
    sets = run(frame, ["fixed"], total="horizons=all", warmup=0).sets()
    assert sets["forecast"].to_list() == sets["target_time"].dt.day().to_list() and sets.height == 36
    assert sets["horizon"].n_unique() == 1


def test_models_are_summed_apart_and_limits_are_summed_too(run):
    frame = panel().rename({"yhat": "one"}).with_columns(two=pl.col("one") + 100).drop("lead")
    sets = run(frame, ["fixed"], total="all", forecast=["one", "two"], ceiling=140).sets()
    one, two = (sets.filter(model=name) for name in ("one", "two"))
    assert (two["forecast"] - one["forecast"]).unique().to_list() == [400]
    assert two["upper"].unique().to_list() == [4 * 140]


def test_the_bands_of_a_total_are_the_sums_of_its_parts(run):
    frame = panel().with_columns(low=pl.col("yhat") - 3, high=pl.col("yhat") + 4)
    sets = run(frame, ["raw"], total="horizons=2", lower="low", upper="high").sets()
    assert (sets["upper"] - sets["lower"]).unique().to_list() == [14]


@pytest.mark.parametrize(
    ("total", "words"),
    [
        ("by=regoin", "region"),
        ("horizons=4", "asks for 4 horizons, and the forecasts have 3"),
        ("horizons=y2", "the 'y2' of series 'a' asks for 9"),
        ("horizons=half", "whole number"),
        ("horizons=0", "from 1 up"),
        ("sum=4", "has no key 'sum'"),
    ],
)
def test_a_spec_that_cannot_be_met_is_refused(run, total, words):
    with pytest.raises(InputError, match=words):
        run(panel().with_columns(y2=9, half=1.5), total=total, forecast="yhat")


def test_classes_are_refused(run):
    frame = pl.DataFrame({"time": [1, 2], "label": ["a", "b"], "p_a": 0.5, "p_b": 0.5})
    with pytest.raises(InputError, match="Classes cannot be added up"):
        run(frame, ["aci"], probabilities="p_", total="all")


def test_calibrate_gives_the_totals_that_await_a_label(run):
    frame, today = panel(), START + timedelta(39)
    known = frame.with_columns(y=pl.when(pl.col("ds") <= today).then("y"))
    result = driftline.calibrate(known, total=["horizons=lead", "by=region"], forecast="yhat")
    replayed = run(frame, ["auto"], total="horizons=lead", forecast="yhat").sets().filter(pl.col("target_time") > today)
    own = result.filter(calibrated_total="horizons=lead")
    assert own.select(
        "unique_id", "cutoff", "calibrated_to", "yhat", "calibrated_lower", "calibrated_upper"
    ).rows() == (replayed.select("series", "time", "target_time", "forecast", "lower", "upper").rows())
    assert (own["calibrated_from"] - own["cutoff"]).unique().to_list() == [timedelta(1)]
    regions = result.filter(calibrated_total="by=region")
    assert regions.height == 2 * (3 + 2 + 1) and regions["unique_id"].count() == 0
    assert regions["region"].unique().sort().to_list() == ["north", "south"]


def test_a_forecasters_sets_go_to_the_rows_that_they_are_about():
    frame = pl.DataFrame({"time": range(43), "y": [*np.arange(40.0), None, None, None]})
    result = driftline.calibrate(frame, "fixed", forecaster="last", ahead=3, total=["parts", "horizons=all"])
    assert result.select("time", "calibrated_upper").rows() == [
        (40, 40),
        (41, 41),
        (42, 42),
        (40, 117),
        (41, 120),
        (42, 123),
    ]


@pytest.mark.parametrize("shape", [{"total": ["horizons=lead", "by=region", "parts"]}, {"joint": True, "total": "all"}])
def test_daily_calls_give_the_sets_of_one_call(tmp_path, shape):
    frame, cutoff, shape = panel(), pl.col("cutoff"), shape | {"forecast": "yhat"}

    def known_on(day):
        return frame.filter(cutoff <= day).with_columns(y=pl.when(pl.col("ds") <= day).then("y"))

    for day in (START + timedelta(each) for each in (30, 31, 35, 35)):
        daily = driftline.calibrate(known_on(day), out=tmp_path / "daily", **shape)
        assert daily["calibrated_upper"].count() == daily.height > 0
        assert_frame_equal(daily, driftline.calibrate(known_on(day), **shape))
