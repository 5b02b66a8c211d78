"""The verdict against simulated truth. benchmarks/quality/verdict.py measures the same cases with many more trials."""

import numpy as np
import polars as pl
import pytest
from known_truths import CASES, EXACT, independent, log_of
from scipy.stats import binom

import driftline
from driftline.reports.report import Report

TRIALS = 16


@pytest.mark.parametrize("case", [each for each in CASES if each.at_most or each.at_least], ids=lambda each: each.truth)
def test_a_claim_is_made_no_more_or_less_often_than_its_target(case):
    given = [each for each in case.outcomes(TRIALS, seed=1) if each is not None]
    wrong, allowed = (sum(given), case.at_most) if case.at_most else (len(given) - sum(given), 1 - case.at_least)
    assert wrong <= binom.ppf(0.99, len(given), allowed)


def report_of(folder, errors, widths):
    return Report([log_of(folder, errors, widths)])


def test_one_miss_in_150_proves_nothing_at_alpha_one_in_a_thousand(shared):
    run = driftline.run(shared / "cases" / "one_violation.csv", calibrators=["raw"], alphas=[0.001])
    assert run.compare().select("n", "promise").row(0) == (150, "unclear")


def test_a_band_that_covers_everything_is_too_wide_and_does_not_swing(tmp_path):
    verdict = report_of(tmp_path, independent(np.random.default_rng(0), 3000), {"raw": 10.0}).verdict()
    assert "too wide" in verdict and "swung" not in verdict


def test_series_that_differ_from_each_other_do_not_swing(tmp_path):
    errors = independent(np.random.default_rng(1), 2000, 2) * [0.7, 1.2]
    verdict = report_of(tmp_path, errors, {"fixed": EXACT}).verdict()
    assert "series s1" in verdict and "swung" not in verdict


def test_one_infinite_set_does_not_hand_the_win_to_a_wide_band(tmp_path):
    errors = independent(np.random.default_rng(2), 100_000)
    exact = np.full(errors.shape, EXACT)
    exact[500] = np.inf
    report = report_of(tmp_path, errors, {"fixed": 3 * EXACT, "aci": exact})
    assert report.verdict().startswith("Use aci")
    row = report.summary().row(by_predicate=pl.col("calibrator") == "aci", named=True)
    assert row["infinite_share"] == 1e-5 and row["relative_score"] == pytest.approx(0.418, abs=0.01)


def test_a_discontinued_series_hardly_moves_the_relative_score(tmp_path):
    errors = independent(np.random.default_rng(3), 200, 50)
    widths = {"fixed": np.full(errors.shape, 1.6 * EXACT), "aci": np.full(errors.shape, EXACT)}

    def relative(name):
        summary = report_of(tmp_path / name, errors, widths).summary().filter(calibrator="aci")
        return summary.select("relative_score_low", "relative_score", "relative_score_high").row(0)

    low, before, high = relative("before")
    errors[:, 0], widths["fixed"][:, 0], widths["aci"][:, 0] = 0, 1e-9, 0.1
    assert low < before < high < 1
    assert relative("after")[1] == pytest.approx(before, abs=0.03)


def test_a_calibrator_just_under_89_percent_is_still_ranked(tmp_path):
    errors = np.random.default_rng(4).permutation(np.linspace(-1, 1, 400))[:, None]
    ranks = report_of(tmp_path, errors, {"fixed": 2.0, "aci": 0.885}).compare()
    assert ranks.filter(recommended=True).select("calibrator", "coverage", "rank").row(0) == ("aci", 0.885, 1)


def test_models_are_put_on_one_scale_and_the_pair_to_ship_is_named():
    random, steps = np.random.default_rng(5), np.arange(600)
    y = random.normal(size=len(steps))
    frame = {
        "unique_id": "a",
        "ds": steps + 1,
        "cutoff": steps,
        "y": y,
        "Good": 0.0,
        "Bad": 5 * random.normal(size=600),
    }
    run = driftline.run(pl.DataFrame(frame), calibrators=["fixed"])
    scores = dict(run.compare().select("model", "relative_score").rows())
    assert scores["Bad"] / scores["Good"] == pytest.approx(26**0.5, rel=0.15)
    assert run.verdict().startswith("Use Good")
