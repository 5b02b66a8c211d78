"""Sound jobs on real data are left alone. The benchmark does this for every source, and more days."""

import runpy
from pathlib import Path

import pytest

BENCHMARK = Path(__file__).parents[3] / "benchmarks" / "serving" / "daily_alarms.py"


@pytest.mark.parametrize("source", ["panels/groceries", "streams/carparts", "streams/tweets"])
def test_no_day_is_refused_or_warns(source, shared):
    calls = runpy.run_path(str(BENCHMARK))["receipts"](shared / "data" / f"{source}.parquet", 6)
    assert (len(calls), calls["labels_new"].min() > 0) == (6, True)
    assert calls["warnings"].to_list() == [[]] * 6
