"""Sets of classes beside MAPIE's, from the same simulated probabilities and one frozen calibration set.

pip install -r benchmarks/requirements.txt
python -m benchmarks.peers.class_sets
"""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from mapie.classification import SplitConformalClassifier
from sklearn.base import BaseEstimator, ClassifierMixin

import driftline
from benchmarks.timing import Table, parse_options, progress, require, seconds_of

CALIBRATION = 1000
ONE_AT_A_TIME = 1000
ROWS_BY_CLASSES = {2: 200_000, 10: 200_000, 1000: 10_000}

Array = np.ndarray[Any, Any]
Classes = list[tuple[int, ...]]


class AsGiven(ClassifierMixin, BaseEstimator):
    """Its features are the probabilities, so that no model's time is counted."""

    def fit(self, probabilities: Array, labels: Array) -> "AsGiven":
        self.classes_, self.n_features_in_ = np.arange(probabilities.shape[1]), probabilities.shape[1]
        return self

    def predict_proba(self, probabilities: Array) -> Array:
        return probabilities

    def predict(self, probabilities: Array) -> Array:
        return probabilities.argmax(axis=1)


class Case:
    """Each way to get the sets starts from nothing, so its time includes calibration."""

    def __init__(self, rows: int, classes: int) -> None:
        random = np.random.default_rng(0)
        logits = np.log2(2 * classes) * random.standard_normal((CALIBRATION + rows, classes))
        self.rows, self.chances = rows, np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
        self.labels = (logits + random.gumbel(size=logits.shape)).argmax(axis=1)
        self.table = pl.DataFrame(self.chances, [f"p_{each}" for each in range(classes)]).with_columns(y=self.labels)
        self.known, self.new = (self.chances[:CALIBRATION], self.labels[:CALIBRATION]), self.chances[CALIBRATION:]

    def replay(self, folder: Path) -> driftline.Run:
        settings = {"calibrators": "split", "warmup": CALIBRATION, "out": folder, "overwrite": True}
        return driftline.run(self.table, probabilities="p_", **settings)

    def at_once(self) -> Classes:
        return self._calibrator().predict(probabilities=self.new).classes

    def singly(self) -> Classes:
        calibrator = self._calibrator()
        return [calibrator.predict(probabilities=row).classes for row in self.new[:ONE_AT_A_TIME]]

    def mapie_at_once(self) -> Array:
        return self._mapie().predict_set(self.new)[1][:, :, 0]

    def mapie_singly(self) -> Array:
        peer = self._mapie()
        return np.array([peer.predict_set(row[None])[1][0, :, 0] for row in self.new[:ONE_AT_A_TIME]])

    def verify(self, folder: Path) -> None:
        expected = _classes(self.mapie_at_once())
        logged = self.replay(folder).sets()["classes"].cast(pl.List(pl.Int64)).to_list()
        require(len(set(expected)) > 1, "MAPIE's sets are all the same")
        require([*map(tuple, logged)] == expected, "a replay's sets are not MAPIE's")
        require(self.at_once() == expected, "a Calibrator's sets are not MAPIE's")
        require(self.singly() == _classes(self.mapie_singly()), "a Calibrator's sets, one at a time, are not MAPIE's")

    def _calibrator(self) -> driftline.Calibrator:
        calibrator = driftline.Calibrator("split", warmup=CALIBRATION, classes=[*range(self.chances.shape[1])])
        calibrator.update(calibrator.predict(probabilities=self.known[0]), self.known[1])
        return calibrator

    def _mapie(self) -> SplitConformalClassifier:
        return SplitConformalClassifier(AsGiven().fit(*self.known), confidence_level=0.9).conformalize(*self.known)


def _classes(is_member: Array) -> Classes:
    return [tuple(np.flatnonzero(row).tolist()) for row in is_member]


def main() -> None:
    options = parse_options(__doc__)
    warnings.filterwarnings("ignore", module="mapie")  # not every class is among the calibration labels
    table = Table("Sets of classes", "MAPIE", options)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary) / "run"
        for classes, rows in ROWS_BY_CLASSES.items():
            progress(f"{classes:,} classes")
            case = Case(ONE_AT_A_TIME if options.quick else rows, classes)
            case.verify(folder)
            for measure, ours, theirs, sets in (
                (f"a replay of {case.rows:,}", (case.replay, folder), case.mapie_at_once, case.rows),
                (f"`Calibrator`, {case.rows:,} at once", (case.at_once,), case.mapie_at_once, case.rows),
                ("`Calibrator`, one at a time", (case.singly,), case.mapie_singly, ONE_AT_A_TIME),
            ):
                times = np.array([(seconds_of(*ours), seconds_of(theirs)) for _ in range(options.repeats)])
                table.add_speedup(f"{classes:,} classes: {measure}", *(times.T / sets * 1e6).tolist(), "µs")
    table.notes += [
        f"Time per set, with the score 1 - p and `split` on {CALIBRATION:,} labels. The data is simulated.",
        "Every set was equal to MAPIE's. A replay also matches each label to its set and writes the log, and a "
        "`Calibrator` keeps each set for its label; MAPIE returns an array of flags.",
    ]
    table.print("mapie")


if __name__ == "__main__":
    main()
