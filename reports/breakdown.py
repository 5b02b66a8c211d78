"""What `by` can name, and each forecast's value of it."""

import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from driftline.engine.errors import InputError, suggestion
from driftline.reports.exporting import concatenate
from driftline.reports.loading import forecast_key, take
from driftline.reports.scenario import ScenarioSets, remembered
from driftline.reports.source import LogSource, carried_key

By = str | Sequence[str] | None

ID, CLASS, SERIES_SIZE, FORECAST_SIZE = "id", "class", "series_size", "forecast_size"
SIZES = pl.Enum(["smallest", "small", "middling", "large", "largest"])
FEWEST_SERIES_TO_SIZE = 10

_TIME = pl.col("time")
_WEEKDAYS = pl.Enum(["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"])
_MONTHS = pl.Enum([f"{dt.date(2000, month, 1):%B}" for month in range(1, 13)])
_STREAM = {"series": pl.col("series"), "horizon": pl.col("horizon")}


def _named(number: pl.Expr, names: pl.Enum) -> pl.Expr:
    return pl.lit(pl.Series(names.categories, dtype=names)).gather(number - 1)


def _weekday(time: pl.Expr) -> pl.Expr:
    return _named(time.dt.weekday(), _WEEKDAYS)


_CALENDAR = {
    "year": _TIME.dt.year(),
    "quarter": pl.format("{}-Q{}", _TIME.dt.year(), _TIME.dt.quarter()),
    "month": _TIME.dt.to_string("%Y-%m"),
    "week": _TIME.dt.to_string("%G-W%V"),
    "weekday": _weekday(_TIME),
    "hour": _TIME.dt.hour(),
}
# Of the time that a forecast is about, as `--group` takes them, each with the span in which it comes round often.
SEASONS: dict[str, tuple[Callable[[pl.Expr], pl.Expr], dt.timedelta]] = {
    "target_hour": (lambda time: time.dt.hour(), dt.timedelta(days=2)),
    "target_weekday": (_weekday, dt.timedelta(weeks=2)),
    "target_month": (lambda time: _named(time.dt.month(), _MONTHS), dt.timedelta(days=730)),
}


def names_in(by: By, sources: Sequence[LogSource]) -> list[str]:
    names = list(dict.fromkeys([by] if isinstance(by, str) else by or []))
    known = list(dict.fromkeys([*_STREAM, *(name for source in sources for name in source.carried), *_CALENDAR]))
    known += [*SEASONS, *([CLASS] if any(each.shape.classes for each in sources) else [SERIES_SIZE, FORECAST_SIZE])]
    for name in names:
        if name not in known:
            raise InputError(f"There is no '{name}' to break the report down by. {suggestion(str(name), known)}")
    return names


def values(names: Sequence[str], source: LogSource) -> list[pl.Expr]:
    """Each under `carried_key(name)`, from a log's sets whose carried columns go by their keys."""
    return [_value(name, source).alias(carried_key(name)) for name in names]


def has_few_values(source: LogSource, name: str, few: int) -> bool:
    """Whether a carried column names a few groups. The first rows rule out most columns cheaply."""
    column = source.sets().rename(source.carried_keys).select(carried_key(name))
    dtype = column.collect_schema().dtypes()[0]
    can_name = dtype.is_numeric() or dtype in (pl.String, pl.Boolean, pl.Categorical, pl.Enum)
    return can_name and column.head(10_000).unique().collect().height <= few


def seasons(scenario: ScenarioSets) -> list[str]:
    """Those that the run is long enough to show. In a shorter run a month is one spell, and no season."""
    times = scenario.loaded.forecasts["time"]
    if not times.dtype.is_temporal() or not all(_target_time(each)[1] == times.dtype for each in scenario.sources):
        return []
    span = times.to_frame().select(_TIME.max() - _TIME.min()).item()
    names = [name for name, (_, least) in SEASONS.items() if span >= least]
    return [name for name in names if name != "target_hour" or times.dtype != pl.Date]


def numbers(scenario: ScenarioSets, name: str) -> NDArray[np.float64]:
    """A carried column, for each labelled forecast. NaN where it is empty."""
    table, rows = _of_forecasts(scenario, [name])
    return table.to_series().cast(pl.Float64, strict=False).to_numpy()[rows]


def means(
    scenario: ScenarioSets, by: tuple[str, ...], values: NDArray[np.float64], weights: NDArray[np.float64] | None = None
) -> NDArray[np.float64]:
    """In each group, of the values that are not NaN."""
    found, counted = grouping(scenario, by), ~np.isnan(values) & (True if weights is None else weights > 0)
    code = take(np.zeros(len(values), np.uint8) if found.codes is None else found.codes, counted)
    values, weights = take(values, counted), None if weights is None else take(weights, counted)
    total = np.bincount(code, values if weights is None else values * weights, found.keys.height)
    size = np.bincount(code, weights, found.keys.height)
    return total / np.where(size > 0, size, np.nan)


@dataclass(frozen=True)
class Grouping:
    keys: pl.DataFrame  # `group`, and its values under `carried_key(name)`, in their order
    codes: NDArray[np.uint32] | None  # the group of each of the scenario's forecasts, unless all are one


