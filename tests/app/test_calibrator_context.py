"""A user's calibrator sees the forecast, and state shared by its series and its panel. All data is simulated."""

import copy
from datetime import datetime

import numpy as np
import polars as pl
import pytest

import driftline
from driftline import Calibrator, InputError


class Sharing:
    """Its threshold spells out how many labels its panel and its series have had."""

    warmup = 0
    seen = []  # noqa: RUF012

    def __init__(self, alpha): ...

    def issue(self, scores, context):
        context.kept["forecast"] = context.forecast
        self.seen.append(context)
        return 100.0 * context.panel.get("labels", 0) + context.series.get("labels", 0)

    def learn(self, score, threshold, missed, context):
        assert context.kept == {"forecast": context.forecast}
        self.seen.append(context)
        for shared in (context.panel, context.series):
            shared["labels"] = shared.get("labels", 0) + 1

    def save(self):
        return {}

    def load(self, state): ...


def test_it_sees_the_forecast_and_then_its_label():
    Sharing.seen.clear()
    calibrator, noon = Calibrator(Sharing, bands=True, side="upper"), datetime(2024, 5, 1, 12)
    calibrator.update(calibrator.predict(3.0, lower=1.0, upper=4.0, scale=2.0, horizon=5, time=noon), 9.0)
    fields = ("forecast", "lower", "upper", "scale", "time", "horizon", "step", "pending", "side", "label")
    seen = [tuple(getattr(context, name) for name in fields) for context in Sharing.seen]
    assert seen == [(3, 1, 4, 2, noon, 5, 0, 1, "upper", label) for label in (None, 9)]


def test_a_replay_shares_by_panel_and_by_series_and_gives_the_target_time():
    Sharing.seen.clear()
    keys = [(datetime(2024, 1, day), series, h) for day in (1, 9) for series, h in (("a", 1), ("a", 2), ("b", 1))]
    rows = pl.DataFrame(keys, ["time", "series", "horizon"], orient="row").with_columns(
        forecast=0.0, y=1.0, target_time=pl.col("time") + pl.duration(days="horizon")
    )
    sets = driftline.run(rows, calibrators=Sharing).sets().sort("time", "series", "horizon")
    assert sets["upper"].to_list() == [0, 0, 0, 202, 102, 201]
    assert {context.time.day for context in Sharing.seen} == {2, 3, 10, 11}


def test_what_is_shared_or_kept_is_saved_and_what_was_kept_for_a_lost_label_is_not():
    calibrator = Calibrator(Sharing)
    calibrator.update(calibrator.predict(0.0, series="a"), 1.0)
    waiting = calibrator.predict(5.0, series="b")
    small = len(calibrator.save())
    calibrator.update(calibrator.predict(np.arange(500.0), series="a"), None)
    assert len(calibrator.save()) < small + 100
    restarted = copy.deepcopy(calibrator)
    restarted.update(waiting, 1.0)
    assert restarted.predict([0.0, 0.0], series=["a", "c"]).upper.tolist() == [201, 200]


def test_the_checks_allow_a_shared_context_and_try_it_with_and_without_times():
    class NeedsNoTime(Sharing):
        def issue(self, scores, context):
            assert context.time is None
            return super().issue(scores, context)

    assert {"keeps_streams_apart", "carries_on_from_saved_state"} < set(driftline.check_calibrator(Sharing))
    with pytest.raises(AssertionError, match="takes_calendar_times"):
        driftline.check_calibrator(NeedsNoTime)
    with pytest.raises(InputError, match="count of labels"):
        Calibrator(type("Odd", (Sharing,), {"warmup": "soon"}))
