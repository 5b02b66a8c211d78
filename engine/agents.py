"""What the engine asks of feeds, forecasters, scores and calibrators.

An agent subscribes to a kind of event by having the method that takes it.
"""

from collections.abc import AsyncGenerator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from numpy.typing import ArrayLike

from driftline.engine.events import Events, Floats, Observation, Observations

# Nested dicts of NumPy arrays and JSON values. It is stored without pickle.
State = dict[str, Any]


@runtime_checkable
class Stateful(Protocol):
    """An agent that can be checkpointed. One that cannot is rebuilt by replaying the run from its start."""

    def save(self) -> State: ...

    def load(self, state: State) -> None: ...


class Feed(Protocol):
    """Blocks in order of known time. `names` may grow, but holds every series of a block once it is yielded."""

    @property
    def names(self) -> Sequence[str]: ...

    def where(self, row: int) -> str:
        """How a message points to one of its rows."""

    def blocks(self) -> AsyncGenerator[Events, None]: ...


@runtime_checkable
class Stream(Protocol):
    """A feed whose events come in their own time, and may not come again."""

    def unsent(self) -> Events:
        """Hands over what has come since its last block."""

    def carry_on(self, position: int) -> None:
        """Its run had got to this time. If it goes on from there, labels that come first are known just after it."""


@dataclass(frozen=True, slots=True)
class Prediction:
    """A forecaster's answer, where a bare number is not enough.

    `lower` and `upper` hold one number, or one per alpha in ascending order. `scores` replaces the calibrators' window
    for this step, oldest first. Its shape is [score], [alpha, score], or [alpha, score, 2] with the scaled errors below
    and above the band, which two-sided intervals need. `probabilities` is by class; a class that it leaves out has 0.

    >>> driftline.Prediction(lower=8.0, upper=12.0, scale=2.0).upper
    12.0
    """

    value: float | None = None
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    scale: float | None = None
    scores: ArrayLike | None = None
    probabilities: Mapping[Any, float] | None = None


class Forecaster(Protocol):
    """Called event by event, with one instance per stream.

    One that issues bands sets `bands = True`; one that supplies scores sets `supplies_scores = True`. A classifier
    sets `probabilities = True`, may list its `classes`, and learns each label as its class's name. Without `learn` a
    forecaster does not depend on when labels arrive, so its forecasts are shared by all arrival scenarios.
    """

    def predict(self, observation: Observation) -> float | Prediction | Future[Prediction] | None:
        """None while it has too little history. A future lets a slow fit run beside the next."""

    def learn(self, observation: Observation, label: Any) -> None:
        """The label has arrived for an observation that `predict` was given earlier."""


@runtime_checkable
class BlockForecaster(Protocol):
    """A forecaster that subscribes to observations alone, and takes all series a block at a time."""

    def predict_block(self, observations: Observations, names: Sequence[str]) -> tuple[Floats, Floats | None]:
        """A value per row, NaN for none, and the scales that divide the errors."""


class Score(Protocol):
    """A nonconformity score, larger for worse, and the set of labels that stay within a threshold."""

    def score(self, forecast: float, label: float) -> float: ...

    def bounds(self, forecast: float, threshold: float) -> tuple[float, float]:
        """Called with finite thresholds only."""
