"""What a layout tells about a table. The base class is the plain table, which names no tool."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, Literal

from driftline.feeds.layouts.models import Model, models_by_name
from driftline.feeds.layouts.peeking import are_in_blocks, holds_numbers
from driftline.feeds.tables import ReadOptions, Table

TIMES = ("timestamp", "datetime", "date", "ds")
ISSUE_TIMES = ("issue_time", "reference_date", "origin_date", "forecast_date")
# These can mean other things, so they count only where every target follows them.
LIKELY_ISSUE_TIMES = (
    *("cutoff", "cutoff_date", "origin", "origin_time", "forecast_origin", "issue_date", "issued_at", "issued"),
    *("init_time", "run_date", "run_time", "reference_time", "forecast_reference_time"),
)
TARGET_TIMES = ("target_time", "target_end_date")
LIKELY_TARGET_TIMES = ("target_date", "valid_time", "valid_date")
FOLDS = ("fold", "fold_id", "window", "window_id", "origin_id")
HORIZONS = ("h", "step", "lead", "lead_time", "steps_ahead")
SERIES = ("series", "unique_id")
# These count only where they tell apart rows that have the same time.
LIKELY_SERIES = ("item_id", "series_id", "ts_id", "id", "store", "store_id", "item", "sku", "product", "location")
MODELS = ("model", "model_id", "model_name")
LABELS = ("y", "actual", "actuals", "y_true", "observed", "observation", "truth", "target", "label", "outcome")
POINTS = (
    "pred",
    "prediction",
    "predictions",
    "predicted",
    "yhat",
    "y_pred",
    "point_forecast",
    "point",
    "fit",
    "mean",
    ".pred",
)
# What `calibrate` adds to a table. Its output may be appended to the history, and is then no part of the forecasts.
_CALIBRATED = re.compile(
    r"(?:.*[_-])?calibrated[ _-](?:(?:.*_)?(?:lower|upper|note|classes|size|total|chance).*"
    r"|(?:lo-|hi-|q[_-]?|p)?[\d.]+%?)"
)


class Layout:
    title: ClassVar[str] = "a table of forecasts"
    # Its time column is the time that a forecast is about, so the issue time must come from elsewhere.
    holds_targets = False
    # A plain table could look the same, so one whose forecasts the user names is read as plain.
    is_doubtful = False
    yields_to_names: ClassVar[bool] = False  # it is not even tried where the user names the forecasts
    names_its_models: ClassVar[bool] = False  # in the names of their bands
    # The tool's names for each role, which are tried before the usual ones.
    names: Mapping[str, Sequence[str]] = {}
    # Its name for an end of a band: `{model}` is empty for a single model, and otherwise ends in `joiner`.
    band_name: ClassVar[str] = "{model}calibrated_{end}{level_if_several}"
    quantile_pattern: ClassVar[str] = "{model}calibrated_q{q:g}"  # likewise
    joiner: ClassVar[str] = "_"
    # What holds where neither the table nor an option gives the issue time.
    is_one_issue = False
    usual_issue: str | None = None
    usual_horizon: ClassVar[int | None] = None
    # A column of ranges: the target time is the start of each, and the label arrives at its end.
    ranges: str | None = None
    # What a fold is: a number for each series, a number for all series at once, or the time of its first target.
    folds: ClassVar[Literal["own", "shared", "starts"]] = "own"
    # The share of rows that a column must add to the distinct ones, to be taken for part of the series' key.
    least_gain_of_a_key: ClassVar[float] = 0.2
    carries_spare_columns: ClassVar[bool] = True
    is_long: ClassVar[bool] = False  # its files have a row for each quantile
    has_holes = False  # its rows differ in the levels that they give

    def __init__(self, table: Table) -> None:
        self.table = table
        self.files = [table]
        self.notes: list[str] = []

    def fits(self) -> bool:
        return True

    @property
    def has_plain_forecasts(self) -> bool:
        """Under names that any table might use, unlike those that make it look like the tool's."""
        return self.has("forecast") or (self.names_its_models and self.unnamed_model().has_band)

    @property
    def has_bare_quantiles(self) -> bool:
        return any(name.startswith("0") for name in self.unnamed_model().quantiles.values())

    def reshaped(self, options: ReadOptions) -> "Layout":
        """With a table that has a row for each forecast."""
        return self

    def time_column(self) -> str | None:
        """The time of a table that has only one, or the target time of one that has more."""
        table = self.table
        usual = (*self.names.get("target_time", ()), *TARGET_TIMES, *LIKELY_TARGET_TIMES, "time", *TIMES)
        if found := table.find(*usual) or table.dated_index():
            return found
        others = set(map(table.find, (*ISSUE_TIMES, *LIKELY_ISSUE_TIMES, *self.names.get("fold", ()), "known_at")))
        return next((name for name in table.columns[:8] if name not in others and table.holds_dates(name)), None)

    def models(self, spare: Sequence[str]) -> list[Model]:
        """The forecasts among the columns that have no other role."""
        model = self.unnamed_model()
        if point := self.find(spare, "forecast"):
            return [self.band_of(point)]
        point = self.find(spare, *POINTS)
        if model.has_band:
            return [replace(model, fallback=point)]
        return [self.band_of(point)] if point else [model] if model.quantiles else []

    def band_of(self, point: str) -> Model:
        """The model whose point forecast is this column."""
        alike = (model for name, model in self.by_name.items() if name.casefold() == point.casefold())
        model = self.by_name.get(point.removesuffix("-median")) or next(alike, self.unnamed_model())
        # The only band in a table is the point's, unless it is named for another column.
        if not (model.has_band or self.names_its_models) and len(self.by_name) == 1:
            ((name, only),) = self.by_name.items()
            model = replace(only, name="") if only.has_band and not self.table.find(name) else model
        return model.with_point(point)

    def find_label(self, spare: Sequence[str]) -> str | None:
        """For a label under a name of the user's own."""
        return None

    def distribution(self) -> str | None:
        """A column that spells out each forecast's distribution, whatever its name suggests."""
        return None

    def not_to_carry(self, models: Sequence[Model], is_band: bool) -> list[str]:
        """Spare columns that are only more of the forecasts, and of no use in a report."""
        parts = [model.columns if is_band or model.compute else [] for model in models]
        return [column for columns in parts for column in columns]

    def fixed_ids(self, spare: Sequence[str]) -> dict[str, str]:
        """Columns with one value throughout, which a table of labels must match where it has them."""
        return {}

    def calibrated_names(self, model: str | None, alpha: float, several_alphas: bool) -> tuple[str, str]:
        """Columns for a calibrated band, named as the tool would. `model` is None where there is only one."""
        if model is None and not several_alphas:
            return "calibrated_lower", "calibrated_upper"
        level = f"{100 * (1 - alpha):.10g}"
        shared = {"model": f"{model}{self.joiner}" if model else "", "level": level}
        shared["level_if_several"] = f"_{level}" if several_alphas else ""
        lower, upper = (
            self.band_name.format(end=end, short=short, q=round(q, 12), percent=round(100 * q, 10), **shared)
            for end, short, q in (("lower", "lo", alpha / 2), ("upper", "hi", 1 - alpha / 2))
        )
        return lower, upper

    def quantile_name(self, model: str | None, level: float) -> str:
        """A column for a calibrated quantile, named as the tool would."""
        prefix = f"{model}{self.joiner}" if model else ""
        return self.quantile_pattern.format(model=prefix, q=round(level, 12), percent=round(100 * level, 10))

    @property
    def columns(self) -> list[str]:
        """Those that may be given a role without being named."""
        return [name for name in self.table.columns if not _CALIBRATED.fullmatch(name)]

    @functools.cached_property
    def by_name(self) -> dict[str, Model]:
        return models_by_name(self.columns)

    def unnamed_model(self, point: str | None = None) -> Model:
        """The band and quantiles whose columns name no model."""
        return self.by_name.get("", Model("")).with_point(point)

    def find(self, among: Sequence[str], *names: str) -> str | None:
        return next((column for column in map(self.table.find, names) if column in among), None)

    def has(self, *names: str) -> bool:
        return all(map(self.table.find, names))

    @functools.cached_property
    def outer_indexes(self) -> list[str]:
        """The keys that `pandas.concat` put around the frames that it joined."""
        return [name for name in self.table.indexes if are_in_blocks(self.table, name)]

    def numbered_index(self) -> str | None:
        index = next(reversed(self.table.indexes), None)
        return index if index and holds_numbers(self.table, index) else None
