"""`Calibrator` with ids of the caller's own and of its own, and with limits by row. All data is simulated."""

import copy
import pickle

import numpy as np
import polars as pl
import pytest

import driftline
from driftline import Calibrator, InputError


def warm(spec="fixed", **settings):
    calibrator = Calibrator(spec, **settings)
    calibrator.update(calibrator.predict(np.zeros(19), id=[f"warm-{each}" for each in range(19)]), np.arange(1, 20))
    return calibrator


@pytest.mark.parametrize("spec", ["aci", "auto"])
@pytest.mark.parametrize("seed", range(3))
def test_any_mix_of_calls_and_restarts_gives_the_sets_of_a_plain_calibrator(spec, seed):
    random, plain, named, waiting = np.random.default_rng(seed), Calibrator(spec), Calibrator(spec), {}
    for step in range(60):
        forecasts, ids = random.normal(size=3), [f"{step:03}-{each}" for each in range(3)]
        expected = plain.predict(forecasts)
        one_by_one = (named.predict(each, id=name) for each, name in zip(forecasts.tolist(), ids, strict=True))
        issued = list(one_by_one if random.random() < 0.5 else named.predict(forecasts, id=pl.Series(ids)))
        assert [(each.lower, each.upper) for each in issued] == [(each.lower, each.upper) for each in expected]
        assert [each.id for each in issued] == ids
        waiting |= zip(ids, expected, strict=True)
        if random.random() < 0.2:
            named = pickle.loads(pickle.dumps(named))
            assert list(named.predict(forecasts, id=ids)) == issued
        due = random.permutation(list(waiting))[: random.integers(5)]
        labels = random.normal(size=len(due))
        plain.update([waiting.pop(name) for name in due], labels)
        for each in [(due, labels)] if random.random() < 0.5 else zip(due.tolist(), labels, strict=True):
            named.update(*each)
    assert named.pending == plain.pending == len(waiting)


def test_an_id_that_was_handed_out_after_a_save_is_never_handed_out_again():
    calibrator = Calibrator()
    before, saved, lost = calibrator.predict(1.0), calibrator.save(), calibrator.predict(2.0)
    restarts = [Calibrator().load(saved), Calibrator().load(saved), copy.deepcopy(calibrator)]
    ids = [before.id, lost.id, *(each.predict(3.0).id for each in restarts)]
    assert len(set(ids)) == 5
    assert max(ids) < 2**53
    for unknown in (lost.id, ids[3]):
        with pytest.raises(InputError, match=f"set {unknown} is not awaiting a label, so its id is unknown"):
            restarts[0].update(unknown, 1.0)
    again = Calibrator().load(restarts[0].save())
    again.update(np.array([ids[2], before.id]), [1.0, 1.0])
    assert again.pending == 0


def test_ids_are_text_and_a_repeat_must_be_the_same_forecast():
    calibrator = warm()
    first, other = calibrator.predict(10.0, id=7), calibrator.predict(50.0, id="007")
    calibrator.update(calibrator.predict(0.0, id="x"), 99.0)
    assert calibrator.predict(10.0, id=7) == first
    repeats = calibrator.predict([50.0, 1.0, 1.0], id=["007", "new", "new"])
    assert (repeats[0], repeats[1], calibrator.pending) == (other, repeats[2], 3)
    for clashing in ({"forecast": 11.0, "id": "7"}, {"forecast": 10.0, "id": 7, "series": "other"}):
        with pytest.raises(InputError, match="'7' already awaits a label, for another forecast"):
            calibrator.predict(**clashing)
    with pytest.raises(InputError, match="'b' already awaits"):
        calibrator.predict([1.0, 2.0, 3.0], id=["a", "b", "b"])
    with pytest.raises(InputError, match="is empty"):
        calibrator.predict(1.0, id=" ")
    calibrator.update("7", 1.0)
    for unknown in (7, "07", "a", 20, ["007", "007"]):
        with pytest.raises(InputError, match="unknown"):
            calibrator.update(unknown, None)
    assert calibrator.pending == 2


def test_an_own_id_cannot_be_taken_for_one_that_was_made():
    calibrator = Calibrator()
    assert calibrator.predict(0.0).id == 0
    with pytest.raises(InputError, match="'0' already awaits"):
        calibrator.predict(5.0, id=0)
    calibrator.predict(5.0, id=1)
    assert calibrator.predict(0.0).id > 2**40


def test_cases_that_are_given_up_on_are_forgotten():
    calibrator = Calibrator(most_pending=2)
    for name in "abc":
        calibrator.predict(0.0, id=name)
    with pytest.raises(InputError, match="most_pending"):
        calibrator.update("a", 1.0)
    calibrator.update(["c", "b"], [1.0, 1.0])
    assert calibrator.pending == 0


