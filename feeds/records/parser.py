"""Fields as a forecast or a label of a run. Every check that needs no earlier record is made here."""

import math
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np

from driftline.engine.errors import InputError, suggestion
from driftline.engine.events import ANY_HORIZON
from driftline.engine.names import ONLY_SERIES
from driftline.engine.ordering.clock import NEVER
from driftline.engine.ordering.limits import Limits
from driftline.engine.ordering.validation import SUM_TOLERANCE, check_probabilities
from driftline.engine.schema import ID
from driftline.feeds.records.dialect import Dialect
from driftline.feeds.records.fields import FORECAST_KEYS, Event, Values, event_fields, line_fields
from driftline.feeds.records.horizons import Distances
from driftline.feeds.records.values import (
    LARGEST_NUMBER,
    read_horizon,
    read_name,
    read_number,
    read_quantiles,
    read_text,
    read_time,
    read_word,
    shown,
    tick_of,
)
from driftline.feeds.timing.periods import DAY

BY_ROW = "row"  # as an id: number the forecasts

_MOST_CACHED = 1 << 16
_PLAIN_TIMES = (str, int, float, date)  # not datetime: the two times of a repeated hour are equal
_ALL_OR_NO_BANDS = "either every forecast is a band, or none is"


@dataclass(frozen=True)
class Asked:
    """What a run's settings ask of its records."""

    alphas: Sequence[float]
    side: str | None = None
    timezone: str | None = None
    id: str | None = None
    groups: Sequence[str] = ()
    columns: Mapping[str, str] = field(default_factory=dict)  # others that settings name: "number" or "auto"
    limits: Limits = field(default_factory=Limits)
    observations: bool = False  # for a forecaster, in place of forecasts
    own_bands: bool = False
    quantiles: bool = False  # whether the models' own are wanted whole


@dataclass(slots=True)
class Record:
    """A forecast, a label, or a forecast with its own label. Times are ticks."""

    fields: Values
    own_keys: Values | None  # what the caller gets back
    is_forecast: bool
    series: tuple[str, ...]  # a label may be for several models
    horizon: int
    time: int | None
    target: int | None
    known_at: int | None
    label: float | None
    text: bytes = b""
    id: str | None = None
    # The value, the scale, and then each band's ends or each class's probability; or an observation's features.
    numbers: tuple[float, ...] = ()
    quantiles: tuple[tuple[float, ...], list[float]] | None = None  # levels and values
    carried: tuple[str | None, ...] = ()


