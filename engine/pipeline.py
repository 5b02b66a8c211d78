"""Takes a block of events through the forecaster and the calibrators of every arrival scenario."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import polars as pl

from driftline.engine.agents import BlockForecaster, State, Stateful
from driftline.engine.calibration.calibrators import Answers, Calibrators
from driftline.engine.classes import Classes
from driftline.engine.events import Events, Floats, ForecastRows, Forecasts, Ints, Observations
from driftline.engine.forecasting import Forecasting
from driftline.engine.numbered import END, Arrivals, Matched, Numbered
from driftline.engine.ordering.numbering import Numbering
from driftline.engine.paths import Paths


@dataclass(frozen=True)
class Passage:
    """How a block went through a scenario, for the streams that are derived from it."""

    order: Ints
    matched: Matched  # the labels that set out, some of which have yet to arrive
    memory: int  # for how many labels more one can be revised by a later block
    takes_lines: bool
    is_last: bool


class Derived(Stateful, Protocol):
    """Streams that are made from a scenario's own."""

    @property
    def tallies(self) -> dict[str, dict[str, int]]: ...

    def derive(self, outcome: "Outcome", passage: Passage) -> list["Outcome"]: ...


@dataclass
class Scenario:
    """`forecasting` is set if the forecaster learns from labels, since its forecasts then depend on their arrival."""

    name: str
    arrivals: Arrivals
    calibrators: Calibrators
    forecasting: Forecasting | None = None
    paths: Paths | None = None
    totals: Derived | None = None
    swapped: int = 0


@dataclass
class Outcome:
    """What one block did in one scenario.

    In a run with totals, the log gets `kinds` in its place: one outcome for each spec, with ids that are unique among
    them all, and the spec in the carried column `total`.
    """

    numbered: Numbered
    carried: pl.DataFrame | None
    matched: Matched
    answers: Answers
    kinds: Sequence["Outcome"] = ()
    # For totals: the names that `numbered.series` stands for, and the parts' bounds added up, [row, column, end].
    names: Sequence[str] | None = None
    added: Floats | None = None


