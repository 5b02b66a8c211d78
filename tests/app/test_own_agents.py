"""Users' own calibrators, scores, forecasters and feeds; the standalone calibrator; and the contract's checks."""

import copy
import math
import pickle
import random
from datetime import UTC, datetime, timedelta
from typing import ClassVar

import numpy as np
import polars as pl
import pytest
from plain_replay import scores_frame

import driftline
from driftline import Calibrator, Forecast, InputError, Label, Observation, Prediction
from driftline.strategies.calibrators.catalog import RULES

LABELS = np.random.default_rng(0).normal(size=300)
BOUNDS = ("lower", "upper", "alpha_t")


class PlainACI:
    def __init__(self, alpha, gamma=0.005):
        self.alpha, self.gamma, self.level = alpha, gamma, alpha

    def issue(self, scores):
        return scores.quantile(self.level)

    def learn(self, score, threshold, missed):
        self.level += self.gamma * (self.alpha - missed)

    def save(self):
        return {"level": self.level}

    def load(self, state):
        self.level = state["level"]


@pytest.mark.parametrize("two_sided", [False, True])
def test_a_python_calibrator_equals_the_compiled_one(two_sided):
    calibrators = ["aci:gamma=0.2", "test_own_agents:PlainACI:gamma=0.2"]
    frame = scores_frame(LABELS, series=["a", "b", "c"] * 100)
    sets = driftline.run(frame, calibrators=calibrators, arrivals="jitter=5", two_sided=two_sided, window=30).sets()
    compiled, python = (sets.filter(calibrator=name).select(BOUNDS) for name in calibrators)
    assert compiled.equals(python)


def test_the_window_shows_arrived_scores_oldest_first_and_only_during_issue():
    seen = []

    class Peeks(PlainACI):
        def issue(self, scores):
            seen.append((scores, scores.to_numpy().tolist()))
            return 1.0

    driftline.run(scores_frame([5, -1, 3, 2, 9, 7]), calibrators=Peeks, window=3, warmup=2, arrivals="delay=1")
    assert [scores for _, scores in seen] == [[5, 1], [5, 1, 3], [1, 3, 2]]
    with pytest.raises(RuntimeError, match="only inside issue"):
        len(seen[0][0])


class LogRatio:
    def score(self, forecast, label):
        return abs(math.log(label / forecast))

    def bounds(self, forecast, threshold):
        return forecast * math.exp(-threshold), forecast * math.exp(threshold)


def test_a_score_of_ones_own_shapes_the_sets():
    on_logs = driftline.run(scores_frame(LABELS), calibrators=["aci", "fixed", "steady"]).sets()
    own = driftline.run(pl.DataFrame({"y": 5 * np.exp(LABELS), "forecast": 5.0}), score=LogRatio).sets()
    np.testing.assert_allclose(own["upper"], 5 * np.exp(on_logs["upper"]))


def test_a_forecaster_is_handed_each_label_only_once_it_has_arrived():
    story = []

    class Tells:
        def predict(self, observation):
            story.append(f"predict {observation.time} from {observation.features['x']:g}")
            return 0.0

        def learn(self, observation, label):
            story.append(f"learn {observation.time} was {label:g}")

    frame = pl.DataFrame({"time": [0, 1, 2], "x": [7, 8, 9], "y": [10, 11, None], "known_at": [5, 2, 3]})
    driftline.run(frame, forecaster=Tells, features="x")
    assert story == ["predict 0 from 7", "predict 1 from 8", "learn 1 was 11", "predict 2 from 9", "learn 0 was 10"]


def test_a_forecaster_that_does_not_learn_runs_once_for_all_scenarios_and_may_supply_scores():
    calls = []

    class Supplies:
        bands = supplies_scores = True

        def predict(self, observation):
            calls.append(observation.step)
            return Prediction(lower=-1, upper=1, scale=2, scores=np.arange(1, 20) + observation.step)

    sets = driftline.run(
        pl.DataFrame({"y": [0, 0]}), forecaster=Supplies, calibrators="fixed", arrivals=["delay=0", "delay=9"]
    ).sets()
    assert calls == [0, 1]
    assert sets["upper"].to_list() == [1 + 2 * 18, 1 + 2 * 19] * 2


