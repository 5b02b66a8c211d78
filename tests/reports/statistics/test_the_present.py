"""What is broken now: collapses, labels that stop, and the red zone. All data is simulated."""

import datetime as dt
import json

import numpy as np
import polars as pl
import pytest
from known_truths import independent, log_of
from scipy import stats

import driftline
from driftline.reports.report import Report

SHOPS = [f"shop-{each}" for each in "abcdef"]
OPEN = {"job": "live", "finished": False}


def noise(*shape, seed=0):
    return independent(np.random.default_rng(seed), *shape)


def test_a_collapse_leads_the_verdict_and_fails_check_under_any_window(tmp_path):
    errors = noise(400, 20)
    errors[-7:] += 3
    report = Report([log_of(tmp_path, errors)])
    assert report.verdict().startswith("Broken now: fixed covered only") and "Keep it" not in report.verdict()
    for window in ({}, {"last": 30}, {"since": 500}):
        assert report.check(**window).failures["test", "kind"].row(0) == ("collapse", "overall")


def test_a_collapse_that_is_over_is_not_the_present_and_does_not_excuse_the_next(tmp_path):
    errors = noise(400, 20)
    errors[-17:-10] += 3
    assert Report([log_of(tmp_path / "over", errors)]).check().failures.filter(kind="overall").is_empty()
    errors = np.r_[errors, noise(100, 20, seed=1), 2.44 * noise(5, 20, seed=2)]
    assert "collapse" in Report([log_of(tmp_path / "again", errors)]).check().failures["test"]


def test_a_collapse_is_found_whichever_partition_it_is_in():
    errors = noise(300, 8)
    errors[-14:, :4] += 9
    step, series = np.indices(errors.shape).reshape(2, -1)
    frame = pl.DataFrame({"series": series, "time": step, "y": errors.ravel(), "lower": -1.7, "upper": 1.7})
    failures = driftline.run(frame, calibrators=["raw"], partitions=3).check().failures
    assert sorted(failures.filter(test="collapse", kind="series")["value"]) == list("0123")


def test_a_series_that_ended_badly_long_ago_is_no_collapse(tmp_path):
    errors = noise(600, 10)
    errors[286:300, 3], errors[300:, 3] = 9, np.nan
    assert Report([log_of(tmp_path, errors)]).check()


@pytest.mark.parametrize(("unlabelled", "every", "passes"), [(1, 1, True), (2, 1, True), (5, 1, False), (5, 7, True)])
def test_labels_have_stopped_when_the_wait_is_long_for_this_run(tmp_path, unlabelled, every, passes):
    errors = noise(280 + unlabelled, 5)
    errors[280:] = errors[:280][np.arange(280) % every != every - 1] = np.nan
    result = Report([log_of(tmp_path, errors, **OPEN)]).check(last=20)
    assert result.failures["value"].to_list() == ([] if passes else ["stopped"])
    assert json.loads(result.to_json())["present"][0]["awaiting"] == 5 * unlabelled


def test_quiet_series_are_named_and_fail_nothing(tmp_path):
    errors, widths = noise(200, 6), np.full((200, 6), 1.7)
    errors[-9:, 2] = widths[-9:, 4] = np.nan
    report = Report([log_of(tmp_path, errors, {"auto": widths}, **OPEN)])
    assert report.check() and report.verdict().startswith("This run is open")
    for text in (str(report.check()), report.verdict()):
        assert "with no labels: s2." in text and "with no forecasts: s4." in text


def day(number):
    return dt.date(2024, 1, 1) + dt.timedelta(number)


def call(folder, today, labelled=SHOPS, late=0):
    sales = pl.DataFrame({"unique_id": labelled, "ds": day(today - late), "y": 100.0})
    forecasts = pl.DataFrame({"unique_id": SHOPS, "cutoff": day(today), "ds": day(today + 1), "M": 100.0})
    driftline.calibrate([sales, forecasts], out=folder)


def first_call(folder, late=0):
    rows = [(shop, day(each), day(each + 1), 100.0) for each in range(60) for shop in SHOPS]
    history = pl.DataFrame(rows, ["unique_id", "cutoff", "ds", "M"], orient="row").with_columns(
        y=100 + noise(360)[:, 0]
    )
    driftline.calibrate(history.with_columns(y=pl.when(pl.col("ds") < day(60 - late)).then("y")), out=folder)


def test_labels_that_are_always_late_have_not_stopped(tmp_path):
    first_call(tmp_path, late=6)
    assert driftline.open_run(tmp_path).check()
    for today in range(60, 66):
        call(tmp_path, today, late=6 + max(0, today - 61))
        assert driftline.open_run(tmp_path).check().passed == (today < 64)


