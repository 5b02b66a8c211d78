"""Bands for whole paths, on simulated panels."""

import math

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import driftline
from driftline import InputError
from driftline.engine.paths import MOST_STRETCH


def panel(errors, **columns):
    """`errors` is [cutoff, series, horizon]. Every forecast is 0."""
    time, series, horizon = (each.ravel() for each in np.indices(errors.shape))
    keys = {"series": series, "time": time, "horizon": horizon + 1}
    return pl.DataFrame(keys | {"y": errors.ravel()}).with_columns(**columns or {"forecast": 0.0})


def walks(cutoffs=250, series=8, horizons=5):
    return np.random.default_rng(1).standard_t(5, (cutoffs, series, horizons)).cumsum(axis=2)


def path_coverage(sets):
    return sets.group_by("series", "time").agg(pl.all("covered"))["covered"].mean()


@pytest.mark.parametrize("settings", [{}, {"side": "upper"}, {"side": "lower"}, {"arrivals": "jitter=5"}])
def test_whole_paths_are_covered_at_the_stated_rate(settings):
    alone, joint = (driftline.run(panel(walks()), calibrators="aci", joint=each, **settings) for each in (False, True))
    assert path_coverage(alone.sets()) < 0.83
    assert path_coverage(joint.sets()) == pytest.approx(0.9, abs=0.02)


def test_they_are_narrower_than_bonferronis_where_errors_move_together():
    joint = driftline.run(panel(walks()), calibrators="fixed", joint=True).sets()
    bonferroni = driftline.run(panel(walks()), calibrators="fixed", alphas=0.02).sets()
    widths = [each.filter(pl.col("time") > 100).select(pl.col("upper").mean()).item() for each in (joint, bonferroni)]
    assert widths[0] < 0.92 * widths[1]


HOSTILE = {
    "errors that never stop growing": lambda noise: noise * 1.02 ** np.arange(len(noise))[:, None, None],
    "bursts": lambda noise: noise * np.where(np.arange(len(noise)) % 200 < 60, 1e6, 1)[:, None, None],
}


@pytest.mark.parametrize("half_width", [1.0, 0.0])
@pytest.mark.parametrize("hostile", HOSTILE.values(), ids=HOSTILE)
def test_the_bound_holds_whatever_the_scores(hostile, half_width):
    cutoffs, lag = 4000, 3 + 4
    frame = panel(hostile(walks(cutoffs, 2, 3)), lower=-half_width, upper=half_width)
    sets = driftline.run(frame, calibrators="raw", joint=True, arrivals="delay=4").sets()
    slack = (2 * (lag + math.sqrt(cutoffs)) * math.log(MOST_STRETCH) + lag + 1) / cutoffs
    assert 0.1 < 1 - path_coverage(sets) <= 0.1 + slack < 0.27


def test_limits_and_blocks_change_no_miss():
    frame = panel(np.abs(walks(60)).round(), forecast=2.0)
    plain = driftline.run(frame, calibrators="aci", joint=True).sets()
    trimmed = driftline.run(frame, calibrators="aci", joint=True, floor=0, integer=True, block_size=11).sets()
    assert_frame_equal(trimmed, plain.with_columns(pl.col("lower").clip(0).ceil(), pl.col("upper").floor()))


def test_quantiles_are_refused():
    with pytest.raises(InputError, match="--joint is for bands"):
        driftline.run(panel(walks(5)), joint=True, quantiles="deciles")
