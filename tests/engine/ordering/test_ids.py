"""Cases with ids: many at one time, and labels that find them in any order."""

import json
import math

import numpy as np
import polars as pl
import pytest
from live_rig import AT_ONCE, Killed, kept_aside, send

import driftline
from driftline import Forecast, InputError, Label
from driftline.engine.ordering import matching


def cases(seed, count=300):
    """Simulated. Labels are known from their case's own time to five steps later."""
    random = np.random.default_rng(seed)
    time = np.sort(random.integers(0, 40, count))
    return pl.DataFrame(
        {
            "request": [f"{number:03}" for number in random.permutation(count)],
            "time": time,
            "series": random.choice(["a", "b"], count),
            "forecast": random.normal(size=count),
            "y": random.normal(size=count),
            "known_at": time + random.integers(0, 6, count),
        }
    )


def plain_half_widths(frame, alpha=0.2):
    """The conformal quantile of the series' errors that were known, and not those of the case's own time."""
    rows, widths = frame.to_dicts(), {}
    for row in rows:
        seen = (each for each in rows if each["series"] == row["series"] and each["time"] < row["time"])
        errors = sorted(abs(each["y"] - each["forecast"]) for each in seen if each["known_at"] <= row["time"])
        if len(errors) >= 5:
            widths[row["request"]] = errors[math.ceil((len(errors) + 1) * (1 - alpha) - 1e-9) - 1]
    return widths


def half_widths(run):
    return dict(run.sets().select("id", pl.col("upper") - pl.col("forecast")).rows())


@pytest.mark.parametrize("seed", range(3))
def test_a_case_learns_only_from_labels_that_were_known_before_it(seed):
    frame, settings = cases(seed), {"id": "request", "calibrators": "fixed", "alphas": [0.2]}
    labels = frame.select("request", "y", "known_at").sample(fraction=1, shuffle=True, seed=seed)
    for run in (
        driftline.run(frame, **settings),
        driftline.run(frame.drop("y", "known_at"), labels=labels, block_size=17, **settings),
    ):
        assert half_widths(run) == pytest.approx(plain_half_widths(frame))
        logged = run.sets().join(frame, left_on="id", right_on="request")
        assert logged["label"].equals(logged["y"], check_names=False)


def test_a_label_with_no_time_follows_the_cases_of_its_own_time(monkeypatch):
    frame, settings = cases(0).drop("known_at"), {"id": "request", "calibrators": "fixed", "alphas": [0.2]}
    expected = pytest.approx(plain_half_widths(frame.with_columns(known_at="time")))
    assert half_widths(driftline.run(frame, **settings)) == expected
    # They all come ahead of their cases, and none may be forgotten meanwhile.
    monkeypatch.setattr(matching.Matcher.__init__, "__defaults__", (20, True))
    apart = driftline.run(frame.drop("y"), labels=frame.select("request", "y").reverse(), block_size=16, **settings)
    assert half_widths(apart) == expected


def test_a_label_with_a_time_but_no_known_at_arrives_no_sooner_than_that_time_or_its_target():
    def labels(*times):
        return [Label(time, 1.0, id=name) for time, name in zip(times, "ab", strict=True)]

    for ahead, expected in ((None, [2, 3, 4, 5]), (3, [4, 5])):
        forecasts = [
            Forecast(time, 0.0, id=name, target_time=ahead and time + ahead) for time, name in enumerate("abcdef")
        ]
        run = driftline.run(forecasts, labels=labels(0, 2), **AT_ONCE | {"warmup": 2})
        assert run.sets()["time"].to_list() == expected


def test_ids_stay_text(cli):
    with open("cases.csv", "w") as file:  # noqa: PTH123
        file.write("id,time,forecast\n007,1,0\n7,1,0\n7.0,1,0\n")
    with open("labels.csv", "w") as file:  # noqa: PTH123
        file.write("id,y\n7.0,3\n7,2\n007,1\n")
    options = ("--id", "id", "--labels", "labels.csv", "-c", "fixed", "--warmup", 0, "--out", "run")
    assert cli("replay", "cases.csv", *options).code == 0
    assert driftline.open_run("run").sets().select("id", "label").rows() == [("007", 1), ("7", 2), ("7.0", 3)]


@pytest.mark.parametrize("block_size", [1, 1000])
def test_a_repeated_id_is_one_case_and_with_another_forecast_names_both_rows(block_size):
    frame = pl.DataFrame({"id": list("abac"), "time": [1, 2, 3, 4], "forecast": [5.0, 6, 5, 7], "y": [None, 6, 9, 7]})
    settings = {"id": "id", "calibrators": "fixed", "warmup": 0, "block_size": block_size}
    run = driftline.run(frame, **settings)
    assert run.sets().select("id", "label").rows() == [("a", 9), ("b", 6), ("c", 7)]
    (counts,) = run.manifest["counts"].values()
    assert (counts["rows_read"], counts["repeated"]) == (4, 1)
    for change in ({"forecast": pl.Series([5.0, 6, 5.5, 7])}, {"series": pl.Series(list("xxyx"))}):
        with pytest.raises(InputError, match=r"row 3: the id 'a' already has another forecast: .*row 1"):
            driftline.run(frame.with_columns(**change), **settings)


