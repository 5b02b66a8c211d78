"""Any model with scikit-learn's fit and predict, refitted on a rolling window."""

import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from driftline.engine.agents import State
from driftline.engine.errors import InputError
from driftline.engine.events import Floats, Observation
from driftline.strategies.forecasters.encoding import Design, Row, Vocabulary
from driftline.strategies.forecasters.history import History
from driftline.strategies.forecasters.inputs import FeatureRows
from driftline.strategies.forecasters.notices import calling_library
from driftline.strategies.forecasters.seeds import fresh_estimator, numpy_seeded
from driftline.strategies.forecasters.settings import DIVERGES_AT, MIN_LABELS, REFIT, WINDOW, check_count

# What a model raises at a table in a form that it does not take.
_WRONG_FORM = (ValueError, TypeError, LookupError, AttributeError)


def is_classifier(model: Any) -> bool:
    # A River pipeline has every method, whatever its last step can do.
    deciding = model if inspect.isclass(model) else getattr(model, "_last_step", model)
    return any(hasattr(deciding, method) for method in ("predict_proba", "decision_function", "predict_proba_one"))


def _listed_names(settings: Iterable[Any]) -> list[str]:
    """Such as those of the columns that a boosted tree is to take as categories."""
    return [name for each in settings if isinstance(each, list) for name in each if isinstance(name, str)]


class RollingEstimator:
    """What regressors and classifiers share."""

    def __init__(
        self,
        estimator: Any,
        window: int,
        refit: int,
        lags: int | None,
        min_labels: int,
        standardize: bool,
        seed: int | None,
    ) -> None:
        self.name = type(estimator).__name__
        check_count(f"The window of {self.name}", window, 2)
        check_count(f"The refit interval of {self.name}", refit, 1)
        check_count(f"min_labels of {self.name}", min_labels, 1)
        self.estimator, self.standardize, self.seed = estimator, standardize, seed
        self.window, self.refit, self.lags, self.min_labels = int(window), int(refit), lags, int(min_labels)
        self._inputs = FeatureRows(lags)
        self._vocabulary = Vocabulary()
        self._examples = History(self.window)
        self._news = self.refit  # labels since the fit
        self._training = np.empty((0, 0))  # the rows of the fit, from which it can be made again
        self._model: Any = None

    def predict(self, observation: Observation) -> Any:
        inputs = self._inputs.at_issue(observation)
        if inputs is None or len(self._examples) < min(self.min_labels, self.window):
            return None
        if self._news >= self.refit:
            self._training, self._model, self._news = np.array(self._examples.rows, np.float64), None, 0
        row = np.array([self._vocabulary.known(value) for value in inputs.values()], np.float64)
        with calling_library(self.name, observation):
            if self._model is None:
                self._fit(inputs)
            try:
                return self._answer(self._table(row[None]))
            except ValueError:
                if not self._design.text_names:
                    raise
                # An encoder refuses a text that it has not seen, unless it was told otherwise.
                return self._answer(self._table(self._design.without_new_texts(row)[None]))

    def learn(self, observation: Observation, label: float | str) -> None:
        if (inputs := self._inputs.at_arrival(observation, label)) is not None:
            example = map(self._vocabulary.code, [*inputs.values(), label])
            self._examples.put(observation.step, example, replaces=False)  # cases with ids share steps
            self._news += 1

    def save(self) -> State:
        return {
            "inputs": self._inputs.save(),
            "examples": self._examples.save(),
            "news": self._news,
            "training": self._training.copy(),
            "texts": list(self._vocabulary.texts),
        }

    def load(self, state: State) -> None:
        self._inputs.load(state["inputs"])
        self._examples.load(state["examples"])
        self._vocabulary = Vocabulary(state.get("texts", ()))
        self._news, self._training, self._model = state["news"], np.array(state["training"]), None

    def _fitted(self, model: Any, table: Any, labels: Floats) -> Any:
        raise NotImplementedError

    def _answer(self, table: Any) -> Any:
        raise NotImplementedError

    def _fit(self, example: Row) -> None:
        inputs, labels = self._training[:, :-1], self._training[:, -1]
        self._design = Design(inputs, example, self._vocabulary)
        failures = []
        for form in self._forms():
            self._table = form
            try:
                with numpy_seeded(self.seed or 0):
                    self._model = self._fitted(self._fresh_model(), self._table(inputs), labels.copy())
            except _WRONG_FORM as error:
                failures.append(error)
            else:
                return
        raise failures[0]

    def _forms(self) -> list[Callable[[Floats], Any]]:
        """The tables to try. A frame makes each call several times slower, so only a model that needs one gets one."""
        design = self._design
        settings = self.estimator.get_params().values() if hasattr(self.estimator, "get_params") else ()
        if any(hasattr(each, "transformers") for each in settings):
            return [design.frame, design.one_hot_frame] if design.text_names else [design.frame]
        names_a_text = any(name in design.text_names for name in _listed_names(settings))
        if not (names_a_text or any(hasattr(each, "transform") for each in settings)):
            return [design.array]
        return [design.frame, design.array] if design.text_names else [design.array, design.frame]

    def _fresh_model(self) -> Any:
        model = fresh_estimator(self.estimator, self.seed or 0)
        if not self.standardize or not hasattr(model, "get_params"):
            return model
        from sklearn.compose import ColumnTransformer
        from sklearn.pipeline import make_pipeline
        from sklearn.preprocessing import StandardScaler

        scaler, texts = StandardScaler(), self._design.text_names
        if texts and self._table == self._design.frame:
            numbers = [name for name in self._design.names if name not in texts]
            steps = [("numbers", scaler, numbers)]
            scaler = ColumnTransformer(steps, remainder="passthrough", verbose_feature_names_out=False)
        return make_pipeline(
            scaler.set_output(transform="default" if self._table == self._design.array else "pandas"), model
        )


class RollingRegressor(RollingEstimator):
    """Fits a fresh copy of `estimator` to the latest `window` labelled rows, each time `refit` labels have arrived.

    A missing feature is replaced by its median over the training rows.

    >>> from sklearn.linear_model import Ridge
    >>> model = driftline.RollingRegressor(Ridge(), window=100, lags=2)
    >>> driftline.run(driftline.simulate("drift", steps=60), forecaster=model, calibrators="aci").sets().height
    28
    """

    diverges_at = DIVERGES_AT
    cure = "Set standardize=true, or regularize it more."

    def __init__(
        self,
        estimator: Any,
        window: int = WINDOW,
        refit: int = REFIT,
        lags: int | None = None,
        min_labels: int = MIN_LABELS,
        standardize: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__(estimator, window, refit, lags, min_labels, standardize, seed)
        if is_classifier(estimator):
            raise InputError(f"{self.name} predicts classes, not a number. Use RollingClassifier.")

    def _fitted(self, model: Any, table: Any, labels: Floats) -> Any:
        if self.standardize and hasattr(model, "get_params"):
            from sklearn.compose import TransformedTargetRegressor
            from sklearn.preprocessing import StandardScaler

            model = TransformedTargetRegressor(model, transformer=StandardScaler())
        model.fit(table, labels)
        return model

    def _answer(self, table: Any) -> float:
        forecast = float(np.ravel(self._model.predict(table))[0])
        return math.inf if math.isnan(forecast) else forecast
