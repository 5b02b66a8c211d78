"""One score on common rows, thin candidates, whole paths, money and weights, each against a plain calculation."""

import json
import re

import numpy as np
import polars as pl
import pytest
from known_truths import EXACT, all_horizons, independent, log_of, sliced

import driftline
from driftline.reports.report import Report


def noise(*shape, seed=0):
    return independent(np.random.default_rng(seed), *shape)


def from_step(start, width, steps=400):
    return np.where(np.arange(steps) < start, np.nan, width)[:, None]


def test_the_score_in_the_labels_units_agrees_with_the_relative_score(tmp_path):
    errors = noise(400) * np.where(np.arange(400) < 50, 30, 1)[:, None]
    summary = Report([log_of(tmp_path, errors, {"fixed": from_step(50, 2.5), "auto": EXACT})]).summary()
    fixed, auto = summary.sort("calibrator", descending=True).to_dicts()
    assert auto["interval_score"] > 2 * fixed["interval_score"] and auto["relative_score"] < 1
    by_hand = (2 * EXACT + 20 * np.maximum(np.abs(errors[50:]) - EXACT, 0)).mean()
    assert (auto["common_n"], auto["common_score"]) == (350, pytest.approx(by_hand))
    assert auto["common_score"] / fixed["common_score"] == pytest.approx(auto["relative_score"])


def test_a_thin_calibrator_is_named_and_changes_nothing_for_the_others(tmp_path):
    widths = {"aci": 1.7, "auto": 2.5}
    without = Report([log_of(tmp_path / "a", noise(400), widths)])
    beside = Report([log_of(tmp_path / "b", noise(400), widths | {"fixed": from_step(397, 0.9)})])
    assert beside.compare().filter(~pl.col("thin")).equals(without.compare())
    assert beside.compare().filter("thin")["calibrator", "rank", "recommended"].rows() == [("fixed", None, False)]
    assert "fixed (3 labelled sets) is thin" in beside.verdict()


def test_a_model_with_one_lucky_forecast_is_not_recommended(shared):
    run = driftline.run(shared / "faults/thin-model-wins/forecasts.csv", calibrators=["raw"])
    assert run.verdict().startswith("Use regular") and "guest with raw (1 labelled set) is thin" in run.verdict()


def test_three_models_are_compared_on_the_forecasts_that_all_made():
    y, step = noise(300)[:, 0], np.arange(300)
    made = {"a": step >= 0, "b": step >= 60, "c": step < 240}
    columns = {"unique_id": "s", "cutoff": step, "ds": step + 1, "y": y}
    for (name, rows), half in zip(made.items(), (1.6, 1.8, 2.0), strict=True):
        for suffix, value in (("", 0), ("-lo-90", -half), ("-hi-90", half)):
            columns[name + suffix] = np.where(rows, value, np.nan)
    summary = driftline.run(pl.DataFrame(columns).fill_nan(None), calibrators=["raw"]).summary("model")
    by_hand = [(2 * half + 20 * np.maximum(np.abs(y[60:240]) - half, 0)).mean() for half in (1.6, 1.8, 2.0)]
    assert summary["common_n"].to_list() == [180] * 3
    assert summary["relative_score"].to_list() == pytest.approx([each / by_hand[0] for each in by_hand])


def test_path_coverage_counts_only_paths_that_have_every_set_and_label(tmp_path):
    errors, widths = all_horizons(np.random.default_rng(0), 200, 4, 3), np.full((200, 3, 4), EXACT)
    errors[-5:, :, 3] = errors[70, 1, 0] = widths[:9, :, 2:] = np.nan
    whole = ~np.isnan(errors + widths).any(axis=2)
    held = (np.abs(errors) <= EXACT).all(axis=2)[whole]
    plain = Report([log_of(tmp_path / "plain", errors, {"fixed": widths}, range(1, 5))])
    assert plain.summary()["paths", "path_coverage"].row(0) == (whole.sum(), pytest.approx(held.mean()))
    assert plain.check() and "path" not in plain.verdict()
    joint = Report([log_of(tmp_path / "joint", errors, {"fixed": widths}, range(1, 5), settings={"joint": True})])
    assert "did not hold 90% coverage of whole paths" in joint.verdict()
    assert joint.check().failures.filter(kind="overall", test="coverage")["n"].item() == whole.sum()


