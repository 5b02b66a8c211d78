"""One calibrator, called a forecast or an array at a time."""

import dataclasses
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from driftline.engine.calibration.calibrators import is_empty
from driftline.engine.calibration.setup import Setup
from driftline.engine.calibration.single import SingleEvents
from driftline.engine.classes import Classes
from driftline.engine.errors import InputError
from driftline.engine.log.checkpoint import Snapshot, read_state
from driftline.engine.names import ONLY_SERIES
from driftline.engine.schema import Schema
from driftline.feeds.records.dialect import Dialect
from driftline.jobs.job import Job, open_job_of
from driftline.running.assembly import assemble
from driftline.settings.declaring import as_list
from driftline.settings.experiment import Experiment
from driftline.standalone.arguments import asked_by, is_array
from driftline.standalone.ids import name_of_case
from driftline.standalone.issuing import Issuing, not_awaited
from driftline.standalone.sets import PredictionSet
from driftline.strategies.calibrators import catalog

MOST_PENDING = 10_000_000

_NUMBERS = {float, int, np.float64, np.float32, np.int64, np.int32}
_PLAIN_KEYS = {str, int}
_BESIDE_THE_SETS = ("arrivals", "total", "quantiles", "chance_above")
_STATELESS = "This calibrator's class has no save() and load(), so its state cannot be saved."
_BANDS = "Pass lower and upper if, and only if, the Calibrator was made with bands=True."


