"""River's models, which learn one label at a time."""

import copy
import math
from contextlib import suppress
from typing import Any

from driftline.engine.events import Observation
from driftline.strategies.forecasters.encoding import Row, RunningOneHot, is_text, present
from driftline.strategies.forecasters.history import MAX_WAIT, History
from driftline.strategies.forecasters.inputs import FeatureRows
from driftline.strategies.forecasters.notices import calling_library
from driftline.strategies.forecasters.seeds import fresh_learner
from driftline.strategies.forecasters.settings import DIVERGES_AT, MIN_LABELS, check_count


class _RiverModel:
    diverges_at = DIVERGES_AT

    def __init__(self, model: Any, min_labels: int, seed: int | None) -> None:
        self.name = type(model).__name__
        check_count(f"min_labels of {self.name}", min_labels, 1)
        self.model, self.min_labels, self.seed = model, int(min_labels), seed
        self._learner: Any = None
        self._count = 0
        self._one_hot = RunningOneHot()

    def _start(self) -> Any:
        return fresh_learner(self.model, self.seed or 0)

    def _note_label(self) -> None:
        if self._learner is None:
            self._learner = self._start()
        self._count += 1


class RiverLearner(_RiverModel):
    """What regressors and classifiers share. A missing feature is left out of the inputs, as River expects."""

    def __init__(
        self,
        model: Any,
        lags: int | None = None,
        min_labels: int = MIN_LABELS,
        standardize: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__(model, min_labels, seed)
        self.lags, self.standardize = lags, standardize
        self._inputs = FeatureRows(lags)
        self._takes_text = False

    def predict(self, observation: Observation) -> Any:
        inputs = self._inputs.at_issue(observation)
        if inputs is None or self._count < self.min_labels:
            return None
        with calling_library(self.name, observation):
            return self._answer(self._learner, self._encoded(inputs))

    def learn(self, observation: Observation, label: float | str) -> None:
        if (inputs := self._inputs.at_arrival(observation, label)) is None:
            return
        target = self._target(label)
        if not self._count and any(map(is_text, inputs.values())):
            self._takes_text = self._tries_text(inputs, target)
        self._note_label()
        self._one_hot.learn(inputs)
        with calling_library(self.name, observation):
            self._learn(self._encoded(inputs), target)

    def _target(self, label: Any) -> Any:
        return label

    def _learn(self, inputs: Row, target: Any) -> None:
        self._learner.learn_one(inputs, target)

    def _answer(self, learner: Any, inputs: Row) -> Any:
        raise NotImplementedError

    def _encoded(self, inputs: Row) -> Row:
        return present(inputs) if self._takes_text else self._one_hot(inputs)

    def _tries_text(self, inputs: Row, target: Any) -> bool:
        """Trees and encoders take text as it is. Only a trial on a spare copy tells."""
        trial = self._start()
        try:
            for text in ("one", "another", "one"):
                row = present(inputs) | {name: text for name, value in inputs.items() if is_text(value)}
                trial.learn_one(row, target)
                self._answer(trial, row)
        except (TypeError, ValueError):
            return False
        return True

    def _start(self) -> Any:
        if not self.standardize:
            return super()._start()
        from river.preprocessing import StandardScaler

        return StandardScaler() | self._behind_scaler(super()._start())

    def _behind_scaler(self, learner: Any) -> Any:
        return learner


class RiverRegressor(RiverLearner):
    """Learns each label as it arrives."""

    cure = "Set standardize=true, or lower its learning rate."

    def _learn(self, inputs: Row, target: Any) -> None:
        with suppress(OverflowError):  # It has diverged, which its forecasts will show.
            super()._learn(inputs, target)

    def _answer(self, learner: Any, inputs: Row) -> float | None:
        try:
            return _infinite_if_failed(learner.predict_one(inputs))
        except OverflowError:
            return math.inf

    def _behind_scaler(self, learner: Any) -> Any:
        from river.preprocessing import TargetStandardScaler

        return TargetStandardScaler(learner)


class RiverForecaster(_RiverModel):
    """For models that need every step's label, in order, and cannot unlearn one.

    The model learns for good only up to the first label that is missing. A copy of it runs on over the later ones, with
    the gaps interpolated, and makes the forecast. A gap is filled for good once `patience` later labels have arrived.
    """

    reach = 1
    cure = "Lower its learning rate, or rescale the labels."

    def __init__(self, model: Any, patience: int = 50, min_labels: int = MIN_LABELS, seed: int | None = None) -> None:
        super().__init__(model, min_labels, seed)
        check_count(f"The patience of {self.name}", patience, 0)
        self.patience = int(patience)
        self.period = max(getattr(model, "seasonality", 0), getattr(model, "m", 1))
        self._needed = max(self.min_labels, getattr(model, "seasonality", 0), 2 * getattr(model, "m", 1))
        self._labels = History(self.patience + 2)  # the last that was learned for good, then those that wait
        self._features: dict[int, dict[str, float]] = {}  # of the steps that are not yet learned for good
        self._next = 0  # the first of those steps
        self._ahead: Any = None  # the model after every label so far; None when one has arrived since

    def predict(self, observation: Observation) -> float | None:
        if observation.features:
            self._one_hot.learn(observation.features)
            self._features[observation.step] = self._one_hot(observation.features)
            self._features.pop(observation.step - MAX_WAIT, None)
        if self._count < self._needed:
            return None
        steps = range(self._labels.steps[-1] + 1, observation.step + 1)
        with calling_library(self.name, observation):
            if self._ahead is None:
                self._ahead = copy.deepcopy(self._learner) if self._next < steps.start else self._learner
                self._teach(self._ahead, steps.start)
            forecasts = self._ahead.forecast(len(steps), [self._features.get(step, {}) for step in steps])
        return _infinite_if_failed(forecasts[-1])

    def learn(self, observation: Observation, label: float) -> None:
        if not math.isfinite(label) or observation.step < self._next:
            return
        self._note_label()
        self._labels.put(observation.step, [label])
        self._ahead = None
        waiting = [step for step in self._labels.steps if step >= self._next]
        for place, step in enumerate(waiting):
            if step > self._next and len(waiting) - place <= self.patience:
                break
            with calling_library(self.name, observation):
                self._teach(self._learner, step + 1)
            for learned in range(self._next, step + 1):
                self._features.pop(learned, None)
            self._next = step + 1

    def _teach(self, learner: Any, stop: int) -> None:
        first = max(self._next, self._labels.steps[0])
        labels = self._labels.regular(first, interpolate=True)[: stop - first]
        for step, label in enumerate(labels.tolist(), first):
            learner.learn_one(label, self._features.get(step, {}))


def _infinite_if_failed(forecast: float | None) -> float | None:
    return None if forecast is None else math.inf if math.isnan(forecast) else float(forecast)
