"""Small inputs on which tools of this kind go wrong."""

import json
import math
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from plain_replay import scores_frame

import driftline
from driftline.engine.calibration.calibrators import Calibrators


def counts(run):
    return run.manifest["counts"]["as given"]


@pytest.mark.parametrize(("scores", "warmup", "half_width"), [(15, None, 15), (19, None, 18), (5, 1, math.inf)])
def test_the_quantile_is_a_corrected_rank(scores, warmup, half_width):
    last = driftline.run(scores_frame([*range(1, scores + 1), 0]), calibrators="fixed", warmup=warmup).sets()[-1]
    assert last.select("lower", "upper").row(0) == (-half_width, half_width)


def test_a_level_below_zero_gives_an_infinite_set_that_every_report_takes(tmp_path):
    labels = [*np.random.default_rng(0).normal(size=1000), *range(100, 1001, 100)]
    run = driftline.run(scores_frame(labels), calibrators="aci:gamma=0.05")
    below = run.sets().filter(pl.col("alpha_t") < 0, pl.col("time") >= 1000)
    assert below.height > 0
    assert below.select("lower", "upper", "covered").unique().rows() == [(-math.inf, math.inf, True)]
    (row,) = json.loads(run.to_json())["calibrators"]
    assert row["infinite_share"] == pytest.approx((run.sets()["upper"] == math.inf).mean())
    assert row["interval_score"] is None
    assert "aci:gamma=0.05" in run.html(tmp_path / "page.html").read_text()


@pytest.mark.parametrize(("alpha", "rank"), [(0.025, 1170), (0.005, 1194), (0.001, 1199)])
def test_alpha_is_never_rounded(alpha, rank):
    last = driftline.run(scores_frame([*range(1, 1200), 0]), calibrators="fixed", alphas=alpha).sets()[-1]
    assert last.select("alpha", "upper").row(0) == (alpha, rank)


def test_a_band_that_would_cross_is_the_empty_set():
    frame = pl.DataFrame({"lower": [-5.0] * 20 + [-1.0], "upper": [5.0] * 20 + [1.0], "y": 0.0})
    last = driftline.run(frame, calibrators="fixed").sets()[-1]
    assert last.select("lower", "upper", "covered").row(0) == (None, None, False)


def test_a_band_given_backwards_is_swapped_and_counted():
    run = driftline.run(pl.DataFrame({"lower": [2.0, 0.0], "upper": 1.0, "y": 1.5}), calibrators="raw")
    assert run.sets().select("lower", "upper").rows() == [(1, 2), (0, 1)]
    assert counts(run)["swapped"] == 1


@pytest.mark.parametrize("cell", ["", "NaN"])
def test_a_missing_label_changes_nothing_and_is_counted(cell, tmp_path):
    (tmp_path / "f.csv").write_text(f"forecast,y\n0,1\n0,2\n0,{cell}\n0,3\n")
    run = driftline.run(tmp_path / "f.csv", calibrators="aci", warmup=1, quantile="empirical")
    _, missing, following = run.sets().to_dicts()
    assert (missing["label"], missing["covered"]) == (None, None)
    assert (missing["upper"], missing["alpha_t"]) == (following["upper"], following["alpha_t"])
    assert (counts(run)["missing"], counts(run)["labelled"]) == (1, 2)


def test_labels_are_matched_by_identity():
    frame = scores_frame([5, 7, None], time=[0, 1, 2], known_at=[10, 2, None])
    run = driftline.run(frame, calibrators="fixed", warmup=0, quantile="empirical")
    assert run.sets().select("label", "upper").rows() == [(5, None), (7, None), (None, 7)]
    assert counts(run)["unresolved"] == 1


def test_a_horizon_longer_than_the_data_gives_no_sets_and_says_why():
    run = driftline.run(scores_frame(range(12), horizon=[20] * 12))
    assert run.sets().is_empty()
    assert any("must first see 10 labels" in note for note in run.manifest["notes"])
    assert any("longer horizon" in note for note in run.manifest["notes"])


def test_constant_labels_give_a_zero_width_interval_that_covers():
    sets = driftline.run(scores_frame([0] * 50), calibrators=["aci", "fixed"]).sets()
    assert sets.select("lower", "upper", "covered").unique().rows() == [(0, 0, True)]


@pytest.mark.parametrize(("forecast", "label", "scale"), [(0, 3, 1), (0.1, 0.3, 1), (1e-3, 0.7, 0.3), (0.7, -0.1, 3)])
def test_a_label_on_a_bound_is_covered(forecast, label, scale):
    frame = pl.DataFrame({"y": [float(label)] * 30, "forecast": float(forecast), "s": float(scale)})
    sets = driftline.run(frame, calibrators="aci", scale="s").sets()
    assert sets["covered"].all()
    assert sets["alpha_t"].diff().drop_nulls().gt(0).all()


def test_memory_follows_the_window_and_the_pending_labels(monkeypatch):
    held, consume = [], Calibrators.consume

    def measured(calibrators, *block):
        held.append(calibrators.memory.nbytes)
        return consume(calibrators, *block)

    monkeypatch.setattr(Calibrators, "consume", measured)
    time, lead = np.divmod(np.arange(1_100_000), 11)
    run = driftline.run(scores_frame(np.sin(time), time=time, horizon=lead + 1), calibrators="aci")
    assert counts(run)["rows_read"] == 1_100_000
    assert len(held) > 10
    assert held[-1] == held[3]


def test_a_breakdown_by_hour_shows_a_noisy_noon():
    times = [datetime(2024, 1, 1) + timedelta(hours=hour) for hour in range(24 * 120)]
    labels = np.random.default_rng(0).normal(size=len(times)) * [10 if time.hour == 12 else 1 for time in times]
    hours = driftline.run(scores_frame(labels, time=times), calibrators="aci").summary(by="hour")
    assert hours.filter(hour=12)["coverage"].item() < 0.3
    assert hours.filter(pl.col("hour") != 12)["coverage"].min() > 0.8


@pytest.mark.parametrize(("quantile", "bounds"), [("conformal", (-math.inf, math.inf)), ("empirical", (None, None))])
def test_with_no_scores_the_quantile_rule_still_holds(quantile, bounds):
    run = driftline.run(scores_frame([1, 2]), calibrators="fixed", warmup=0, quantile=quantile)
    assert run.sets().select("lower", "upper").row(0) == bounds


def test_a_run_with_nothing_to_show_names_the_cause():
    assert "warm-up never ended" in driftline.run(scores_frame(range(50)), alphas=[0.1, 1e-300]).verdict()
    assert "no label reached" in driftline.run(scores_frame(range(50)), arrivals="drop=1").manifest["notes"][-1]
