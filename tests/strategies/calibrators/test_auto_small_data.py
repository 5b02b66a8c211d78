"""`auto` on simulated panels and on little data: coverage by size, borrowing, and what it says that it cannot know."""

import numpy as np
import polars as pl
import pytest
from calibrator_rig import Rig, ordered
from numpy.testing import assert_allclose

import driftline
from driftline.engine.calibration.records import record_type
from driftline.engine.calibration.setup import Setup
from driftline.strategies.calibrators.auto.rule import Auto

WIDTH, COVERED = pl.col("upper") - pl.col("lower"), pl.col("covered").mean()


def table(sizes, cutoffs, outcome, horizons=1, every=1):
    """Each series is forecast at its size."""
    time, series, lead = (each.ravel() for each in np.indices((cutoffs, len(sizes), horizons)))
    forecast = np.asarray(sizes, float)[series]
    keys = {"time": every * time, "series": series, "horizon": lead + 1, "target_time": every * time + lead + 1}
    return pl.DataFrame(keys | {"forecast": forecast, "y": outcome(np.random.default_rng(0), forecast, lead + 1)})


def noisy(random, forecast, horizon):
    return forecast * (1 + 0.1 * random.normal(size=len(forecast)))


def sets_of(frame, **settings):
    return driftline.run(frame, calibrators="auto", **settings).sets()


def test_each_fifth_of_a_panel_of_counts_is_covered_near_the_target():
    sizes = np.sort(np.random.default_rng(1).lognormal(1, 1.3, 300))
    frame = table(sizes, 30, lambda random, mean, _: random.negative_binomial(3, 3 / (3 + mean)).astype(float))
    fifths = sets_of(frame).group_by(pl.col("series").cast(pl.Int64) // 60).agg(COVERED).sort("series")["covered"]
    assert_allclose(fifths, 0.9, atol=0.03)
    assert fifths[-1] > 0.885


@pytest.mark.parametrize("is_size_told", [True, False])
def test_small_series_are_not_sized_by_large_ones(is_size_told):
    frame = table([100, 5e4, 60, 3e4, 140, 7e4, 120, 5e4], 12, noisy).with_columns(size="forecast")
    if not is_size_told:
        frame = frame.with_columns(y=pl.col("y") - pl.col("size"), forecast=0.0)
    sets = sets_of(frame.drop("size")).filter(pl.col("series").cast(pl.Int64) % 2 == 0)
    true_widths = 2 * 1.645 * 0.1 * np.array([100, 60, 140, 120])
    assert (sets.group_by("series").agg(WIDTH.median()).sort("series")["upper"] < 2 * true_widths).all()


def test_a_series_that_joins_a_lone_one_leaves_its_sets_as_wide():
    frame = table([100, 30], 140, noisy).filter((pl.col("series") == 0) | (pl.col("time") >= 121))
    assert_allclose(sets_of(frame).filter(pl.col("time") > 115, series="0").select(WIDTH).to_series(), 33, rtol=0.3)


def test_sure_zeros_do_not_pay_for_the_other_forecasts():
    hours = np.arange(2880)
    forecast = np.maximum(3 * np.sin((hours % 24 - 6) / 12 * np.pi), 0).round(3)
    labels = noisy(np.random.default_rng(0), forecast, 1)
    answers = Rig("auto", alphas=(0.2,)).play(labels, ordered("prompt", 2880), value=forecast)
    lower, upper, is_day = answers.lower[100:, 0], answers.upper[100:, 0], forecast[100:] > 0
    assert ((lower <= labels[100:]) & (labels[100:] <= upper))[is_day].mean() == pytest.approx(0.8, abs=0.02)
    assert not upper[~is_day].any()


@pytest.mark.parametrize("forecast", [0.0, 0.8])
def test_rare_sales_are_covered_at_99_percent(forecast):
    frame = table(
        [forecast] * 10, 3000, lambda random, mean, _: (random.random(30_000) < 0.04) * random.poisson(20.0, 30_000)
    )
    summary = driftline.run(frame, calibrators=["fixed", "auto"], alphas=[0.01], side="upper", floor=0).summary()
    coverage, score = summary.filter(calibrator="auto").select("coverage", "relative_score").row(0)
    assert coverage > 0.985 and score < 1.05


@pytest.mark.parametrize("at", [0, 1, 2, 15])
@pytest.mark.parametrize("series", [1, 5])
def test_a_wild_label_does_no_lasting_harm_however_early(series, at):
    frame = table([100] * series, 130, noisy)
    wild = frame.with_columns(y=pl.when(series=0, time=at).then(99_999).otherwise("y"))
    calm, after = (sets_of(each).filter(pl.col("time") >= 100, series="0") for each in (frame, wild))
    assert after.select(WIDTH.median()).item() < 1.25 * calm.select(WIDTH.median()).item()


@pytest.mark.parametrize("power", [0, 0.5])
def test_three_cutoffs_of_many_horizons_give_sets_at_each(power):
    frame = table([50], 4, lambda random, mean, ahead: mean + ahead**power * random.normal(size=208), 52, every=52)
    sets = sets_of(frame).filter(time=156).sort("horizon")
    ratios = sets.select(WIDTH / (2 * 1.645 * pl.col("horizon") ** power)).to_series()
    assert len(ratios) == 52 and ratios.is_between(0.6, 1.6).all() and ratios.median() == pytest.approx(1, abs=0.15)


def test_short_single_series_do_better_than_fixed():
    frame = table([100] * 100, 40, noisy)
    sets = driftline.run(frame, calibrators=["fixed", "auto:share=false"]).sets()
    score = WIDTH + 20 * pl.max_horizontal(pl.col("lower") - pl.col("label"), pl.col("label") - pl.col("upper"), 0)
    found = sets.group_by("calibrator").agg(score.mean(), COVERED).sort("calibrator")
    assert found["upper"][0] < found["upper"][1] and 0.88 < found["covered"][0] < 0.93


def notes_of(frame, calibrator="auto"):
    return [note for note in driftline.run(frame, calibrators=calibrator).manifest["notes"] if "unproven" in note]


def test_few_rounds_of_feedback_are_called_unproven():
    assert "unproven: it has had 5 rounds" in notes_of(table([100] * 20, 5, noisy))[0]
    assert "unproven from horizon 3 on" in notes_of(table([100] * 20, 12, lambda _, mean, __: mean + 1, horizons=4))[0]
    assert notes_of(table([100] * 20, 6, noisy)) == notes_of(table([100] * 20, 5, noisy), "fixed") == []


def test_a_series_with_no_history_is_called_unproven():
    frame = table([100] * 4, 20, noisy).with_columns(y=pl.when(pl.col("series") < 3).then("y"))
    (note,) = notes_of(frame)
    assert "for 1 series with no label yet, such as '3'" in note


def test_young_streams_and_pending_forecasts_are_small():
    assert record_type(Auto().stream(Setup())).itemsize <= 184 and record_type(Auto().ticket(Setup())).itemsize <= 152
