"""Input past a stated limit is refused, and the message gives the limit."""

import pytest
from plain_replay import scores_frame

import driftline


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"window": 10**7 + 1}, "10000000"),
        ({"alphas": [n / 200 for n in range(1, 101)]}, "at most 99"),
        ({"alphas": [0.1, 0.2], "calibrators": [f"aci:gamma={n / 5000}" for n in range(1001)]}, "2,000"),
        ({"arrivals": [f"delay={n}" for n in range(1001)]}, "at most 1000"),
        ({"arrivals": f"delay={10**12 + 1}"}, "1,000,000,000,000"),
        ({"arrivals": "delay=36501d"}, "100 years"),
        ({"forecaster": "last", "ahead": 1001}, "1000"),
        ({"job": "volatility", "fit_window": 10**6 + 1}, "1000000"),
        ({"horizon": "far"}, "1,000,000,000"),
    ],
)
def test_a_setting_past_its_limit_is_refused(settings, message):
    with pytest.raises(driftline.InputError, match=message):
        driftline.run(scores_frame([1, 2], far=[1, 10**9 + 1]), **settings)


def test_too_many_streams_are_refused(monkeypatch):
    monkeypatch.setattr("driftline.engine.ordering.numbering.MOST_STREAMS", 1000)
    with pytest.raises(driftline.InputError, match="1,000 streams"):
        driftline.run(scores_frame([0] * 1001, horizon=range(1001), time=[0] * 1001))


def test_too_many_pending_forecasts_are_refused(monkeypatch):
    monkeypatch.setattr("driftline.engine.calibration.memory.MOST_PENDING", 100)
    assert driftline.run(scores_frame(range(500)), arrivals="delay=90", block_size=10).finished
    with pytest.raises(driftline.InputError, match="More than 100 forecasts await"):
        driftline.run(scores_frame(range(500)), arrivals="delay=110", block_size=10)


def test_too_large_a_state_is_refused_before_it_is_allocated(monkeypatch):
    monkeypatch.setattr("driftline.engine.calibration.memory.MOST_BYTES", 10**6)
    settings = {"calibrators": "fixed", "window": 50_000}
    assert driftline.run(scores_frame([0] * 4000, series=[0] * 3000 + list(range(1000))), **settings).finished
    with pytest.raises(driftline.InputError, match=r"0\.001 GB"):
        driftline.run(scores_frame([0] * 90_000, series=list(range(1000)) * 90), **settings)
