"""Where labels may arrive too early, the run says so, and the option that it names gives the true timing."""

import pandas as pd
import pytest
from reading_rig import assert_read_as, backtest, inputs_of, named, rows_of

import driftline

DAYS = pd.date_range("2024-01-01", periods=60)
BLOCKS, OVERLAPPING, THIRD = backtest(DAYS), backtest(DAYS, stride=1), backtest(DAYS, [3], 1)
VALUES = {"forecast": "value", "y": "label"}
TIMING = ("time", "horizon", "target", "value")
FIRST_TARGETS = OVERLAPPING["time"] + pd.Timedelta(days=1)


def notes_of(data, **settings):
    return " ".join(note for feed in inputs_of(data, calibrators="aci", **settings).feeds for note in feed.roles.notes)


@pytest.mark.parametrize(
    ("rows", "frame", "given", "advice", "cure"),
    [
        (
            BLOCKS,
            named(BLOCKS, date="target", made="time", **VALUES),
            {},
            "add --time 'made' --target-time 'date'",
            {"time": "made", "target_time": "date"},
        ),
        (
            THIRD,
            named(THIRD, issue_time="time", delivery="target", **VALUES),
            {},
            "add --target-time 'delivery'",
            {"target_time": "delivery"},
        ),
        (
            OVERLAPPING,
            named(OVERLAPPING, date="target", horizon="horizon", **VALUES),
            {},
            "the same label at every horizon",
            {"target_time": "date"},
        ),
        (
            OVERLAPPING,
            named(OVERLAPPING, date="target", **VALUES).assign(origin=FIRST_TARGETS),
            {},
            "use --horizon 1..3",
            {"horizon": "1..3"},
        ),
        (
            THIRD,
            named(THIRD, valid_time="target", **VALUES),
            {},
            "set --target-time 'valid_time'",
            {"target_time": "valid_time", "horizon": 3},
        ),
        (
            THIRD,
            named(THIRD, unique_id="series", ds="target", y="label", ETS="value"),
            {"forecast": "ETS"},
            "in a Nixtla frame it is the target time",
            {"forecast": "ETS", "target_time": "ds", "horizon": 3},
        ),
        (
            THIRD,
            named(THIRD, item_id="series", timestamp="target", mean="value", y="label", **{"0.1": 0, "0.9": 1}),
            {"time": "timestamp"},
            "in AutoGluon's predictions it is the target time",
            {"target_time": "timestamp", "horizon": 3},
        ),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(rows, frame, given, advice, cure):
    assert advice in notes_of(frame, **given)
    assert_read_as(rows_of(frame, **cure), rows, TIMING)
    assert notes_of(frame, **cure) == ""


def test_other_signs_of_early_labels():
    assert "each 'fold' was forecast all at once" in notes_of(named(BLOCKS, fold="fold", **VALUES))
    assert "add --issued" in notes_of(named(THIRD, date="target", day_ahead="value", y="label"), forecast="day_ahead")
    at_noon = named(THIRD, target_time="target", **VALUES).assign(time=THIRD["time"] + pd.Timedelta(hours=12))
    assert "add --arrival delay=1d" in notes_of(at_noon)


@pytest.mark.parametrize(
    "frame",
    [
        named(OVERLAPPING, time="time", horizon="horizon", **VALUES),
        named(OVERLAPPING, time="time", target_time="target", **VALUES),
        named(THIRD, date="time", **VALUES).assign(opened=DAYS[0] - pd.Timedelta(days=400)),
        named(THIRD, **VALUES).assign(time=THIRD["time"] + pd.Timedelta(hours=9), step=range(len(THIRD))),
    ],
)
def test_an_ordinary_table_raises_no_doubt(frame):
    assert notes_of(frame) == ""


@pytest.mark.parametrize(
    ("spare", "advice"), [({}, r"duplicate.*add --horizon 1\.\.3\."), ({"made": "time"}, "--time 'made'.*duplicate")]
)
def test_overlapping_forecasts_are_explained_before_their_first_duplicate(spare, advice):
    with pytest.raises(driftline.InputError, match=advice):
        inputs_of(named(OVERLAPPING, date="target", **spare, **VALUES))


@pytest.mark.parametrize("rows", [BLOCKS, OVERLAPPING], ids=["in blocks", "overlapping"])
@pytest.mark.parametrize("time", ["time", "target"])
def test_a_column_that_counts_horizons_is_waited_for_whichever_the_time_is(rows, time):
    def sets(frame):
        return driftline.run(frame, calibrators="fixed", warmup=1).sets().sort("forecast")["upper"].to_list()

    found = rows_of(frame := named(rows, date=time, h="horizon", **VALUES))
    assert found.sort("value")["horizon"].to_list() == rows.sort_values("value")["horizon"].tolist()
    if time == "target" or rows is OVERLAPPING:
        assert sets(frame) == sets(named(rows, time="time", target_time="target", **VALUES))


def test_a_future_table_that_repeats_the_history_gets_a_note():
    band = {"yhat_lower": 0.0, "yhat_upper": 1.0}
    history = named(BLOCKS, ds="target", cutoff="time", yhat="value", y="label", **band)
    assert "include_history=False" in notes_of([history, pd.DataFrame({"ds": DAYS, "yhat": 1.0, **band})])


def test_a_price_among_models_gets_a_note():
    frame = named(BLOCKS, unique_id="series", ds="target", cutoff="time", y="label", ETS="value", price=999.5)
    assert "'price' never came near the labels" in notes_of(frame)
