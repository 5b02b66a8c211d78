"""One calibrator, called a forecast or an array at a time."""

import dataclasses
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from driftline.engine.calibration.calibrators import Answers, is_empty
from driftline.engine.calibration.setup import Setup
from driftline.engine.calibration.single import SingleEvents
from driftline.engine.classes import Classes
from driftline.engine.errors import InputError
from driftline.engine.events import Floats, Ints, band_middle
from driftline.engine.log.checkpoint import Snapshot, read_state
from driftline.engine.numbered import Matched, Numbered
from driftline.engine.ordering.clock import Clock
from driftline.engine.ordering.validation import check_forecasts, check_limits, check_probabilities, refuse
from driftline.jobs.job import Job
from driftline.running.assembly import Assembly, assemble
from driftline.settings.experiment import Experiment
from driftline.settings.fields import as_list
from driftline.standalone.sets import PredictionSet, PredictionSets
from driftline.standalone.streams import Key, Streams
from driftline.strategies.calibrators import catalog

MOST_PENDING = 10_000_000

_NUMBERS = {float, int, np.float64, np.float32, np.int64, np.int32}
_PLAIN_KEYS = {str, int}
_STATELESS = "This calibrator's class has no save() and load(), so its state cannot be saved."
_NOT_AWAITED = "is not awaiting a label. It has had one, was never issued, or was given up on past most_pending."


