"""The calibrated quantiles and chances of a log: as a table for users, and as arrays beside a scenario's labels."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.events import Floats
from driftline.engine.quantiles import quantile_column
from driftline.reports.exporting import concatenate, scan_sets
from driftline.reports.loading import forecast_key
from driftline.reports.scenario import ScenarioSets, remembered
from driftline.reports.source import LogSource

_OF_A_SET = ("alpha", "lower", "upper", "alpha_t", "covered")


def scan_quantiles(sources: Sequence[LogSource], name_runs: bool) -> pl.LazyFrame:
    """A row for each forecast, calibrator and level."""
    frames = []
    for source in sources:
        if not (levels := source.settings.get("quantiles")):
            raise InputError(f"{source.run} has no quantiles. Run it with --quantiles, such as deciles.")
        columns = list(map(quantile_column, levels))
        sets = scan_sets([source], name_runs, also=columns).filter(pl.col("alpha") == max(source.alphas))
        names = [name for name in sets.collect_schema() if name not in (*_OF_A_SET, *columns)]
        own: dict[str, str] = {name: f"input_{name}" for name in ("quantile", "value") if name in names}
        rows = sets.rename(own).with_columns(
            quantile=pl.lit(levels, pl.List(pl.Float64)), value=pl.concat_list(columns)
        )
        names, at = [own.get(name, name) for name in names], names.index("forecast")
        rows = rows.select(*names[:at], "quantile", "value", *names[at:]).explode("quantile", "value")
        frames.append(rows.drop_nulls("value"))
    return concatenate(frames)


@remembered
def logged(scenario: ScenarioSets, columns: tuple[str, ...]) -> dict[str, Floats]:
    """By calibrator, those columns of the log as [column, labelled forecast], with NaN where there is none."""
    ids, sources = scenario.column("id"), scenario.sources
    found = {spec: np.full((len(columns), len(ids)), np.nan) for spec in scenario.calibrators}
    place = np.full(ids.max(initial=0) + 2, -1)  # the last stands for all higher ids
    place[ids] = np.arange(len(ids))
    for index, source in enumerate(sources):
        for batch in source.batches() if source.rows else ():
            own = batch.filter(pl.col("alpha") == max(source.log.manifest["alphas"]))
            rows = own.select(forecast_key(index, len(sources)), "calibrator", *columns).collect()
            for (spec,), each in rows.partition_by("calibrator", as_dict=True).items():
                places = place.take(each["id"].to_numpy(), mode="clip")
                found[str(spec)][:, places[places >= 0]] = each.select(columns).to_numpy().T[:, places >= 0]
    return found
