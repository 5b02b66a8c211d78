"""The same rows give the same sets, however they arrive. To add a shape, add a line to SHAPES."""

import functools

import polars as pl
import pytest
import ways_in
from polars.testing import assert_frame_equal
from ways_in import CALENDARS, CLASSES, LEVELS, History, Shape

WAYS = {name[3:].replace("_", " "): way for name, way in vars(ways_in).items() if name.startswith("by_")}
# These differ from another way only in how rows are fetched, so a few shapes cover them.
VARIANTS = ("lazy frame", "query", "two tables", "async events")
FEW_SHAPES = ("points", "classes", "ids", "several models")

CHANCES, QUANTILES = tuple(f"p_{name}" for name in CLASSES), tuple(f"q{level}" for level in LEVELS)
OF_CLASSES, ACI = {"probabilities": "p_"}, {"calibrators": ["aci"]}
ONE_ROW = {"calibrator": "It sees one row at a time, and no issue time."}
ONE_SET = {"calibrator": "It gives one set for each call, at one level."}
ONE_BAND = {"calibrator": "It takes a band, not a model's quantiles."}
NO_MODELS = {"lines": "A first line cannot list the models. Lines name them in a run that a table began."}
SHAPES = {
    "points": Shape(),
    "scaled points": Shape(("forecast", "scale"), {"two_sided": True}, {"scale": "scale"}),
    "bands": Shape(("lower", "upper")),
    "one bound of a point": Shape(settings={"side": "upper"}),
    "a lone bound": Shape(("lower",), {"calibrators": ["aci", "raw"]}, {"lower": "lower"}),
    "limits": Shape(settings={"floor": 2, "ceiling": 18, "integer": True}),
    "limits by row": Shape(("forecast", "least"), {"floor": "least"}),
    "groups": Shape(("forecast", "shift"), {"groups": "shift"}),
    "pooled weekdays": Shape(settings={"groups": "weekday", "pool": True}),
    "several models": Shape(("forecast", "other"), named={"forecast": ["forecast", "other"]}, cannot=NO_MODELS),
    "classes": Shape(CHANCES, ACI, OF_CLASSES),
    "each class": Shape(CHANCES, ACI | {"score": "aps", "per_class": True, "pool": True}, OF_CLASSES),
    "later arrivals": Shape(settings={"arrivals": ["jitter=2,drop=0.1"]}, cannot={"calibrator": "Its caller delays."}),
    "ids": Shape(("id", "forecast"), {"id": "id"}),
    "ids of classes": Shape(("id", *CHANCES), ACI | {"id": "id"}, OF_CLASSES),
    "ids of models, with limits by row": Shape(
        ("id", "forecast", "other", "least"),
        {"id": "id", "floor": "least"},
        {"forecast": ["forecast", "other"]},
        NO_MODELS | {"calibrator": "An id names one set."},
    ),
    "totals": Shape(("forecast", "region"), {"total": ["horizons=2", "by=region", "parts"]}, cannot=ONE_ROW),
    "paths": Shape(settings={"joint": True}, cannot=ONE_ROW),
    "a model's quantiles": Shape(QUANTILES, {"alphas": [0.1, 0.2]}, cannot=ONE_BAND),
    "calibrated quantiles": Shape(settings={"quantiles": [0.2, 0.5, 0.8]}, cannot=ONE_SET),
    "quantiles from quantiles": Shape(QUANTILES, {"quantiles": [0.2, 0.8], "chance_above": 11}, cannot=ONE_SET),
    "chances by row": Shape(("forecast", "least"), ACI | {"chance_above": "least"}, cannot=ONE_SET),
    "costs by row": Shape(
        ("forecast", "price"),
        ACI | {"cost": {"under": "price", "over": 1}, "weight": "price", "alphas": None},
        cannot=ONE_SET,
    ),
}
KEYS = ("total", "calibrator", "alpha", "series", "horizon", "time", "id")
RESULTS = ("target_time", "lower", "upper", "alpha_t", "classes", "calibrated_chance", "quantile", "value")


def results(run, history):
    frames = [run.sets(), *([run.quantiles()] if "quantiles" in history.settings else [])]
    frames = [frame.select(name for name in (*KEYS, *RESULTS) if name in frame) for frame in frames]
    return [frame.sort([name for name in (*KEYS, "quantile") if name in frame]) for frame in frames]


def assert_same_results(run, expected, history):
    for got, wanted in zip(results(run, history), results(expected, history), strict=True):
        assert wanted.height > ways_in.STEPS
        assert_frame_equal(got, wanted, check_exact=True)


@functools.cache
def from_a_frame(shape, calendar="days", seed=0):
    return ways_in.by_frame(History.of(SHAPES[shape], calendar, seed), None)


def cells():
    for shape in SHAPES:
        for way in WAYS:
            if way != "frame" and way not in SHAPES[shape].cannot and (way not in VARIANTS or shape in FEW_SHAPES):
                yield shape, way


@pytest.mark.parametrize(("shape", "way"), list(cells()))
def test_every_way_in_gives_the_sets_of_a_frame(shape, way, tmp_path):
    if way == "query":
        pytest.importorskip("duckdb")
    history, expected = History.of(SHAPES[shape]), from_a_frame(shape)
    got = WAYS[way](history, tmp_path)
    if way == "calibrator":
        wanted = expected.sets().filter(calibrator="aci").select(got.columns)
        assert_frame_equal(got, wanted, check_exact=True)
    elif way == "lines":
        assert_same_results(got[0], expected, history)
        assert_answers_are_the_log(got[1], expected)
    else:
        assert_same_results(got, expected, history)


def assert_answers_are_the_log(answers, run):
    sets, printed = run.sets(), [each for answer in answers for each in answer["sets"]]
    if "classes" in sets:
        assert [each["classes"] for each in printed] == sets["classes"].to_list()
        return
    for key, column in (("lower", "lower"), ("upper", "upper"), ("chance", "calibrated_chance")):
        logged = sets[column].filter(sets[column].is_finite()).sort().to_list() if column in sets else []
        assert sorted(each[key] for each in printed if each.get(key) is not None) == logged
    if run.manifest["settings"]["quantiles"]:
        values = [value for each in printed for value in each["quantiles"].values() if value is not None]
        assert sorted(values) == run.quantiles().filter(pl.col("value").is_finite())["value"].sort().to_list()


@pytest.mark.parametrize("way", ["daily calls", "calls and lines"])
@pytest.mark.parametrize("calendar", [name for name in CALENDARS if name != "days"])
@pytest.mark.parametrize("seed", range(3))
def test_any_split_across_holidays_and_clock_changes_gives_the_sets_of_one_replay(seed, calendar, way, tmp_path):
    """With no column of horizons, so each call must count them as the whole history would."""
    history = History.of(SHAPES[["points", "groups", "ids"][seed]], calendar, seed)
    if (calendar, way) != ("holidays", "calls and lines"):  # A line alone cannot tell a holiday from a longer horizon.
        history.forecasts = history.forecasts.drop("horizon")
    assert_same_results(WAYS[way](history, tmp_path), ways_in.by_frame(history, tmp_path), history)