@remembered
def grouping(scenario: ScenarioSets, names: tuple[str, ...]) -> Grouping:
    keys = [carried_key(name) for name in names]
    if not names:
        return Grouping(pl.DataFrame({"group": [0]}, {"group": pl.UInt32}), None)
    of_streams = _STREAM | ({scenario.model_column: pl.col("model")} if scenario.model_column else {})
    if SERIES_SIZE in names and SERIES_SIZE not in scenario.sources[0].carried:
        of_streams[SERIES_SIZE] = pl.lit(_series_sizes(scenario))
    if of_streams.keys() >= set(names):
        table = scenario.streams.select(of_streams[name].alias(carried_key(name)) for name in names)
        rows = scenario.column("stream")
    else:
        table, rows = _of_forecasts(scenario, names)
    distinct = table.unique().sort(keys, nulls_last=True).with_row_index("group")
    codes = table.join(distinct, on=keys, nulls_equal=True, maintain_order="left")["group"].to_numpy()
    return Grouping(distinct, codes[rows])


def _of_forecasts(scenario: ScenarioSets, names: Sequence[str]) -> tuple[pl.DataFrame, NDArray[np.uint32]]:
    """A table of values, and each forecast's row in it."""
    derived = {CLASS} if scenario.shape.classes else {SERIES_SIZE, FORECAST_SIZE}
    if own := [name for name in names if name in derived and name not in scenario.sources[0].carried]:
        table = pl.DataFrame([_derived(scenario, name).alias(carried_key(name)) for name in own])
        if others := [name for name in names if name not in own]:
            rest, rows = _of_forecasts(scenario, others)
            table = table.hstack(rest[rows])
        return table.select(map(carried_key, names)), np.arange(table.height, dtype=np.uint32)
    forecast = pl.col("forecast_id")
    frames = [
        batch.filter(forecast.ne_missing(forecast.shift())).select(
            forecast_key(index, len(scenario.sources)), *values(names, source)
        )
        for index, source in enumerate(scenario.sources)
        for batch in source.batches()
    ]
    forecasts = concatenate(frames).collect()
    ids = forecasts["id"].to_numpy()
    row_of = np.zeros(ids.max(initial=0) + 1, np.uint32)
    row_of[ids] = np.arange(len(ids), dtype=np.uint32)
    return forecasts.drop("id"), row_of[scenario.column("id")]


def _derived(scenario: ScenarioSets, name: str) -> pl.Series:
    """For each labelled forecast. A forecast's size is judged among the others of its stream."""
    forecasts, forecast = scenario.loaded.forecasts, pl.col("forecast").fill_nan(None)
    if name == CLASS:
        return forecasts[CLASS]
    if name == SERIES_SIZE:
        return _series_sizes(scenario).gather(forecasts["stream"])
    varies = forecast.max() > forecast.min()
    standard = pl.when(varies).then((forecast - forecast.mean()) / forecast.std()).over("stream")
    return _fifths(forecasts.select(standard).to_series())


@remembered
def _series_sizes(scenario: ScenarioSets) -> pl.Series:
    """For each stream, by the size of its series' forecasts. That of its labels would pick out its misses."""
    sizes = scenario.loaded.forecasts.group_by("stream").agg(size=pl.col("forecast").fill_nan(None).abs().mean())
    streams = scenario.streams.join(sizes, on="stream", how="left", maintain_order="left")
    several = pl.struct("source", "subject").n_unique() >= FEWEST_SERIES_TO_SIZE
    return _fifths(streams.select(pl.when(several).then(pl.mean("size").over("source", "subject"))).to_series())


def _fifths(values: pl.Series) -> pl.Series:
    """Equal values share a fifth, so there may be fewer."""
    known = values.drop_nulls()
    sample = known.gather_every(len(known) // 100_000 * 2 + 1).to_numpy()
    edges = np.quantile(sample, [0.2, 0.4, 0.6, 0.8], method="lower") if len(sample) else [0.0]
    place = pl.select(pl.sum_horizontal([(values > edge).cast(pl.UInt8) for edge in edges], ignore_nulls=False))
    return pl.Series(SIZES.categories, dtype=SIZES).gather(place.to_series())


def _target_time(source: LogSource) -> tuple[pl.Expr, pl.DataType]:
    schema = source.sets().collect_schema()
    has_target = schema.get("target_time") == schema["time"]
    return pl.coalesce("target_time", "time") if has_target else _TIME, schema["time"]


def _value(name: str, source: LogSource) -> pl.Expr:
    if name in _STREAM:
        return _STREAM[name]
    if name == ID and source.settings.get("id") and ID not in source.carried:
        return pl.col(ID)
    if not source.rows or name not in (*source.carried, *_CALENDAR, *SEASONS):
        return pl.lit(None, pl.String)
    about, dtype = _target_time(source)
    if name in source.carried:
        return _named_days(source, about) if name == "weekday" and dtype.is_temporal() else pl.col(carried_key(name))
    if dtype != pl.Datetime and (dtype != pl.Date or name.endswith("hour")):
        have = "dates with no time of day" if dtype == pl.Date else "numbers, not dates"
        raise InputError(f"Cannot break {source.run} down by {name}: its times are {have}. Choose another column.")
    return _CALENDAR[name] if name in _CALENDAR else SEASONS[name][0](about)


def _named_days(source: LogSource, about: pl.Expr) -> pl.Expr:
    """`--group weekday` logs the numbers 1 to 7. A column of the user's own may count in another way."""
    column = pl.col(carried_key("weekday"))
    ours = (
        source.sets().rename(source.carried_keys).select(column.cast(pl.String) == about.dt.weekday().cast(pl.String))
    )
    return _weekday(about) if ours.head(10_000).collect().to_series().all() else column