class Calibrator:
    """Issues the very sets that a replay would, given the same order of calls.

    >>> calibrator = Calibrator("fixed", alpha=0.25)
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
        self._given_classes = [] if classes is None else as_list(classes)
        named = None if classes is None else Classes(self._given_classes)
        job = Job("", [], Clock(), bands=bands, classes=named, carried=experiment.groups)
        self._adopt(assemble(experiment, job), 0, most_pending)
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

        It has learnt every label that the run was given, and `update` takes the `forecast_id` of the run's other sets.
        Name a calibrator, alpha or arrival where the run has several.
        """
        from driftline.standalone.runs import caught_up, chosen_sets

        state = caught_up(run, allow_import)
        calibrators, column = chosen_sets(state, calibrator, alpha, arrival)
        if not calibrators.is_stateful:
            raise InputError(_STATELESS)
        numbering = state.pipeline.numbering
        started = _like_run(state.assembly.experiment.recorded(), state.form.stored(), column)
        started._calibrators.load(calibrators.save())
        started._streams.take_numbers(numbering.names.names, numbering.save())
        started._issued, started._pending = numbering.next_id, calibrators.pending
        return started

    def _adopt(self, assembly: Assembly, column: int, most_pending: int) -> None:
        self._assembly, self._setup, self._classes = assembly, assembly.setup, assembly.job.classes
        self._column, self._most_pending = column, most_pending
        self._calibrators = assembly.pipeline.scenarios[0].calibrators
        self._streams, self._single = Streams(assembly), SingleEvents(self._calibrators)
        self._issued = self._oldest = self._pending = 0

    @property
    def pending(self) -> int:
        """How many sets await their labels."""
        return self._pending

    def predict(
        self,
        forecast: Any = None,
        *,
        lower: Any = None,
        upper: Any = None,
        scale: Any = 1.0,
        probabilities: Any = None,
        series: Any = "series",
        horizon: Any = 1,
        time: Any = None,
        groups: Mapping[str, Any] | None = None,
    ) -> Any:
        """The PredictionSet for a forecast, a band or probabilities; or, if any argument is an array, the sets of all.

        Errors are measured in units of `scale`. `time` is the time that the forecast is about, for the calendar.
        """
        value = forecast
        if self._setup.bands:
            lower, upper = self._ends(lower, upper)
            is_plain = type(lower) in _NUMBERS and type(upper) in _NUMBERS and -math.inf < lower <= upper < math.inf
            if is_plain:
                self._single.set_band(lower, upper)
                value = lower / 2 + upper / 2 if forecast is None else forecast
        elif lower is not None or upper is not None:
            raise InputError("Pass lower and upper if, and only if, the Calibrator was made with bands=True.")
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
            and (time is None or not _is_array(time))
            and (groups is None or not any(map(_is_array, groups.values())))
        ):
            return self._predict_any(forecast, lower, upper, scale, probabilities, series, horizon, time, groups)

        streams, issued = self._streams, self._issued
        key = (series, horizon, *streams.group_values(groups, time)) if groups or streams.groups else (series, horizon)
        stream = streams.known.get(key) or streams.find([key])[0]
        moment = math.nan if time is None else streams.wall_time(time)
        low, high, level = self._single.forecast(
            issued, stream.owners, stream.steps[0], value, scale, moment, self._column
        )
        stream.steps[0] += 1
        self._issued += 1
        self._pending += 1
        if self._pending > self._most_pending:
            self._give_up_on_oldest()
        if low != low:
            return PredictionSet(issued, self._setup.floor, self._setup.ceiling, None, True)
        if is_empty(low, high):
            return PredictionSet(issued, None, None, level if level == level else None, False)
        return PredictionSet(issued, low, high, level if level == level else None, False)

    def update(self, issued: Any, label: Any) -> None:
        """Gives the label of a set, or of its id, however late; or those of many. None or NaN: it will never come."""
        setup = self._setup
        if (
            type(issued) is PredictionSet
            and type(label) in _NUMBERS
            and setup.floor < label < setup.ceiling
            and not (setup.integer and label % 1)
        ):
            if not self._single.label(issued.id, label):
                raise InputError(f"update(): set {issued.id} {_NOT_AWAITED}")
            self._pending -= 1
            return

        given = [issued] if isinstance(issued, PredictionSet) else getattr(issued, "id", issued)
        ids = np.array([getattr(each, "id", each) for each in given] if isinstance(given, list | tuple) else given)
        if ids.size and ids.dtype.kind not in "iu":
            raise InputError("update(): pass what predict() returned, or its id.")
        labels = list(label) if _is_array(label) else [label] * ids.size if label is None else [label]
        values = _floats([*map(self._classes.code, labels)] if self._classes else labels, "update(): the label")
        ids = ids.astype(np.int64).ravel()
        if values.shape != ids.shape:
            raise InputError(f"update(): there are {len(ids):,} sets, but {len(values):,} labels.")
        refuse(np.isinf(values), lambda _: "update()", "the label is infinite. Correct it, or pass None.")
        check_limits(values, setup, lambda _: "update()")
        is_awaited = self._calibrators.awaits(ids)
        is_awaited[np.setdiff1d(np.arange(len(ids)), np.unique(ids, return_index=True)[1])] = False
        if not is_awaited.all():
            raise InputError(f"update(): set {ids[is_awaited.argmin()]} {_NOT_AWAITED}")
        self._take_labels(ids, values)

    def save(self) -> bytes:
        """Its state, pending sets included. Nothing is pickled."""
        if not self._calibrators.is_stateful:
            raise InputError(_STATELESS)
        counts = {"issued": self._issued, "oldest": self._oldest, "pending": self._pending}
        parts = {"calibrators": self._calibrators.save(), "streams": self._streams.save()}
        file = io.BytesIO()
        Snapshot({"identity": self._identity(), **counts, **parts}).write(file)
        return file.getvalue()

    def load(self, saved: bytes) -> Self:
        """Takes on the state that `save` returned from a Calibrator made with the same arguments."""
        state = read_state(io.BytesIO(saved))
        # What an earlier version did not know of was at its default.
        own, theirs = self._identity(), {"shape": {}, **state.get("identity", {})}
        if own != theirs | {"setup": dataclasses.asdict(Setup()) | theirs.get("setup", {})}:
            raise InputError("That state was saved by a different calibrator. Make this one with the same arguments.")
        earlier = self._assembly
        self._adopt(assemble(earlier.experiment, earlier.job), self._column, self._most_pending)
        self._calibrators.load(state["calibrators"])
        self._issued, self._oldest = state["issued"], state.get("oldest", 0)
        self._pending = state.get("pending", self._calibrators.pending)
        if "streams" in state:
            self._streams.load(state["streams"])
        else:
            self._streams.find([("series", 1)])[0].steps[0] = self._issued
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
            "model_column": self._assembly.job.model_column,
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
            raise InputError("Pass lower and upper if, and only if, the Calibrator was made with bands=True.")
        return lower, upper

    def _predict_any(self, *arguments: Any) -> PredictionSet | PredictionSets:
        forecast, lower, upper, scale, probabilities, series, horizon, time, groups = arguments
        if (probabilities is None) != (self._classes is None):
            raise InputError("Pass probabilities if, and only if, the Calibrator was made with classes=[...].")
        chances = None if probabilities is None else self._chances(probabilities)
        largest = None if chances is None else chances.max(axis=-1)
        given: list[Any] = [forecast if chances is None else largest, lower, upper, scale, series, horizon, time]
        given += (groups or {}).values()
        lengths = {len(each) for each in given if _is_array(each)}
        if len(lengths) > 1:
            raise InputError(f"predict(): the arrays have different lengths: {sorted(lengths)}.")
        count = max(lengths, default=1)
        value, lower, upper, scale = (
            np.broadcast_to(_floats(each, "predict(): each forecast"), count) for each in given[:4]
        )
        bands = None
        if self._setup.bands:
            bands = np.sort(np.column_stack([lower, upper]))[:, None].repeat(len(self._setup.alphas), axis=1)
            value = band_middle(bands, value)

        def where(row: int) -> str:
            return f"predict(), item {row}" if lengths else "predict()"

        refuse(np.isnan(value), where, "the forecast must be a number.")
        check_forecasts(value, bands, scale, where)
        if chances is not None:
            chances = np.broadcast_to(chances, (count, chances.shape[-1]))
            check_probabilities(chances, where)
        series, horizon, times, *grouped = (list(each) if _is_array(each) else [each] * count for each in given[4:])
        keys: list[Key] = list(zip(series, horizon, strict=True))
        if groups or self._streams.groups:
            named = (dict(zip(groups or (), row[1:], strict=True)) for row in zip(times, *grouped, strict=True))
            keys = [key + self._streams.group_values(*row) for key, *row in zip(keys, named, times, strict=True)]
        moments = None if time is None else np.array([*map(self._streams.wall_time, times)])
        sets = self._issue(keys, value=value, bands=bands, scale=scale, probabilities=chances, wall_time=moments)
        return sets if lengths else sets[0]

    def _chances(self, probabilities: Any) -> Floats:
        assert self._classes
        if isinstance(probabilities, Mapping):
            by_code = {self._classes.code(name): each for name, each in probabilities.items()}
            if unknown := [self._classes.name(code) for code in by_code if code < 0]:
                raise InputError(f"predict(): '{unknown[0]}' is not among this Calibrator's classes.")
            columns = (
                _floats(by_code.get(code, 0.0), "predict(): each probability") for code in range(len(self._classes))
            )
            return np.stack(np.broadcast_arrays(*columns), axis=-1)
        chances = _floats(probabilities, "predict(): each probability")
        if chances.ndim not in (1, 2) or chances.shape[-1] != len(self._classes):
            raise InputError(f"predict(): give a probability for each of the {len(self._classes):,} classes.")
        return chances

    def _issue(self, keys: Sequence[Key], **columns: Any) -> PredictionSets:
        streams, steps = self._streams.find(keys), []
        for stream in streams:
            steps.append(stream.steps[0])
            stream.steps[0] += 1
        pool, own, panel, series, horizon = np.array([each.owners for each in streams], np.int64).reshape(-1, 5).T
        ids = self._issued + np.arange(len(keys))
        columns = columns | {"pool": pool, "stream": own, "panel": panel, "series": series, "counter": series}
        numbered = Numbered(known_at=ids, id=ids, step=np.array(steps, np.int64), horizon=horizon, **columns)
        answers = self._calibrators.consume(numbered, Matched.none(), np.arange(len(keys)))
        self._issued, self._pending = self._issued + len(keys), self._pending + len(keys)
        self._give_up_on_oldest()

        lower, upper, level = (each[:, self._column] for each in (answers.lower, answers.upper, answers.level))
        is_warming = np.isnan(lower)
        no_bounds = is_empty(lower, upper) | (self._classes is not None)
        lower = np.where(no_bounds, np.nan, np.where(is_warming, self._setup.floor, lower))
        upper = np.where(no_bounds, np.nan, np.where(is_warming, self._setup.ceiling, upper))
        return PredictionSets(ids, lower, upper, level, is_warming, self._members(answers))

    def _members(self, answers: Answers) -> list[tuple[Any, ...]] | None:
        if answers.sizes is None or answers.members is None:
            return None
        names, columns = self._given_classes, answers.sizes.shape[1]
        ends, members = answers.sizes.cumsum()[self._column :: columns].tolist(), answers.members.tolist()
        sizes, is_warming = answers.sizes[:, self._column].tolist(), np.isnan(answers.upper[:, self._column])
        return [
            tuple(names) if warming else tuple(names[code] for code in members[end - size : end])
            for end, size, warming in zip(ends, sizes, is_warming, strict=True)
        ]

    def _take_labels(self, ids: Ints, values: Floats) -> None:
        unread = dict.fromkeys(("known_at", "series", "step", "counter", "issue_step", "lead", "outcome", "after"), ids)
        seen = np.ones(len(ids), np.bool_)
        labels = Matched(id=ids, value=values, revision=np.zeros_like(ids), seen=seen, **unread)  # type: ignore[arg-type]
        self._calibrators.consume(Numbered.none(), labels, ~np.arange(len(ids)))
        self._pending -= len(ids)

    def _give_up_on_oldest(self) -> None:
        while (excess := self._pending - self._most_pending) > 0:
            ids = self._oldest + np.arange(max(excess, 256))
            ids = ids[self._calibrators.awaits(ids)][:excess]
            self._oldest = int(ids[-1]) + 1 if len(ids) else self._oldest + max(excess, 256)
            self._take_labels(ids, np.full(len(ids), np.nan))


def _is_array(value: Any) -> bool:
    return not isinstance(value, str) and hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0


def _floats(values: Any, subject: str) -> Floats:
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{subject} must be a number.") from None


def _restored(spec: catalog.CalibratorChoice, arguments: dict[str, Any], saved: bytes) -> Calibrator:
    return Calibrator(spec, **arguments).load(saved)


def _like_run(settings: dict[str, Any], form: dict[str, Any], column: int, saved: bytes | None = None) -> Calibrator:
    """With all the calibrators and alphas of a run, since their state is one piece."""
    from driftline.live.form import Form

    experiment, job = Experiment.of(settings | {"arrivals": []}), Form.stored_in({"live": {"form": form}}).job()
    made = Calibrator.__new__(Calibrator)
    made._given_classes = list(job.classes.names) if job.classes else []
    made._rebuild = (_like_run, settings, form, column)
    made._adopt(assemble(experiment, job), column, experiment.most_pending)
    return made.load(saved) if saved else made
