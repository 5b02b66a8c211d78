"""Which column of a table plays which role: as the user named them, and as they were found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from driftline.engine.log.reading import SET_COLUMNS
from driftline.feeds.layouts.layout import Layout
from driftline.feeds.layouts.models import Model
from driftline.feeds.tables import ColumnType, Table
from driftline.feeds.timing.options import Horizons, Issued

ROW_NUMBERS = "row"  # as --id

_TAKEN_BY_REPORTS = (*SET_COLUMNS, "label", "covered", "seen", "delay", "pending", "revision", "run")


@dataclass(frozen=True)
class Named:
    """What the user said. `lower` and `upper` hold one name, one per alpha in ascending order, or one per model."""

    time: str | None = None
    series: Sequence[str] = ()
    horizon: str | None = None  # a column, a number or a range
    target_time: str | None = None
    issued: str | None = None
    label: str | None = None
    known_at: str | None = None
    label_time: str | None = None
    label_series: Sequence[str] = ()
    forecast: Sequence[str] = ()
    lower: Sequence[str] = ()
    upper: Sequence[str] = ()
    side: str | None = None
    probabilities: str | None = None
    scale: str | None = None
    features: Sequence[str] = ()
    carry: Sequence[str] | None = None
    groups: Sequence[str] = ()
    target: str | None = None

    @property
    def columns(self) -> list[str]:
        """Those that it gives a role."""
        single = (self.time, self.horizon, self.target_time, self.label, self.known_at, self.scale)
        return [*filter(None, single), *self.series, *self.forecast, *self.lower, *self.upper, *self.features]


@dataclass(frozen=True)
class Needs:
    """What a run asks of all its tables, whatever their columns are called."""

    alphas: Sequence[float]
    side: str | None = None
    has_labels: bool = False  # in tables of their own
    has_forecaster: bool = False
    shows_raw: bool = False
    levels: Sequence[float] = ()  # of the quantiles to be calibrated
    id: str | None = None
    row_columns: Mapping[str, tuple[ColumnType, str]] = field(default_factory=dict)  # each one's type and option


@dataclass(frozen=True)
class Roles:
    layout: Layout
    needs: Needs
    series: Sequence[str] = ()
    id: str | None = None  # None too if the rows are numbered
    model: str | None = None  # a column that names each row's model
    models: Sequence[str] = ()  # their names, if there are several
    picked: Sequence[str] = ()  # the only values of `model` to read, if not all

    # The issue time is `time`, or follows from the target time and one of the four after it.
    time: str | None = None
    fold: str | None = None
    horizon: str | None = None
    horizons: Horizons | None = None
    issued: Issued | None = None
    target_time: str | None = None
    derives_issue: bool = False

    label: str | None = None
    known_at: str | None = None
    # It follows a history whose rows have labels, or arrival times, and has no such column itself.
    awaits_labels: bool = False
    awaits_arrivals: bool = False

    found: Sequence[Model] = ()  # each model that has columns of its own
    is_band: bool = False  # their bands are calibrated, and not their points
    side: str | None = None  # if those are lone bounds
    own_bands: bool = False  # `raw` shows other bands than those that are calibrated
    lacks_own_bands: bool = False  # their quantiles reach none of the run's levels
    probabilities: Mapping[str, str] = field(default_factory=dict)  # columns by class
    scale: str | None = None
    features: Sequence[str] = ()

    carried: Mapping[str, str] = field(default_factory=dict)  # the log's name, by the table's
    carried_types: Mapping[str, pl.DataType] = field(default_factory=dict)  # where a setting or a history settled them

    @property
    def table(self) -> Table:
        return self.layout.table

    @property
    def notes(self) -> list[str]:
        return self.layout.notes

    @property
    def has_times(self) -> bool:
        return bool(self.time or self.derives_issue)

    @property
    def forecast(self) -> list[str]:
        return [model.point for model in self.found if model.point]

    @property
    def lower(self) -> list[str]:
        return self._ends(0)

    @property
    def upper(self) -> list[str]:
        return self._ends(1)

    @property
    def reads_quantiles(self) -> bool:
        return bool(self.is_band or self.own_bands or self.needs.levels)

    @property
    def values(self) -> dict[str, ColumnType]:
        """The columns that hold the forecasts themselves."""
        numbers = [*self.forecast, *self.probabilities.values()]
        numbers += [name for model in self.found if self.reads_quantiles for name in model.columns]
        inputs = (model.inputs for model in self.found if self.reads_quantiles or not model.point)
        kinds: dict[str, ColumnType] = dict.fromkeys(numbers, "number")
        return kinds | {name: kind for each in inputs for name, kind in each.items()}

    @property
    def keys(self) -> list[str]:
        """The columns that no forecast may leave empty."""
        names = (self.time, *self.series, self.id, self.model, self.horizon, self.target_time, self.fold)
        return list(filter(None, names))

    @property
    def wanted(self) -> dict[str, ColumnType]:
        """The type of each column that is read. One that is carried too has the type of its other role."""
        carried = [name for name in self.carried if name in self.table.columns]
        kinds: list[tuple[ColumnType, Sequence[str | None]]] = [
            ("auto", carried),
            ("text", [name for name in carried if self.carried_types.get(name) == pl.String]),
            (
                "number",
                [name for name in carried if self.needs.row_columns.get(self.carried[name], ("",))[0] == "number"],
            ),
            ("number", [self.scale, *self.features]),
            ("text" if self.probabilities else "number", [self.label]),
            ("text", [*self.series, self.id, self.model]),
            ("integer", [self.horizon]),
            ("time", [self.time, self.target_time, self.known_at]),
        ]
        return {name: kind for kind, names in kinds for name in names if name} | self.values

    @property
    def spare(self) -> list[str]:
        values = [*self.forecast, *self.lower, *self.upper, *self.probabilities.values()]
        used = {*self.keys, self.label, self.known_at, self.scale, *self.features, *values}
        return [name for name in self.layout.columns if name not in used]

    def _ends(self, end: int) -> list[str]:
        """Of the bands to be calibrated, as far as the table has columns for them."""
        bands = (model.ends(alpha, self.needs.side) for model in self.found for alpha in self.needs.alphas)
        return [band[end] for band in bands if band and self.is_band]


def logged_names(columns: Sequence[str], reserved: Sequence[str] = ()) -> dict[str, str]:
    """For each column to be carried, a name that clashes with none of the log's or the reports'."""
    taken, names = {*_TAKEN_BY_REPORTS, *map(str.casefold, reserved)}, {}
    for name in columns:
        # Polars would take a name such as `*` or `^x$` for a pattern.
        logged = f"input_{name}" if name.startswith(("*", "^")) else name
        while logged.casefold() in taken:
            logged = f"input_{logged}"
        taken.add(logged.casefold())
        names[name] = logged
    return names
