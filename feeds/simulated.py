"""Simulated forecasts and outcomes whose truth is known.

In every process y = true_mean + true_sigma * (standard normal noise), and the forecast is 0: a model that was right
once and never noticed the shift. Arrays are [step, series].
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
import polars as pl
from pydantic import Field

from driftline.engine.errors import InputError, suggestion
from driftline.engine.events import Floats, Ints
from driftline.engine.specs import construct, parse_spec

MAX_ROWS = 20_000_000

_Shape = tuple[int, int]
_Ratio = Annotated[float, Field(ge=1, le=1000)]
_MeanSteps = Annotated[float, Field(ge=2, le=10**9)]


class _Truth(NamedTuple):
    state: Ints | int = 0
    mean: Floats | float = 0.0
    sigma: Floats | float = 1.0


@dataclass(frozen=True)
class HiddenMarkov:
    """The chain keeps its state with probability `stay`, and otherwise moves to any other with equal chance."""

    stay: Annotated[float, Field(gt=0, lt=1)] = 0.99
    states: Annotated[int, Field(ge=2, le=20)] = 2
    ratio: _Ratio = 2.0

    @property
    def sigmas(self) -> Floats:
        return np.geomspace(1.0, self.ratio, self.states)

    @property
    def transition(self) -> Floats:
        return np.where(np.eye(self.states, dtype=np.bool_), self.stay, (1 - self.stay) / (self.states - 1))

    def truth(self, shape: _Shape, random: np.random.Generator) -> _Truth:
        moves = random.integers(1, self.states, shape) * (random.random(shape) >= self.stay)
        moves[0] = random.integers(self.states, size=shape[1])  # start in the stationary distribution
        state = moves.cumsum(axis=0) % self.states
        return _Truth(state, sigma=self.sigmas[state])


@dataclass(frozen=True)
class ChangePoints:
    every: Annotated[int, Field(ge=1, le=10**9)] = 2000
    shift: Annotated[float, Field(ge=0, le=10**6)] = 1.0
    ratio: _Ratio = 3.0

    def truth(self, shape: _Shape, random: np.random.Generator) -> _Truth:
        segment = np.arange(shape[0]) // self.every
        draws = (segment[-1] + 1, shape[1])
        means, sigmas = random.normal(0, self.shift, draws), self.ratio ** random.uniform(-1, 1, draws)
        means[0], sigmas[0] = 0.0, 1.0
        return _Truth(segment[:, None], means[segment], sigmas[segment])


@dataclass(frozen=True)
class Drift:
    slope: Annotated[float, Field(ge=-1000, le=1000)] = 0.0002
    growth: Annotated[float, Field(ge=0, le=1000)] = 0.0001

    def truth(self, shape: _Shape, random: np.random.Generator) -> _Truth:
        step = np.arange(shape[0], dtype=np.float64)[:, None]
        return _Truth(mean=self.slope * step, sigma=1 + self.growth * step)


@dataclass(frozen=True)
class Bursts:
    calm: _MeanSteps = 1000.0
    length: _MeanSteps = 50.0
    ratio: _Ratio = 4.0

    def truth(self, shape: _Shape, random: np.random.Generator) -> _Truth:
        # A two-state chain needs no loop: a low draw means a burst and a high one calm, whatever came before.
        draws = random.random(shape)
        bursting, settled = draws < 1 / self.calm, draws >= 1 - 1 / self.length
        bursting[0] = draws[0] < self.length / (self.calm + self.length)
        last_decided = np.maximum.accumulate((bursting | settled) * np.arange(shape[0])[:, None], axis=0)
        state = np.take_along_axis(bursting, last_decided, axis=0)
        return _Truth(state.astype(np.int64), sigma=np.where(state, self.ratio, 1.0))


@dataclass(frozen=True)
class Independent:
    sigma: Annotated[float, Field(gt=0, le=10**12)] = 1.0

    def truth(self, shape: _Shape, random: np.random.Generator) -> _Truth:
        return _Truth(sigma=self.sigma)


class Process(NamedTuple):
    build: Callable[..., HiddenMarkov | ChangePoints | Drift | Bursts | Independent]
    description: str


PROCESSES = {
    "markov": Process(HiddenMarkov, "The paper's hidden Markov model: the noise level follows a chain of states."),
    "changepoints": Process(ChangePoints, "The mean and the noise level jump at regular intervals."),
    "drift": Process(Drift, "The mean and the noise level creep away from the forecast."),
    "bursts": Process(Bursts, "Long calms broken by short bursts of volatility."),
    "iid": Process(Independent, "No shift at all: the control."),
}


def simulate(name: str, steps: int = 10_000, seed: int = 0, series: int = 1, **parameters: Any) -> pl.DataFrame:
    """Independent simulated series in time order. `name` may carry parameters, as in `markov:stay=0.999`.

    The columns are time, series, y, forecast, true_state, true_mean and true_sigma.

    >>> driftline.simulate("bursts:ratio=5", steps=100, series=3).shape
    (300, 7)
    """
    spec = parse_spec(name)
    if spec.name not in PROCESSES:
        raise InputError(f"There is no simulated process '{spec.name}'. {suggestion(spec.name, PROCESSES)}")
    if twice := spec.parameters.keys() & parameters.keys():
        raise InputError(f"In '{name}', '{min(twice)}' is given twice.")
    process = construct(PROCESSES[spec.name].build, spec.parameters | parameters, name)
    shape, random = construct(_start, {"steps": steps, "series": series, "seed": seed}, name)
    noise = random.standard_normal(shape)
    state, mean, sigma = (np.broadcast_to(part, shape).ravel() for part in process.truth(shape, random))
    names = pl.Series([f"simulated-{spec.name}-{number:0{len(str(shape[1]))}}" for number in range(1, shape[1] + 1)])
    return pl.DataFrame(
        {
            "time": np.repeat(np.arange(shape[0]), shape[1]),
            "series": names.gather(np.tile(np.arange(shape[1]), shape[0])),
            "y": mean + sigma * noise.ravel(),
            "forecast": np.zeros(noise.size),
            "true_state": state,
            "true_mean": mean,
            "true_sigma": sigma,
        }
    )


def _start(
    steps: Annotated[int, Field(ge=1)],
    series: Annotated[int, Field(ge=1, le=1_000_000)],
    seed: Annotated[int, Field(ge=0)],
) -> tuple[_Shape, np.random.Generator]:
    if steps * series > MAX_ROWS:
        raise InputError(
            f"{steps:,} steps of {series:,} series make {steps * series:,} rows, and the limit is {MAX_ROWS:,}. "
            "Ask for fewer steps or series."
        )
    return (steps, series), np.random.default_rng([seed, *b"simulate"])
