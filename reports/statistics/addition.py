"""How a shape of set, from a file of its own, adds to the summary and the verdict. analysis.py lists those that do."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from driftline.reports.scenario import ScenarioSets
from driftline.reports.statistics.comparison import Contest
from driftline.reports.statistics.distributions import Floats


@dataclass(frozen=True)
class Addition:
    applies: Callable[[ScenarioSets], bool]
    # Of a lane: a value for each labelled forecast, or NaN. The summary has their means over the common rows.
    # Each is a field of `Metrics` too.
    columns: Callable[[ScenarioSets, int], Mapping[str, Floats]] = lambda scenario, lane: {}
    # Sentences for the verdict. Each number in them must be in the report's JSON too.
    findings: Callable[[Contest], Sequence[str]] = lambda contest: ()
