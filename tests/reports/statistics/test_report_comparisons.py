"""Intervals, tests and the verdict say no more than the data can."""

import math

import numpy as np
import polars as pl
import pytest
from scipy import stats
from synthetic_logs import write_log

from driftline.reports.report import Report


def log_of(folder, labels, half_widths, series=1):
    """Labels step by step and then series by series; each calibrator's half-width is a number or one for each label."""
    ids = np.arange(len(labels))
    sets = pl.concat(
        pl.DataFrame({"forecast_id": ids, "upper": np.broadcast_to(half, len(ids)).astype(float), "calibrator": name})
        for name, half in half_widths.items()
    )
    step, which = pl.col("forecast_id") // series, (pl.col("forecast_id") % series).cast(pl.String)
    sets = sets.drop_nans().with_columns(lower=-pl.col("upper"), time=step, series=which)
    return write_log(folder, sets.sort("forecast_id", maintain_order=True), {"forecast_id": ids, "label": labels})


def noise(n, seed=0):
    return np.random.default_rng(seed).standard_normal(n)


def test_the_interval_keeps_its_level_under_serial_dependence_where_the_binomial_does_not(tmp_path):
    from scipy.signal import lfilter

    steps, trials = 1500, 200
    labels = lfilter([math.sqrt(1 - 0.95**2)], [1, -0.95], noise((steps, trials)), axis=0)
    table = Report([log_of(tmp_path, labels.ravel(), {"fixed": stats.norm.ppf(0.95)}, trials)]).summary("series")
    assert ((table["coverage_low"] <= 0.9) & (table["coverage_high"] >= 0.9)).mean() > 0.89
    assert ((table["coverage"] - 0.9).abs() < 1.96 * math.sqrt(0.09 / steps)).mean() < 0.6


def test_copies_of_a_series_add_no_certainty(tmp_path):
    labels = np.repeat(noise(100), 4)
    one = Report([log_of(tmp_path / "one", labels, {"fixed": 1.6})]).summary()
    many = Report([log_of(tmp_path / "many", np.repeat(labels, 25), {"fixed": 1.6}, 25)]).summary()
    assert many["coverage_low", "coverage_high"].row(0) == pytest.approx(one["coverage_low", "coverage_high"].row(0))


def test_the_interval_is_never_narrower_than_clopper_and_pearsons(tmp_path):
    summary = Report([log_of(tmp_path, [9.0, *[0.0] * 9] * 50, {"aci": 1, "fixed": 10})]).summary()
    for hits, ends in zip((450, 500), summary["coverage_low", "coverage_high"].rows(), strict=True):
        low, high = stats.binomtest(hits, 500).proportion_ci(method="exact")
        assert low - 0.001 < ends[0] <= low + 1e-9 and high - 1e-9 <= ends[1] < high + 0.001


def test_kupiec_and_christoffersen_equal_g_tests_on_transitions_within_streams(tmp_path):
    labels, late = np.repeat(noise((60, 3)), 2, axis=0), np.where(np.arange(360) < 30, np.nan, 1.0)
    row = Report([log_of(tmp_path, labels.ravel(), {"raw": 1.4, "aci": late}, 3)]).compare().row(0, named=True)
    misses = (np.abs(labels[10:]) > 1.4).astype(int)
    transitions = np.zeros((2, 2))
    np.add.at(transitions, (misses[:-1], misses[1:]), 1)
    rate = stats.power_divergence(np.bincount(misses.ravel()), [297, 33], lambda_="log-likelihood")
    independence = stats.chi2_contingency(transitions, correction=False, lambda_="log-likelihood")
    assert (row["n"], row["coverage"]) == (330, pytest.approx(1 - misses.mean()))
    assert [row["kupiec_p"], row["independence_p"], row["christoffersen_p"]] == pytest.approx(
        [rate.pvalue, independence.pvalue, stats.chi2.sf(rate.statistic + independence.statistic, 2)], rel=1e-6, abs=0
    )


def test_diebold_mariano_on_a_few_cutoffs_is_near_a_t_test_clustered_by_cutoff(tmp_path):
    from statsmodels.regression.linear_model import OLS

    labels = noise(8 * 400)
    row = Report([log_of(tmp_path, labels, {"fixed": 1.65, "aci": 1.8}, 400)]).compare().row(1, named=True)
    sharp, wide = (2 * half + 20 * np.maximum(np.abs(labels) - half, 0) for half in (1.65, 1.8))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(len(labels)) // 400}, "use_t": True}
    fit = OLS(wide - sharp, np.ones(len(labels))).fit(**options)
    assert row["dm_against"] == "fixed"
    assert row["dm_statistic"] == pytest.approx(fit.tvalues[0], rel=0.1)
    assert 0.7 < row["dm_p"] / fit.pvalues[0] < 2


def test_the_confidence_set_keeps_equals_and_drops_the_wide_and_the_often_infinite(tmp_path):
    often_infinite = np.where(np.arange(1500) % 20 == 7, np.inf, 1.645)
    widths = {"fixed": 1.645, "twin": 1.645, "near": 1.65, "wide": 3, "aci": often_infinite}
    report = Report([log_of(tmp_path, noise(1500), widths)])
    assert report.compare().filter("in_mcs")["calibrator"].to_list() == ["fixed", "twin", "near"]
    assert report.compare().equals(Report([report._analysis.sources[0].log]).compare())


@pytest.mark.parametrize(
    ("widths", "said"),
    [
        ({"aci": 1.66, "fixed": 3}, ["Use aci: it is the sharpest", "too much to be chance", "more than was asked"]),
        ({"aci": 2.4, "fixed": 1.4}, ["Use aci: only it held", "fell short"]),
        ({"aci": 1.64, "fixed": 1.66}, ["cannot tell", "could be chance"]),
        ({"aci": 1.7, "fixed": 1.7}, ["cannot tell aci and fixed apart", "the same relative score"]),
        ({"aci": 1.0, "fixed": 1.2}, ["No calibrator held 90% coverage."]),
        (
            {"aci": np.where(np.arange(3000) == 7, np.inf, 1.66), "fixed": 3},
            ["Use aci", "aci (<0.1%) issued infinite"],
        ),
        ({"aci": np.inf, "fixed": 1}, ["Every calibrator that held 90% coverage issued infinite sets."]),
        ({"aci": 1.66}, ["aci held its 90% coverage."]),
        ({"aci": 1.0}, ["aci did not hold 90% coverage."]),
    ],
)
def test_the_verdict_names_who_held_and_who_was_sharpest(tmp_path, widths, said):
    verdict = Report([log_of(tmp_path, noise(3000), widths)]).verdict()
    assert [phrase for phrase in said if phrase not in verdict] == []


def test_a_few_labels_prove_nothing(tmp_path):
    assert "cannot tell whether aci holds" in Report([log_of(tmp_path, [0.0] * 5, {"aci": 1})]).verdict()


def test_the_verdict_warns_of_a_right_average_that_hides_long_spells(tmp_path):
    size = np.repeat([0.75, 1.15], 2000)
    verdict = Report([log_of(tmp_path, size * noise(4000), {"aci": 1.645 * size, "fixed": 1.645})]).verdict()
    assert verdict.startswith("Use aci")
    assert "fixed swung from" in verdict and "aci swung" not in verdict
