"""A rule's records are saved by field name, so the rule can change and still carry on. All data is simulated."""

import io
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import driftline
from driftline import Calibrator, InputError
from driftline.engine.calibration.set_rule import SetRule
from driftline.engine.calibration.window import quantile
from driftline.engine.log.checkpoint import read_state
from driftline.strategies.calibrators.aci import ACI
from driftline.strategies.calibrators.catalog import RULES

RELEASE = Path(__file__).parents[2] / "release"
LABELS = np.random.default_rng(0).standard_t(4, 300)


@dataclass(frozen=True)
class LaterACI(ACI):
    """The same sets from other fields: it gains one in each record, loses three, and holds the level in percent."""

    version = 2

    def state(self, alpha, setup):
        return {"one": np.float32(1), "gamma": self.gamma, "percent": 100 * alpha}

    def ticket(self):
        return {"weight": 1.0}

    def migrate(self, version, saved, setup):
        saved["state"]["percent"] = 100 * saved["state"].pop("level")

    @staticmethod
    def issue(state, ticket, scores, event):
        return quantile(scores, state.one * state.percent / 100)

    @staticmethod
    def learn(state, ticket, scores, event):
        state.percent -= 100 * state.gamma * ticket.weight * event.excess

    revise = learn


@dataclass(frozen=True)
class Total(SetRule):
    """Its upper bound is the sum of its stream's labels, each times its forecast."""

    name = "total"

    def stream(self, setup):
        return {"total": 0.0}

    def ticket(self, setup):
        return {"factor": 0.0}

    @staticmethod
    def issue(stream, history, series, panel, ticket, event, bounds):
        ticket.factor, bounds[0, 0], bounds[0, 1] = event.value, 0.0, stream.total

    @staticmethod
    def learn(stream, history, series, panel, ticket, event, bounds):
        stream.total += ticket.factor * event.label


@dataclass(frozen=True)
class LaterTotal(Total):
    version = 3

    def series(self, setup):
        return {"gained": 1.0}

    @staticmethod
    def learn(stream, history, series, panel, ticket, event, bounds):
        stream.total += series.gained * ticket.factor * event.label

    def migrate(self, version, saved, setup):
        """Version 2 scales the totals, and version 3 scales each ticket by its own stream's."""
        if version == 1:
            saved["stream"]["total"] *= 10
        else:
            saved["ticket"]["factor"] *= saved["stream"]["total"][saved.rows("ticket", "stream")]


def served(calibrator, labels, waiting):
    uppers = []
    for label in labels:
        issued = calibrator.predict(0.0)
        uppers.append(issued.upper)
        waiting.append((issued.id, label))
        if len(waiting) > 5:
            calibrator.update(*waiting.pop(0))
    return uppers


def test_a_rule_that_gains_loses_and_rescales_fields_carries_on_with_sets_pending(monkeypatch):
    earlier, waiting = Calibrator("aci:gamma=0.03"), []
    served(earlier, LABELS[:150], waiting)
    saved, expected = earlier.save(), served(earlier, LABELS[150:], waiting[:])
    monkeypatch.setitem(RULES, "aci", LaterACI)
    later = Calibrator("aci:gamma=0.03").load(saved)
    assert served(later, LABELS[150:], waiting) == expected

    monkeypatch.undo()
    with pytest.raises(InputError, match="'aci' was written by a newer Driftline"):
        Calibrator("aci:gamma=0.03").load(later.save())


@pytest.mark.parametrize("release", ["format-1", "format-2"])
def test_released_state_goes_through_the_same_migration(release, monkeypatch):
    saved = (RELEASE / release / "saved-calibrators" / "default.npz").read_bytes()
    expected = served(Calibrator().load(saved), LABELS, [])
    monkeypatch.setitem(RULES, "aci", LaterACI)
    assert served(Calibrator().load(saved), LABELS, []) == expected


def test_an_open_run_carries_on_after_its_rule_has_changed(monkeypatch, tmp_path):
    rows = driftline.simulate("bursts", steps=200).select("time", "forecast", "y")
    tomorrow = rows[150:].with_columns(rows["y"][150:].scatter(49, None))
    driftline.calibrate(rows[:150], "aci", out=tmp_path / "same")
    shutil.copytree(tmp_path / "same", tmp_path / "changed")
    expected = driftline.calibrate(tomorrow, out=tmp_path / "same")
    monkeypatch.setitem(RULES, "aci", LaterACI)
    assert expected["calibrated_upper"].is_finite().to_list() == [True]
    assert driftline.calibrate(tomorrow, out=tmp_path / "changed").equals(expected)


def test_a_set_rule_migrates_a_version_at_a_time_and_finds_each_tickets_stream(monkeypatch):
    monkeypatch.setitem(RULES, "total", Total)
    earlier = Calibrator("total")
    earlier.update(earlier.predict([1, 1], series=["a", "b"]), [2, 3])
    waiting = earlier.predict([5, 7], series=["b", "a"])
    saved = earlier.save()
    monkeypatch.setitem(RULES, "total", LaterTotal)
    later = Calibrator("total").load(saved)
    later.update(waiting, [1, 1])
    assert later.predict([0, 0], series=["a", "b"]).upper.tolist() == [20 + 7 * 20, 30 + 5 * 30]


def test_records_are_saved_under_their_fields_names():
    calibrator = Calibrator("aci", warmup=0)
    calibrator.update(calibrator.predict([0, 0], series=["a", "b"]), [1, 1])
    stores = read_state(io.BytesIO(calibrator.save()))["calibrators"]["records"]["stores"]
    assert stores["state 0"]["records"]["level"].tolist() == [0.1 + 0.005 * 0.1] * 2


def test_a_field_that_changed_shape_without_a_migration_is_refused(monkeypatch):
    earlier = Calibrator("dtaci:experts=3", warmup=0)
    earlier.predict(0.0)
    later = Calibrator("dtaci:experts=7", warmup=0)
    with pytest.raises(InputError, match="does not fit"):
        later._issuing.calibrators.load(earlier._issuing.calibrators.save())
