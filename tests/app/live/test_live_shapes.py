"""What each shape of set asks of a live line."""

import pytest
from live_rig import AT_ONCE, forecast, send

import driftline


def chances(time, **given):
    return {"time": time, "probabilities": given}


@pytest.mark.parametrize(
    ("first", "bad", "settings", "problem"),
    [
        (forecast(1), {"time": 1, "y": 0.5}, {"integer": True}, "not a whole number"),
        (forecast(1), {"time": 1, "y": 1.5}, {"integer": True}, "not a whole number"),
        (forecast(1, shift="day"), forecast(2), {"groups": "shift"}, 'grouped by "shift"'),
        ({"time": 1, "lower": 0}, {"time": 2, "upper": 0}, {}, 'give only "lower"'),
        (chances(1, cat=1, dog=0), chances(2, cat=0.5, dog=0.4), {}, "add up to 0.9"),
        (chances(1, cat=1, dog=0), chances(2, cat=0.5, emu=0.5), {}, 'no class "emu"'),
        (chances(1, cat=1, dog=0), forecast(2), {}, 'needs "probabilities"'),
    ],
)
def test_a_line_that_does_not_fit_the_shape_is_named_and_the_run_goes_on(first, bad, settings, problem, tmp_path):
    heard = send(tmp_path, [first, bad, first | {"time": 3}], **AT_ONCE, **settings)
    (warning,) = heard.warnings
    assert "line 2" in warning and problem in warning
    assert heard.each("time") == [1, 3]


def test_a_pairing_that_makes_no_sense_is_refused_and_leaves_no_run(tmp_path):
    with pytest.raises(driftline.InputError, match="has no ends"):
        send(tmp_path / "run", [chances(1, cat=1, dog=0)], side="upper")
    assert not (tmp_path / "run").exists()