def test_sets_of_classes_keep_their_ids_across_a_save():
    calibrator = Calibrator("fixed", classes=["cat", "dog"], per_class=True, warmup=0, quantile="empirical")
    calibrator.update(calibrator.predict(probabilities=[[0.8, 0.2], [0.2, 0.8]], id=[1, 2]), ["cat", "dog"])
    issued = calibrator.predict(probabilities=[0.9, 0.1], id="photo")
    restarted = copy.deepcopy(calibrator)
    assert issued.classes == ("cat",)
    assert restarted.predict(probabilities=[0.9, 0.1], id="photo") == issued
    restarted.update("photo", "cat")
    assert restarted.pending == 0


def test_a_save_follows_the_sets_that_wait():
    calibrator, ids = Calibrator("aci", window=50), [f"order-{each}" for each in range(20_000)]
    calibrator.update(calibrator.predict(np.zeros(100)), np.arange(100))
    small = len(calibrator.save())
    calibrator.predict(np.zeros(len(ids)), id=ids)
    assert len(calibrator.save()) > small + 20 * len(ids)
    calibrator.update(ids[1:], np.ones(len(ids) - 1))
    for _ in range(50):
        calibrator = copy.deepcopy(calibrator)
    assert len(calibrator.save()) < small + 600


def test_limits_by_row_trim_a_set_and_a_label_outside_them_is_a_miss():
    calibrator = warm("aci:gamma=0.01", floor=-15)
    sets = calibrator.predict(np.zeros(4), floor=[None, -3, 30, -99], ceiling=[5, None, None, -12])
    assert list(zip(sets.lower, sets.upper, strict=True)) == [(-15, 5), (-3, 18), (30, 30), (-15, -12)]
    calibrator.update(sets[1], -4)
    with pytest.warns(UserWarning, match="count as misses"):
        calibrator.update(sets[0], -16)
    assert calibrator.predict(0.0).alpha_t == pytest.approx(0.1 - 2 * 0.01 * 0.9)
    with pytest.raises(InputError, match="item 1: its floor is above its ceiling"):
        calibrator.predict([0, 0], floor=[0, 2], ceiling=1)


def test_whole_numbers_never_leave_a_set_crossed():
    calibrator = Calibrator("raw", bands=True, integer=True, floor=0.5)
    sets = calibrator.predict(lower=[2.6, -9, 1.2], upper=[2.8, -5, 3.9])
    assert list(zip(sets.lower, sets.upper, strict=True)) == [(3, 3), (1, 1), (2, 3)]


def test_a_series_has_one_name_however_it_is_spelt():
    calibrator = Calibrator("fixed", warmup=1, quantile="empirical")
    calibrator.update(calibrator.predict([0, 0], series=[7, "caf\u00e9 a"]), [1, 2])
    same = calibrator.predict(np.zeros(4), series=[7.0, " 7.0", "cafe\u0301\u00a0a ", "007"])
    assert same.upper.tolist() == [1, 1, 2, np.inf]


def test_the_ids_that_wait_in_a_run_are_taken_over(cli, tmp_path):
    rows = pl.DataFrame({"order": range(40, 0, -1), "time": range(40), "forecast": 0.0, "y": [1.0] * 38 + [None] * 2})
    rows.write_ndjson(tmp_path / "lines.jsonl")
    assert cli(*["live", "lines.jsonl", "-c", "fixed", "--id", "order", "--window", "9", "--out", "run"]).code == 0
    calibrator = copy.deepcopy(Calibrator.from_run(tmp_path / "run"))
    for not_waiting in (38, 3):  # the forecast_id of one that waits, and the id of one that has its label
        with pytest.raises(InputError, match="not awaiting"):
            calibrator.update(not_waiting, 1.0)
    calibrator.update(2, 5.0)
    calibrator.update(["1"], [7.0])
    assert (calibrator.pending, calibrator.predict(0.0).upper) == (0, 7)


def test_a_run_gives_its_sets_without_its_quantiles_and_totals_or_is_refused(tmp_path):
    rows = driftline.simulate("iid", steps=150, series=2).select("time", "series", "forecast", "y")
    more = {"plain": {}, "more": {"quantiles": [0.5], "total": ["all", "parts"]}, "totals": {"total": "all"}}
    for name, settings in more.items():
        driftline.calibrate(rows, "aci", out=tmp_path / name, **settings)
    plain, other = (Calibrator.from_run(tmp_path / name) for name in ("plain", "more"))
    assert plain.predict(0.0, series=rows["series"][0], id=1) == other.predict([0.0], series=rows["series"][0], id=1)[0]
    with pytest.raises(InputError, match="--total without parts"):
        Calibrator.from_run(tmp_path / "totals")
