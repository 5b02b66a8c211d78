"""One arrival scenario of one log: its sets beside their labels, a bounded batch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from driftline.engine.log.reading import Log, Part
from driftline.engine.totals.spec import PARTS
from driftline.reports.scoring import Shape
from driftline.reports.span import Span

BATCH_ROWS = 500_000

_ID = pl.col("forecast_id")


@dataclass(frozen=True)
class LogSource:
    run: str
    log: Log
    arrival: str
    score_against: str
    span: Span = field(default_factory=Span)
    total: str | None = None  # the one kind of total that it is narrowed to

    @cached_property
    def shape(self) -> Shape:
        return Shape(self.log.manifest.get("side"), tuple(self.log.manifest.get("classes") or ()))

    @property
    def model_column(self) -> str | None:
        """Format 1 does not name it, but always called it `model`."""
        name = "model" if self.log.manifest["format_version"] == 1 else self.log.manifest.get("model_column")
        return name if name in self.carried else None

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.log.manifest["settings"])

    @property
    def carried(self) -> list[str]:
        return list(self.log.manifest.get("carried", []))

    @property
    def carried_keys(self) -> dict[str, str]:
        return {name: carried_key(name) for name in self.carried}

    @cached_property
    def alphas(self) -> list[float]:
        """Where costs set a level for each row, the one target is their mean."""
        if (alpha := self.row_alpha) is not None and self.whole.rows:
            mean = self.whole.sets().rename(self.carried_keys).select(alpha.fill_nan(None).mean()).collect().item()
            return [min(max(float(f"{mean or 0:.3g}"), 1e-6), 0.999)]
        return list(self.log.manifest["alphas"])

    @property
    def row_alpha(self) -> pl.Expr | None:
        """The miss rate that costs least, if columns give the costs."""
        cost = self.settings.get("cost") or {}
        if not any(isinstance(each, str) and each in self.carried for each in cost.values()):
            return None
        under, over = (
            pl.col(carried_key(each)).cast(pl.Float64) if isinstance(each, str) else pl.lit(each)
            for each in (cost["under"], cost["over"])
        )
        return (under if self.shape.side == "lower" else over) / (under + over)

    def by_total(self) -> list["LogSource"]:
        """One for each kind of total that was asked for. An election's are a model's, with nothing to judge."""
        if not (specs := self.settings.get("total")) or "total" not in self.sets().collect_schema():
            return [self]
        return [
            replace(self, total=each) for each in ([PARTS] if self.log.manifest.get("job") == "election" else specs)
        ]

    @cached_property
    def rows(self) -> int:
        if self.span or self.total:
            return int(self.sets().select(pl.len()).collect().item())
        return sum(part.rows for part in self._parts("sets"))

    @cached_property
    def whole(self) -> "LogSource":
        return replace(self, span=Span()) if self.span else self

    @cached_property
    def in_span(self) -> NDArray[np.bool_]:
        """By forecast id."""
        sets, labels = self.whole.sets(), self.log.scan("labels", self._parts("labels"))
        chosen = np.zeros(_id_range(sets)[1] + 1, np.bool_)
        if len(chosen):
            chosen[self.span.forecast_ids(sets, labels, self.settings.get("timezone")).to_numpy()] = True
        return chosen

    def sets(self) -> pl.LazyFrame:
        return self._narrowed(self.log.scan("sets", self._parts("sets")))

    def batches(self) -> Iterator[pl.LazyFrame]:
        """The sets, with carried columns under their keys. There is always at least one batch."""
        return (self._narrowed(sets).rename(self.carried_keys, strict=False) for sets in self._set_batches())

    def labels(self) -> pl.LazyFrame:
        """For each labelled forecast, `label`, and its first release's `first_label`, `seen`, `delay` and `pending`.

        They are in order of arrival. With classes there are `class` and `first_class` too.
        """
        return self._resolve(self.log.scan("labels", self._parts("labels")))

    def joined(self) -> Iterator[pl.LazyFrame]:
        """Every set, with the columns of `labels` and `covered`."""
        for sets in self.batches():
            joined = sets.join(self._labels(*_id_range(sets)), on="forecast_id", how="left", maintain_order="left")
            yield joined.with_columns(covered=self.shape.covers())

    def labelled(self, of_sets: Sequence[pl.Expr | str], of_labels: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Some columns of the labelled rows of `joined`. Ids are dense, so a look-up table beats a hash join."""
        for batch in self.batches():
            sets = batch.select(_ID, *of_sets).collect()
            first, last = _id_range(sets.lazy())
            labels = self._labels(first, last).select(_ID, *of_labels).collect().rechunk()
            row_of = np.full(last - first + 1, -1, np.int32)
            row_of[labels["forecast_id"].to_numpy() - first] = np.arange(labels.height, dtype=np.int32)
            rows = row_of[sets["forecast_id"].to_numpy() - first]
            if not (found := rows >= 0).all():
                sets, rows = sets.filter(pl.Series(found)), rows[found]
            yield sets.hstack([labels[name].gather(rows.view(np.uint32)) for name in of_labels])

    def _narrowed(self, sets: pl.LazyFrame) -> pl.LazyFrame:
        sets = sets.filter(total=self.total) if self.total else sets
        return sets.filter(pl.lit(pl.Series(self.in_span)).gather(_ID)) if self.span else sets

    def _labels(self, first: int, last: int) -> pl.LazyFrame:
        near = [part for part, (low, high) in self._label_ranges.items() if low <= last and high >= first]
        return self._resolve(self.log.scan("labels", near).filter(_ID.is_between(first, last)))

    def _resolve(self, labels: pl.LazyFrame) -> pl.LazyFrame:
        values = list(dict.fromkeys(["label", self.shape.outcome]))
        first = labels.filter(pl.col("revision") == 0)
        first = first.select(_ID, *values, "seen", "delay", "pending", pl.col(values).name.prefix("first_"))
        if not self.revised:
            return first
        latest = labels.filter(pl.col("revision") > 0).group_by(_ID).agg(pl.col(values).max_by("revision"))
        joined = first.join(latest, on="forecast_id", how="left", suffix="_latest", maintain_order="left")
        return joined.with_columns(pl.coalesce(f"{name}_latest", name).alias(name) for name in values).select(
            first.collect_schema().names()
        )

    def _set_batches(self) -> Iterator[pl.LazyFrame]:
        groups: list[list[Part]] = [[]]
        rows = 0
        for part in self._parts("sets"):
            if rows and rows + part.rows > BATCH_ROWS:
                groups.append([])
                rows = 0
            groups[-1].append(part)
            rows += part.rows
        for group in groups:
            sets, rows = self.log.scan("sets", group), sum(part.rows for part in group)
            if rows <= 2 * BATCH_ROWS:
                yield sets
            else:
                yield from (sets.slice(start, BATCH_ROWS) for start in range(0, rows, BATCH_ROWS))

    @cached_property
    def revised(self) -> bool:
        """Whether some set is judged by a later release than its first."""
        return self.score_against != "first" and bool(
            self.log.scan("labels", self._parts("labels")).select(pl.max("revision")).collect().item()
        )

    @cached_property
    def _label_ranges(self) -> dict[Part, tuple[int, int]]:
        return {part: _id_range(self.log.scan("labels", [part])) for part in self._parts("labels")}

    def _parts(self, table: str) -> list[Part]:
        return self.log.parts(table, self.log.manifest["arrivals"].index(self.arrival))


def carried_key(name: str) -> str:
    """A name for a carried column that can neither clash with ours nor be read by Polars as a pattern."""
    return f"carried:{name}"


def _id_range(rows: pl.LazyFrame) -> tuple[int, int]:
    first, last = rows.select(first=_ID.min().fill_null(0), last=_ID.max().fill_null(-1)).collect().row(0)
    return first, last
