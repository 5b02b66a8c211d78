"""Rows of a grown table that are older than the run's memory. Its log still has them, so they are checked there."""

from pathlib import Path

import numpy as np
import polars as pl

from driftline.engine.events import ANY_HORIZON, Flags, Forecasts, Labels
from driftline.engine.log.reading import Log
from driftline.engine.ordering.keys import are_same, gist
from driftline.live.state import RunState


class Forgotten:
    def __init__(self, folder: Path, state: RunState) -> None:
        self._folder, self._state = folder, state
        self._log: Log | None = None

    def look_up(self, forecasts: Forecasts) -> tuple[Flags, Flags, Flags]:
        """Which were issued a set, which of those differ from the log, and which have a label in it."""
        if not self._state.has_forgotten or not self._sets_are_logged():
            return (none := np.zeros(len(forecasts), np.bool_)), none, none
        times = self._state.schema.clock.times(forecasts.known_at)
        asked = self._keys(forecasts).with_columns(time=times)
        logged = self._logged(pl.col("time").is_between(pl.lit(times.head(1)).first(), pl.lit(times.tail(1)).first()))
        found = asked.join(logged, on=asked.columns, how="left", maintain_order="left")
        is_found, value = found["forecast_id"].is_not_null().to_numpy(), found["forecast"].to_numpy()
        is_changed = is_found & ~are_same(value, forecasts.value, gist(forecasts)[1][:, 0])
        return is_found, is_changed, found["label"].is_not_null().to_numpy()

    def count_changed(self, labels: Labels) -> int:
        """Of labels that the run can no longer take."""
        if not self._state.has_forgotten or not self._sets_are_logged():
            return 0
        key = "target_time" if self._state.schema.has_targets else "time"
        times = self._state.schema.clock.times(labels.target)
        asked = self._keys(labels).with_columns(times.alias(key), value=labels.value).with_row_index()
        logged = self._logged(pl.col(key).is_in(times.unique().implode()))
        pairs = asked.join(logged, on=["series", key])
        pairs = pairs.filter((pl.col("horizon") == ANY_HORIZON) | (pl.col("horizon") == pl.col("horizon_right")))
        return pairs["index"].filter(~are_same(pairs["label"].to_numpy(), pairs["value"].to_numpy())).n_unique()

    def _sets_are_logged(self) -> bool:
        self._log = self._log or Log(self._folder)
        return bool(self._log.rows("sets"))

    def _keys(self, block: Forecasts | Labels) -> pl.DataFrame:
        names = pl.Series(self._state.names.names, dtype=pl.String).gather(block.series)
        return pl.DataFrame({"series": names, "horizon": block.horizon})

    def _logged(self, which: pl.Expr) -> pl.DataFrame:
        """A row for each forecast, with its latest label."""
        assert self._log
        columns = [
            "forecast_id",
            "series",
            "horizon",
            "time",
            "forecast",
            *["target_time"] * self._state.schema.has_targets,
        ]
        sets = self._log.scan("sets").filter(which).select(columns).unique("forecast_id").collect()
        ids = sets["forecast_id"]
        labels = self._log.scan("labels").filter(pl.col("forecast_id").is_between(ids.min() or 0, ids.max() or 0))
        latest = labels.group_by("forecast_id").agg(pl.col("label").sort_by("revision").last()).collect()
        return sets.with_columns(pl.col("series").cast(pl.String)).join(latest, on="forecast_id", how="left")
