"""From tables to the sets of the forecasts that await a label."""

import logging
import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, is_dataclass
from typing import Any

from driftline.daily import writing
from driftline.daily.carrying import calibrate_in_run
from driftline.daily.once import calibrate_once
from driftline.daily.request import Choices, Request
from driftline.daily.result import Result
from driftline.engine.errors import InputError
from driftline.engine.forks import refuse_fork
from driftline.engine.log.receipts import Receipt
from driftline.feeds.tables.opening import expanded
from driftline.jobs.own_feeds import is_own_feed, with_feeds_as_tables
from driftline.running.hosting import to_completion
from driftline.settings.declared import Settings
from driftline.settings.declaring import keywords_of
from driftline.settings.experiment import canonical


class _CalibrateCall(Settings):
    tables: Any
    calibrator: Any = None
    _: KW_ONLY
    save: str | os.PathLike[str] | None = None
    allow_import: bool = False
    dry_run: bool = False
    accept: bool = False
    replace_bands: bool = False


@keywords_of(_CalibrateCall)
def calibrate(
    tables: Any,
    calibrator: Any = None,
    *,
    save: str | os.PathLike[str] | None = None,
    allow_import: bool = False,
    dry_run: bool = False,
    accept: bool = False,
    replace_bands: bool = False,
    **settings: Any,
) -> Any:
    """The rows of `tables` that await a label, with `calibrated_lower` and `calibrated_upper`.

    `tables` is a pandas, Polars or Arrow frame, a path, a feed of events, or a list of those. The result is a frame of
    the same kind, or else a Polars frame. The calibrator is `auto` unless one is named. Settings are as for `run`:

    >>> import polars as pl
    >>> sales = pl.DataFrame({"time": range(41), "forecast": 10.0, "y": [8.0, 11.0] * 20 + [None]})
    >>> driftline.calibrate(sales, "fixed").select("time", "calibrated_lower", "calibrated_upper").rows()
    [(40, 8.0, 12.0)]

    With `out`, a folder, the run stays open, and the next call needs only the news. `save` also writes the result.
    A call that would break the days after it is refused, unless `accept` is true. `dry_run` leaves the run as it was.
    Notes and warnings go to the logger "driftline", and `Run.calls()` has each call's receipt.
    """
    refuse_fork()
    if calibrator is not None and "calibrators" in canonical(settings):
        raise InputError("Give calibrator or calibrators, not both.")
    chosen = {} if calibrator is None else {"calibrators": calibrator}
    result, receipt = calibrated(tables, settings | chosen, Choices(save, allow_import, dry_run, accept, replace_bands))
    logger = logging.getLogger("driftline")
    for line in [*result.reading, *(receipt.lines() if receipt else ())]:
        logger.info(line)
    for note in [*result.notes, *(receipt.warnings if receipt else ())]:
        logger.warning(note)
    return result.as_given()


def calibrated(tables: Any, settings: Mapping[str, Any], choices: Choices) -> tuple[Result, Receipt | None]:
    settings, save = canonical(settings), choices.save
    if unknown := settings.keys() & {"data", "job"}:
        raise InputError(f"calibrate has no setting '{min(unknown)}'.")
    settings |= {"data": _sources(tables), "labels": _sources(settings.get("labels"))}
    if any(map(is_own_feed, [*settings["data"], *settings["labels"]])):
        stated = {name: value for name, value in settings.items() if value is not None}
        settings = to_completion(with_feeds_as_tables(stated))
    request = Request.of(settings, choices)
    inputs = [*request.sources, *request.earlier_files]
    if save is not None:
        writing.check_target(save, inputs)
    folder = request.folder
    done = to_completion(calibrate_in_run(request, folder) if folder else calibrate_once(request))
    done.replaces_bands = choices.replace_bands
    result = Result(done, done.sources, [*settings["labels"], *settings["data"]], request.picked)
    if save is not None:
        writing.save(result, save, inputs)
    return result, done.receipt


def _sources(given: Any) -> list[Any]:
    is_several = isinstance(given, list | tuple) and not (given and is_dataclass(given[0]))  # as events are
    sources = [] if given is None else given if is_several else [given]
    return expanded(sources)
