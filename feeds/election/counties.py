"""Election night's feed: any table of units with a baseline, an outcome and covariates, in reporting order."""

import re
import typing
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from driftline.engine.errors import InputError, suggestion
from driftline.engine.events import Flags, Floats, Ints, Observations
from driftline.engine.ordering.clock import Clock
from driftline.engine.totals.spec import TOTAL
from driftline.feeds.election import reporting
from driftline.feeds.election.covariates import ForecastColumn, as_numbers, choose_covariates, vet_covariates, year_in
from driftline.feeds.election.reporting import Order
from driftline.feeds.layouts.roles import logged_names
from driftline.feeds.tables import ROW, Table

# The forecaster refits on all earlier units for each new one, so its cost is quadratic in units.
MAX_UNITS = 20_000

_UNIT_NAMES = ("fips", "county_fips", "geoid", "unit", "unit_id", "id")
_ZONE_NAMES = ("time_zone", "timezone", "tz")
_DEFAULT_YEAR = 2020
_MOST_NAMED = 10


@dataclass(frozen=True)
class Units:
    observations: Observations  # features: the baseline, then the covariates
    clock: Clock
    feature_names: list[str]
    notes: list[str]
    left_out: dict[str, int]  # each unit is counted once, under the first cause that applies
    table: pl.DataFrame  # every row, those left out included
    results: Floats  # of those rows
    places: Ints  # each observation's row among them
    zones: Ints  # each observation's, numbered from 0


def read_units(
    table: Table,
    *,
    previous: str = "dem_2016",
    current: str = "dem_2020",
    order: Order = "time-zone",
    seed: int = 0,
    covariates: Sequence[str] | None = None,
    unit: str | None = None,
    time_zone: str | None = None,
    still_out: bool = False,
    row_columns: Mapping[str, str] | None = None,
) -> Units:
    """With no `covariates`, every numeric column is one, except those that are or resemble an outcome or an id.

    Units that are `still_out` report last. `row_columns` are numbers to carry, each with the option that names it.
    """
    _check_settings(order, seed)
    previous, current = table.require(previous, "--previous"), table.require(current, "--current")
    unit = table.require(unit, "--unit") if unit else table.find(*_UNIT_NAMES)
    zone = table.require(time_zone, "--time-zone") if time_zone else table.find(*_ZONE_NAMES)
    _check_roles(table, {"--previous": previous, "--current": current, "--unit": unit, "--time-zone": zone})
    if zone is None and order == "time-zone":
        raise InputError(
            f"{table.name} has no 'time_zone' column. Name one with --time-zone, or use --order random or --order size."
        )
    typed = [covariates] if isinstance(covariates, str) else covariates or []
    asked = list(dict.fromkeys(table.require(name, "--covariate") for name in typed))
    brought = {name: table.require(name, option) for name, option in (row_columns or {}).items()}
    frame = _read(table, [previous, current, *asked, *brought.values()], [name for name in (unit, zone) if name])
    if unit:
        frame = frame.with_columns(_with_leading_zeros(frame[unit]))
        _check_ids(table, frame, unit)
        frame = frame.sort(unit)  # so that the order of the file's rows does not matter
    ids = frame[unit or ROW].cast(pl.String)
    names = ids if unit else "row " + ids

    outcome = ForecastColumn(current, as_numbers(frame[current]), previous, as_numbers(frame[previous]))
    others = [name for name in table.columns if name not in (previous, current, unit, zone, *brought.values())]
    texts = [name for name in others if frame[name].dtype == pl.String and frame[name].count()]
    if covariates is None:
        chosen, notes = choose_covariates(table, frame.select(others), outcome)
    else:
        chosen, notes = asked, vet_covariates(table, frame.select(asked), outcome)
    features = np.column_stack([as_numbers(frame[name]) for name in (previous, *chosen)])

    kept, left_out, reasons = _usable(features, chosen, names)
    if not kept.any():
        raise InputError(f"No unit in {table.name} can be used. {' '.join(reasons)} Check --previous and --covariate.")
    if not (still_out or np.isfinite(outcome.values[kept]).any()):
        raise InputError(f"In {table.name}, no usable unit has a value for '{current}'. Choose another with --current.")
    notes += reasons
    problem = "Still out" if still_out else f"No outcome in '{current}', so never scored"
    notes += _note(problem, names, kept & np.isnan(outcome.values))

    evening = reporting.election_evening(year_in(current) or _DEFAULT_YEAR)
    offsets = reporting.offset_minutes(frame[zone] if zone else [None] * len(frame), evening)
    if zone and order == "time-zone" and np.isnan(offsets).all():
        raise InputError(
            f"In {table.name}, '{zone}' has no known time zone. Write zones as America/Chicago, Central or UTC-6, "
            "or use --order random or --order size."
        )
    kept_as = {unit or "unit": ids} | {name: frame[name] for name in texts if name != (unit or "unit")}
    logged = logged_names(list(kept_as), [TOTAL, "time_zone", "time_zone_name"] if zone else [TOTAL])
    carried = pl.DataFrame({logged[name]: cells for name, cells in kept_as.items()})
    carried = carried.with_columns(frame[column].alias(name) for name, column in brought.items())
    if zone:
        groups = pl.Series([reporting.zone_group(minutes) for minutes in offsets])
        carried = carried.with_columns(time_zone=groups, time_zone_name=frame[zone])
        fate = "reporting last in" if order == "time-zone" else "put in"
        described = names + " (" + frame[zone].fill_null("empty") + ")"
        notes += _note(f"Unknown time zone, so {fate} the group 'unknown'", described, kept & np.isnan(offsets))

    rows = np.flatnonzero(kept)[reporting.reporting_order(order, offsets[kept], outcome.baseline[kept], seed)]
    ticks = reporting.reporting_ticks(order, offsets[rows], evening)
    if still_out:
        rows = rows[np.argsort(np.isnan(outcome.values[rows]), kind="stable")]
    observations = Observations(
        known_at=ticks,
        series=np.zeros(len(rows), np.int64),
        horizon=np.ones(len(rows), np.int64),
        row=frame[ROW].cast(pl.Int64).to_numpy()[rows],
        features=features[rows],
        label=outcome.values[rows],
        carried=carried[rows],
    )
    feature_names = [previous, *(f"{name} (covariate)" if name == previous else name for name in chosen)]
    zones = np.unique(offsets[rows], return_inverse=True)[1]
    return Units(observations, reporting.CLOCK, feature_names, notes, left_out, frame, outcome.values, rows, zones)


