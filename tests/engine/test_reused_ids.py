"""Ids that are handed out again."""

import polars as pl
import pytest

import driftline

SETTINGS = {"id": "id", "calibrators": "fixed", "warmup": 0}


@pytest.mark.parametrize("block_size", [1, 100])
def test_an_id_at_another_time_with_another_label_is_no_retry(block_size):
    rows = pl.DataFrame({"id": list("abac"), "time": [1, 1, 2, 3], "forecast": [1, 2, 1, 3], "y": [2, 2, 50, None]})
    with pytest.raises(driftline.InputError, match="an id of its own"):
        driftline.run(rows, block_size=block_size, **SETTINGS)
    retried = rows.with_columns(pl.col("y").replace(50, 2))
    assert driftline.run(retried, block_size=block_size, **SETTINGS).sets()["id"].to_list() == list("abc")
