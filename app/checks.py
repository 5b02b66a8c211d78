"""`check_calibrator`: the calibrator contract as small named checks, run through the real pipeline."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from driftline.engine.calibration.rule import Setup
from driftline.engine.errors import InputError
from driftline.engine.events import Events, Floats, Forecasts
from driftline.engine.log.checkpoint import Snapshot, read_state
from driftline.engine.ordering.clock import Clock
from driftline.engine.pipeline import Pipeline
from driftline.engine.schema import Schema
from driftline.jobs.job import Job
from driftline.running.assembly import assemble
from driftline.settings.experiment import Experiment
from driftline.strategies.calibrators import catalog

_STEPS = 400
_ALPHAS = (0.1, 0.3)


class _DoesNotApply(Exception):
    pass


@dataclass(frozen=True)
class _Trial:
    calibrator: catalog.CalibratorChoice
    bands: bool
    arrival: str = "delay=0"
    clock: Clock = field(default_factory=Clock)

    def pipeline(self) -> Pipeline:
        settings = {"calibrators": [self.calibrator], "arrivals": [self.arrival], "alphas": _ALPHAS, "window": 100}
        job = Job("", [], Schema(self.clock, has_bands=self.bands))
        assembly = assemble(Experiment.of({"job": "simulate", **settings}), job)
        for name in ("first", "second"):
            assembly.pipeline.numbering.names.code(name)
        return assembly.pipeline

    def sets(self, labels: Floats, pipeline: Pipeline | None = None, start: int = 0) -> Floats:
        """`labels` is [step, series]; the result is [step, series, alpha, lower or upper].

        Each series has a horizon of its own, so that they share no panel.
        """
        time, series = np.divmod(np.arange(labels.size), labels.shape[1])
        forecasts = Forecasts(
            known_at=(time + start) * (self.clock.ticks_per_second * 3600 if self.clock.is_calendar else 1),
            series=series,
            horizon=series + 1,
            row=time,
            label=labels.ravel(),
            value=np.zeros(labels.size),
            bands=np.tile([-1.0, 1.0], (labels.size, len(_ALPHAS), 1)) if self.bands else None,
        )
        answers = (pipeline or self.pipeline()).process(Events(forecasts))[0].answers
        return np.stack([answers.lower, answers.upper], axis=-1).reshape(*labels.shape, len(_ALPHAS), 2)


def check_calibrator(calibrator: catalog.CalibratorChoice) -> list[str]:
    """Tests a calibrator, given as a class or a spec, against the contract. Returns the names of the checks it passed.

    Raises AssertionError, naming the check, at the first that fails. It does not judge coverage: a replay does that.

    >>> driftline.check_calibrator("fixed")[:2]
    ['issues_sets', 'is_repeatable']
    """
    trial = _Trial(calibrator, bands=not _accepts(calibrator, bands=False) and _accepts(calibrator, bands=True))
    passed = []
    for check in _CHECKS:
        name = check.__name__.removeprefix("_")
        try:
            check(trial)
        except _DoesNotApply:
            continue
        except Exception as error:
            cause = str(error) if isinstance(error, AssertionError | InputError) else repr(error)
            raise AssertionError(f"{catalog.label(calibrator)} fails the check {name}: {cause}") from error
        passed.append(name)
    return passed


def _issues_sets(trial: _Trial) -> None:
    if np.isnan(trial.sets(_labels())[_STEPS // 2 :]).any():
        raise AssertionError(f"it had issued nothing after {_STEPS // 2} labels.")


def _is_repeatable(trial: _Trial) -> None:
    _expect_same(
        trial.sets(_labels()), trial.sets(_labels()), "two runs differ. Seed it, and keep state on the instance."
    )


def _keeps_streams_apart(trial: _Trial) -> None:
    if trial.pipeline().scenarios[0].calibrators.layout.set_lanes["shares"].any():
        raise _DoesNotApply
    together = trial.sets(np.hstack([_labels(), 1000 * _labels(seed=1)]))
    _expect_same(
        together[:, :1],
        trial.sets(_labels()),
        "one series changed another's sets. Keep state on the instance, or in the context.",
    )


def _does_not_look_ahead(trial: _Trial) -> None:
    delay, step = 7, _STEPS // 2
    late = replace(trial, arrival=f"delay={delay}")
    changed = _labels()
    changed[step - delay :] *= 1e9
    problem = "changing labels that had not arrived changed sets that were already issued."
    _expect_same(late.sets(_labels())[: step + 1], late.sets(changed)[: step + 1], problem)


def _takes_labels_late_in_batches_out_of_order_or_never(trial: _Trial) -> None:
    for arrival in ("delay=30", "batch=25", "jitter=20", "drop=0.4"):
        _issues_sets(replace(trial, arrival=arrival))


def _takes_calendar_times(trial: _Trial) -> None:
    if not trial.pipeline().scenarios[0].calibrators.has_contexts:
        raise _DoesNotApply
    _issues_sets(replace(trial, clock=Clock("us")))


def _takes_constant_scores(trial: _Trial) -> None:
    trial.sets(np.full((_STEPS, 1), 1.0 if trial.bands else 0.0))


def _takes_negative_scores(trial: _Trial) -> None:
    if not _accepts(trial.calibrator, bands=True):
        raise _DoesNotApply
    replace(trial, bands=True).sets(0.1 * _labels())


def _survives_a_long_run_of_misses(trial: _Trial) -> None:
    trial.sets(np.vstack([_labels()[:100], 1.1 ** np.arange(_STEPS)[:, None], 1e-6 * _labels()]))


def _carries_on_from_saved_state(trial: _Trial) -> None:
    late, labels, step = replace(trial, arrival="delay=5"), _labels(), _STEPS // 2
    stopped, resumed, file = late.pipeline(), late.pipeline(), io.BytesIO()
    if not stopped.is_stateful:
        raise _DoesNotApply
    late.sets(labels[:step], stopped)
    Snapshot(stopped.save()).write(file)
    resumed.load(read_state(io.BytesIO(file.getvalue())))
    problem = "after save() and load() it issued other sets. Save all of its state."
    _expect_same(late.sets(labels[step:], resumed, start=step), late.sets(labels)[step:], problem)


def _labels(seed: int = 0) -> Floats:
    return (np.random.default_rng(seed).standard_normal(_STEPS) * np.linspace(1, 3, _STEPS))[:, None]


def _accepts(calibrator: catalog.CalibratorChoice, bands: bool) -> bool:
    try:
        catalog.chosen_rules([calibrator], Setup(_ALPHAS, bands=bands))
    except Exception:  # the first check runs into the same error, and reports it
        return False
    return True


def _expect_same(one: Floats, other: Floats, problem: str) -> None:
    if not np.array_equal(one, other, equal_nan=True):
        raise AssertionError(problem)


_CHECKS: Sequence[Callable[[_Trial], None]] = (
    _issues_sets,
    _is_repeatable,
    _keeps_streams_apart,
    _does_not_look_ahead,
    _takes_labels_late_in_batches_out_of_order_or_never,
    _takes_calendar_times,
    _takes_constant_scores,
    _takes_negative_scores,
    _survives_a_long_run_of_misses,
    _carries_on_from_saved_state,
)