class Calibrator:
    """Issues the very sets that a replay would, given the same order of calls.

    >>> calibrator = driftline.Calibrator("fixed", alpha=0.25)
    >>> for label in (1, 2, 3, 4):
    ...     calibrator.update(calibrator.predict(0.0), label)
    >>> calibrator.predict(10.0)
    PredictionSet(id=4, lower=6.0, upper=14.0, alpha_t=0.25, warming_up=False)

    `spec` is as for --calibrator, or a class of your own. With `bands`, `predict` takes `lower` and `upper`; with
    `classes`, it takes `probabilities`. Once more than `most_pending` sets await labels, it gives up on the oldest. The
    other keywords are a run's settings.
    """

    def __init__(
        self,
        spec: catalog.CalibratorChoice = "aci",
        *,
        alpha: float = 0.1,
        window: int = 1250,
        warmup: int | None = None,
        quantile: str = "conformal",
        two_sided: bool = False,
        bands: bool = False,
        side: str | None = None,
        floor: float | None = None,
        ceiling: float | None = None,
        integer: bool = False,
        groups: str | Sequence[str] = (),
        pool: bool = False,
        classes: Sequence[Any] | None = None,
        score: str | None = None,
        per_class: bool = False,
        most_pending: int = MOST_PENDING,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name not in ("self", "spec")}
        own = ("alpha", "bands", "classes", "most_pending")
        settings = {name: value for name, value in arguments.items() if name not in own}
        experiment = Experiment.of({"job": "live", "calibrators": [spec], "alphas": [alpha], **settings})
        if not (isinstance(most_pending, int) and 1 <= most_pending <= MOST_PENDING):
            raise InputError(f"most_pending cannot be {most_pending!r}. Give a number from 1 to {MOST_PENDING:,}.")
        given = [] if classes is None else as_list(classes)
        named = None if classes is None else Classes(given)
        job = Job("", [], Schema(has_bands=bands, classes=named, carried=tuple(experiment.groups)))
        self._adopt(Issuing(assemble(experiment, job), 0, most_pending, given))
        if len(self._assembly.chosen_rules) > 1:
            raise InputError("A Calibrator is one calibrator. Name it.")
        self._rebuild: tuple[Any, ...] = (_restored, spec, arguments)

    @classmethod
    def from_run(
        cls,
        run: Any,
        calibrator: str | None = None,
        *,
        alpha: float | None = None,
        arrival: str | None = None,
        allow_import: bool = False,
    ) -> "Calibrator":
        """Starts from the state of an open run, or of the one in that folder, which it leaves as it is.

        It has learnt every label that the run was given, and `update` takes the `id`, or else the `forecast_id`, of the
        run's other sets. Name a calibrator, alpha or arrival where the run has several.
        """
        from driftline.standalone.runs import caught_up, chosen_sets

        state = caught_up(run, allow_import)
        calibrators, column = chosen_sets(state, calibrator, alpha, arrival)
        if not calibrators.is_stateful:
            raise InputError(_STATELESS)
        numbering = state.pipeline.numbering
        started = _like_run(state.assembly.experiment.recorded(), state.dialect.stored(), column)
        issuing = started._issuing
        issuing.calibrators.load(calibrators.save())
        issuing.streams.take_numbers(numbering.names.names, numbering.save())
        issuing.ids.next_number, issuing.pending = numbering.next_id, calibrators.pending
        if state.dialect.schema.has_ids:  # which alone name its sets
            issuing.ids.first = numbering.next_id
        issuing.ids.start_afresh()
        return started

    def _adopt(self, issuing: Issuing) -> None:
        self._issuing, self._assembly, self._single = issuing, issuing.assembly, SingleEvents(issuing.calibrators)
        self._setup, self._classes = issuing.assembly.setup, issuing.assembly.job.schema.classes

    @property
    def pending(self) -> int:
        """How many sets await their labels."""
        return self._issuing.pending

    def predict(
        self,
        forecast: Any = None,
        *,
        lower: Any = None,
        upper: Any = None,
        scale: Any = 1.0,
        probabilities: Any = None,
        series: Any = ONLY_SERIES,
        horizon: Any = 1,
        time: Any = None,
        groups: Mapping[str, Any] | None = None,
        id: Any = None,
        floor: Any = None,
        ceiling: Any = None,
    ) -> Any:
        """The PredictionSet for a forecast, a band or probabilities; or, if any argument is an array, the sets of all.

        Errors are measured in units of `scale`. `time` is the time that the forecast is about, for the calendar.
        `id` names the case, for `update`. `floor` and `ceiling` limit this set alone.

        >>> calibrator = driftline.Calibrator("aci")
        >>> calibrator.predict([31.0, 12.5], id=["order-7", "order-8"], floor=0).id.tolist()
        ['order-7', 'order-8']
        >>> calibrator.update("order-8", 14.0)
        >>> calibrator.pending
        1
        """
        value, issuing = forecast, self._issuing
        if self._setup.bands:
            lower, upper = self._ends(lower, upper)
            is_plain = type(lower) in _NUMBERS and type(upper) in _NUMBERS and -math.inf < lower <= upper < math.inf
            if is_plain:
                self._single.set_band(lower, upper)
                value = lower / 2 + upper / 2 if forecast is None else forecast
        elif lower is not None or upper is not None:
            raise InputError(_BANDS)
        else:
            is_plain = self._classes is None and probabilities is None
        # Anything unusual goes the general way, which also words the errors.
        if not (
            is_plain
            and type(value) in _NUMBERS
            and type(scale) in _NUMBERS
            and -math.inf < value < math.inf
            and 0 < scale < math.inf
            and type(series) in _PLAIN_KEYS
            and type(horizon) is int
            and floor is None
            and ceiling is None
            and (id is None or type(id) in _PLAIN_KEYS)
            and (time is None or not is_array(time))
            and (groups is None or not any(map(is_array, groups.values())))
        ):
            asked = asked_by(locals(), self._setup, self._classes, issuing.streams)
            sets = issuing.issue(asked)
            return sets[0] if asked.is_one else sets

        streams, ids = issuing.streams, issuing.ids
        key = (series, horizon, *streams.group_values(groups, time)) if groups or streams.groups else (series, horizon)
        stream = streams.known.get(key) or streams.find([key])[0]
        moment = math.nan if time is None else streams.wall_time(time)
        if id is not None:
            name, gist = name_of_case(id), (*stream.owners, value, scale)
            gist += (lower, upper) if self._setup.bands else ()
            if name in ids.cases:
                return ids.repeated(name, id, gist)
            if issuing.pending > len(ids.cases) or not ids.offset:
                issuing.make_way_for([name])
        number = ids.next_number
        low, high, level = self._single.forecast(
            number, stream.owners, stream.steps[0], value, scale, moment, issuing.column
        )
        stream.steps[0] += 1
        ids.next_number += 1
        issuing.pending += 1
        known_as = number + ids.offset if id is None else id
        if low != low:
            issued = PredictionSet(known_as, self._setup.floor, self._setup.ceiling, None, True)
        elif not low < high and is_empty(low, high):
            issued = PredictionSet(known_as, None, None, level if level == level else None, False)
        else:
            issued = PredictionSet(known_as, low, high, level if level == level else None, False)
        if id is not None:
            ids.cases[name] = number, gist, issued
        if issuing.pending > issuing.most_pending:
            issuing.give_up_on_oldest()
        return issued

    def update(self, issued: Any, label: Any) -> None:
        """Gives the label of a set, or of its id, however late; or those of many. None or NaN: it will never come."""
        setup, issuing, ids = self._setup, self._issuing, self._issuing.ids
        given = issued.id if type(issued) is PredictionSet else issued
        if (
            type(label) in _NUMBERS
            and type(given) in _PLAIN_KEYS
            and setup.floor <= label <= setup.ceiling
            and -math.inf < label < math.inf
            and not (setup.classes or (setup.integer and label % 1))
        ):
            if ids.cases and (case := ids.cases.pop(str(given), None)):
                self._single.label(case[0], label)
                issuing.pending -= 1
                return
            if type(given) is int and ids.first <= given - ids.offset < ids.next_number:
                if not self._single.label(given - ids.offset, label):
                    raise not_awaited(given)
                issuing.pending -= 1
                return
        issuing.learn(issued, label)

    def save(self) -> bytes:
        """Its state, pending sets included. Nothing is pickled."""
        issuing, calibrators = self._issuing, self._issuing.calibrators
        if not calibrators.is_stateful:
            raise InputError(_STATELESS)
        counts = {"issued": issuing.ids.next_number, "oldest": issuing.oldest, "pending": issuing.pending}
        ids = issuing.ids.save(calibrators.awaited(), issuing.classes)
        parts = {"calibrators": calibrators.save(), "streams": issuing.streams.save(), "ids": ids}
        file = io.BytesIO()
        Snapshot({"identity": self._identity(), **counts, **parts}).write(file)
        return file.getvalue()

    def load(self, saved: bytes) -> Self:
        """Takes on the state that `save` returned from a Calibrator made with the same arguments.

        The ids that it makes then go on from a random number, so that none is handed out twice.
        """
        state = read_state(io.BytesIO(saved))
        # What an earlier version did not know of was at its default.
        own, theirs = self._identity(), {"shape": {}, **state.get("identity", {})}
        if own != theirs | {"setup": dataclasses.asdict(Setup()) | theirs.get("setup", {})}:
            raise InputError("That state was saved by a different calibrator. Make this one with the same arguments.")
        earlier, assembly = self._issuing, assemble(self._assembly.experiment, self._assembly.job)
        issuing = Issuing(assembly, earlier.column, earlier.most_pending, earlier.classes)
        issuing.calibrators.load(state["calibrators"])
        issuing.ids.next_number, issuing.oldest = state["issued"], state.get("oldest", 0)
        issuing.pending = state.get("pending", issuing.calibrators.pending)
        if "ids" in state:
            issuing.ids.load(state["ids"], issuing.classes)
        issuing.ids.start_afresh()
        if "streams" in state:
            issuing.streams.load(state["streams"])
        else:
            issuing.streams.find([(ONLY_SERIES, 1)])[0].steps[0] = state["issued"]
        self._adopt(issuing)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Its state holds raw addresses, which must never be copied as they are."""
        rebuild, *arguments = self._rebuild
        return rebuild, (*arguments, self.save())

    def _identity(self) -> dict[str, Any]:
        experiment, described = self._assembly.experiment, [*map(catalog.describe, self._assembly.chosen_rules)]
        shape = {
            "groups": experiment.groups,
            "classes": self._classes and self._classes.names,
            "score": experiment.score and catalog.label(experiment.score),
            "per_class": experiment.per_class,
            "others": described[1:],
            "model_column": self._assembly.job.schema.model_column,
        }
        return {
            "name": described[0]["name"],
            "parameters": described[0]["parameters"],
            "setup": dataclasses.asdict(self._setup),
            "shape": {name: value for name, value in shape.items() if value},
        }

    def _ends(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        side = self._setup.side
        lower = upper if lower is None and side == "upper" else lower
        upper = lower if upper is None and side == "lower" else upper
        if lower is None and upper is None:
            raise InputError(_BANDS)
        return lower, upper


def _restored(spec: catalog.CalibratorChoice, arguments: dict[str, Any], saved: bytes) -> Calibrator:
    return Calibrator(spec, **arguments).load(saved)


def _like_run(settings: dict[str, Any], form: dict[str, Any], column: int, saved: bytes | None = None) -> Calibrator:
    """With all the calibrators and alphas of a run, since their state is one piece."""
    sets_alone = {name: value for name, value in settings.items() if name not in _BESIDE_THE_SETS}
    experiment, job = Experiment.of(sets_alone), open_job_of(Dialect.from_stored({"form": form}))
    made = Calibrator.__new__(Calibrator)
    made._rebuild = (_like_run, settings, form, column)
    classes = list(job.schema.classes.names) if job.schema.classes else []
    made._adopt(Issuing(assemble(experiment, job), column, experiment.most_pending, classes))
    return made.load(saved) if saved else made
