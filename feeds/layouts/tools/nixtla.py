"""The frames of StatsForecast, MLForecast, NeuralForecast and TimesFM: a column for each model, after the keys.

A band is `Model-lo-90` and `Model-hi-90`, or quantiles as `Model-q-0.1` or `Model_ql0.1`. Only a backtest has `cutoff`.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from types import MappingProxyType

import numpy as np
import polars as pl

from driftline.feeds.layouts.layout import FOLDS, HORIZONS, LABELS, Layout
from driftline.feeds.layouts.models import Model
from driftline.feeds.layouts.peeking import first_rows, follows
from driftline.feeds.tables import ROW, SAVED_INDEX, Table
from driftline.feeds.tables.cells.numbers import count_numbers
from driftline.feeds.tables.cells.text import present

_PART = re.compile(r"(?P<model>.+)(?:-(?:lo|hi|median|q|ql)(?:-?[\d.]+)?|_ql[\d.]+)", re.IGNORECASE)
_PARAMETER = re.compile(r"(?P<model>.+)-(?:loc|scale|df|logits|total_count|log_mu|(?:lambda|weight|mu|std)-\d+)")
_MEASURE = re.compile(
    r"(?:(?P<of>.*)[ _-])?(?P<measure>err|errors?|resid|residuals?|ae|se|ape|mae|mse|rmse|s?mape|loss)", re.IGNORECASE
)
_CALENDAR = ("horizon", "year", "quarter", "month", "week", "weekday", "dayofweek", "day", "hour")
_SAMPLE_ROWS = 1000


class Nixtla(Layout):
    title = "a Nixtla frame"
    holds_targets = True
    names_its_models = True
    names = MappingProxyType({"time": ("cutoff",), "target_time": ("ds",)})
    band_name = "{model}calibrated-{short}-{level}"
    quantile_pattern = "{model}calibrated-q-{q:g}"
    joiner = "-"

    def fits(self) -> bool:
        if not (cutoff := self.table.find("cutoff")):
            self.is_doubtful = True
            return self._has_bands or self.has("unique_id", "ds")
        return self.has("ds") or ((target := self.time_column()) is not None and follows(self.table, cutoff, target))

    def time_column(self) -> str | None:
        """Under a name of the user's own, it stands just before the cutoff."""
        if (found := super().time_column()) or not (cutoff := self.table.find("cutoff")):
            return found
        before = self.table.columns[: self.table.columns.index(cutoff)]
        return before[-1] if before and follows(self.table, cutoff, before[-1]) else None

    def models(self, spare: Sequence[str]) -> list[Model]:
        if self.find(spare, "forecast") or self.unnamed_model().has_band:
            return super().models(spare)
        points, left_out = self._points(spare)
        self.notes += [note for note in left_out if note not in self.notes]
        models = [replace(self.band_of(column), name=column.removesuffix("-median")) for column in points]
        named = {model.name for model in models}
        pointless = [
            model
            for name, model in self.by_name.items()
            if name not in named and model.quantiles and all(map(_PART.fullmatch, model.columns))
        ]
        # Beside others, a model needs a point or a median to be compared by.
        return models + [model for model in pointless if model.quantile(0.5) or not models]

    def band_of(self, point: str) -> Model:
        model = super().band_of(point)
        if median := self.table.find(f"{model.name}-median"):
            return replace(model, quantiles={0.5: median} | model.quantiles)
        return model

    def find_label(self, spare: Sequence[str]) -> str | None:
        """Where every model has a band, the one column without is the label."""
        if not (self._has_bands and self.has("cutoff")):
            return None
        columns = self.columns
        after_cutoff = columns[columns.index(self.table.require("cutoff", "--time")) + 1 :]
        bare = [column for column in self._points(spare)[0] if column in after_cutoff and column not in self.by_name]
        bare = [column for column in bare if not column.endswith("-median")]
        return bare[0] if len(bare) == 1 and bare[0] in (after_cutoff[0], after_cutoff[-1]) else None

    def not_to_carry(self, models: Sequence[Model], is_band: bool) -> list[str]:
        return [*super().not_to_carry(models, is_band), *filter(_PART.fullmatch, self.table.columns)]

    @property
    def _has_bands(self) -> bool:
        return any(map(_PART.fullmatch, self.table.columns))

    def _points(self, spare: Sequence[str]) -> tuple[list[str], list[str]]:
        """The columns of points, and notes on those that may or may not be."""
        others = set(map(self.table.find, (*FOLDS, *HORIZONS, *_CALENDAR)))
        others |= {column for name, model in self.by_name.items() if name in spare for column in model.columns}
        columns = [column for column in spare if column not in others and self._may_be_point(column)]
        label = self.table.find(*LABELS)
        wanted = [*columns, *filter(None, [label])]
        if not columns or (sample := _as_numbers(self.table, wanted)) is None:
            return [], []
        columns, name = [column for column in columns if column in sample], self.table.name
        label = label if label in sample.columns else None
        errors = [each for each in columns if self._is_a_measure(sample, each, label, columns)]
        columns = [column for column in columns if column not in errors]
        notes = (
            [f"{name}: {_listed(errors)} seemed to hold errors, and did not count among the models."] if errors else []
        )
        # A price or a flag that was joined on is no model, but neither can it be told from a very bad one.
        if strays := [
            each for each in columns if label and each not in self.by_name and _is_astray(sample, each, label)
        ]:
            notes.append(f"{name}: {_listed(strays)} never came near the labels, but counted among the models.")
        return columns, [f"{note} --forecast names the columns that are." for note in notes]

    def _is_a_measure(self, sample: pl.DataFrame, column: str, label: str | None, columns: Sequence[str]) -> bool:
        """NHITS_MAE is as likely a model that was trained on that loss, so where there are labels they decide."""
        if label and _is_an_error(sample, column, label, columns):
            return True
        if column in self.by_name or not (match := _MEASURE.fullmatch(column)):
            return False
        if not match["of"] or match["measure"].lower().startswith(("err", "resid")):
            return True
        if not label:
            return match["of"] in columns
        from_label, from_zero = sample.select(
            (pl.col(column) - pl.col(label)).abs().mean(), zero=pl.col(column).abs().mean()
        ).row(0)
        return match["of"] in columns and (from_label or 0) >= (from_zero or 0)

    def _may_be_point(self, column: str) -> bool:
        if column.endswith("-median"):
            return column.removesuffix("-median") not in self.table.columns
        is_parameter = (match := _PARAMETER.fullmatch(column)) and match["model"] in self.by_name
        return not (is_parameter or _PART.fullmatch(column) or SAVED_INDEX.fullmatch(column))


