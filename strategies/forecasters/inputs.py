"""What a model is given: the features, and the labels that had arrived when the forecast was made."""

import math
from collections import Counter, OrderedDict
from typing import Any

import numpy as np

from driftline.engine.agents import State
from driftline.engine.errors import InputError
from driftline.engine.events import Observation
from driftline.strategies.forecasters.encoding import Vocabulary
from driftline.strategies.forecasters.history import MAX_WAIT, History
from driftline.strategies.forecasters.settings import check_count

DEFAULT_LAGS = 3


class FeatureRows:
    """With `lags` left as None, there are lags only if there are no features.

    Lags come with `lag_gap`: how many more steps than the horizon lie between the latest of them and the forecast.
    """

    def __init__(self, lags: int | None) -> None:
        if lags is not None:
            check_count("The number of lags", lags, 0)
        self._lags = lags
        self._labels = History(DEFAULT_LAGS if lags is None else int(lags))
        self._issued: OrderedDict[int, list[float]] = OrderedDict()
        self._others: Counter[int] = Counter()  # by step, the cases beyond the first that still need its lags
        self._classes = Vocabulary()

    def at_issue(self, observation: Observation) -> dict[str, Any] | None:
        """None until there are enough labels for the lags."""
        if self._uses_lags(observation) and len(self._labels) == self._labels.capacity:
            gap = observation.step - self._labels.steps[-1] - max(observation.horizon, 1)
            if observation.step in self._issued:
                self._others[observation.step] += 1
            self._issued[observation.step] = [float(gap), *(label for (label,) in reversed(self._labels.rows))]
            while next(iter(self._issued)) < observation.step - MAX_WAIT:
                del self._others[self._issued.popitem(last=False)[0]]
        return self._named(observation, self._issued.get(observation.step))

    def at_arrival(self, observation: Observation, label: float | str) -> dict[str, Any] | None:
        """What `at_issue` gave for this observation. None if there is nothing to learn."""
        lags = self._issued.get(observation.step)
        if (others := self._others.pop(observation.step, 0)) > 1:
            self._others[observation.step] = others - 1
        elif not others:
            self._issued.pop(observation.step, None)
        if not math.isfinite(number := self._classes.code(label)):
            return None
        self._labels.put(observation.step, [number])
        return self._named(observation, lags)

    def save(self) -> State:
        return {
            "labels": self._labels.save(),
            "steps": np.array(list(self._issued), np.int64),
            "lags": np.array(list(self._issued.values()), np.float64),
            "others": dict(self._others),
            "classes": list(self._classes.texts),
        }

    def load(self, state: State) -> None:
        self._labels.load(state["labels"])
        self._classes, self._others = Vocabulary(state.get("classes", ())), Counter(state.get("others", {}))
        self._issued = OrderedDict(zip(state["steps"].tolist(), state["lags"].tolist(), strict=True))

    def _uses_lags(self, observation: Observation) -> bool:
        if self._lags == 0 and not observation.features:
            raise InputError("With lags=0 and no features, a model has no inputs. Add --feature, or raise lags.")
        return not observation.features if self._lags is None else self._lags > 0

    def _named(self, observation: Observation, lags: list[float] | None) -> dict[str, Any] | None:
        if not self._uses_lags(observation):
            return dict(observation.features)
        if lags is None:
            return None
        gap, *labels = lags
        earlier = [self._classes.texts[int(code)] for code in labels] if self._classes.texts else labels
        named = {"lag_gap": gap} | {f"lag_{back}": label for back, label in enumerate(earlier, 1)}
        if taken := [name for name in named if name in observation.features]:
            raise InputError(f"The feature '{taken[0]}' has the name of a lag. Rename it, or set lags=0.")
        return {**observation.features, **named}