def shops(seed=0, steps=150):
    """Simulated sales of twelve shops. The last is dear, and its band is too narrow."""
    random, (day, shop) = np.random.default_rng(seed), np.indices((steps, 12)).reshape(2, -1)
    y = 50 + 5 * random.standard_normal(len(day)) * np.where(shop == 11, 1.5, 1)
    columns = {"series": shop, "time": day, "y": y, "forecast": 50.0, "price": np.where(shop == 11, 40.0, 1.0)}
    return pl.DataFrame(columns).with_columns(
        region=pl.col("series") % 3, margin=pl.when(pl.col("series") < 6).then(2.0).otherwise(19.0)
    )


@pytest.mark.parametrize("under", [19, "margin"])
def test_costs_savings_and_the_fill_rate_equal_a_plain_calculation(under):
    run = driftline.run(shops(), cost={"under": under, "over": 1}, weight="price", calibrators=["fixed", "auto"])
    sets = run.sets().filter(pl.len().over("series", "time") == 2)
    lacking, price = pl.col("label") - pl.col("upper"), pl.col("price")
    cost = lacking.clip(lower_bound=0) * (under if under == 19 else pl.col(under)) + (-lacking).clip(lower_bound=0)
    by_hand = sets.group_by("calibrator", maintain_order=True).agg(
        mean_cost=cost.mean(),
        weighted_cost=cost.dot(price) / price.sum(),
        fill_rate=pl.min_horizontal("label", "upper").sum() / pl.sum("label"),
        common_score=(cost / (1 + (under if under == 19 else pl.col(under)))).mean(),
        paid=cost.dot(price),
    )
    summary = run.summary()
    for name in ("mean_cost", "weighted_cost", "fill_rate", "common_score"):
        assert summary[name].to_list() == pytest.approx(by_hand[name].to_list())
    assert summary["total_saving"].to_list() == pytest.approx((by_hand["paid"][0] - by_hand["paid"]).to_list())
    assert run.compare()["rank"].to_list() == by_hand["weighted_cost"].rank("ordinal").to_list()
    assert "fill rate" in run.verdict()
    # Shops whose costs ask for 67% are not held to the others' 95%.
    assert run.check()


def test_the_weighted_promise_fails_where_the_money_is():
    frame = shops().with_columns(lower=41.5, upper=58.5).drop("forecast")
    run = driftline.run(frame, weight="price", calibrators=["raw"])
    hit, price = pl.col("y").is_between(41.5, 58.5), pl.col("price")
    row = run.summary().row(0, named=True)
    assert row["weighted_coverage"] == pytest.approx(frame.select(price.filter(hit).sum() / price.sum()).item())
    assert row["weighted_coverage_high"] - row["weighted_coverage_low"] > 2 * (
        row["coverage_high"] - row["coverage_low"]
    )
    assert run.compare()["promise"].item() == "held" and "The weighted promise fails" in run.verdict()
    assert "weighted" in run.check().failures["kind"]


def test_equal_weights_change_nothing():
    summary = driftline.run(shops().with_columns(price=3.0), weight="price", calibrators=["fixed"]).summary()
    weighted = summary["weighted_coverage", "weighted_score"].row(0)
    assert weighted == pytest.approx(summary["coverage", "interval_score"].row(0))


def test_a_weak_value_of_a_carried_column_is_named_with_its_mend_and_fails_no_check(tmp_path):
    promoted = np.random.default_rng(1).random((300, 10)) < 0.1
    errors = noise(300, 10) * np.where(promoted, 1.6, 0.9)
    report = Report([log_of(tmp_path, errors, columns={"promoted": promoted})])
    share = (np.abs(errors[promoted]) <= EXACT).mean()
    assert f"falls short on promoted true ({share:.1%})" in report.verdict() and "--group promoted" in report.verdict()
    assert report.check()


