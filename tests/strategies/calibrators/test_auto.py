"""The claims of docs/auto.md. test_calibrators.py has those that every calibrator makes."""

import math
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from calibrator_rig import PATTERNS, Rig, drifting, missed, ordered
from hostile import COUNT, HOSTILE, ROWS
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import norm

import driftline
from driftline.engine.calibration.records import record_of
from driftline.engine.calibration.setup import Setup
from driftline.strategies.calibrators.auto import feedback, regression, tails
from driftline.strategies.calibrators.auto.rule import Auto

SIGNS = np.random.default_rng(1).choice([-1.0, 1.0], COUNT)


def most_misses_beyond_target(alpha, count, lag, size_ratio):
    return 10 * (20 + np.sqrt(count) + 2 * math.sqrt(alpha) * lag) + (lag + 1) * (2 + math.log2(size_ratio))


def assert_keeps_its_bound(answers, labels, order, alpha, lag):
    arrived = ~order[order < 0]
    rows = arrived[~np.isnan(answers.upper[arrived, 0])]
    lower, upper = answers.lower[rows, 0], answers.upper[rows, 0]
    assert np.isfinite(lower).all() and np.isfinite(upper).all() and (lower <= upper).all()
    excess, sizes = np.cumsum(((labels[rows] < lower) | (labels[rows] > upper)) - alpha), abs(labels[arrived])
    count = np.arange(1, len(rows) + 1)
    assert (excess <= most_misses_beyond_target(alpha, count, lag, sizes.max() / sizes[sizes > 0][0])).all()


@pytest.mark.parametrize("alpha", [0.02, 0.1])
@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("kind", HOSTILE)
def test_sets_are_finite_and_misses_bounded_on_hostile_data(kind, pattern, alpha):
    labels, order = HOSTILE[kind] * (SIGNS if alpha == 0.1 else 1), ordered(pattern, COUNT, delay=40)
    assert_keeps_its_bound(Rig("auto", warmup=2, alphas=(alpha,)).play(labels, order), labels, order, alpha, lag=80)


@pytest.mark.parametrize("delay", [0, 25])
def test_an_adversary_who_sees_each_set_gains_no_more_than_the_bound(delay):
    count, order = 3000, []
    rig, labels = Rig("auto", warmup=1), np.zeros(count)
    misses = np.zeros(count, bool)
    for row in range(count):
        answers = rig.play(labels, np.array([row]))
        lower, upper = answers.lower[row, 0], answers.upper[row, 0]
        # Just outside the set while it can be, and never further than 1 from the forecast.
        labels[row] = next((each for each in (upper + 1e-3, lower - 1e-3) if abs(each) <= 1), 1e-3)
        misses[row] = labels[row] < lower or labels[row] > upper
        if row >= delay:
            order.append(row - delay)
            rig.play(labels, np.array([~(row - delay)]))
    excess = np.cumsum(misses[order] - 0.1)
    assert misses[delay + 1 : delay + 9].all()
    assert (excess <= most_misses_beyond_target(0.1, np.arange(1, len(order) + 1), delay, 1 / 1e-3)).all()


@pytest.mark.parametrize("shape", [{"two_sided": True}, {"side": "upper"}, {"side": "lower"}])
@pytest.mark.parametrize("series", [1, 20])
def test_every_debt_keeps_its_own_bound(series, shape):
    """Errors that keep growing leave the experts behind. A tail that is calibrated apart has half of alpha."""
    count, alpha, sides = 4000, 0.02, [shape["side"]] if "side" in shape else ["lower", "upper"]
    rows, random = np.arange(count), np.random.default_rng(0)
    value = 10.0 ** (rows % series % 5)
    errors = random.choice([-1, 1], count) * 1.01**rows
    owners = dict.fromkeys(("series", "stream", "pool"), rows % series)
    answers = Rig("auto", alphas=(alpha,), warmup=1, **shape).play(
        value + errors, ordered("prompt", count), value=value, **owners
    )
    debts = 1 if series == 1 else 5
    for side in sides:
        misses = value + errors < answers.lower[:, 0] if side == "lower" else value + errors > answers.upper[:, 0]
        most = most_misses_beyond_target(alpha, count / debts, (series - 1) / 2, 1.01**count)
        assert misses.sum() - alpha / len(sides) * count <= debts * most


