"""The totals that await a label. Each is told by the row of its last part that does, which has its keys."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from driftline.daily.awaiting import Calibrated, Rows
from driftline.daily.columns import NOTE
from driftline.engine.schema import MODEL
from driftline.engine.totals.streams import TotalStreams
from driftline.feeds.forecasts import ForecastFeed
from driftline.feeds.tables import ROW
from driftline.live.memory import ISSUED, NO_FORECAST

SPEC, FROM, TO = "calibrated_total", "calibrated_from", "calibrated_to"


@dataclass
class TotalRows:
    keys: list[str]  # the table's columns that hold for a whole total
    own: pl.DataFrame  # its group's columns where the table lacks them, and its forecasts
    added: pl.DataFrame


def awaiting_totals(streams: TotalStreams, rows: Rows) -> tuple[Rows, np.ndarray]:
    """The rows that stand for totals, with the totals' sets in place of their own; and the totals' places."""
    ledger = streams.ledger
    keys = {"series": ledger.parts["series"], "horizon": ledger.parts["horizon"], "place": ledger.parts["total"]}
    parts = pl.DataFrame(keys | {"time": ledger.totals["time"][ledger.parts["total"]]})
    asked = pl.DataFrame({"series": rows.series, "horizon": rows.horizon, "time": rows.known_at, "row": rows.row})
    found = asked.with_row_index().join(parts, on=["series", "horizon", "time"]).sort("horizon", "row")
    found = found.unique("place", keep="last").sort("row", "place")
    places = found["place"].to_numpy()
    status = np.where(np.isnan(ledger.totals["forecast"][places]), NO_FORECAST, ISSUED)
    lower, upper = ledger.bounds[places].transpose(2, 0, 1)
    return replace(rows.take(found["index"].to_numpy()), status=status, lower=lower, upper=upper), places


def total_rows(
    done: Calibrated, streams: TotalStreams, feed: ForecastFeed, rows: Rows, places: np.ndarray, added: pl.DataFrame
) -> TotalRows:
    """`rows` are one table's share of `awaiting_totals`, and `added` the columns of their sets."""
    spec, roles, totals = streams.spec, feed.roles, streams.ledger.totals[places]
    first = np.unique(rows.row, return_index=True)[1]
    named = {logged: name for name, logged in roles.carried.items()}
    keys = [*([] if spec.over_series else roles.series), *(named.get(name, name) for name in spec.columns)]
    keys += [name for name in (roles.model, roles.time, roles.target_time, roles.horizon) if name]
    own = [
        pl.Series(name, [streams.groups.keys[group][place] for group in totals["group"][first]], pl.String)
        for place, name in enumerate(streams.groups.columns)
        if name != MODEL and named.get(name, name) not in feed.table.columns
    ]
    names = done.assembly.pipeline.numbering.names.names
    columns = [name if name in feed.table.columns else "forecast" for name in roles.forecast] or ["forecast"]
    for column, model in zip(columns, feed.models if len(columns) > 1 else [""], strict=True):
        is_own = np.array([not model or _model_of(names[each], feed.models) == model for each in rows.series], np.bool_)
        sums = np.full(len(first), np.nan)
        sums[np.searchsorted(rows.row[first], rows.row[is_own])] = totals["forecast"][is_own]
        own.append(pl.Series(column, sums, nan_to_null=True))
    schema, span = done.job.schema, {FROM: totals["first"][first], TO: totals["last"][first]}
    ends = [
        (schema.clock.times(each) if roles.target_time else pl.Series(each)).alias(end) for end, each in span.items()
    ]
    note = pl.col(NOTE).cast(pl.String).str.replace_all("the row has no forecast", "a part is missing")
    added = pl.DataFrame([added[ROW], spec_column(spec.text, added), *ends, *added.drop(ROW).with_columns(note)])
    return TotalRows(keys, pl.DataFrame(own), added)


def spec_column(text: str, added: pl.DataFrame) -> pl.Series:
    return pl.repeat(text, len(added), dtype=pl.String, eager=True).alias(SPEC)


def _model_of(series: str, models: list[str]) -> str:
    return max((model for model in models if series.endswith(f"/{model}")), key=len)
