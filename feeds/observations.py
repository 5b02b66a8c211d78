"""A table of observations for a forecaster, as a feed."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from driftline.engine.classes import Classes
from driftline.engine.errors import InputError
from driftline.engine.events import Ints, Observations
from driftline.feeds.forecasts import HORIZON, POSITION, ForecastFeed
from driftline.feeds.layouts.reading import Reading
from driftline.feeds.layouts.schedule import Schedule
from driftline.feeds.table_feed import floats, require_cells, series_names
from driftline.feeds.tables import ROW, ColumnType
from driftline.feeds.tables.cells.text import present, shown
from driftline.feeds.timing.gaps import Gaps

_ABOUT = f"{ROW} about"
_TRUTHS = {"true": 1.0, "false": 0.0}


class ObservationFeed(ForecastFeed):
    """Each row is asked about at horizons 1 to `ahead`. The features `known_ahead` are those of the row asked about."""

    def __init__(
        self,
        schedule: Schedule,
        reading: Reading,
        classes: Classes | None,
        block_size: int,
        rows_before: int,
        ahead: int,
        known_ahead: Sequence[str] = (),
    ) -> None:
        super().__init__(schedule, reading, classes, block_size, block_size, rows_before)
        self._ahead, self._known_ahead = ahead, list(known_ahead)
        self._fills_gaps = False
        self._beyond_reach = pl.Series(dtype=pl.Int64)  # rows that get no forecast
        self.texts: list[str] = []  # the features that are text

    @property
    def rows(self) -> int:
        filled = self.gaps.count if self._fills_gaps and self.gaps else 0
        return (super().rows + filled - len(self._beyond_reach)) * self._ahead

    @property
    def has_row_per_step(self) -> bool:
        return not (self.roles.horizon or self.roles.horizons or self.roles.target_time)

    @cached_property
    def gaps(self) -> Gaps | None:
        """None if the rows keep to no regular calendar."""
        if not (self.roles.time and self.has_row_per_step):
            return None
        return Gaps.of(self._keys["series"], self._keys["time"])

    def fill_gaps(self) -> None:
        self._fills_gaps = True

    def steps(self) -> pl.DataFrame:
        """Series, time, ROW and is_labelled, in order of time. A step that was filled in has no ROW."""
        if not (self._fills_gaps and self.gaps):
            return self._keys
        filled = self.gaps.filled(self._keys, self._keys["series"], "time", ["series"])
        return filled.with_columns(pl.col("is_labelled").fill_null(False))

    def stop_after_last_label(self, reach: int) -> int:
        """Leaves out the rows more than `reach` past a series' last label. Gives how far the furthest of them is."""
        roles = self.roles
        if not ((roles.label or roles.awaits_labels) and self.has_row_per_step) or roles.known_at:
            return 0
        place = pl.int_range(pl.len())
        last = place.filter("is_labelled").max() if roles.label else -1  # A table of the future follows the labels.
        past = self._keys.select(ROW, steps=(place - last).over("series"))
        beyond = past.filter(pl.col("steps") > reach)
        self._beyond_reach = beyond[ROW]
        return int(beyond["steps"].to_numpy().max(initial=0))

    def rows_about(self, rows: Ints, horizons: Ints) -> Ints:
        """The rows that forecasts issued at these are about; -1 for a step that the table has no row for."""
        if self._ahead == 1:
            return rows
        steps = self.steps().select("series", ROW, step=pl.int_range(pl.len()).over("series"))
        issued = pl.DataFrame({ROW: rows}).join(steps, ROW, how="left", maintain_order="left")
        about = issued.select("series", step=pl.col("step") + pl.Series(horizons) - 1)
        return about.join(steps, ["series", "step"], how="left", maintain_order="left")[ROW].fill_null(-1).to_numpy()

    def text_features(self) -> list[str]:
        return [name for name in self.roles.features if self.table.holds_text(name) and name not in self._truths]

    @cached_property
    def _truths(self) -> list[str]:
        return [name for name in self.roles.features if self.table.holds_text(name, only=_TRUTHS)]

    @cached_property
    def _keys(self) -> pl.DataFrame:
        """Each row's series and time, and whether it has a label, in order of time."""
        roles, wanted = self.roles, self._wanted()
        frame = self.table.read({name: wanted[name] for name in (*roles.series, roles.time, roles.label) if name})
        require_cells(self.table, frame, [roles.time, *roles.series])
        keys = {"series": series_names(frame, roles.series), "time": frame[roles.time or ROW], ROW: frame[ROW]}
        return pl.DataFrame(keys | {"is_labelled": frame[roles.label or ROW].is_not_null()}).sort(
            "time", maintain_order=True
        )

    def _wanted(self) -> dict[str, ColumnType]:
        return super()._wanted() | dict.fromkeys([*self.texts, *self._truths], "text")

    def _frames(self) -> Iterator[pl.DataFrame]:
        frames = super()._frames()
        if self._ahead > 1 or self._fills_gaps:
            frame = pl.concat(frames)
            if self._fills_gaps and self.gaps and (time := self.roles.time):
                frame = self.gaps.filled(frame, series_names(frame, self.roles.series), time, [ROW, *self.roles.series])
            frames = (self._with_horizons(frame) if self._ahead > 1 else frame).iter_slices(self._block_size)
        if not len(self._beyond_reach):
            return frames
        kept = (frame.filter(~frame[ROW].is_in(self._beyond_reach.implode())) for frame in frames)
        return (frame for frame in kept if len(frame))

    def _with_horizons(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The outcome at horizon h is that of the series' row h - 1 further on."""
        roles = self.roles
        frame = frame.with_row_index(POSITION).with_columns(pl.lit(1, pl.Int64).alias(HORIZON))
        if roles.time and not roles.target_time:
            frame = frame.with_columns(frame[roles.time].alias(_ABOUT))
        of_outcome = (roles.label, roles.known_at, roles.target_time, _ABOUT, *self._known_ahead)
        outcome = pl.col([name for name in frame.columns if name in of_outcome])
        copies = []
        for lead in range(self._ahead):
            shifts = [outcome.shift(-lead), pl.col(HORIZON).shift(-lead) + lead]
            copies.append(frame.with_columns(each.over(roles.series) if roles.series else each for each in shifts))
            # Past the end of the table, what should be known ahead is not.
            if not (roles.target_time or self._known_ahead):
                copies[-1] = copies[-1].with_columns(pl.col(HORIZON).fill_null(lead + 1))
        return (
            pl.concat(copies)
            .drop_nulls([HORIZON, *filter(None, [roles.target_time])])
            .sort(POSITION, maintain_order=True)
        )

    def _block(self, frame: pl.DataFrame, columns: dict[str, Any]) -> Observations:
        features = np.full((len(frame), len(self.roles.features)), np.nan)
        for place, name in enumerate(self.roles.features):
            if name not in self.texts:
                features[:, place] = floats(self._as_truths(frame, name) if name in self._truths else frame[name])
        if _ABOUT in frame:
            # Only for the log: labels still arrive by the count of steps, and past the table's end there is no time.
            about = self.clock.times(self.clock.ticks(frame[_ABOUT].fill_null(frame[self.roles.time or ROW])))
            about = about.scatter(frame[_ABOUT].is_null().arg_true(), None).alias("target_time")
            columns["carried"] = pl.DataFrame([*(() if columns["carried"] is None else columns["carried"]), about])
        del columns["scale"]
        return Observations(features=features, texts=frame[self.texts] if self.texts else None, **columns)

    def _as_truths(self, frame: pl.DataFrame, name: str) -> pl.Series:
        cells = present(frame[name]).str.to_lowercase()
        truths = cells.replace_strict(_TRUTHS, default=None, return_dtype=pl.Float64)
        if len(odd := frame.filter(truths.is_null() & cells.is_not_null())):
            raise InputError(
                f"{self.where(odd[ROW][0])}, column '{name}': {shown(odd[name][0])} is neither true nor false. "
                "Correct the cell, or leave it empty."
            )
        return truths