class Parser:
    """`as_stored` gives a series the spelling that its run has. A ValueError says what is wrong with a record."""

    def __init__(self, dialect: Dialect, asked: Asked, as_stored: Callable[[str], str] = str) -> None:
        self._dialect, self._schema, self._asked, self._as_stored = dialect, dialect.schema, asked, as_stored
        self._alphas, self._classes, schema = len(asked.alphas), dialect.schema.classes, dialect.schema
        self._aliases = {name.lower(): key for name, key in dialect.keys.items()}
        self._reads_quantiles = bool(schema.has_bands or schema.own_bands or schema.levels)
        self._columns = {name.lower(): kind for name, kind in asked.columns.items()}
        self.notes: list[str] = []
        self._crossed = 0
        self._counts_time = schema.clock.scale == "integer"
        self._ticks: dict[Any, int] = {}
        self._names: dict[Any, tuple[str, ...]] = {}
        self._distances = Distances(dialect.calendar, schema.clock) if dialect.calendar else None
        self._no_bands = (math.nan,) * (2 * self._alphas) if schema.has_bands or schema.own_bands else ()

    def line(self, text: bytes) -> Record:
        record = self._parse(*line_fields(text, self._aliases, self._reads_quantiles))
        record.text = text
        return record

    def event(self, event: Event) -> Record:
        return self._parse(*event_fields(event, self._classes is not None))

    def model_of(self, series: str) -> str | None:
        return max((model for model in self._schema.models if series.endswith(f"/{model}")), key=len, default=None)

    def _parse(self, fields: Values, own_keys: Values | None) -> Record:
        get, is_forecast = fields.get, not FORECAST_KEYS.isdisjoint(fields)
        if not (is_forecast or "y" in fields):
            raise ValueError('it has no "forecast", "lower", "upper" or "probabilities", and no label "y"')
        time, target, known_at = get("time"), get("target_time"), get("known_at")
        time = None if time is None else self._tick("time", time)
        target = None if target is None else self._tick("target_time", target)
        known_at = None if known_at is None else self._tick("known_at", known_at)
        label = None if get("y") is None and is_forecast else self._label(fields["y"])
        series, horizon = self._series(get("series"), own_keys, is_forecast), get("horizon")
        horizon = ANY_HORIZON if horizon is None else read_horizon(horizon)
        record = Record(fields, own_keys, is_forecast, series, horizon, time, target, known_at, label)
        if self._schema.has_ids:
            record.id = self._id(record)
        if is_forecast:
            self._read_forecast(record)
        elif time is None and target is None and record.id is None:
            raise ValueError('a label needs the "time" of the forecast that it answers')
        return record

    def _id(self, record: Record) -> str | None:
        """None where the forecast is to be numbered."""
        key = ID if self._asked.id in (None, BY_ROW) else str(self._asked.id)
        for name in (key, ID):
            if (value := own_value(record.own_keys, name)) is not None:
                return read_text(name, value)
        if not (record.is_forecast and self._asked.id == BY_ROW):
            raise ValueError(f'the run\'s cases have ids, so it needs its "{key}"')
        return None

    def _read_forecast(self, record: Record) -> None:
        schema, time, fields = self._schema, record.time, record.fields
        if (record.target is not None) != schema.has_targets:
            raise ValueError("either every forecast has a target time, or none has")
        if time is None and schema.clock.scale != "integer":
            raise ValueError('it needs a "time", as the first forecast had')
        if schema.clock.scale == "date" and time is not None and self._has_time_of_day(time):
            raise ValueError("it has a time of day, and the first forecast only a date. Give all one form")
        if record.horizon == ANY_HORIZON:
            record.horizon = self._horizon(record)
        if ("features" in fields) != self._asked.observations:
            raise ValueError("forecasts and observations cannot be mixed")
        if self._asked.observations:
            record.numbers = self._features(fields["features"])
        else:
            record.numbers = self._probabilities(fields) if self._classes else self._numbers(record)
        if schema.carried:
            record.carried = self._carried(record)

    def _features(self, given: Values) -> tuple[float, ...]:
        if unknown := given.keys() - set(self._schema.features):
            cure = "Give it every feature, with None if unknown"
            raise ValueError(f"the first observation has no feature '{min(unknown)}'. {cure}")
        return tuple(math.nan if (value := given.get(name)) is None else value for name in self._schema.features)

    def _numbers(self, record: Record) -> tuple[float, ...]:
        schema, get = self._schema, record.fields.get
        value, scale, lower, upper = read_number("forecast", get("forecast")), get("scale"), get("lower"), get("upper")
        scale, bands = 1.0 if scale is None else read_number("scale", scale), self._no_bands
        if self._reads_quantiles and get("quantiles") is not None:
            record.quantiles = self._in_order(*read_quantiles(get("quantiles")))
        if lower is not None or upper is not None:
            if not bands:
                raise ValueError(_ALL_OR_NO_BANDS)
            bands = self._bands(lower, upper)
            if schema.has_bands and math.isnan(bands[0]):
                value = math.nan
            elif schema.has_bands and math.isnan(value):
                value = bands[-2] / 2 + bands[-1] / 2
        elif schema.has_bands and value == value and not record.quantiles:
            raise ValueError(_ALL_OR_NO_BANDS)
        if schema.levels and value == value and not record.quantiles:
            raise ValueError('it needs "quantiles", as the first forecast had')
        if get("probabilities") is not None:
            raise ValueError(f"the run's forecasts are {schema.kind}, not probabilities")
        if not scale >= 1 / LARGEST_NUMBER and (value == value or record.quantiles):
            raise ValueError("the scale must be a number above zero, since errors are divided by it")
        return (value, scale, *bands)

    def _in_order(self, levels: tuple[float, ...], values: list[float]) -> tuple[tuple[float, ...], list[float]]:
        if values != (ordered := sorted(values)):
            self._crossed += 1
            self.notes[:] = [f"Forecasts whose quantiles cross, and were put in order: {self._crossed:,}."]
        return levels, ordered

    def _bands(self, lower: Any, upper: Any) -> tuple[float, ...]:
        if side := self._schema.side:
            if (upper if side == "lower" else lower) is not None:
                raise ValueError(f'the run\'s forecasts are lone bounds, so give only "{side}"')
            lower = upper = lower if side == "lower" else upper
        ends = []
        for key, given in (("lower", lower), ("upper", upper)):
            if isinstance(given, list) and len(given) != self._alphas:
                raise ValueError("a band's end must be one number, or one for each alpha")
            each = given if isinstance(given, list) else [given] * self._alphas
            ends.append([read_number(key, end) for end in each])
        bands = tuple(end for pair in zip(*ends, strict=True) for end in pair)
        if self._schema.has_bands and 0 < sum(map(math.isnan, bands)) < len(bands):
            raise ValueError("the band lacks an end. Give all ends, or none")
        return bands

    def _probabilities(self, fields: Values) -> tuple[float, ...]:
        assert self._classes
        given = fields.get("probabilities")
        if given is None and all(fields.get(key) is None for key in FORECAST_KEYS):
            return (math.nan, 1.0, *[math.nan] * len(self._classes))
        if not isinstance(given, dict):
            raise ValueError('it needs "probabilities", as an object with a number for each class')
        row = [0.0] * len(self._classes)
        for name, probability in given.items():
            if not (code := self._classes.code(name)) >= 0:
                raise ValueError(f"the first forecast had no class {shown(name)}. Give it every class, if only with 0")
            row[int(code)] = read_number("probabilities", probability)
        if not (min(row) >= 0 and max(row) <= 1 and abs(sum(row) - 1) < SUM_TOLERANCE / 2):
            _check(check_probabilities, np.array([row]))
        return (max(row), 1.0, *row)

    def _label(self, value: Any) -> float:
        if self._classes:
            return math.nan if value in (None, "") or value != value else self._classes.code(read_word("y", value))
        label = read_number("y", value)
        if self._asked.limits.integer and label % 1 > 0:
            _check(self._asked.limits.check, np.array([label]), np.zeros(1, np.int64))
        return label

    def _tick(self, key: str, value: Any) -> int:
        if type(value) is int and self._counts_time and abs(value) < NEVER:
            return value
        is_plain = type(value) in _PLAIN_TIMES
        if is_plain and (tick := self._ticks.get(value)) is not None:
            return tick
        tick = tick_of(self._schema.clock, read_time(key, value))
        return _cached(self._ticks, value, tick) if is_plain else tick

    def _horizon(self, record: Record) -> int:
        """ANY_HORIZON where it is the target's place among those of its issue time, which takes earlier lines."""
        calendar = self._dialect.calendar
        if not (self._distances and calendar) or record.time is None or record.target is None:
            return 1
        if calendar.counted_from is not None:
            return ANY_HORIZON
        series = record.series[0]
        if self._schema.model_column and series not in calendar.others:
            series = series.rpartition("/")[0]
        return read_horizon(self._distances.of(series, record.time, record.target))

    def _has_time_of_day(self, time: int) -> bool:
        clock = self._schema.clock
        return bool(clock.has_time_of_day(np.array([time]))[0] if clock.zone else time % DAY)

    def _series(self, value: Any, own_keys: Values | None, is_forecast: bool) -> tuple[str, ...]:
        if type(value) is str or type(value) is int or value is None:
            names = self._names.get(value) or _cached(self._names, value, (self._name(value),))
        else:
            names = (self._name(value),)
        if not (key := self._schema.model_column):
            return names
        (name,), models = names, self._schema.models
        if (model := own_value(own_keys, key)) is not None:
            if (model := read_word(key, model)) not in models:
                raise ValueError(f"the run has no model '{model}'. {suggestion(model, models)[:-1]}")
            return (self._as_stored(name if name.endswith(f"/{model}") else f"{name}/{model}"),)
        if self.model_of(name):
            return names
        if is_forecast and len(models) > 1:
            raise ValueError(f'the run has several models, so it needs a "{key}": {", ".join(models[:8])}')
        return tuple(self._as_stored(f"{name}/{model}") for model in models)

    def _name(self, value: Any) -> str:
        name = ONLY_SERIES if value is None else read_name("series", value)
        if self._dialect.names_as_spelt and value is not None:
            return unicodedata.normalize("NFC", str(value))
        return self._as_stored(name)

    def _carried(self, record: Record) -> tuple[str | None, ...]:
        schema, given = self._schema, record.fields | {key.lower(): v for key, v in (record.own_keys or {}).items()}
        values: list[str | None] = []
        for name in schema.carried:
            key = name.lower() if name.lower() in given else name.lower().removeprefix("input_")
            is_group, value = name in self._asked.groups, given.get(key)
            if name == schema.model_column or (name == ID and schema.has_ids):
                values.append(record.id if name == ID else self.model_of(record.series[0]))
                continue
            if key not in given and (is_group or key in self._columns):
                use = f'is grouped by "{name}"' if is_group else f'takes "{key}" from each forecast'
                raise ValueError(f"the run {use}, so it needs that key")
            if self._columns.get(key) == "number":
                value = given[key] = read_number(key, float(value) if isinstance(value, np.number) else value)
            if value is None or value != value or not str(value).strip():
                values.append(None)
            else:
                values.append(read_name(name, value) if is_group else read_word(name, _scalar(value)))
        limits = self._asked.limits
        for is_bad, problem in limits.problems({name: given[name.lower()] for name in limits.named}):
            if is_bad:
                raise ValueError(problem)
        return tuple(values)


def own_value(own_keys: Values | None, name: str) -> Any:
    if own_keys and name in own_keys:
        return own_keys[name]
    return next((value for key, value in (own_keys or {}).items() if key.lower() == name.lower()), None)


def _scalar(value: Any) -> Any:
    return str(value) if isinstance(value, dict | list) else value


def _check(check: Callable[..., None], *arguments: Any) -> None:
    """The engine's checks work on columns, so only a record that is not plainly sound is put to them."""
    try:
        check(*arguments, lambda row: "")
    except InputError as error:
        raise ValueError(str(error).removeprefix(": ")) from None


def _cached(cache: dict[Any, Any], key: Any, value: Any) -> Any:
    if len(cache) >= _MOST_CACHED:
        cache.clear()
    cache[key] = value
    return value
