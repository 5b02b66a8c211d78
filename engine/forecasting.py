"""Calls a forecaster event by event. It is handed a label only once that has arrived."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import numpy as np

from driftline.engine.agents import Forecaster, Prediction, State, Stateful
from driftline.engine.classes import Classes
from driftline.engine.divergence import Divergence
from driftline.engine.errors import InputError
from driftline.engine.events import Floats, Ints, Observation, Observations
from driftline.engine.numbered import Matched, Numbered
from driftline.engine.ordering.clock import Clock
from driftline.engine.ordering.merge import SeriesNames
from driftline.engine.ordering.validation import check_forecasts

# What is kept of an observation until its label comes: series, horizon, step, time, target, and the features.
_Kept = tuple[int, int, int, int, int, list[float]]
_Texts = Mapping[str, Sequence[str | None]]  # the features that are text, by name


class Forecasting:
    """One forecaster per stream, made when the stream first appears."""

    def __init__(
        self,
        build: Callable[[], Forecaster],
        features: Sequence[str],
        alphas: int,
        names: SeriesNames,
        clock: Clock,
        classes: Classes | None = None,
        side: str | None = None,
    ) -> None:
        self._build, self._features, self._alphas, self._names, self._clock = build, features, alphas, names, clock
        self._classes, self._side = classes, side
        trial = build()
        self.learns = hasattr(trial, "learn")
        self.is_stateful = isinstance(trial, Stateful)
        self._has_bands = bool(getattr(trial, "bands", False))
        self._supplies_scores = bool(getattr(trial, "supplies_scores", False))
        if getattr(trial, "probabilities", False) is True and classes is None:
            raise InputError("This forecaster predicts classes, and the run has none. Give it a table of classes.")
        self._has_targets = False
        self._text_names: list[str] = []
        self._divergence = Divergence(trial)
        self._forecasters: dict[tuple[int, int], Any] = {}
        self._waiting: dict[int, tuple[_Kept, Observation]] = {}

    @property
    def replaced(self) -> int:
        return self._divergence.replaced

    def forecast(
        self, observations: Observations | None, numbered: Numbered, matched: Matched, order: Ints
    ) -> Numbered:
        count = len(numbered)
        made = replace(
            numbered,
            value=np.full(count, np.nan),
            bands=np.full((count, self._alphas, 2), np.nan) if self._has_bands else None,
            scale=None if self._classes else np.ones(count),
            scores=np.full(count, None) if self._supplies_scores else None,
            probabilities=np.full((count, len(self._classes)), np.nan) if self._classes else None,
        )
        asked = self._observe(observations, numbered) if observations else []
        ids = numbered.id.tolist()
        labels = list(zip(*(getattr(matched, name).tolist() for name in ("id", "value", "seen")), strict=True))
        to_come = []  # answers that are being worked out on another thread
        for entry in order.tolist():
            if entry >= 0:
                kept, observation = asked[entry]
                if isinstance(answer := self._forecaster(kept).predict(observation), Future):
                    to_come.append((answer, entry, kept))
                elif answer is not None:
                    self._record(answer if isinstance(answer, Prediction) else Prediction(answer), made, entry, kept)
                if self.learns:
                    self._waiting[ids[entry]] = asked[entry]
                continue
            forecast_id, label, seen = labels[~entry]
            # A revision finds nothing waiting: forecasters learn from first releases.
            if (waiting := self._waiting.pop(forecast_id, None)) and seen and not math.isnan(label):
                self._teach(*waiting, label)
        for answer, entry, kept in to_come:
            self._record(answer.result(), made, entry, kept)
        if observations:
            where = self._names.where
            check_forecasts(made.value, made.bands, made.scale, lambda row: f"Forecasting {where(observations, row)}")
        return made

    def save(self) -> State:
        kept = [each for each, _ in self._waiting.values()]
        observations = [each for _, each in self._waiting.values()]
        return {
            "forecasters": {stream: forecaster.save() for stream, forecaster in self._forecasters.items()},
            "ids": np.array(list(self._waiting), np.int64),
            "keys": np.array([each[:5] for each in kept], np.int64).reshape(-1, 5),
            "features": np.array([each[5] for each in kept]).reshape(len(kept), len(self._features)),
            "texts": [(name, [each.features[name] for each in observations]) for name in self._text_names],
            "has_targets": self._has_targets,
            "divergence": self._divergence.save(),
        }

    def load(self, state: State) -> None:
        for stream, saved in state["forecasters"].items():
            self._forecasters[stream] = self._build()
            self._forecasters[stream].load(saved)
        self._has_targets = state["has_targets"]
        if "divergence" in state:
            self._divergence.load(state["divergence"])
        waiting = self._build_all(state["keys"], state["features"], dict(state.get("texts", ())))
        self._waiting = dict(zip(state["ids"].tolist(), waiting, strict=True))

    def _teach(self, kept: _Kept, observation: Observation, label: float) -> None:
        if self._classes is None:
            self._divergence.note(kept[:2], observation.step, label)
            self._forecaster(kept).learn(observation, label)
        elif label >= 0:  # No set can hold a class that the run does not have.
            self._forecaster(kept).learn(observation, self._classes.name(label))

    def _forecaster(self, kept: _Kept) -> Any:
        if (stream := kept[:2]) not in self._forecasters:
            self._forecasters[stream] = self._build()
        return self._forecasters[stream]

    def _observe(self, observations: Observations, numbered: Numbered) -> list[tuple[_Kept, Observation]]:
        self._has_targets = observations.target is not None
        target = numbered.known_at if observations.target is None else observations.target
        keys = np.column_stack([numbered.series, numbered.horizon, numbered.step, numbered.known_at, target])
        texts = {} if observations.texts is None else observations.texts.to_dict(as_series=False)
        return self._build_all(keys, observations.features, texts)

    def _build_all(self, keys: Ints, features: Floats, texts: _Texts) -> list[tuple[_Kept, Observation]]:
        self._text_names = list(texts)
        times = self._clock.times(keys[:, 3].copy()).to_list()
        targets = self._clock.times(keys[:, 4].copy()).to_list() if self._has_targets else [None] * len(keys)
        built = []
        for row, (key, values) in enumerate(zip(keys.tolist(), features.tolist(), strict=True)):
            named = dict(zip(self._features, values, strict=True)) | {name: texts[name][row] for name in texts}
            series = self._names.names[key[0]]
            built.append(((*key, values), Observation(times[row], named, series, key[1], targets[row], key[2])))
        return built

    def _record(self, prediction: Prediction, made: Numbered, row: int, kept: _Kept) -> None:
        if (prediction.probabilities is None) != (self._classes is None):
            raise InputError("A forecaster of classes must set probabilities = True, and give them every time.")
        if (prediction.lower is not None or prediction.upper is not None) != self._has_bands:
            raise InputError("A forecaster that issues bands must set bands = True, and give one every time.")
        if (prediction.scores is not None) != self._supplies_scores:
            raise InputError("A forecaster that gives scores must set supplies_scores = True, and always give them.")
        try:
            if made.probabilities is not None:
                made.probabilities[row] = self._as_probabilities(prediction.probabilities)
                made.value[row] = made.probabilities[row].max()
                return
            assert made.scale is not None
            if made.bands is not None:
                made.bands[row, :, 0], made.bands[row, :, 1] = self._ends(prediction)
                made.value[row] = made.bands[row, -1].mean()
            if prediction.value is not None:
                made.value[row] = prediction.value
                if made.bands is None:
                    made.value[row] = self._divergence.checked(kept[:2], made.value[row])
            if prediction.scale is not None:
                made.scale[row] = prediction.scale
            if made.scores is not None:
                made.scores[row] = self._as_scores(prediction.scores)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"predict() must return a number, a Prediction or None, and its answer failed: {error}"
            ) from error

    def _ends(self, prediction: Prediction) -> tuple[Any, Any]:
        """A lone bound stands for both ends, as in a table."""
        if prediction.lower is not None and prediction.upper is not None:
            return prediction.lower, prediction.upper
        side = "lower" if prediction.upper is None else "upper"
        if side != self._side:
            raise ValueError(f"the band lacks an end. Give both, or ask for that bound alone with --side {side}.")
        return getattr(prediction, side), getattr(prediction, side)

    def _as_probabilities(self, given: Any) -> Floats:
        assert self._classes is not None
        shares = np.zeros(len(self._classes))
        for name, share in dict(given).items():
            if not (code := self._classes.code(name)) >= 0:
                raise ValueError(f"'{name}' is not a class of this run. List all of them in the forecaster's classes.")
            shares[int(code)] += share
        if not (shares.min() >= 0 and math.isclose(shares.sum(), 1, abs_tol=1e-3)):
            raise ValueError("probabilities must lie from 0 to 1, and add up to 1.")
        return shares

    def _as_scores(self, given: Any) -> Floats:
        scores = np.array(given, np.float64)
        if scores.ndim == 1:
            scores = np.tile(scores, (self._alphas, 1))
        if len(scores) != self._alphas or scores.shape[2:] not in ((), (2,)) or np.isnan(scores).any():
            raise ValueError("scores must be numbers, shaped [score], [alpha, score] or [alpha, score, 2].")
        return scores
