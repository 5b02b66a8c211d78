"""The file of `election --save`: the units that are still out, and the totals, in the form of `calibrate`'s."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from driftline.cli.launching import run_folder
from driftline.cli.messages import say, shown
from driftline.daily.columns import NO_SET, NOTE
from driftline.engine.errors import InputError
from driftline.engine.files import check_target
from driftline.engine.log.reading import Log
from driftline.engine.totals.spec import PARTS, TOTAL
from driftline.feeds.layouts.layout import Layout
from driftline.feeds.tables import ROW
from driftline.jobs.election import Night
from driftline.reports.exporting import export
from driftline.reports.wording import count
from driftline.settings.experiment import Experiment, absolute

_KIND, _COUNTED, _ESTIMATE = "calibrated_total", "calibrated_counted", "calibrated_estimate"


@contextlib.contextmanager
def saving_night(settings: dict[str, Any], path: Path) -> Iterator[dict[str, Any]]:
    """Around the run, to which it gives some settings. What can be refused is refused before it."""
    experiment = Experiment.of({name: value for name, value in settings.items() if name != "speed"})
    if not path.name.lower().endswith((".csv", ".parquet")):
        raise InputError(f"Cannot tell what to write to {path}. End its name with .csv or .parquet.")
    check_target(path, experiment.data)
    night = Night(experiment)
    digest = night.table.sha256
    with run_folder(experiment.out, "election") as folder:
        # No label comes for the units that are out, so a level that adapts would stay wherever the last few left it.
        yield {"out": folder, "calibrators": settings.get("calibrators") or ["fixed"]}
        log = Log(folder)
        if log.manifest["inputs"][0]["sha256"] != digest:
            raise InputError(f"{night.table.name} changed while it was being read. Run the command again.")
        say(f"Saved {_save(night, log, path)} in {shown(absolute(path))}")


def _save(night: Night, log: Log, path: Path) -> str:
    """Returns what it wrote, in words. Of several calibrators the first gives the units' sets."""
    units, calibrator = night.units, log.manifest["calibrators"][0]["spec"]
    names = {
        alpha: Layout(night.table).calibrated_names(None, alpha, len(log.manifest["alphas"]) > 1)
        for alpha in log.manifest["alphas"]
    }
    out = np.flatnonzero(np.isnan(units.results))
    steps = pl.DataFrame({"place": units.places}).with_row_index("forecast_id").cast(pl.Int64)
    estimate = pl.col("forecast").clip(*(log.manifest["settings"][limit] for limit in ("floor", "ceiling")))
    logged = log.scan("sets").filter(calibrator=calibrator).select("forecast_id", "alpha", estimate, "lower", "upper")
    sets = logged.collect().join(steps, on="forecast_id").with_columns(pl.col("forecast", "lower", "upper").clip(0))
    added = _widened(pl.DataFrame({"place": out}), sets, "place", names)
    unusable = pl.when(pl.col(_ESTIMATE).is_null()).then(pl.lit(f"{NO_SET}its baseline or a covariate cannot be used"))
    added = added.with_columns(pl.lit(PARTS).alias(_KIND), unusable.alias(NOTE))
    columns = [_KIND, _COUNTED, _ESTIMATE, *(name for ends in names.values() for name in ends), NOTE]
    own = [_as_typed(column) for column in units.table[out] if column.name not in (ROW, *columns)]
    tables = [added.drop("place").hstack(own).with_columns(pl.lit(None, pl.Float64).alias(_COUNTED))]

    totals = night.totals
    estimates = totals.estimates(np.arange(night.reported)) if totals.kinds else pl.DataFrame()
    for kind in totals.kinds:
        rows = estimates.filter(pl.col(TOTAL) == kind.spec)
        each = rows.unique("series", maintain_order=True).with_columns(omitted=kind.sums(totals.omitted).astype(int))
        lack = pl.when(pl.col("omitted") > 0).then(pl.format("leaves out units that have no set: {}", "omitted"))
        note = lack.when(pl.col("out") == 0).then(pl.lit("complete")).otherwise(pl.lit("a model's, with no guarantee"))
        each = each.select("series", note.alias(NOTE), pl.col(TOTAL).alias(_KIND), pl.col("counted").alias(_COUNTED))
        tables.append(_widened(each, rows, "series", names).drop("series").hstack(kind.keys.get_columns()))
    table = pl.concat(tables, how="diagonal_relaxed")
    table = pl.DataFrame([table[name] for name in (*(each.name for each in own), *columns)])
    export(table.lazy(), path, [log.folder])
    summed = f" and {count(table.height - len(out), 'total')} (a model's, with no guarantee)" if totals.kinds else ""
    return f"{count(len(out), 'unit')} still out (by {calibrator}){summed}"


def _widened(keys: pl.DataFrame, sets: pl.DataFrame, key: str, names: dict[float, tuple[str, str]]) -> pl.DataFrame:
    """With the estimate, and a pair of bounds for each alpha."""
    estimates = sets.unique(key, keep="first").select(key, pl.col("forecast").alias(_ESTIMATE))
    keys = keys.join(estimates, on=key, how="left", maintain_order="left")
    for alpha, (lower, upper) in names.items():
        bounds = sets.filter(alpha=alpha).select(key, pl.col("lower").alias(lower), pl.col("upper").alias(upper))
        keys = keys.join(bounds, on=key, how="left", maintain_order="left")
    return keys


def _as_typed(column: pl.Series) -> pl.Series:
    """Votes are read as floats, and go back as the whole numbers that they were."""
    is_whole = column.dtype.is_float() and ((column == column.round()) & (column.abs() < 2**53)).all()
    return column.cast(pl.Int64) if is_whole else column
