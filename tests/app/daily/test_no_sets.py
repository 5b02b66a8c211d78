"""A job that stops giving sets is broken, however well the earlier ones covered."""

import numpy as np
import polars as pl

import driftline


def days(first, last):
    times = np.arange(first, last).repeat(4)
    frame = pl.DataFrame({"time": times, "series": list("abcd") * (last - first), "forecast": 0.0})
    return frame.with_columns(y=np.random.default_rng(first).normal(size=len(frame)))


def test_check_fails_while_the_latest_forecasts_have_no_sets(tmp_path):
    out = tmp_path / "daily"
    driftline.calibrate(days(0, 60), "aci", out=out)
    driftline.calibrate(days(60, 61).with_columns(forecast=pl.lit(None, pl.Float64)), out=out)
    run = driftline.open_run(out)
    assert run.check().failures["test", "value"].rows() == [("sets", "stopped")]
    assert "Sets have stopped: the latest 4 forecasts got none." in run.verdict()
    assert "got no set" in run.calls()["warnings"][-1][0]
    driftline.calibrate(days(61, 62), out=out)
    assert driftline.open_run(out).check()
    assert driftline.open_run(out).calls()["sets_new"].to_list() == [200, 0, 4]


def test_a_total_over_uneven_horizons_says_what_it_leaves_out():
    table = days(0, 30).join(pl.DataFrame({"horizon": [1, 7, 14]}), how="cross")
    for horizons, is_said in (([1, 7, 14], True), ([7, 14], False)):
        run = driftline.run(table.filter(pl.col("horizon").is_in(horizons)), calibrators="aci", total="horizons=all")
        assert any("unevenly spaced" in note for note in run.manifest["notes"]) == is_said
