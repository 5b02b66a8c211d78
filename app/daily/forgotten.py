"""Rows of a grown table that are older than the run's memory. Its log still has them, so they are checked there."""

import functools
from pathlib import Path

import numpy as np
import polars as pl

from driftline.engine.events import ANY_HORIZON, Flags, Forecasts, Labels
from driftline.engine.log.names import is_run
from driftline.engine.log.reading import Log
from driftline.engine.ordering.keys import are_same, case_keys, gist
from driftline.engine.schema import ID
from driftline.live.state import RunState


class Forgotten:
    def __init__(self, folder: Path, state: RunState) -> None:
        self._folder, self._state, self._schema = folder, state, state.schema
        self._log: Log | None = None

    def forecasts(self, forecasts: Forecasts) -> tuple[Flags, Flags, Flags]:
        """Which were issued a set, which of those differ from the log, and which have a label in it."""
        if not self._may_hold_some():
            return (none := np.zeros(len(forecasts), np.bool_)), none, none
        times = self._schema.clock.times(forecasts.known_at)
        asked = self._streams(forecasts).with_columns(time=times)
        if self._schema.has_ids and forecasts.carried is not None:
            asked = asked.with_columns(forecasts.carried[ID])
        logged = self._logged(pl.col("time").is_between(pl.lit(times.head(1)).first(), pl.lit(times.tail(1)).first()))
        found = asked.join(logged, on=asked.columns, how="left", maintain_order="left")
        is_found, value = found["forecast_id"].is_not_null().to_numpy(), found["forecast"].to_numpy()
        is_changed = is_found & ~are_same(value, forecasts.value, gist(forecasts)[1][:, 0])
        return is_found, is_changed, found["label"].is_not_null().to_numpy()

    def labels(self, labels: Labels) -> tuple[Flags, Flags]:
        """Which are about a forecast in the log, and which of those differ from its label there."""
        if not self._may_hold_some():
            return (none := np.zeros(len(labels), np.bool_)), none
        if labels.case is None:
            key = "target_time" if self._schema.has_targets else "time"
            times = self._schema.clock.times(labels.target)
            logged, asked = self._logged(pl.col(key).is_in(times.unique().implode())), self._streams(labels)
            pairs = asked.with_columns(times.alias(key)).with_row_index().join(logged, on=["series", key])
            pairs = pairs.filter((pl.col("horizon") == ANY_HORIZON) | (pl.col("horizon") == pl.col("horizon_right")))
        else:
            asked = pl.DataFrame(labels.case, ["high", "low"], orient="row").with_row_index()
            pairs = asked.join(self._cases, on=["high", "low"])
        rows = pairs["index"].to_numpy()
        differs = ~are_same(pairs["label"].to_numpy(), labels.value[rows])
        return np.bincount(rows, minlength=len(labels)) > 0, np.bincount(rows[differs], minlength=len(labels)) > 0

    @functools.cached_property
    def _cases(self) -> pl.DataFrame:
        logged = self._logged(pl.lit(True))
        return pl.DataFrame(case_keys(logged[ID]), ["high", "low"], orient="row").with_columns(logged["label"])

    def _may_hold_some(self) -> bool:
        if not (self._state.has_forgotten and is_run(self._folder)):
            return False
        self._log = self._log or Log(self._folder)
        return bool(self._log.rows("sets"))

    def _streams(self, block: Forecasts | Labels) -> pl.DataFrame:
        names = pl.Series(self._state.names.names, dtype=pl.String).gather(block.series)
        return pl.DataFrame({"series": names, "horizon": block.horizon})

    def _logged(self, which: pl.Expr) -> pl.DataFrame:
        """A row for each forecast, with its latest label."""
        assert self._log
        columns = ["forecast_id", "series", "horizon", "time", "forecast"]
        columns += ["target_time"] * self._schema.has_targets + [ID] * self._schema.has_ids
        if self._state.assembly.experiment.total:
            which &= pl.col("total") == "parts"
        sets = self._log.scan("sets").filter(which).select(columns).unique("forecast_id").collect()
        ids = sets["forecast_id"]
        labels = self._log.scan("labels").filter(pl.col("forecast_id").is_between(ids.min() or 0, ids.max() or 0))
        latest = labels.group_by("forecast_id").agg(pl.col("label").sort_by("revision").last()).collect()
        return sets.with_columns(pl.col("series").cast(pl.String)).join(latest, on="forecast_id", how="left")