def _check_settings(order: str, seed: int) -> None:
    if order not in typing.get_args(Order):
        raise InputError(f"There is no order '{order}'. {suggestion(order, typing.get_args(Order))}")
    if seed < 0:
        raise InputError(f"The seed must be 0 or more, not {seed}.")


def _check_roles(table: Table, columns: dict[str, str | None]) -> None:
    taken: dict[str, str] = {}
    for option, name in columns.items():
        if name and taken.setdefault(name, option) != option:
            raise InputError(f"In {table.name}, '{name}' is both {taken[name]} and {option}. Name different columns.")


def _read(table: Table, numbers: list[str], texts: list[str]) -> pl.DataFrame:
    start = next(table.batches({numbers[0]: "text"}, MAX_UNITS + 1), None)  # so that a huge file is refused quickly
    if start is None:
        raise InputError(f"{table.name} has no rows. It needs one row per unit.")
    if len(start) > MAX_UNITS:
        raise InputError(
            f"{table.name} has more than {MAX_UNITS:,} units. That is the limit, because the model is refitted on all "
            "earlier units for each new one. Use a sample, or larger units."
        )
    if misused := [name for name in numbers if name in texts]:
        raise InputError(f"In {table.name}, '{misused[0]}' names a unit or its zone. Remove it from --covariate.")
    return table.read(
        {name: "text" if name in texts else "number" if name in numbers else "auto" for name in table.columns}
    )


def _with_leading_zeros(ids: pl.Series) -> pl.Series:
    """Spreadsheets and pandas read the county code 01001 as the number 1001."""
    is_county_code = re.search("(?i)fips|geoid", ids.name) and ids.str.contains(r"^\d{4,5}(\.0)?$").all()
    return ids.str.strip_suffix(".0").str.zfill(5) if is_county_code else ids


def _check_ids(table: Table, frame: pl.DataFrame, unit: str) -> None:
    cure = "or name another column with --unit."
    if len(nameless := frame.filter(frame[unit].is_null())):
        raise InputError(f"{table.where(nameless[ROW][0])}: '{unit}' is empty. Give the unit an id, {cure}")
    if len(repeats := frame.filter(~frame[unit].is_first_distinct())):
        first = frame.filter(frame[unit] == repeats[unit][0])[ROW][0]
        raise InputError(
            f"{table.where(repeats[ROW][0])}: {unit} '{repeats[unit][0]}' is already at {table.where(first)}. "
            f"Keep one row per unit, {cure}"
        )


def _usable(features: Floats, covariates: list[str], names: pl.Series) -> tuple[Flags, dict[str, int], list[str]]:
    """Which units can be forecast, with the count and a note for each cause that rules others out."""
    baseline, gaps = features[:, 0], np.isnan(features[:, 1:])
    causes = {
        "missing baseline": np.isnan(baseline),
        "zero baseline": baseline == 0,
        "negative baseline": baseline < 0,
        "missing covariate": gaps.any(axis=1),
    }
    kept, counts, notes = np.ones(len(features), np.bool_), {}, []
    for cause, applies in causes.items():
        if (dropped := kept & applies).any():
            counts[cause] = int(dropped.sum())
            detail = f" ({_gaps_by_covariate(covariates, gaps[dropped])})" if cause == "missing covariate" else ""
            notes += _note(f"Left out for a {cause}{detail}", names, dropped)
            kept &= ~dropped
    return kept, counts, notes


def _gaps_by_covariate(covariates: list[str], gaps: Flags) -> str:
    counts = +Counter(dict(zip(covariates, gaps.sum(axis=0).tolist(), strict=True)))
    listed = ", ".join(f"{name} in {count:,}" for name, count in counts.most_common(_MOST_NAMED))
    return listed + (", ..." if len(counts) > _MOST_NAMED else "")


def _note(problem: str, names: pl.Series, affected: Flags) -> list[str]:
    count = int(affected.sum())
    if not count:
        return []
    listed = ", ".join(names.filter(affected).head(_MOST_NAMED))
    more = f" and {count - _MOST_NAMED:,} more" if count > _MOST_NAMED else ""
    return [f"{problem}: {count:,} unit{'' if count == 1 else 's'}: {listed}{more}."]
