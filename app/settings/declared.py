"""Every setting, declared once. Its name is its Python keyword and its TOML key."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from driftline.settings import values
from driftline.settings.declaring import Declared, Many, One, Repeated, Setting

MOST_PENDING = 50_000_000

RUN = "Options"
COLUMNS = "Columns"
TIMING = "Timing"
LABELS = "Labels in another table"
REVISIONS = "Revised labels"
SHAPE = "The shape of the sets"
ANSWERS = "Totals, quantiles and money"
CALIBRATION = "Calibration"
FORECASTER = "Making the forecasts"
GARCH = "The volatility model"
ELECTION = "The election"
SIMULATION = "The simulation"
READING = "Reading files and databases"
SCALE = "Many series"
OTHER = "Other"
TOPICS = (
    *(RUN, COLUMNS, TIMING, LABELS, REVISIONS, SHAPE, ANSWERS, CALIBRATION),
    *(FORECASTER, GARCH, ELECTION, SIMULATION, READING, SCALE, OTHER),
)

_REPLAY = ("replay",)
_OWN_DATA = ("replay", "live")
_MADE = ("replay", "simulate")
_ANY_FORECASTS = ("replay", "simulate", "live")
_PRICES = ("volatility", "demo")
_NIGHT = ("election",)
_FILES = ("replay", "volatility", "election")

Vintage = Literal["first", "latest"]
NumberOrColumn = Setting[float | str, float | str | None]
TextsOrDefault = Repeated[str | Sequence[str], list[str] | None]


def _column(topic: str, flag: str, help: str, jobs: Sequence[str] = _REPLAY) -> One[str | None]:
    return One(topic, f"{flag} COL", help, jobs=jobs)


def _columns(topic: str, flag: str, help: str, jobs: Sequence[str] = _REPLAY) -> Many[str]:
    return Many(topic, f"{flag} COL", help, jobs=jobs)


def _by_row(topic: str, name: str, help: str, **rest: Any) -> NumberOrColumn:
    return Setting(topic, f"--{name.replace('_', '-')} X|COL", help, parse=values.number_or_column(name), **rest)


def _file(option: str, help: str, jobs: Sequence[str] = _FILES) -> One[Any]:
    return One(READING, option, help, jobs=jobs)


class Settings(Declared, kw_only=True):
    """None stands for a setting's default."""

    calibrators: Many[Any] = Many(
        RUN,
        "-c --calibrator SPEC",
        "aci, aci:gamma=0.01, all, mymodule:MyClass. `driftline calibrators` lists them and the defaults.",
    )
    arrivals: Many[str] = Many(
        RUN,
        "--arrival SPEC",
        "When labels arrive: delay=20, delay=2d, delay=5,batch=20, batch=week, jitter=10, exponential=5, drop=0.3, "
        "outage=100..200.",
        most=1000,
    )
    alphas: Many[float] = Many(RUN, "--alpha A", "Target miss rate: 0.1 is 90%.", [0.1], most=99, parse=values.alpha)
    levels: Many[float] = Many(RUN, "--level P", "Target coverage: --level 95 is --alpha 0.05.")
    out: Setting[str | os.PathLike[str], Path | None] = Setting(
        RUN, "--out DIR", "The run's folder. Default: a new one under runs/.", parse=values.folder
    )
    overwrite: One[bool] = One(RUN, "--overwrite", "Replace the run that is in --out.", False)

    forecast: Many[str] = _columns(COLUMNS, "--forecast", "The point forecast of each model. Default forecast.")
    label: One[str | None] = _column(COLUMNS, "--label", "The outcome. Default y.")
    series: Many[str] = _columns(COLUMNS, "--series", "Which series. Default series.")
    id: One[str | None] = _column(COLUMNS, "--id", "Each row is a case with this id; row numbers them.", _OWN_DATA)
    lower: Many[str] = _columns(COLUMNS, "--lower", "A band's lower end, or a lone bound; for each alpha or model.")
    upper: Many[str] = _columns(COLUMNS, "--upper", "A band's upper end, or a lone bound.")
    scale: One[str | None] = _column(COLUMNS, "--scale", "Errors are divided by it, and widths multiplied.")
    probabilities: One[str | None] = One(
        COLUMNS, "--probabilities PREFIX", "A column per class: p_ for p_cat and p_dog.", jobs=_REPLAY
    )
    carry: TextsOrDefault = Repeated(
        COLUMNS, "--carry COL", "Keep for report --by. Default: all spare columns.", jobs=_REPLAY, parse=values.texts
    )
    target: One[str | None] = One(COLUMNS, "--target NAME", "Which target of a forecast hub's file.", jobs=_REPLAY)

    time: One[str | None] = _column(
        TIMING, "--time", "When the forecast was issued, or its fold; a price's date.", ("replay", "volatility")
    )
    target_time: One[str | None] = _column(TIMING, "--target-time", "The time that the forecast is about.")
    horizon: Setting[str | int, str | None] = Setting(
        TIMING, "--horizon COL|N", "Periods ahead: a column, a number, or 1..6 for six at a time.", jobs=_REPLAY
    )
    issued: One[str | None] = One(
        TIMING, "--issued WHEN", "Where no column says: 'the day before at 12:00', '6 months before'.", jobs=_REPLAY
    )
    known_at: One[str | None] = _column(TIMING, "--known-at", "When the label became known.")

    labels: Repeated[Any, list[Any]] = Repeated(
        LABELS, "--labels FILE", "Take labels, and their revisions, from here.", [], jobs=_REPLAY, parse=values.sources
    )
    label_time: One[str | None] = _column(LABELS, "--label-time", "The time in --labels, if it has an unusual name.")
    label_series: Many[str] = _columns(LABELS, "--label-series", "The series in --labels, once for each --series.")

    learn_from: One[Vintage] = One(REVISIONS, "--learn-from RELEASE", "Calibrators learn the first or latest.", "first")
    score_against: One[Vintage] = One(
        REVISIONS, "--score-against RELEASE", "Reports use the first or latest.", "latest"
    )

    side: One[Literal["lower", "upper"] | None] = One(
        SHAPE, "--side SIDE", "lower or upper: one bound, for all of alpha."
    )
    two_sided: One[bool] = One(SHAPE, "--two-sided", "Calibrate each bound apart, at alpha/2.", False)
    floor: NumberOrColumn = _by_row(SHAPE, "floor", "No label is below it, so trim the sets there.")
    ceiling: NumberOrColumn = _by_row(SHAPE, "ceiling", "No label is above it, so trim the sets there.")
    integer: One[bool] = One(SHAPE, "--integer", "Labels are whole numbers, so round the bounds inward.", False)
    groups: Many[str] = Many(SHAPE, "--group COL", "Calibrate each value apart. Or hour, weekday, month.")
    per_class: One[bool] = One(SHAPE, "--per-class", "Hold coverage within each class.", False, jobs=_ANY_FORECASTS)

    total: Many[str] = Many(
        ANSWERS,
        "--total SPEC",
        "Sets for sums: horizons=4, horizons=all, horizons=COL, by=COL, all; parts keeps the rows too.",
        jobs=(*_ANY_FORECASTS, "election"),
        most=100,
    )
    joint: One[bool] = One(
        ANSWERS, "--joint", "Bands hold all horizons of an issue at once.", False, jobs=_ANY_FORECASTS
    )
    quantiles: Setting[str | float | Sequence[float], list[float]] = Setting(
        ANSWERS,
        "--quantiles LEVELS",
        "Calibrated quantiles too: 0.05,0.5,0.95, deciles or hub.",
        [],
        jobs=_ANY_FORECASTS,
        parse=values.quantile_levels,
    )
    chance_above: NumberOrColumn = _by_row(
        ANSWERS, "chance_above", "The chance that the label exceeds it.", jobs=_ANY_FORECASTS
    )
    cost: Setting[str | Mapping[str, float | str], dict[str, float | str] | None] = Setting(
        ANSWERS,
        "--cost SPEC",
        "under=19,over=1, numbers or columns: the one bound that costs least.",
        jobs=_ANY_FORECASTS,
        parse=values.costs,
    )
    weight: One[str | None] = _column(ANSWERS, "--weight", "Also weigh the results by it, as by price.", _OWN_DATA)

    score: One[Any] = One(
        CALIBRATION,
        "--score SCORE",
        "For classes lac, aps or raps; for volatility normalized or absolute; or module:Class. Default: the first.",
        jobs=(*_ANY_FORECASTS, *_PRICES),
    )
    pool: One[bool] = One(CALIBRATION, "--pool", "Share calibrator state across series.", False)
    window: One[int] = One(CALIBRATION, "--window N", "How many recent scores are drawn on.", 1250, ge=1, le=10**7)
    warmup: One[int | None] = One(
        CALIBRATION,
        "--warmup N",
        "Labels a stream must see first. Default 1/alpha; volatility 100; election 500.",
        ge=0,
        le=10**12,
    )
    quantile: One[Literal["conformal", "empirical"] | None] = One(
        CALIBRATION,
        "--quantile RULE",
        "conformal or empirical. Default conformal; for demo, volatility and election, empirical.",
        parse=values.quantile_rule,
    )

    forecaster: One[Any] = One(
        FORECASTER, "--forecaster SPEC", "last, seasonal:period=7, arima, ets, theta, module:Class.", jobs=_MADE
    )
    ahead: One[int] = One(FORECASTER, "--ahead H", "Forecast horizons 1 to H.", 1, jobs=_MADE, ge=1, le=1000)
    features: Many[str] = _columns(FORECASTER, "--feature", "An input that is known at issue time.")
    known_ahead: Many[str] = _columns(FORECASTER, "--known-ahead", "A feature that is known in advance.", _MADE)
    prefit: One[bool] = One(
        FORECASTER, "--prefit", "Use a fitted model as it is, from the first row.", False, jobs=_MADE
    )
    gaps: One[Literal["fill", "skip"] | None] = One(
        FORECASTER, "--gaps HOW", "Times with no row: fill them with empty rows, or skip them.", jobs=_MADE
    )

    column: One[str | None] = _column(GARCH, "--column", "The price. Default Open.", ("volatility",))
    returns: One[bool] = One(
        GARCH, "--returns", "Bound the return, not its square. With --side lower: value at risk.", False, jobs=_PRICES
    )
    fit_window: One[int] = One(GARCH, "--fit-window N", "Returns in each day's fit.", 1250, jobs=_PRICES, le=10**6)
    model: One[str] = One(
        GARCH, "--model NAME", "garch; with --backend arch also gjr or egarch.", "garch", jobs=_PRICES
    )
    distribution: One[str] = One(
        GARCH, "--distribution NAME", "normal; with --backend arch also t.", "normal", jobs=_PRICES
    )

    previous: One[str] = One(ELECTION, "--previous COL", "The baseline.", "dem_2016", jobs=_NIGHT)
    current: One[str] = One(ELECTION, "--current COL", "The outcome.", "dem_2020", jobs=_NIGHT)
    order: One[Literal["time-zone", "random", "size"]] = One(
        ELECTION, "--order ORDER", "time-zone, random or size.", "time-zone", jobs=_NIGHT
    )
    covariates: TextsOrDefault = Repeated(
        ELECTION, "--covariate COL", "Default: numeric columns that are not outcomes.", jobs=_NIGHT, parse=values.texts
    )
    unit: One[str | None] = _column(ELECTION, "--unit", "The unit's id. Default fips.", _NIGHT)
    time_zone: One[str | None] = _column(ELECTION, "--time-zone", "The unit's time zone. Default time_zone.", _NIGHT)
    still_out: One[bool] = One(
        ELECTION, "--still-out", "Units with an empty outcome are still out. --save implies it.", False, jobs=_NIGHT
    )

    process: One[str] = One(SIMULATION, "", "markov, changepoints, drift, bursts or iid.", "markov", jobs=("simulate",))
    steps: One[int] = One(SIMULATION, "--steps N", "Steps per series.", 10_000, jobs=("simulate",))
    streams: One[int] = One(SIMULATION, "--streams N", "Independent series.", 1, jobs=("simulate",))

    query: One[str | None] = _file("--query SQL", "Reads a SQLite or DuckDB file, or a PostgreSQL URL.", _REPLAY)
    labels_query: One[str | None] = _file("--labels-query SQL", "Reads labels from there, or from --labels.", _REPLAY)
    encoding: One[str | None] = _file("--encoding NAME", "Such as cp1252. This and the next six are detected.")
    delimiter: One[str | None] = _file("--delimiter MARK", "One character, or tab.")
    decimal: One[str | None] = _file("--decimal MARK", "The decimal mark: . or ,")
    date_order: One[str | None] = _file("--date-order ORDER", "dmy, mdy or ymd.")
    sheet: One[int | str | None] = _file("--sheet NAME", "Which sheet of a workbook.")
    header_row: One[int | None] = _file("--header-row N", "The row of column names, counted from 1.")
    timezone: One[str | None] = _file("--timezone ZONE", "The zone of times that give none.", (*_FILES, "live"))

    workers: One[int | None] = One(SCALE, "--workers N", "Processes that share the work.", jobs=_REPLAY, ge=1, le=512)
    dask: One[Any] = One(SCALE, "--dask ADDRESS", "A Dask scheduler whose workers share your storage.", jobs=_REPLAY)
    partitions: One[int | None] = One(
        SCALE, "--partitions N", "Runs to split the series into. Default: by size.", jobs=_OWN_DATA, ge=1, le=1024
    )

    seed: One[int] = One(OTHER, "--seed N", "Seeds everything random.", 0, ge=0, lt=2**63)
    backend: One[str] = One(
        OTHER,
        "--backend NAME",
        "native; or arch for volatility, statsmodels for elections.",
        "native",
        jobs=(*_PRICES, "election"),
    )
    most_pending: One[int] = One(
        OTHER,
        "--most-pending N",
        "How many forecasts may await labels, and how many past labels can be revised.",
        100_000,
        jobs=("live",),
        ge=1,
        le=MOST_PENDING,
    )
    block_size: One[int | None] = One(OTHER, "", "Rows per block. It changes no result.", ge=1, le=1 << 22)
    commit_rows: One[int | None] = One(OTHER, "", "Sets per commit. It changes no result.", ge=1, le=1 << 24)
    queue_size: One[int] = One(OTHER, "", "Blocks per queue. It changes no result.", 2, ge=1, le=1024)


class _WithJob(Settings, kw_only=True):
    job: One[Literal["replay", "volatility", "election", "demo", "simulate", "live"]] = One(
        RUN, "", "replay, volatility, demo, election or simulate.", "replay"
    )


class JobSettings(_WithJob):
    """With the two that a command gives by its name and its arguments."""

    data: Setting[Any, list[Any]] = Setting(RUN, "", "One input, or a list.", [], jobs=_FILES, parse=values.sources)
