"""Where `auto` cannot know that its sets cover, in words for the user."""

from collections.abc import Iterator, Sequence

import numpy as np

from driftline.engine.calibration.calibrators import Calibrators
from driftline.engine.calibration.records import Table
from driftline.engine.events import Ints
from driftline.strategies.calibrators.auto.rule import Auto

FEW_ROUNDS = 5
NO_HISTORY = "coverage is unproven: the series has had no label, so its set is borrowed from the others"


def notes(scenarios: Sequence[Calibrators], names: Sequence[str]) -> list[str]:
    """For the calibrators of each arrival scenario, given the series' names."""
    said = []
    panels = [table for each in scenarios for _, table in _records(each, "panel")]
    rounds, horizons = np.hstack([np.zeros((2, 0)), *map(_rounds_and_horizons, panels)])
    if (is_few := rounds <= FEW_ROUNDS).any():
        first = horizons[is_few].min()
        where = f" from horizon {first:.0f} on" if first > horizons.min() else "" if is_few.all() else " in part"
        said.append(
            f"The coverage of auto is unproven{where}: it has had {FEW_ROUNDS} rounds of feedback or fewer, a round "
            "being the wait from a forecast to its label. More cutoffs, over a longer history, would help."
        )
    if len(rounds) and len(new := np.unique(np.concatenate([without_history(each) for each in scenarios]))):
        said.append(
            f"The coverage of auto is unproven for {len(new):,} series with no label yet, such as '{names[new[0]]}', "
            "whose sets are borrowed from the others. Past forecasts and labels for them would help."
        )
    return said


def without_history(calibrators: Calibrators) -> Ints:
    """The series that have had a forecast but no label."""
    found = [owners[table["has_labels"] == 0] for owners, table in _records(calibrators, "series", owner="series")]
    return np.concatenate([np.zeros(0, np.int64), *found])


def _rounds_and_horizons(panels: Table) -> Table:
    """Of the panels that have learnt anything. A round is one more than the forecasts made while a label is awaited."""
    labels, streams, lag, horizon = (
        panels[name][panels["labels"] > 0] for name in ("labels", "streams", "lag", "horizon")
    )
    return np.array([labels / streams / (lag + 1), horizon])


def _records(calibrators: Calibrators, name: str, owner: str | None = None) -> Iterator[tuple[Ints, Table]]:
    """The owners of `auto`'s records of one kind, and those records."""
    memory = calibrators.memory
    for number, kind in enumerate(memory.layout.kinds):
        if kind.name == name and owner in (None, kind.owner) and isinstance(memory.layout.chosen[kind.lane].rule, Auto):
            owners = np.flatnonzero(memory.places[number])
            records = memory.records[number][: len(owners)]
            yield owners[np.argsort(memory.places[number][owners])], records
