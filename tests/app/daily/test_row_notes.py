"""What `calibrated_note` says of a row."""

import numpy as np
import polars as pl

import driftline


def test_a_series_with_no_history_is_called_unproven_on_its_own_rows():
    random = np.random.default_rng(0)
    history = pl.DataFrame({"time": np.arange(400) // 8, "series": list("abcdefgh") * 50, "forecast": 10.0})
    future = pl.DataFrame({"time": 50, "series": ["a", "new"], "forecast": 10.0, "y": None})
    table = pl.concat([history.with_columns(y=random.normal(10, 1, 400)), future], how="vertical_relaxed")
    result = driftline.calibrate(table)
    assert result["calibrated_upper"].is_finite().all()
    assert result["calibrated_note"].str.contains("unproven").to_list() == [None, True]


def test_a_grid_that_is_still_warming_up_says_so():
    table = pl.DataFrame({"forecast": 0.0, "y": [*np.linspace(-1, 1, 30), None]})
    (row,) = driftline.calibrate(table, "fixed", quantiles=[0.01, 0.5, 0.99]).to_dicts()
    assert (row["calibrated_upper"] > 0, row["calibrated_q0.5"]) == (True, None)
    assert "rarest level" in row["calibrated_note"]
