"""Labels outside the floor or the ceiling, and limits that come from a column."""

import numpy as np
import polars as pl
import pytest
from live_rig import AT_ONCE, forecast, kept_aside, send

import driftline
from driftline import InputError


def sales(returns):
    y = np.random.default_rng(0).poisson(3, 200).astype(float)
    y[returns] = -12
    return pl.DataFrame({"time": range(200), "forecast": 3.0, "least": 0.0, "y": y})


@pytest.mark.parametrize("floor", [0, "least"])
@pytest.mark.parametrize("apart", [False, True])
def test_a_label_outside_is_a_miss_with_a_note_and_many_are_an_error(floor, apart):
    def replay(frame):
        labels = {"labels": frame.select("time", "y")} if apart else {}
        return driftline.run(frame.drop("y") if apart else frame, floor=floor, calibrators="fixed", **labels)

    run = replay(sales([100]))
    assert run.sets().filter(time=100).select("label", "covered").rows() == [(-12, False)]
    assert any("misses: 1, such as" in note and "-12 is below --floor" in note for note in run.manifest["notes"])
    with pytest.raises(InputError, match=r"-12 is below --floor .* 40 of the first"):
        replay(sales(slice(100, 140)))


def test_one_return_is_not_many_for_being_forecast_at_many_horizons():
    issues = pl.DataFrame({"time": range(10)}).join(pl.DataFrame({"horizon": range(1, 8)}), how="cross")
    frame = issues.with_columns(target_time=pl.col("time") + pl.col("horizon"), forecast=3.0)
    frame = frame.with_columns(y=pl.when(target_time=8).then(-1.0).otherwise(3.0))
    (counts,) = driftline.run(frame, floor=0, calibrators="fixed").manifest["counts"].values()
    assert counts["outside_limits"] == 7


def test_a_column_limits_each_set_and_an_empty_cell_does_not():
    frame = pl.DataFrame({"forecast": 10.0, "y": 14.0, "counted": [0, 9, None, 12], "room": [20, 20, 15, None]})
    sets = driftline.run(frame, floor="counted", ceiling="room", **AT_ONCE).sets()
    assert sets.select("lower", "upper").rows() == [(9, 14), (6, 14), (12, 14)]
    with pytest.raises(InputError, match="row 2: its floor is above its ceiling"):
        driftline.run(frame.with_columns(room=pl.Series([20, 8, 20, 20])), floor="counted", ceiling="room")


@pytest.mark.parametrize(
    ("settings", "cell", "message"),
    [
        ({"weight": "price"}, -1.0, "the weight 'price' cannot be negative"),
        ({"cost": "under=price,over=1"}, 0.0, "the cost 'price' must be a number above zero"),
        ({"cost": "under=price,over=1"}, None, "the cost 'price' must be a number above zero"),
    ],
)
def test_a_bad_cost_or_weight_names_its_row_or_line(settings, cell, message, tmp_path):
    with pytest.raises(InputError, match=f"row 2.*{message}"):
        driftline.run(pl.DataFrame({"forecast": 1.0, "y": 1.0, "price": [1.0, cell]}), **settings)
    heard = send(tmp_path, [forecast(1, price=1), forecast(2, price=cell), forecast(3, price=1)], **settings)
    assert heard.each("time") == [1, 3] and message in heard.warnings[0]


def test_live_takes_any_number_of_labels_outside_and_says_so(tmp_path):
    heard = send(tmp_path, [forecast(time, y=-1) for time in range(20)], floor=0, **AT_ONCE)
    assert len(heard.answers) == 20 and not kept_aside(tmp_path)
    assert any("misses: 20" in note for note in driftline.open_run(tmp_path).manifest["notes"])


def test_a_delay_makes_a_nowcast_no_hindsight_and_its_label_still_follows_it():
    times = pl.datetime_range(pl.datetime(2024, 1, 1, 12), pl.datetime(2024, 1, 4, 12), "1d", eager=True)
    frame = pl.DataFrame({"time": times, "known_at": times.dt.truncate("1d"), "forecast": 0.0, "y": [1.0, 2, 3, 4]})
    assert driftline.run(frame, **AT_ONCE).sets().is_empty()
    for delay in ("12h", "1d", "36h"):
        assert driftline.run(frame, arrivals=f"delay={delay}", **AT_ONCE).sets()["upper"].to_list() == [1, 2, 3]
