"""The totals that await a label. Each is told by the row of its last part that does, which has its keys."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from driftline.daily.awaiting import Calibrated, Rows
from driftline.daily.columns import NOTE
from driftline.engine.events import Floats, Ints
from driftline.engine.totals.spec import TotalSpec
from driftline.engine.totals.streams import TotalStreams
from driftline.feeds.forecasts import ForecastFeed
from driftline.feeds.tables import ROW
from driftline.live.memory import ISSUED, NO_FORECAST

SPEC, FROM, TO = "calibrated_total", "calibrated_from", "calibrated_to"


@dataclass(kw_only=True)
class TotalsAwaiting(Rows):
    """Rows that stand for totals, with the totals' sets in place of their own."""

    forecast: Floats
    span: Ints  # [total, first or last]
    by: pl.DataFrame | None = None  # its group's values, as text


@dataclass
class TotalRows:
    keys: list[str]  # the table's columns that hold for a whole total
    own: pl.DataFrame  # its group's columns where the table lacks them, and its forecasts
    added: pl.DataFrame


def awaiting_totals(streams: TotalStreams, rows: Rows) -> TotalsAwaiting:
    ledger = streams.ledger
    keys = {"series": ledger.parts["series"], "horizon": ledger.parts["horizon"], "place": ledger.parts["total"]}
    parts = pl.DataFrame(keys | {"time": ledger.totals["time"][ledger.parts["total"]]})
    asked = pl.DataFrame({"series": rows.series, "horizon": rows.horizon, "time": rows.known_at, "row": rows.row})
    found = asked.with_row_index().join(parts, on=["series", "horizon", "time"]).sort("horizon", "row")
    found = found.unique("place", keep="last").sort("row", "place")
    totals, (lower, upper) = (
        ledger.totals[places := found["place"].to_numpy()],
        ledger.bounds[places].transpose(2, 0, 1),
    )
    by = [
        pl.Series(name, [streams.groups.keys[group][place] for group in totals["group"]], pl.String)
        for place, name in enumerate(streams.spec.by)
    ]
    own = {"status": np.where(np.isnan(totals["forecast"]), NO_FORECAST, ISSUED), "lower": lower, "upper": upper}
    return TotalsAwaiting(
        **vars(rows.take(found["index"].to_numpy())) | own,
        forecast=totals["forecast"],
        span=np.column_stack([totals["first"], totals["last"]]),
        by=pl.DataFrame(by) if by else None,
    )


def no_totals(none: Rows) -> TotalsAwaiting:
    return TotalsAwaiting(**vars(none), forecast=np.empty(0), span=np.empty((0, 2), np.int64))


def total_rows(
    done: Calibrated, spec: TotalSpec, feed: ForecastFeed, totals: TotalsAwaiting, added: pl.DataFrame
) -> TotalRows:
    """`totals` are one table's share, and `added` the columns of their sets. Models in columns share a row."""
    roles, (numbers, first, places) = feed.roles, np.unique(totals.row, return_index=True, return_inverse=True)
    named = {logged: name for name, logged in roles.carried.items()}
    keys = [*([] if spec.over_series else roles.series), *filter(None, map(feed.table.find, spec.columns))]
    keys += [name for name in (roles.model, roles.time, roles.target_time, roles.horizon) if name]
    by = [] if totals.by is None else [each.alias(named.get(each.name, each.name)) for each in totals.by[first]]
    own = [each for each in by if each.name not in feed.table.columns]
    names = done.assembly.pipeline.numbering.names.names
    columns = [model.point if model.point in feed.table.columns else f"{model.name}_forecast" for model in roles.found]
    columns = columns if len(columns) > 1 or set(columns) & set(feed.table.columns) else ["forecast"]
    sums, model = np.full((len(columns), len(numbers)), np.nan), np.zeros(len(totals), np.int64)
    if len(columns) > 1:
        model[:] = [_model_of(names[each], feed.models) for each in totals.series.tolist()]
    sums[model, places] = totals.forecast
    own += [pl.Series(name, each, nan_to_null=True) for name, each in zip(columns, sums, strict=True)]
    as_end = done.job.schema.clock.times if roles.target_time else pl.Series
    ends = [as_end(totals.span[first, place]).alias(name) for place, name in enumerate((FROM, TO))]
    note = pl.col(NOTE).cast(pl.String).str.replace_all("the row has no forecast", "a part is missing")
    added = pl.DataFrame([added[ROW], spec_column(spec.text, added), *ends, *added.drop(ROW).with_columns(note)])
    return TotalRows(keys, pl.DataFrame(own), added)


def spec_column(text: str, added: pl.DataFrame) -> pl.Series:
    return pl.repeat(text, len(added), dtype=pl.String, eager=True).alias(SPEC)


def _model_of(series: str, models: Sequence[str]) -> int:
    return models.index(max((model for model in models if series.endswith(f"/{model}")), key=len))