def test_labels_that_stop_matching_fail_at_once_and_spare_ones_never_do(cli):
    first_call("run")
    call("run", 60, [*SHOPS, *(f"other-{each}" for each in range(20))])
    assert cli("check", "run").code == 0
    call("run", 61, [shop.upper() for shop in SHOPS])
    failed = cli("check", "run", "--last", "10")
    assert failed.code == 3 and "6 matched no forecast" in failed.out
    assert "Keep it" not in driftline.open_run("run").verdict()
    call("run", 62)
    assert cli("check", "run").code == 0


def test_a_floor_needs_no_test(cli):
    driftline.run(pl.DataFrame({"y": [9, *[0] * 7] * 5, "lower": -1, "upper": 1}), calibrators=["raw"], out="run")
    floors = ("0.875", "0.88", "88", "0", "101")
    assert [cli("check", "run", "--min-coverage", each).code for each in floors] == [0, 3, 3, 2, 2]
    figures = json.loads(cli("check", "run", "--min-coverage", "0.88", "--json").out)["figures"]
    assert {(row["test"], row["failed"], row["coverage"]) for row in figures} == {
        ("collapse", False, 0.875),
        ("coverage", False, 0.875),
        ("floor", True, 0.875),
    }


def test_the_red_zone_leads_the_verdict(shared):
    run = driftline.run(shared / "faults/var_2008.csv", label="pnl", lower="var99", alpha=0.01, calibrators=["raw"])
    assert run.verdict().startswith("raw is in Basel's red zone: 15 breaches in the last 250")


def test_each_series_and_year_has_its_own_tests_and_past_red_spells_are_kept():
    returns = noise(1096, 2)
    returns[400:460:4, 1] = -5
    days = [dt.date(2020, 1, 1) + dt.timedelta(each) for each in range(1096)]
    frame = pl.concat(
        pl.DataFrame({"series": name, "time": days, "y": each}) for name, each in zip("ab", returns.T, strict=True)
    )
    run = driftline.run(frame.with_columns(lower=-2.33), lower="lower", alpha=0.01, calibrators=["raw"])
    for row in run.breaches(by="year").to_dicts():
        miss = (frame.filter(pl.col("time").dt.year() == row["year"], series=row["series"])["y"] < -2.33).to_numpy()
        counts = [len(miss) - miss.sum(), miss.sum()]
        kupiec = stats.power_divergence(counts, [0.99 * len(miss), 0.01 * len(miss)], lambda_="log-likelihood")
        assert (row["breaches"], row["kupiec_p"]) == (miss.sum(), pytest.approx(kupiec.pvalue))
        assert (row["zone"] == "red") == ((row["series"], row["year"]) == ("b", 2021))
    red = np.flatnonzero(np.convolve(returns[:, 1] < -2.33, np.ones(250), "valid") >= 10) + 249
    spells = run.red_spells()
    assert (set(spells["series"]), spells["start"].min(), spells["end"].max()) == ({"b"}, days[red[0]], days[red[-1]])
    assert driftline.open_run(run.folder, since=days[red[0] + 9]).red_spells().equals(spells)
    assert "has been in the red zone before" in run.verdict()
    assert (
        "red zone"
        not in driftline.run(
            frame.with_columns(y=pl.col("y") + 50, lower=49), lower="lower", alpha=0.01, calibrators=["raw"]
        ).verdict()
    )


@pytest.mark.parametrize(("returns", "side"), [(True, "lower"), (False, None), (False, "upper")])
def test_raw_is_the_fitted_models_own_band_with_students_t(returns, side):
    from arch import arch_model

    moves = np.random.default_rng(0).standard_t(4, 303) / 70
    prices = pl.DataFrame({"Open": 100 * np.cumprod(np.append(1, 1 + moves))})
    settings = {"backend": "arch", "distribution": "t", "fit_window": 300, "returns": returns, "side": side}
    last = driftline.run(prices, job="volatility", calibrators=["raw"], alpha=0.02, **settings).sets()[-1]
    fit = arch_model(100 * moves[2:302], mean="zero", dist="t").fit(disp="off")
    volatility = fit.forecast().variance.iloc[-1, 0] ** 0.5 / 100
    levels = {"lower": 0.02} if returns else {"upper": 0.99} if side else {"lower": 0.505, "upper": 0.995}
    for end, level in levels.items():
        bound = volatility * fit.model.distribution.ppf(level, [fit.params["nu"]])
        assert last[end].item() == pytest.approx(bound if returns else bound**2, rel=1e-2)