class Pipeline:
    def __init__(
        self,
        numbering: Numbering,
        scenarios: Sequence[Scenario],
        forecaster: BlockForecaster | Forecasting | None = None,
        classes: Classes | None = None,
        *,
        is_split: bool = False,
    ) -> None:
        self.numbering, self.scenarios, self._forecaster = numbering, scenarios, forecaster
        self._classes, self._is_split = classes, is_split
        self._without_forecast = 0
        self.takes_lines = False  # while true, more forecasts of a block's last instant may follow
        # A run that is split by series leaves the rows themselves to its partitions, whose counts these are.
        self.elsewhere: Sequence[dict[str, dict[str, int]]] = ()

    @property
    def is_stateful(self) -> bool:
        forecasters = [each for each in (self._forecaster, *(one.forecasting for one in self.scenarios)) if each]
        return all(one.calibrators.is_stateful for one in self.scenarios) and all(
            each.is_stateful if isinstance(each, Forecasting) else isinstance(each, Stateful) for each in forecasters
        )

    def process(self, events: Events, until: int | Ints | None = None) -> list[Outcome]:
        """`until` is how far time has got, if not to the last of these events."""
        until = events.last_time if until is None else until
        if isinstance(events.forecasts, Observations) and isinstance(self._forecaster, BlockForecaster):
            events = replace(events, forecasts=self._forecast_block(self._forecaster, events.forecasts))
        forecasts, numbered, matched = self.numbering.enter(events)
        if isinstance(self._forecaster, Forecasting) and isinstance(forecasts, Observations):
            numbered = self._forecaster.forecast(forecasts, numbered, Matched.none(), np.arange(len(numbered)))
        return self.dispatch(forecasts, numbered, matched, until)

    def finish(self) -> list[Outcome]:
        """Delivers the labels that are still held."""
        matcher = self.numbering.matcher
        return self.dispatch(None, Numbered.none(), matcher.close_empty(END) if matcher else Matched.none(), END)

    def dispatch(
        self, forecasts: ForecastRows | None, numbered: Numbered, matched: Matched, until: int | Ints
    ) -> list[Outcome]:
        outcomes = []
        for scenario in self.scenarios:
            arrived, order = scenario.arrivals.advance(numbered, matched, until)
            made = numbered
            if scenario.forecasting:
                observations = forecasts if isinstance(forecasts, Observations) else None
                made = scenario.forecasting.forecast(observations, numbered, arrived, order)
            for name in ("bands", "own_bands"):
                if (bands := getattr(made, name)) is not None and (is_swapped := bands[..., 0] > bands[..., 1]).any():
                    scenario.swapped += int(is_swapped.any(axis=1).sum())
                    in_order: dict[str, Any] = {name: np.sort(bands)}
                    made = replace(made, **in_order)
            if self._is_split:
                none = np.full((len(made), scenario.calibrators.columns), np.nan)
                answers = Answers(none, none, none, pending=np.zeros(len(arrived), np.int64))
            elif scenario.paths:
                answers = scenario.paths.consume(scenario.calibrators, made, arrived, order)
            else:
                answers = scenario.calibrators.consume(made, arrived, order)
            outcomes.append(outcome := Outcome(made, forecasts.carried if forecasts else None, arrived, answers))
            if scenario.totals:
                memory = self.numbering.matcher.memory if self.numbering.matcher else 0
                passage = Passage(order, matched, memory, self.takes_lines, isinstance(until, int) and until == END)
                outcome.kinds = scenario.totals.derive(outcome, passage)
        return outcomes

    def counts(self) -> dict[str, dict[str, int]]:
        """The account of the input, as docs/log-format.md defines it."""
        accounts = {}
        for scenario in self.scenarios:
            counts = scenario.calibrators.tallies | self.numbering.counts | {"swapped": scenario.swapped}
            counts["no_forecast"] += self._without_forecast
            if replaced := getattr(scenario.forecasting or self._forecaster, "replaced", 0):
                counts["replaced"] = replaced
            accounts[scenario.name] = account = _balanced(dict.fromkeys(counts, 0) if self._is_split else counts)
            for name, count in (each for partition in self.elsewhere for each in partition[scenario.name].items()):
                account[name] = account.get(name, 0) + count
            for spec, tallies in scenario.totals.tallies.items() if scenario.totals else ():
                accounts[scenario.name] |= {f"{spec}: {name}": count for name, count in _balanced(tallies).items()}
        return accounts

    def save(self) -> State:
        return {
            "names": self.numbering.names.names,
            "without_forecast": self._without_forecast,
            "swapped": [scenario.swapped for scenario in self.scenarios],
            "other_classes": dict(self._classes.others) if self._classes else {},
            "parts": [part.save() for part in self._parts()],
        }

    def load(self, state: State) -> None:
        self.numbering.names.restore(state["names"])
        self._without_forecast = state["without_forecast"]
        if self._classes:
            self._classes.others.update(state["other_classes"])
        for scenario, swapped in zip(self.scenarios, state["swapped"], strict=True):
            scenario.swapped = swapped
        for part, saved in zip(self._parts(), state["parts"], strict=True):
            part.load(saved)

    def _parts(self) -> list[Stateful]:
        parts: list[object] = [self.numbering, self._forecaster]
        for scenario in self.scenarios:
            parts += [scenario.arrivals, scenario.calibrators, scenario.forecasting, scenario.paths, scenario.totals]
        return [part for part in parts if isinstance(part, Stateful)]

    def _forecast_block(self, forecaster: BlockForecaster, observations: Observations) -> Forecasts:
        """Rows with no forecast go no further, so that steps count from the first forecast."""
        blind = replace(observations, label=None, label_known_at=None, carried=None)
        value, scale = forecaster.predict_block(blind, self.numbering.names.names)
        columns = {name: column for name, column in vars(observations).items() if name not in ("features", "texts")}
        if hasattr(forecaster, "own_bands"):
            columns["own_bands"] = forecaster.own_bands(value, scale)
        forecasts = Forecasts(value=value, scale=scale, **columns).take(~np.isnan(value))
        self._without_forecast += len(observations) - len(forecasts)
        return forecasts


def _balanced(counts: dict[str, int]) -> dict[str, int]:
    rows_read = sum(counts.get(name, 0) for name in ("no_forecast", "hindsight", "repeated", "warm_up", "issued"))
    return {"rows_read": rows_read} | counts | {"unresolved": counts["issued"] - counts["labelled"] - counts["missing"]}
