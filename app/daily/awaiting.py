"""The forecasts of a call that have no label, and their sets."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from driftline.engine.events import Block, Floats, ForecastRows, Ints, Labels
from driftline.engine.log.receipts import Receipt
from driftline.engine.numbered import Numbered
from driftline.engine.ordering.cases import own_labels
from driftline.engine.ordering.clock import NEVER
from driftline.engine.ordering.index import HorizonIndex, KeyIndex
from driftline.engine.ordering.keys import forecast_keys, key_of, label_keys
from driftline.engine.pipeline import Outcome
from driftline.jobs.inputs import Inputs
from driftline.jobs.job import Job
from driftline.live.memory import STATUSES, Sets
from driftline.running.assembly import Assembly

# Further reasons for a row to have no set.
PASSED, OUT_OF_REACH = len(STATUSES), len(STATUSES) + 1


@dataclass(kw_only=True)
class Rows(Block):
    """`row` has its feed's rank folded in, as the merge leaves it. Sets are [forecast, calibrator and alpha]."""

    horizon: Ints
    key: Ints
    row: Ints
    status: Ints
    lower: Floats
    upper: Floats
    members: Any
    case: Ints | None = None

    @classmethod
    def of(cls, forecasts: ForecastRows | Numbered, sets: Sets) -> "Rows":
        assert forecasts.row is not None
        keys: dict[str, Any] = {"horizon": forecasts.horizon, "key": key_of(forecasts), "row": forecasts.row}
        own = {"status": sets.status, "lower": sets.lower, "upper": sets.upper, "members": sets.members}
        return cls(forecasts.known_at, forecasts.series, **keys, **own, case=forecasts.case)


class Awaiting:
    """Labels strike rows off as they come, so a long history is never held."""

    def __init__(self, classes: int) -> None:
        self._classes = classes
        self._blocks: list[Rows] = []

    @property
    def rows(self) -> Rows | None:
        return Rows.concat(self._blocks) if self._blocks else None

    def add(self, rows: Rows) -> None:
        self._blocks.append(rows)

    def add_issued(self, outcomes: Sequence[Outcome], given: ForecastRows | None) -> None:
        """Those of the `given` rows that repeat an id get the sets of its first row."""
        if len(numbered := outcomes[0].numbered):
            self.add(Rows.of(numbered, Sets.of([outcomes], self._classes)))
        if given and given.case is not None and len(given) > len(numbered) and (rows := self.rows):
            index, own = KeyIndex(), cast(Numbered, rows)
            firsts = np.unique(index.intern(*forecast_keys(own)), return_index=True)[1]
            asked, places = index.find(*forecast_keys(given))
            is_repeat = rows.row[firsts[places]] != given.row[asked]
            self.add(replace(rows.take(firsts[places[is_repeat]]), row=given.row[asked[is_repeat]]))

    def strike_off(self, labels: Labels | None) -> None:
        if labels and (rows := self.rows):
            index = HorizonIndex([("horizon", np.int64)])
            index.add_at(*label_keys(labels), labels.horizon)
            series, key = (rows.series, rows.key) if rows.case is None else rows.case.T.copy()
            answered = index.agreeing(series, key, rows.horizon)[0]
            self._blocks = [rows.take(np.flatnonzero(np.bincount(answered, minlength=len(rows)) == 0))]


@dataclass
class Calibrated:
    """What a call comes to. `notes` are for the user."""

    inputs: Inputs
    job: Job
    sources: list[Any]  # of the forecasts
    assembly: Assembly
    rows: Rows | None
    notes: list[str]
    receipt: Receipt | None = None
    totals: dict[str, Any] = field(default_factory=dict)  # by spec, the rows that stand for its totals
    replaces_bands: bool = False


def labels_in(forecasts: ForecastRows | None, labels: Labels | None) -> Labels | None:
    """A block's labels that have a value, with those on the forecasts' own rows, in order of known time."""
    blocks = [each for each in (labels, forecasts and own_labels(forecasts)) if isinstance(each, Labels) and each]
    if not blocks:
        return None
    joined = Labels.concat(blocks)
    given = np.flatnonzero(~np.isnan(joined.value) & (joined.known_at != NEVER))
    return joined.take(given[np.argsort(joined.known_at[given], kind="stable")]) or None
