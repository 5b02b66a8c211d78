"""Election night's totals: the votes counted, plus a model's forecast of the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np
import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.events import Events, Floats, Ints
from driftline.engine.names import names_of
from driftline.engine.numbered import END
from driftline.engine.ordering.merge import SeriesNames
from driftline.engine.ordering.numbering import Numbering
from driftline.engine.ordering.sharing import Sharing
from driftline.engine.schema import Schema
from driftline.engine.totals.spec import ALL, TOTAL, parse_total
from driftline.feeds.arrivals.model import ArrivalModel
from driftline.feeds.arrivals.spec import parse_arrival
from driftline.feeds.election.counties import Units
from driftline.feeds.tables import ROW, Table
from driftline.settings.experiment import Experiment
from driftline.strategies.forecasters.election.outstanding import MOST_TERMS, SwingModel

_TENTHS = 10
_NO_VALUE = "(none)"
_MOST_NAMED = 10


@dataclass(frozen=True)
class Grouped:
    """One kind of total."""

    spec: str
    keys: pl.DataFrame  # a row for each total, with the columns that it is by
    names: pl.Series
    of_rows: Ints  # the total of each of the table's rows

    def sums(self, rows: Ints, values: Floats | None = None) -> Floats:
        return np.bincount(self.of_rows[rows], values, len(self.names)).astype(np.float64)


class NightTotals:
    def __init__(self, experiment: Experiment, table: Table, units: Units, schema: Schema) -> None:
        self._experiment, self._table, self._units, self._schema = experiment, table, units, schema
        specs = [spec for spec in map(parse_total, dict.fromkeys(experiment.total)) if not spec.is_parts]
        if misfit := next((spec for spec in specs if spec.horizons is not None), None):
            raise InputError(f"--total '{misfit.text}' sums horizons, and an election has none. Use by=COLUMN or all.")
        self.kinds = [self._grouped(spec.text, spec.by) for spec in specs]
        # On the night itself, a unit that cannot be forecast still adds its votes once they are in.
        left_out = np.setdiff1d(np.arange(len(units.results)), units.places)
        is_in = np.isfinite(units.results[left_out]) & experiment.still_out
        self._in_already, self.omitted = left_out[is_in], left_out[~is_in]

    def notes(self) -> list[str]:
        notes, units = [], self._units
        last_tenth = len(units.places) * (_TENTHS - 1) // _TENTHS
        if self.kinds and not self._experiment.still_out and last_tenth < (self._experiment.warmup or 0):
            notes.append("No total has an interval: the warm-up lasts past the night's last tenth. Lower --warmup.")
        silent = units.places[np.isnan(units.results[units.places]) & (not self._experiment.still_out)]
        for kind in self.kinds:
            for rows, words in (
                (self.omitted, "lack the units left out"),
                (silent, "have no label, as a unit has none"),
            ):
                if len(names := kind.names.filter(kind.sums(rows) > 0)):
                    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
                    notes.append(f"These totals of '{kind.spec}' {words}: {', '.join(names[:_MOST_NAMED])}{more}.")
        return notes

    def estimates(self, arrived: Ints) -> pl.DataFrame:
        """A row for each total and alpha, given the results of those units, numbered in the order of reporting."""
        units, tables = self._units, []
        waiting = np.setdiff1d(np.arange(len(units.places)), arrived)
        known, out = np.concatenate([self._in_already, units.places[arrived]]), units.places[waiting]
        rest = self._model.forecast(arrived, units.results[units.places[arrived]], waiting)
        floor, ceiling = (self._limit(name, waiting) for name in ("floor", "ceiling"))
        for kind in self.kinds:
            counted = kind.sums(known, units.results[known])
            votes, deviation = rest.summed(kind.of_rows[out], len(kind.names))
            limits = kind.sums(out, np.fmax(floor, 0)), kind.sums(out, np.fmin(ceiling, np.inf))
            for alpha in self._experiment.alphas:
                low, high = self._stretches(alpha)
                lower = counted + np.clip(votes * np.exp(low * deviation) if low > -np.inf else 0, *limits)
                upper = counted + np.clip(votes * np.exp(high * deviation) if high < np.inf else np.inf, *limits)
                if self._experiment.integer:
                    lower, upper = np.floor(lower), np.ceil(upper)
                table = pl.DataFrame({"series": kind.names, "counted": counted, "lower": lower, "upper": upper})
                table = table.with_columns(forecast=counted + np.clip(votes, *limits), out=kind.sums(out), alpha=alpha)
                tables.append(table.with_columns(pl.lit(kind.spec).alias(TOTAL)))
        return pl.concat(tables)

    def rows(self, arrival: str) -> dict[str, pl.DataFrame]:
        """The log's sets and labels for the totals that were incomplete at each tenth of the night."""
        observations, warmup = self._units.observations, self._experiment.warmup or 0
        count, reported = len(observations), int(np.isfinite(observations.label).sum())  # type: ignore[arg-type]
        steps = {count * tenth // _TENTHS for tenth in range(1, _TENTHS)}
        if self._experiment.still_out:
            steps = {step for step in (*steps, reported) if step <= reported and step < count}
        heard = self._first_heard(arrival)
        times = self._schema.clock.times(observations.known_at)
        tables = [
            self.estimates(arrived).with_columns(time=times[step : step + 1].first(), delay=count - 1 - step)
            for step in sorted(steps)
            if len(arrived := np.flatnonzero(heard <= step)) >= warmup
        ]
        if not tables:
            return {}
        sets = (
            pl.concat(tables)
            .filter(pl.col("out") > 0)
            .join(self._finals(), on=[TOTAL, "series"], maintain_order="left")
        )
        kind = pl.col(TOTAL).cast(pl.Enum([each.spec for each in self.kinds])).to_physical()
        sets = sets.with_columns(
            forecast_id=count + pl.struct("time", kind, "series").rank("dense").cast(pl.Int64) - 1,
            time=pl.col("time").cast(times.dtype),
            arrival=pl.lit(arrival),
        ).sort("forecast_id", "alpha")
        one, carried = pl.lit(1, pl.Int64), pl.col("carried").struct.unnest()
        labels = sets.unique("forecast_id", maintain_order=True).drop_nulls("label")
        labels = labels.with_columns(pl.col("delay").cast(pl.Int64), revision=one - 1, seen=True, pending=one)
        sets = sets.with_columns(horizon=one, calibrator=pl.lit("raw"), alpha_t=pl.lit(None, pl.Float64))
        ours = ("forecast_id", "series", "horizon", "time", "arrival", "calibrator", "alpha", "forecast")
        return {
            "sets": sets.select(*ours, "lower", "upper", "alpha_t", TOTAL, carried),
            "labels": labels.select("forecast_id", "arrival", "label", "revision", "seen", "delay", "pending"),
        }

    @cached_property
    def _model(self) -> SwingModel:
        """States have terms of their own whichever totals are asked for, so the nation's does not depend on that."""
        units, state = self._units, self._table.find("state")
        found = [self._grouped("", [state], checked=False)] if state else []
        groups = (np.unique(kind.of_rows[units.places], return_inverse=True)[1] for kind in (*found, *self.kinds))
        regions = {each.tobytes(): each for each in groups if 0 < each.max() < MOST_TERMS}
        features = units.observations.features
        return SwingModel(features[:, 0], features[:, 1:], units.zones, list(regions.values()))

    def _grouped(self, spec: str, by: Sequence[str], checked: bool = True) -> Grouped:
        columns = list(dict.fromkeys(self._table.require(name, f"--total {spec}") for name in by))
        if not columns:
            return Grouped(spec, pl.DataFrame(), pl.Series([ALL]), np.zeros(len(self._units.results), np.int64))
        cells = self._table.read(dict.fromkeys(columns, "text"))
        cells = self._units.table.select(ROW).join(cells, on=ROW, maintain_order="left")
        values = pl.DataFrame([names_of(cells[name]).alias(name) for name in columns])
        names = values.fill_null(_NO_VALUE).select(pl.concat_str(pl.all(), separator="/")).to_series()
        distinct, first, of_rows = np.unique(names.to_numpy(), return_index=True, return_inverse=True)
        if checked and len(distinct) > MOST_TERMS:
            raise InputError(f"--total '{spec}' makes {len(distinct):,} totals, and the limit is {MOST_TERMS}.")
        return Grouped(spec, values[first], names[first], of_rows)

    def _finals(self) -> pl.DataFrame:
        """Each total's `label`, and what the log carries of the units where a whole total shares its key."""
        units, tables = self._units, []
        rows, carried = np.concatenate([self._in_already, units.places]), units.observations.carried
        assert carried is not None
        for kind in self.kinds:
            keys = {name: kind.keys[name] for name in kind.keys.columns if carried.schema.get(name) == pl.String}
            cells = carried.clear(len(kind.names)).with_columns(each for each in keys.values())
            label = pl.Series(kind.sums(rows, units.results[rows]), nan_to_null=True)
            table = pl.DataFrame({"series": kind.names, "label": label, "carried": cells.to_struct()})
            tables.append(table.with_columns(pl.lit(kind.spec).alias(TOTAL)))
        return pl.concat(tables)

    def _first_heard(self, arrival: str) -> Ints:
        """For each unit, the first step whose forecast could use its result, by the rules of the run itself."""
        observations, clock, names = self._units.observations, self._schema.clock, SeriesNames()
        names.code(self._experiment.current)
        numbering = Numbering(names, self._schema, None, Sharing(clock))
        _, numbered, matched = numbering.enter(Events(observations))
        arrivals = ArrivalModel(parse_arrival(arrival), clock, names.names, self._experiment.seed)
        labels, order = arrivals.advance(numbered, matched, int(observations.known_at[-1]))
        is_usable, heard = labels.seen & np.isfinite(labels.value), np.full(len(observations), END)
        issued_before = np.cumsum(order >= 0)[order < 0]
        heard[labels.id[is_usable]] = issued_before[is_usable]
        return heard

    def _limit(self, name: str, units: Ints) -> Floats:
        """NaN where a unit has none."""
        limit = getattr(self._experiment, name)
        if isinstance(limit, str):
            column = self._units.table[self._table.require(limit, f"--{name}")]
            return column.cast(pl.Float64).to_numpy()[self._units.places[units]]
        return np.full(len(units), np.nan if limit is None else limit)

    def _stretches(self, alpha: float) -> tuple[float, float]:
        """How many standard deviations each end lies from the estimate."""
        side = self._experiment.side
        reach = NormalDist().inv_cdf(1 - (alpha if side else alpha / 2))
        return -np.inf if side == "upper" else -reach, np.inf if side == "lower" else reach