def test_data_sets_are_ranked_as_a_paper_would(tmp_path):
    halves = [(1.7, 2.5, 3.0), (2.5, 1.7, 3.0), (3.0, 1.7, 1.7)]
    logs = [
        log_of(tmp_path / f"d{at}", noise(300), dict(zip(("fixed", "aci", "auto"), each, strict=True)))
        for at, each in enumerate(halves)
    ]
    table = Report(logs).ranks()
    assert table["data_set"].to_list() == ["d0", "d1", "d2", "mean rank"]
    assert table.row(-1)[1:] == pytest.approx((2, 1.5, 2.5))
    assert table["aci"][:3].to_list() == Report(logs).summary().filter(calibrator="aci")["relative_score"].to_list()


def panel(seed):
    random, (cutoff, shop, ahead) = np.random.default_rng(seed), np.indices((90, 6, 3)).reshape(3, -1)
    sales = 100 + 5 * random.standard_normal((93, 6)) * [1, 1, 1, 1, 1, 4]
    sales[-8:] += 60 * (seed % 2)
    columns = {"unique_id": [f"shop {each:x}" for each in shop + 10], "cutoff": cutoff, "ds": cutoff + ahead + 1}
    models = {"Good": 100.0, "Poor": 100 + 5 * random.standard_normal(len(shop))}
    return pl.DataFrame(columns | models | {"y": sales[cutoff + ahead, shop]})


def any_report(kind, seed, folder):
    random, both = np.random.default_rng(seed), {"calibrators": ["fixed", "aci"]}
    if kind == "parts":
        return Report([log_of(folder, **sliced(True)(random))])
    if kind == "risk":
        returns = noise(1500, seed=seed)[:, 0] * np.repeat([1, 2, 1, 1, 1, 1 + seed % 2], 250)
        frame = pl.DataFrame({"y": returns, "lower": -2.33})
        return driftline.run(frame, lower="lower", alpha=0.01, calibrators=["raw", "aci"])
    if kind == "open":
        frame = panel(seed).with_columns(y=pl.when((pl.col("unique_id") != "shop a") | (pl.col("ds") < 70)).then("y"))
        driftline.calibrate(frame.with_columns(y=pl.when(pl.col("ds") < 90).then("y")), out=folder)
        return driftline.open_run(folder)
    if kind == "money":
        return driftline.run(shops(seed), cost={"under": 9, "over": 1}, weight="price", **both)
    settings = {
        "models": {"pool": True, "alphas": [0.1, 0.05]},
        "paths": {"joint": True},
        "totals": {"total": ["horizons=all", "all", "parts"]},
    }[kind]
    return driftline.run(panel(seed), **both, **settings)


def leaves(value):
    if isinstance(value, dict | list):
        return [leaf for each in (value.values() if isinstance(value, dict) else value) for leaf in leaves(each)]
    return [value]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", ["parts", "risk", "open", "models", "paths", "totals", "money"])
def test_every_number_in_a_verdict_is_in_its_json(tmp_path, kind, seed):
    document = json.loads(any_report(kind, seed, tmp_path / "run").to_json())
    verdict, values = document.pop("verdict"), leaves(document)
    for name in sorted({each for each in values if isinstance(each, str) and re.search(r"\d", each)}, key=len)[::-1]:
        verdict = re.sub(rf"(?<![\w.,]){re.escape(name)}(?![\w%]|[.,]\d)", "", verdict)
    verdict = re.sub(r"95% interval|\d+ others|<0\.1%", "", verdict)
    numbers = np.abs([each for each in values if type(each) in (int, float)])
    shares = np.append(numbers, [1 - row["alpha"] for row in document["calibrators"]])
    said = re.findall(r"(\d[\d,]*(?:\.(\d+))?)(%?)", verdict)
    assert len(said) > 3
    for text, decimals, percent in said:
        nearest = np.abs((100 * shares if percent else numbers) - float(text.replace(",", ""))).min()
        assert nearest <= 0.5001 * 10 ** -len(decimals), f"{text}{percent} in: {verdict}"