def test_the_backstop_starts_at_the_debt_that_the_proof_assumes():
    model = record_of(Auto().panel(Setup(alphas=(0.25,))))[0]
    model["judged"][0], model["lag"] = 900, 50
    for debt, is_deep in ((999.0, False), (1000.0, True)):  # 10 (20 + √900 + 2 · √0.25 · 50)
        model["debts"][0, 0, 0] = debt
        assert feedback.needs_backstop(model, 0, 0, 0) == is_deep


def test_the_regression_equals_weighted_ridge_least_squares():
    random = np.random.default_rng(0)
    x, y, weights = random.normal(size=(200, regression.FEATURES)), random.normal(size=200), random.random(200)
    fit = regression.unfitted({})
    for features, label, weight in zip(x, y, weights, strict=True):
        regression.step(fit, features, weight * (label - regression.predict(fit, features)), weight, math.inf)
    ridge = np.eye(regression.FEATURES) / regression.PRIOR
    assert_allclose(fit[regression.WEIGHTS], np.linalg.solve(ridge + x.T * weights @ x, x.T * weights @ y))


@pytest.mark.parametrize("level", [0.005, 0.05, 0.25, 0.75, 0.95, 0.995])
def test_the_tails_are_close_to_exact_quantiles(level):
    errors = np.random.default_rng(0).lognormal(size=20_000) - 1.5
    shares = (errors[:, None] <= tails.KNOTS).mean(axis=0)
    assert_allclose(tails.quantile(shares, 20_000.0, level), np.quantile(errors, level), rtol=0.06)


def scores(labels, pattern="prompt", alpha=0.1, **columns):
    """The mean interval scores of auto and of fixed."""
    answers = Rig(["auto", "fixed"], warmup=100, alphas=(alpha,)).play(labels, ordered(pattern, len(labels)), **columns)
    outside = np.maximum(answers.lower - labels[:, None], 0) + np.maximum(labels[:, None] - answers.upper, 0)
    assert abs(missed(answers, labels).mean() - alpha) < 0.01
    return np.nanmean(answers.upper - answers.lower + 2 / alpha * outside, axis=0)


@pytest.mark.parametrize("alpha", [0.01, 0.1, 0.5])
@pytest.mark.parametrize("pattern", ["prompt", "late", "batched"])
def test_with_nothing_to_learn_it_costs_at_most_two_percent(pattern, alpha):
    own, fixed = scores(np.random.default_rng(2).normal(size=20_000), pattern, alpha)
    assert own < 1.02 * fixed


def test_it_comes_near_the_true_quantiles_whatever_the_bias_persistence_level_or_hour():
    random, hours = np.random.default_rng(3), ROWS[:8000]
    noise, level, by_hour = random.normal(size=8000), random.lognormal(3, 1, 8000), np.where(hours % 24 < 4, 10, 1)
    best = 20 * 2 * norm.pdf(norm.ppf(0.95))  # the interval score of a standard normal's own quantiles
    assert scores(noise + 5)[0] < 1.1 * best
    assert scores(lfilter([1], [1, -0.95], noise))[0] < 1.1 * best
    assert scores(level * (1 + 0.1 * noise), "late", value=level)[0] < 1.1 * best * 0.1 * level.mean()
    assert scores(noise * by_hour, "late", wall_time=hours * 3600.0)[0] < 1.1 * best * by_hour.mean()


def test_one_wild_label_harms_neither_coverage_nor_width():
    order, after = ordered("late", 3400, 250), slice(3251, 3351)
    coverage, width = np.empty((2, 2, 30))
    for seed in range(30):
        labels = np.random.default_rng(seed).normal(size=3400)
        for case, label in enumerate((labels[3000], 1e4)):
            labels[3000] = label
            answers = Rig("auto", warmup=100).play(labels, order)
            lower, upper = answers.lower[after, 0], answers.upper[after, 0]
            coverage[case, seed] = ((lower <= labels[after]) & (labels[after] <= upper)).mean()
            width[case, seed] = (upper - lower).mean()
    assert_allclose(coverage[1], coverage[0], atol=0.05)
    assert_allclose(width[1], width[0], rtol=0.1)