async def test_a_feed_of_events_gives_the_sets_of_the_same_table():
    times = [datetime(2024, 1, 1, tzinfo=UTC) + timedelta(hours=hour) for hour in range(len(LABELS))]

    async def feed():
        for step, time in enumerate(times):
            yield Observation(time)
            if step >= 2:
                yield Label(times[step - 2], LABELS[step - 2])

    events = (await driftline.arun(feed(), forecaster="last", block_size=7)).sets()
    table = (
        await driftline.arun(pl.DataFrame({"time": times, "y": LABELS}), forecaster="last", arrivals="delay=2")
    ).sets()
    assert events.select("time", *BOUNDS).equals(table.select("time", *BOUNDS))


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([Forecast(2, 0.0), Forecast(1, 0.0)], "event 2: it is earlier"),
        ([Forecast(1, 0.0), {"time": 2}], "event 2: a dict is not"),
        ([Forecast("monday", 0.0)], 'event 1: "time" must be'),
        ([Forecast(1, 0.0), Forecast(2, lower=0, upper=1)], "event 2: either every forecast is a band"),
        ([Forecast(1, 0.0), Forecast(1.5, 0.0)], "event 2: .*whole numbers"),
        ([Observation(1)], "need a forecaster"),
        ([Label(1, 1.0)], "no Forecast"),
    ],
)
def test_a_bad_event_is_named(events, message):
    with pytest.raises(InputError, match=message):
        driftline.run(iter(events))


def test_a_standalone_calibrator_equals_a_replay_and_survives_saving_and_copying():
    calibrator, issued = Calibrator("aci:gamma=0.1", window=50), []
    copiers = {
        100: lambda old: Calibrator("aci:gamma=0.1", window=50).load(old.save()),
        150: lambda old: pickle.loads(pickle.dumps(old)),
        200: copy.deepcopy,
    }
    for step in range(len(LABELS)):
        calibrator = copiers.get(step, lambda same: same)(calibrator)
        issued.append(calibrator.predict(0.0))
        if step >= 4:
            calibrator.update(issued[step - 4], LABELS[step - 4])
    replayed = driftline.run(scores_frame(LABELS), calibrators="aci:gamma=0.1", window=50, arrivals="delay=4").sets()
    assert [(s.lower, s.upper, s.alpha_t) for s in issued if not s.warming_up] == replayed.select(BOUNDS).rows()
    assert [y in s for y, s in zip(LABELS, issued, strict=True) if not s.warming_up] == replayed["covered"].to_list()
    assert calibrator.pending == 4
    with pytest.raises(InputError, match="not awaiting"):
        calibrator.update(issued[0], 1.0)
    with pytest.raises(InputError, match="different calibrator"):
        Calibrator("aci", window=50).load(calibrator.save())


@pytest.mark.parametrize("calibrator", [*RULES, "aci:late=interleaved", PlainACI])
def test_every_calibrator_keeps_the_contract(calibrator):
    assert {"does_not_look_ahead", "carries_on_from_saved_state"} <= set(driftline.check_calibrator(calibrator))


class Unseeded(PlainACI):
    def issue(self, scores):
        return random.random()


class SharesState(PlainACI):
    largest: ClassVar[list] = [0.0]

    def __init__(self, alpha):
        self.largest[0], self.level = 0.0, alpha

    def issue(self, scores):
        return self.largest[0]

    def learn(self, score, threshold, missed):
        self.largest[0] = max(self.largest[0], score)


class DividesBySpread(PlainACI):
    def issue(self, scores):
        return 1 / float(scores.to_numpy().std())


class TakesRoots(PlainACI):
    def learn(self, score, threshold, missed):
        math.sqrt(score)


class IssuesNaN(PlainACI):
    def issue(self, scores):
        return math.nan


class SavesNothing(PlainACI):
    def load(self, state):
        pass


@pytest.mark.parametrize(
    ("calibrator", "check"),
    [
        (Unseeded, "is_repeatable"),
        (SharesState, "keeps_streams_apart"),
        (DividesBySpread, "takes_constant_scores"),
        (TakesRoots, "takes_negative_scores"),
        (IssuesNaN, "issues_sets"),
        (SavesNothing, "carries_on_from_saved_state"),
        (LogRatio, "issues_sets"),
    ],
)
def test_check_calibrator_names_the_broken_promise(calibrator, check):
    with pytest.raises(AssertionError, match=f"fails the check {check}"):
        driftline.check_calibrator(calibrator)


def test_check_calibrator_notices_look_ahead(monkeypatch):
    """No calibrator can look ahead through the engine, so this breaks the engine."""
    monkeypatch.setattr("driftline.feeds.arrivals.model.ArrivalModel._delays", lambda self: [])
    with pytest.raises(AssertionError, match="does_not_look_ahead"):
        driftline.check_calibrator("aci")


@pytest.mark.parametrize(
    ("answer", "level", "message"), [(None, 0.1, "issued None"), ((0, 1), 0.1, "one number"), (1.0, "high", "'high'")]
)
def test_an_answer_that_is_not_a_number_is_explained(answer, level, message):
    class Careless:
        def __init__(self, alpha):
            self.level = level

        def issue(self, scores):
            return answer

        def learn(self, score, threshold, missed): ...

    with pytest.raises(driftline.InputError, match=f"Careless.*{message}"):
        driftline.run(scores_frame(range(20)), calibrators=Careless)
