"""scikit-learn's and River's classifiers as forecasters of each class's probability."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from driftline.engine.agents import Prediction
from driftline.engine.errors import InputError
from driftline.engine.events import Floats
from driftline.strategies.forecasters.encoding import Row
from driftline.strategies.forecasters.online import RiverLearner
from driftline.strategies.forecasters.regressor import RollingEstimator
from driftline.strategies.forecasters.settings import MIN_LABELS, REFIT, WINDOW

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_TRUTHS = {"0": False, "false": False, "1": True, "true": True}


def check_gives_probabilities(model: Any) -> None:
    if not hasattr(model, "predict_proba") and not hasattr(model, "predict_proba_one"):
        raise InputError(
            f"{type(model).__name__} gives no probabilities. Wrap it in sklearn.calibration.CalibratedClassifierCV, "
            "or choose a classifier with predict_proba."
        )


class RollingClassifier(RollingEstimator):
    """Like `RollingRegressor`. A class that is not among the labels of its window has probability 0.

    `classes` lists all classes. Without it they are those of the table's labels.

    >>> from sklearn.naive_bayes import GaussianNB
    >>> import polars as pl
    >>> table = pl.DataFrame({"x": [0.0, 1.0, 0.1, 0.9] * 15, "y": ["low", "high"] * 30})
    >>> model = driftline.RollingClassifier(GaussianNB())
    >>> driftline.run(table, forecaster=model, features="x", calibrators="fixed").sets()["classes"][-1].to_list()
    ['high']
    """

    probabilities = True

    def __init__(
        self,
        estimator: Any,
        window: int = WINDOW,
        refit: int = REFIT,
        lags: int | None = None,
        min_labels: int = MIN_LABELS,
        standardize: bool = False,
        seed: int | None = None,
        classes: Sequence[Any] | str | None = None,
    ) -> None:
        super().__init__(estimator, window, refit, lags, min_labels, standardize, seed)
        check_gives_probabilities(estimator)
        self.classes = _listed(classes)
        self._names: dict[Any, str] = {}  # by the model's name for each class

    def _fitted(self, model: Any, table: Any, labels: Floats) -> Any:
        names = [self._vocabulary.texts[int(code)] for code in labels]
        natural = _as_python_values(list(dict.fromkeys(names)))
        self._names = {value: name for name, value in natural.items()}
        if len(natural) > 1:
            model.fit(table, np.array([natural[name] for name in names]))
        return model

    def _answer(self, table: Any) -> Prediction | None:
        if len(self._names) == 1:
            return Prediction(probabilities=dict.fromkeys(self._names.values(), 1.0))
        names = [self._names[each] for each in np.asarray(self._model.classes_).tolist()]
        return prediction(dict(zip(names, self._model.predict_proba(table)[0], strict=True)))


class RiverClassifier(RiverLearner):
    """Learns each label as it arrives. A model for two classes gets them as False and True."""

    probabilities = True

    def __init__(
        self,
        model: Any,
        lags: int | None = None,
        min_labels: int = MIN_LABELS,
        standardize: bool = False,
        seed: int | None = None,
        classes: Sequence[Any] | str | None = None,
    ) -> None:
        super().__init__(model, lags, min_labels, standardize, seed)
        self.classes = _listed(classes)
        self._takes_many = getattr(getattr(model, "_last_step", model), "_multiclass", True)
        self._values: dict[str, Any] = {}  # the model's name for each class

    def _target(self, label: Any) -> Any:
        if label not in self._values:
            self._values[label] = self._value_for(label)
        return self._values[label]

    def _value_for(self, name: str) -> Any:
        if self._takes_many:
            return name
        if len(self._values) == 2:
            raise InputError(
                f"{self.name} takes two classes, and '{name}' is a third. "
                "Wrap it in river.multiclass.OneVsRestClassifier, or use river.linear_model:SoftmaxRegression."
            )
        return not next(iter(self._values.values())) if self._values else _TRUTHS.get(name.lower(), False)

    def _answer(self, learner: Any, inputs: Row) -> Prediction | None:
        given = learner.predict_proba_one(inputs)
        return prediction({name: given.get(value, 0.0) for name, value in self._values.items()})


def prediction(weights: Mapping[Any, float]) -> Prediction | None:
    """Scaled to a sum of 1. None where the model has nothing to say."""
    total = float(sum(weights.values()))
    if not 0 < total < np.inf:
        return None
    return Prediction(probabilities={name: float(weight) / total for name, weight in weights.items()})


def _as_python_values(names: Sequence[str]) -> dict[str, Any]:
    """Whole numbers and truth values reach a model as such, since its class weights may name them so."""
    if all(map(_WHOLE.fullmatch, names)):
        return {name: int(name) for name in names}
    if sorted(map(str.lower, names)) == ["false", "true"]:
        return {name: _TRUTHS[name.lower()] for name in names}
    return {name: name for name in names}


def _listed(classes: Sequence[Any] | str | None) -> list[str] | None:
    """A spec lists them as cat+dog."""
    return None if classes is None else list(map(str, classes.split("+") if isinstance(classes, str) else classes))