def test_two_labels_for_one_id_are_refused_unless_one_is_a_revision():
    frame, settings = pl.DataFrame({"id": ["a"], "time": [1], "forecast": [0.0]}), {"id": "id", "warmup": 0}
    labels = pl.DataFrame({"id": ["a", "a"], "y": [1.0, 2.0]})
    with pytest.raises(InputError, match="row 2: this label's id has another label"):
        driftline.run(frame, labels=labels, **settings)
    revised = driftline.run(frame, labels=labels.with_columns(known_at=pl.Series([2, 3])), **settings)
    assert set(revised.sets()["label"]) == {2.0}


def test_calibrate_gives_a_repeated_id_the_same_set_in_one_call_and_in_the_next(tmp_path):
    history = cases(1).drop("known_at")
    new = pl.DataFrame({"request": ["x", "y", "x"], "time": 50, "series": "a", "forecast": [1.0, 2.0, 1.0]})
    table = pl.concat([history, new], how="diagonal_relaxed")
    for kept in ({}, {"out": tmp_path}):
        first = driftline.calibrate(table, "fixed", id="request", **kept)
        assert first["request"].to_list() == ["x", "y", "x"]
        assert (
            first["calibrated_upper"][0]
            == first["calibrated_upper"][2]
            == pytest.approx(first["calibrated_upper"][1] - 1)
        )
    driftline.calibrate([], labels=pl.DataFrame({"request": ["y"], "y": [99.0]}), out=tmp_path)
    again = driftline.calibrate(new.head(1).with_columns(time=51), out=tmp_path)
    assert again["calibrated_upper"].to_list() == [first["calibrated_upper"][0]]
    assert driftline.open_run(tmp_path).sets().filter(id="y")["label"].to_list() == [99.0]
    with pytest.raises(InputError, match="'x'"):
        driftline.calibrate(new.head(1).with_columns(time=52, forecast=3.0), out=tmp_path)


def test_the_message_for_many_rows_a_date_leads_to_sets(shared, cli):
    games = shared / "faults/many-rows-a-date/games.csv"
    refused = cli("replay", games, "--probabilities", "p_")
    assert refused.code == 2 and "--id row" in refused.err
    assert cli("replay", games, "--probabilities", "p_", "--id", "row", "-c", "aci", "--out", "run").code == 0
    assert driftline.open_run("run").sets().height == 1188


@pytest.mark.parametrize("together", [1, 100])
def test_live_lines_find_their_cases_across_a_crash(tmp_path, together):
    def case(name, time, value=0):
        return {"request": name, "time": time, "forecast": value}

    before = [case("007", 1), case(7, 1), {"request": "7", "y": 2}, case("b", 1), case("c", 2)]
    bad = [case("007", 2, value=5), {"time": 2, "forecast": 0}, case("e", 1)]
    after = [{"request": "007", "y": 4}, case("c", 3), *bad, case("d", 3)]
    heard = send(tmp_path, before, together, Killed, id="request", **AT_ONCE)
    send(tmp_path, after, together, heard=heard, id="request", **AT_ONCE)
    assert list(zip(heard.each("id"), heard.uppers, strict=True)) == [
        *(("007", None), ("7", None), ("b", None)),
        *(("c", 2), ("c", 2), ("d", 4)),
    ]
    assert kept_aside(tmp_path) == list(map(json.dumps, bad))
    assert "the id '007' already has another forecast: that of series 'series' at 1" in heard.warnings[0]


def test_live_numbers_its_cases_and_never_gives_a_number_twice(tmp_path):
    heard = send(tmp_path, [{"time": 1, "forecast": 0}] * 2, stop=Killed, id="row", **AT_ONCE)
    send(tmp_path, [{"id": "1", "y": 3}, {"time": 2, "forecast": 0}], heard=heard, id="row", **AT_ONCE)
    assert heard.each("id") == ["0", "1", "2"] and heard.uppers == [None, None, 3]


def test_events_with_ids_need_no_setting_and_their_labels_may_have_a_feed_of_their_own():
    forecasts = [Forecast(1, 0.0, id="a"), Forecast(1, 0.0, id=2), Forecast(2, 0.0, id="c")]
    run = driftline.run(forecasts, labels=[Label(value=3.0, id="2"), Label(value=1.0, id="a")], **AT_ONCE)
    assert run.sets().select("id", "upper").rows() == [("c", 3.0)]
    with pytest.raises(InputError, match="event 2: either every forecast has an id"):
        driftline.run([Forecast(1, 0.0), Forecast(2, 0.0, id="a")])


def test_each_case_has_its_own_luck():
    frame = pl.DataFrame({"time": 1, "forecast": np.zeros(400), "y": 1.0})
    run = driftline.run(frame, id="row", arrivals="drop=0.5", calibrators="fixed", warmup=0)
    assert 150 < run.sets()["seen"].sum() < 250
