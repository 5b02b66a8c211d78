"""A distribution that is known at a few levels is read rightly at others."""

import numpy as np
import pytest
from scipy import stats

from driftline.engine.quantiles import GRIDS, at_levels, bands_at, chance_above

DECILES = GRIDS["deciles"]


def test_a_normal_is_read_exactly_inside_and_outside_its_levels():
    normals, wanted = stats.norm([[3.0], [-40.0]], [[2.0], [0.1]]), [0.001, 0.05, 0.1, 0.33, 0.5, 0.975, 0.999]
    assert at_levels(DECILES, normals.ppf(DECILES), wanted) == pytest.approx(normals.ppf(wanted))
    assert at_levels([0.1, 0.9], normals.ppf([0.1, 0.9]), wanted) == pytest.approx(normals.ppf(wanted))
    limits = np.array([9.0, -40.05])
    assert chance_above(DECILES, normals.ppf(DECILES), limits) == pytest.approx(normals.sf(limits[:, None]).ravel())


def test_each_tail_keeps_its_own_spread():
    score = stats.norm.ppf(0.99) / stats.norm.ppf(0.9)
    assert at_levels([0.1, 0.5, 0.9], np.array([[9.0, 10, 15]]), [0.01, 0.99])[0] == pytest.approx(
        [10 - score, 10 + 5 * score]
    )


@pytest.mark.parametrize("seed", range(5))
def test_quantiles_keep_their_order_and_chances_undo_them(seed):
    random = np.random.default_rng(seed)
    values, wanted = random.exponential(1, (50, 9)).cumsum(axis=1), np.sort(random.uniform(0.001, 0.999, (50, 6)))
    read = at_levels(DECILES, values, wanted)
    assert (np.diff(read) >= 0).all()
    assert np.array_equal(at_levels(DECILES, values, DECILES), values)
    for level, value in zip(wanted.T, read.T, strict=True):
        assert chance_above(DECILES, values, value) == pytest.approx(1 - level)


def test_ties_and_infinite_quantiles_have_a_chance():
    values = np.array([[0.0, 0, 0], [0, 0, 4], [-np.inf, 1, np.inf], [0, np.nan, 1]])
    assert chance_above([0.1, 0.5, 0.9], values, 0.0) == pytest.approx([0.1, 0.5, 0.9, np.nan], nan_ok=True)
    assert chance_above([0.1, 0.5, 0.9], values[:2], -1.0).tolist() == [1, 1]


def test_a_model_has_its_own_band_only_within_its_levels():
    values = stats.norm.ppf([DECILES])
    bands, own = bands_at(DECILES, values, [0.1, 0.2, 0.5], None)
    assert bands[0] == pytest.approx(stats.norm.ppf([[0.05, 0.95], [0.1, 0.9], [0.25, 0.75]]))
    assert np.isnan(own[0, 0]).all()
    assert np.array_equal(own[0, 1:], bands[0, 1:])
    assert bands_at(DECILES, values, [0.1], "upper")[1][0, 0] == pytest.approx([values[0, -1]] * 2)
