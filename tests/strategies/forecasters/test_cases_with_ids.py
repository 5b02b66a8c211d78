"""Cases with ids share steps, and a rolling model learns from every one of them. The data is simulated."""

import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression

import driftline


@pytest.mark.parametrize(("lags", "first_time"), [(None, 1), (1, 2)])
def test_a_rolling_model_is_fitted_to_every_case_of_a_step(lags, first_time):
    x = np.random.default_rng(0).normal(size=120)
    rows = pl.DataFrame({"time": np.arange(120) // 30, "order": np.arange(120), "x": x, "y": 3 * x})
    model = driftline.RollingRegressor(LinearRegression(), lags=lags, min_labels=30)
    sets = driftline.run(rows, id="order", forecaster=model, features="x", calibrators="fixed", warmup=0).sets()
    assert sets["time"].min() == first_time
    np.testing.assert_allclose(sets["forecast"], sets["label"], atol=1e-9)