def test_bursts_among_ties_do_not_blow_the_sets_up():
    random = np.random.default_rng(4)
    is_raining = lfilter([1], [1, -0.97], random.normal(size=10_000)) > 6
    labels = (is_raining * random.exponential(size=10_000)).round(2)
    assert np.nanmax(Rig("auto").play(labels, ordered("prompt", len(labels))).upper) < 3 * labels.max()


@pytest.mark.parametrize("pattern", PATTERNS)
def test_sets_nest_across_alphas(pattern):
    alphas, labels = (0.01, 0.05, 0.1, 0.11, 0.5, 0.9), drifting(5000)
    answers = Rig("auto", alphas=alphas, warmup=100).play(labels, ordered(pattern, 5000))
    assert (np.diff(answers.lower[500:]) >= 0).all() and (np.diff(answers.upper[500:]) <= 0).all()
    assert_allclose([missed(answers, labels, at).mean() for at in range(len(alphas))], alphas, atol=0.02)


def panel(series=300, cutoffs=4):
    """Simulated series of very different sizes."""
    random = np.random.default_rng(5)
    time, name = (each.ravel() for each in np.indices((cutoffs, series)))
    size = random.lognormal(4, 1.5, series)[name]
    y = size * (1 + 0.1 * random.normal(size=len(size)))
    return pl.DataFrame({"time": time, "series": name, "y": y, "forecast": size})


def test_a_panel_gets_sets_from_its_second_cutoff_unless_sharing_is_off():
    sets = driftline.run(panel(), calibrators=["auto", "auto:share=false"]).sets()
    assert sets.group_by("calibrator", "time").len().sort("time").rows() == [("auto", time, 300) for time in (1, 2, 3)]
    assert abs(sets["covered"].mean() - 0.9) < 0.03


def test_a_new_series_gets_a_set_in_its_own_size_at_once():
    new = pl.DataFrame({"time": [3, 3], "series": [1000, 1001], "y": None, "forecast": [10.0, 1000.0]})
    sets = driftline.run(pl.concat([panel(), new], how="vertical_relaxed"), calibrators=["auto"]).sets()
    new = sets.filter(pl.col("label").is_null())
    assert_allclose((new["upper"] - new["lower"]) / new["forecast"], 2 * 1.645 * 0.1, rtol=0.6)


def test_models_never_share():
    frame = panel().rename({"series": "unique_id", "time": "cutoff", "forecast": "Good"})
    frame = frame.with_columns(ds=pl.col("cutoff") + 1)

    def sets_of_good(other):
        sets = driftline.run(frame.with_columns(Other=other), calibrators=["auto"]).sets()
        return sets.filter(model="Good").select("lower", "upper").rows()

    assert sets_of_good(pl.col("Good") * 1.1) == sets_of_good(pl.lit(-1e6)) != []


def test_the_real_streams_meet_their_targets(shared, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(Path(__file__).parents[3]), *sys.path])
    from benchmarks.quality.auto import DELAYED, played
    from benchmarks.quality.streams import GAP, MEAN_SCORE, PANELS, long_streams, panels

    long, short = played(long_streams(shared / "data")), played(panels(shared / "data")).filter(DELAYED)
    assert long.filter(DELAYED).select(MEAN_SCORE).item() <= 0.73 and long["score"].max() <= 1.08
    assert long.select((GAP.abs() <= 0.01).mean()).item() >= 0.93
    assert short.filter(pl.col("stream").is_in(PANELS)).select(MEAN_SCORE).item() <= 0.86
    largest = short.filter(scenario="prompt")["largest"]
    assert (largest >= 0.88).mean() >= 0.8 and largest.mean() >= 0.885