def _as_numbers(table: Table, columns: Sequence[str]) -> pl.DataFrame | None:
    """The first rows of those that hold numbers. The rest of a long file is not looked at."""
    if (top := first_rows(table, dict.fromkeys(columns, "text"), _SAMPLE_ROWS)) is None:
        return None
    cells = {name: present(top[name]).drop_nulls() for name in columns}
    # Leading zeros mark a code. A cell or two of text among numbers is reported when the column is read.
    numeric = [
        name
        for name, each in cells.items()
        if count_numbers(each) >= 0.9 * len(each) and not each.str.contains(r"^0\d+$").any()
    ]
    return next(table.batches(dict.fromkeys(numeric, "number"), _SAMPLE_ROWS)) if numeric else top[[ROW]]


def _listed(columns: Sequence[str]) -> str:
    return ", ".join(map(repr, columns))


def _is_astray(sample: pl.DataFrame, column: str, label: str) -> bool:
    low, high = sample[label].min(), sample[label].max()
    return low != high and bool(sample[column].count()) and not sample[column].is_between(low, high).any()


def _is_an_error(sample: pl.DataFrame, column: str, label: str, columns: Sequence[str]) -> bool:
    """Whether it is an earlier column's error, with or without its sign, or squared."""
    values = sample[column].cast(pl.Float64).abs().to_numpy()
    for model in columns[: columns.index(column)]:
        error = (sample[label] - sample[model]).cast(pl.Float64).abs().to_numpy()
        is_known = ~np.isnan(error) & ~np.isnan(values)
        # A forecast of zero has the label for its error, which a naive model may match for a while.
        is_telling = len(np.unique(error[is_known])) > 5
        if is_telling and any(np.allclose(values[is_known], each[is_known], 1e-4, 1e-9) for each in (error, error**2)):
            return True
    return False
