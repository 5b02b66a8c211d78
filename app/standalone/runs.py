"""What a `Calibrator` takes from an open run."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

from driftline.engine.calibration.calibrators import Calibrators
from driftline.engine.errors import InputError, quoted
from driftline.engine.log.reading import Log
from driftline.engine.numbered import END, Matched, Numbered
from driftline.engine.totals.spec import parse_total
from driftline.live.open_run import state_of
from driftline.live.state import RunState
from driftline.settings.experiment import Experiment
from driftline.settings.stored import stored_settings

Choice = TypeVar("Choice")


def caught_up(run: Any, allow_import: bool) -> RunState:
    """The run's state, once it has learnt every label that it was given."""
    log = Log(Path(run if isinstance(run, str | os.PathLike) else run.folder))
    if log.manifest["job"] != "live" or log.finished:
        raise InputError(
            f"{quoted(log.folder)} is not an open run, so it keeps no state. Make one from the same history: "
            "driftline calibrate TABLE --save FILE --out RUN"
        )
    state = state_of(log, Experiment.of(stored_settings(log, {}, allow_import)))
    setup, experiment, schema = state.assembly.setup, state.assembly.experiment, state.assembly.job.schema
    reasons = {
        "takes no revisions, so it cannot carry on a run that has --learn-from latest": setup.learn_revisions,
        "takes one band, so it cannot carry on a run that has one for each of its alphas": (
            setup.bands and len(setup.alphas) > 1
        ),
        "takes a forecast at a time, so it cannot carry on a run that has --joint, or --total without parts": (
            experiment.joint or (experiment.total and not any(parse_total(each).is_parts for each in experiment.total))
        ),
        "has one alpha, so it cannot carry on a run whose --cost names a column": any(
            isinstance(each, str) for each in (experiment.cost or {}).values()
        ),
        "gives one set for an id, so it cannot carry on a run that has --id and several models": (
            schema.has_ids and schema.model_column
        ),
    }
    for reason, applies in reasons.items():
        if applies:
            raise InputError(f"A Calibrator {reason}.")
    state.pipeline.dispatch(None, Numbered.none(), Matched.none(), END)
    return state


def chosen_sets(state: RunState, spec: str | None, alpha: float | None, arrival: str | None) -> tuple[Calibrators, int]:
    """The calibrators of an arrival scenario, and the column of their answers."""
    assembly, scenarios = state.assembly, state.pipeline.scenarios
    place = _place("calibrator", spec, [each.spec for each in assembly.chosen_rules])
    if assembly.setup.own_bands and getattr(assembly.chosen_rules[place].rule, "shows_own_band", False):
        raise InputError("from_run(): raw only shows the models' own bands. Choose another calibrator.")
    column = place * len(assembly.setup.alphas) + _place("alpha", alpha, assembly.setup.alphas)
    return scenarios[_place("arrival", arrival, [each.name for each in scenarios])].calibrators, column


def _place(keyword: str, chosen: Choice | None, choices: Sequence[Choice]) -> int:
    if chosen is None and len(choices) == 1:
        return 0
    if chosen not in choices:
        given = "" if chosen is None else f", not {chosen!r}"
        raise InputError(f"from_run(): pass {keyword}= as one of the run's: {', '.join(map(repr, choices))}{given}.")
    return choices.index(chosen)
