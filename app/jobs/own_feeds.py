"""A replay of users' own feeds, given as iterators or as `module:Class`."""

from collections.abc import AsyncIterable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from typing import Any

import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.ordering.matching import Matcher
from driftline.engine.schema import ID, MODEL
from driftline.engine.specs import construct, parse_spec
from driftline.feeds.clocks import common_clock
from driftline.feeds.records.dialect import Dialect
from driftline.feeds.records.event_feed import EventFeed, EventStream
from driftline.feeds.records.first import dialect_of, in_zone
from driftline.feeds.records.parser import Asked
from driftline.feeds.records.tabulating import tabulated
from driftline.feeds.tables import is_table
from driftline.jobs.forecasting import classes_for, forecaster_for
from driftline.jobs.inputs import block_size_for
from driftline.jobs.job import FORECASTER_COMMIT, Job, limits_of
from driftline.settings.experiment import Experiment, names_a_feed

_COLUMNS = ("time", "target_time", "horizon", "series", "label", "known_at", "forecast", "lower", "upper", "scale")
_TYPES: dict[type, pl.DataType] = {bool: pl.Boolean(), int: pl.Int64(), float: pl.Float64()}


def is_own_feed(source: Any) -> bool:
    if isinstance(source, str):
        return names_a_feed(source)
    is_iterable = isinstance(source, AsyncIterable | Iterator | list | tuple)
    return is_iterable and not hasattr(source, "read") and not is_table(source)


def asked_by(experiment: Experiment) -> Asked:
    """What the settings ask of events and lines."""
    limits = limits_of(experiment)
    return Asked(
        alphas=experiment.alphas,
        side=experiment.side,
        timezone=experiment.read_options.timezone,
        id=experiment.id,
        groups=experiment.groups,
        columns=experiment.row_columns,
        limits=limits,
        observations=experiment.forecaster is not None,
        own_bands=any(isinstance(each, str) and each.lower() in ("raw", "all") for each in experiment.calibrators),
        quantiles=bool(experiment.quantiles or limits.costs) or experiment.chance_above is not None,
    )


async def own_feeds_job(experiment: Experiment, cleanup: AsyncExitStack) -> Job:
    sources = [*experiment.labels, *experiment.data]
    if not all(map(is_own_feed, sources)):
        raise InputError("Tables and feeds of events cannot be mixed in one run. Yield the table's rows as events.")
    if any(getattr(experiment, name) for name in _COLUMNS) or experiment.ahead > 1:
        raise InputError(
            "A feed of events has no columns to name, and gives its own horizons. Leave those settings out."
        )
    feeds = []
    for number, source in enumerate(sources, 1):
        events, name = _opened(source), source if isinstance(source, str) else f"feed {number}"
        feed = (EventStream if isinstance(events, AsyncIterable) else EventFeed)(
            events, name, block_size_for(experiment)
        )
        cleanup.push_async_callback(feed.close)
        feeds.append(feed)
        # A stream of labels may send nothing until forecasts have been taken.
        if not (isinstance(feed, EventStream) and number <= len(experiment.labels)):
            await feed.peek()
    asked = asked_by(experiment)
    if any(ID in (feed.first[1] or ()) for feed in feeds if feed.first) and ID not in asked.groups:
        asked = replace(asked, id=asked.id or ID)
    dialect, forecaster = _common_dialect(feeds, asked, experiment.carry or ()), forecaster_for(experiment)
    if forecaster:
        dialect = replace(dialect, schema=replace(dialect.schema, classes=classes_for(experiment, [])[0]))
    for feed in feeds:
        feed.agree(dialect, asked)
    return Job(
        "Replay of a feed",
        feeds,
        dialect.schema,
        notebooks=[feed.notes for feed in feeds],
        forecaster=forecaster,
        matcher=Matcher(),
        is_stream=any(isinstance(feed, EventStream) for feed in feeds),
        commit_rows=FORECASTER_COMMIT,
    )


async def with_feeds_as_tables(settings: Mapping[str, Any]) -> dict[str, Any]:
    """For a call that answers with rows. Its "data" and "labels" are lists of sources; feeds are read to their end."""
    feeds = []
    for source in filter(is_own_feed, [*settings["labels"], *settings["data"]]):
        events = _opened(source)
        feeds.append([each async for each in events] if isinstance(events, AsyncIterable) else events)
    forecasts, labels, named = tabulated(feeds)
    sources = {
        name: [*(each for each in settings[name] if not is_own_feed(each)), *([] if table is None else [table])]
        for name, table in (("data", forecasts), ("labels", labels))
    }
    return {**named, **settings, **sources}


def _opened(source: Any) -> Any:
    if not isinstance(source, str):
        return source
    spec = parse_spec(source)
    feed = construct(spec.load(), spec.parameters, source)
    if not is_own_feed(feed):
        raise InputError(f"'{source}' is not a feed: it must give an iterator of events.")
    return feed


def _common_dialect(feeds: Sequence[EventFeed], asked: Asked, carry: Sequence[str]) -> Dialect:
    if not (firsts := [feed.first for feed in feeds if feed.first]):
        raise InputError("The feed gave no Forecast or Observation.")
    if any(("features" in fields) != asked.observations for fields, _ in firsts):
        raise InputError("Observation events need a forecaster, and Forecast events take none.")
    issue_times = {name: dtype for feed in feeds if feed.first for name, dtype in feed.time_types.items()}
    all_times = {name: dtype for feed in feeds for name, dtype in feed.time_types.items()}
    clock = in_zone(common_clock(issue_times, all_times), asked.timezone)
    try:
        dialect, *others = (dialect_of(fields, own_keys or {}, clock, asked) for fields, own_keys in firsts)
    except ValueError as error:
        raise InputError(f"The first forecast: {str(error).removesuffix('.')}.") from None
    for other in others:
        if objection := dialect.schema.objection(other.schema):
            raise InputError(f"The feeds must be alike: {objection}.")
    models = tuple(dict.fromkeys(model for feed in feeds for model in feed.models))
    carried = tuple(dict.fromkeys([*dialect.schema.carried, *carry, *([MODEL] if models else [])]))
    schema = replace(dialect.schema, carried=carried, models=models, model_column=MODEL if models else None)
    own = {name: type(value) for name, value in (firsts[0][1] or {}).items() if name not in (ID, MODEL)}
    types = {name: _TYPES[kind] for name, kind in own.items() if name in carried and kind in _TYPES}
    return Dialect(schema, types=types | dict(dialect.types))
