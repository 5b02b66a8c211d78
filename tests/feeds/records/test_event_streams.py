"""Feeds of events: as real streams, and wherever a table is taken."""

import asyncio
import contextlib
import functools

import numpy as np
import polars as pl
import pytest
from live_rig import AT_ONCE, send

import driftline
from driftline import Forecast, InputError, Label, Observation, Prediction

SETTINGS = {"calibrators": "aci", "warmup": 0}


def events(steps=30):
    labels = np.random.default_rng(0).normal(size=(steps, 2))
    for time in range(steps):
        yield from (Forecast(time, 0.0, series=name) for name in "ab")
        yield from (Label(time, label, series=name) for name, label in zip("ab", labels[time], strict=True))


async def sending(sent, then=None):
    for event in sent:
        yield event
    if then:
        await then()


async def fail():
    raise ConnectionError("the broker has gone")


def logged(folder):
    with contextlib.suppress(InputError):
        return driftline.open_run(folder).sets().height
    return 0


async def test_sets_are_committed_while_the_feed_waits_and_a_cancelled_run_keeps_all_that_it_sent(tmp_path):
    task = asyncio.create_task(driftline.arun(sending(events(), asyncio.Event().wait), out=tmp_path, **SETTINGS))
    async with asyncio.timeout(120):
        while logged(tmp_path) < 58:  # noqa: ASYNC110 - only the folder tells. More of the last instant may yet come.
            await asyncio.sleep(0.05)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert logged(tmp_path) == 60


@pytest.mark.parametrize("cut", [61, 63, 64])
@pytest.mark.parametrize("resends", [True, False])
def test_a_feed_that_raises_keeps_what_it_sent_and_can_be_carried_on(cut, resends, tmp_path):
    sent = list(events())
    with pytest.raises(ConnectionError):
        driftline.run(sending(sent[:cut], fail), out=tmp_path, **SETTINGS)
    assert logged(tmp_path) == sum(isinstance(each, Forecast) for each in sent[:cut])
    carried_on = driftline.run(sending(sent if resends else sent[cut:]), out=tmp_path, resume=True, **SETTINGS)
    assert carried_on.sets().equals(driftline.run(sent, **SETTINGS).sets())


def test_a_bad_event_in_a_stream_is_named_and_those_before_it_are_kept(tmp_path):
    with pytest.raises(InputError, match="event 121: it is earlier"):
        driftline.run(sending([*events(), Forecast(3, 0.0)]), out=tmp_path, **SETTINGS)
    assert logged(tmp_path) == 60


def test_labels_may_stream_apart_from_their_forecasts():
    forecasts, labels = ([each for each in events() if isinstance(each, kind)] for kind in (Forecast, Label))
    apart = driftline.run(sending(forecasts), labels=sending(labels), **SETTINGS)
    assert apart.sets().equals(driftline.run(events(), **SETTINGS).sets())


@pytest.mark.parametrize("given", [list, iter, sending])
def test_calibrate_takes_a_feed(given):
    sent = [*events(), Forecast(30, 1.0, series="a")]
    (row,) = driftline.calibrate(given(sent), "aci").to_dicts()
    expected = driftline.run(sent, calibrators="aci").sets().row(-1, named=True)
    assert (row["series"], row["time"], row["calibrated_upper"]) == ("a", 30, expected["upper"])


def test_quantiles_that_cross_are_put_in_order_and_counted_on_events_and_lines(tmp_path):
    crossed, settings = {0.1: 12.0, 0.5: 10.0, 0.9: 8.0}, {"calibrators": "raw", "alphas": [0.2]}
    run = driftline.run([Forecast(1, quantiles=crossed)], **settings)
    heard = send(tmp_path, [{"time": 1, "quantiles": crossed}], **settings)
    assert run.sets().select("lower", "upper").rows() == [(8, 12)] and heard.uppers == [12]
    assert heard.warnings == ["Forecasts whose quantiles cross, and were put in order: 1."]
    assert heard.warnings[0] in run.manifest["notes"]


def test_two_values_for_one_label_are_refused_by_a_daily_call_as_by_a_replay(tmp_path):
    forecasts = pl.DataFrame({"time": [1], "forecast": [0.0]})
    labels = pl.DataFrame({"time": [1, 1], "y": [60.0, 41.0]})
    for call in (driftline.run, driftline.calibrate, functools.partial(driftline.calibrate, out=tmp_path)):
        with pytest.raises(InputError, match="row 2: this label"):
            call(forecasts, labels=labels)


def test_a_forecaster_may_give_only_the_bound_that_is_asked_for():
    class Lower:
        bands = True

        def predict(self, observation):
            return Prediction(lower=-1.0)

    frame = pl.DataFrame({"y": np.random.default_rng(0).normal(size=50)})
    sets = driftline.run(frame, forecaster=Lower, side="lower", calibrators="aci").sets()
    table = driftline.run(frame.with_columns(lower=-1.0), lower="lower", calibrators="aci").sets()
    assert sets["lower"].equals(table["lower"])
    with pytest.raises(InputError, match="--side lower"):
        driftline.run(frame, forecaster=Lower)


def test_a_classifier_learns_from_a_feed_of_observations():
    class Last:
        probabilities, classes, last = True, ("cat", "dog"), "cat"

        def predict(self, observation):
            return Prediction(probabilities={self.last: 1.0})

        def learn(self, observation, label):
            self.last = label

    sent = [Observation(0), Label(0, "cat"), Observation(1), Label(1, "cat"), Observation(2)]
    assert driftline.run(sent, forecaster=Last, **AT_ONCE).sets()["classes"].to_list() == [["cat"], ["cat"]]
