"""The columns that a call adds to the user's: each set's bounds or classes, and a note on a row that lacks them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from driftline.daily.awaiting import OUT_OF_REACH, PASSED, Calibrated, Rows
from driftline.daily.own_names import own_ends
from driftline.engine.calibration.calibrators import is_empty
from driftline.engine.calibration.distribution import Distribution
from driftline.engine.quantiles import CHANCE
from driftline.feeds.forecasts import ForecastFeed
from driftline.feeds.layouts.layout import Layout
from driftline.feeds.layouts.models import Model
from driftline.feeds.tables import ROW
from driftline.live.memory import NO_FORECAST, WARM_UP
from driftline.running.shapes import distribution_for
from driftline.strategies.calibrators.auto import unproven
from driftline.strategies.calibrators.auto.rule import Auto

NOTE = "calibrated_note"
NO_SET = "no set: "
_REASONS = {
    NO_FORECAST: "the row has no forecast",
    PASSED: "the run has gone past its issue time",
    OUT_OF_REACH: "it is further ahead than the forecasts that were scored; raise --ahead",
    WARM_UP: "warming up, with too few labels so far",
}

Cells = dict[str, pl.Series]


def added_columns(done: Calibrated, feed: ForecastFeed, rows: Rows, picked: Sequence[str]) -> pl.DataFrame:
    """By ROW, in the table's order. `rows` are that table's, with its own numbers."""
    numbers, places = np.unique(rows.row, return_inverse=True)
    specs, alphas = [each.spec for each in done.assembly.chosen_rules], done.assembly.experiment.alphas
    shown, columns, notes = list(dict.fromkeys(picked)) or specs, [pl.Series(ROW, numbers)], []
    for model_name, model, is_own in _models(done, feed, rows):
        own, at = rows.take(is_own), pl.repeat(None, len(numbers), dtype=pl.Int64, eager=True)
        at = at.scatter(places[is_own], np.arange(len(own)))
        for spec in shown:
            name = "_".join(filter(None, [model_name, spec if len(shown) > 1 else None])) or None
            naming = _Naming(done, feed.roles.layout, name, model if done.replaces_bands else None)
            cells: Cells = {}
            for column, alpha in enumerate(alphas, specs.index(spec) * len(alphas)):
                cells |= _set_cells(done, own, column, naming.of_set(alpha))
                notes.append((name, alpha, _notes(done, own, column).gather(at)))
            if wanted := distribution_for(done.assembly.experiment):
                cells |= _distribution_cells(wanted, own, specs.index(spec), len(specs), naming)
                notes[-1] = name, alphas[-1], notes[-1][2].fill_null(_grid_notes(wanted, cells, naming).gather(at))
            columns += [each.gather(at).alias(title) for title, each in cells.items()]
    return pl.DataFrame([*columns, _one_note(notes)])


@dataclass(frozen=True)
class _Naming:
    """`name` tells this model's and calibrator's columns from the others'. The columns of `replaced` are used first."""

    done: Calibrated
    layout: Layout
    name: str | None
    replaced: Model | None

    def of_set(self, alpha: float) -> Sequence[str | None]:
        experiment, side = self.done.assembly.experiment, self.done.assembly.setup.side
        if self.replaced and any(ends := own_ends(self.replaced, experiment, alpha, side)):
            return ends
        # A tool's names are those of a central band's quantiles, which are not a lone bound, nor the grid's own.
        is_plain = self.done.job.schema.classes or side
        layout = Layout(self.layout.table) if is_plain else self.layout
        lower, upper = layout.calibrated_names(self.name, alpha, len(experiment.alphas) > 1)
        if {lower, upper} & set(map(self.of_quantile, experiment.quantiles)):
            return Layout(layout.table).calibrated_names(self.name, alpha, len(experiment.alphas) > 1)
        if not self.done.job.schema.classes:
            return lower, upper
        start, _, end = lower.rpartition("lower")
        return f"{start}classes{end}", f"{start}size{end}"

    def of_quantile(self, level: float) -> str:
        return (self.replaced and self.replaced.quantile(level)) or self.layout.quantile_name(self.name, level)

    @property
    def of_chance(self) -> str:
        return f"{self.name}_{CHANCE}" if self.name else CHANCE


def _models(done: Calibrated, feed: ForecastFeed, rows: Rows) -> Iterator[tuple[str | None, Model | None, np.ndarray]]:
    """Those that have columns of their own, and which forecasts are theirs."""
    if len(found := feed.roles.found) < 2:
        yield None, next(iter(found), None), np.ones(len(rows), np.bool_)
        return
    names = done.assembly.pipeline.numbering.names.names
    of_series = np.full(len(names), -1)
    for place, model in sorted(enumerate(feed.models), key=lambda each: len(each[1])):
        of_series[[name.endswith(f"/{model}") for name in names]] = place
    for place, model in enumerate(feed.models):
        yield model, found[place], of_series[rows.series] == place


def _set_cells(done: Calibrated, rows: Rows, column: int, names: Sequence[str | None]) -> Cells:
    """An empty set has no bounds."""
    if done.job.schema.classes:
        cells = _classes(done, rows, column)
    else:
        ends = rows.lower[:, column], rows.upper[:, column]
        cells = [_numbers(np.where(is_empty(*ends), np.nan, each)) for each in ends]
    return {name: each for name, each in zip(names, cells, strict=True) if name}


def _distribution_cells(wanted: Distribution, rows: Rows, calibrator: int, calibrators: int, naming: _Naming) -> Cells:
    quantiles, chances = wanted.answers(rows.upper, calibrators)
    cells = {naming.of_quantile(level): quantiles[:, calibrator, at] for at, level in enumerate(wanted.levels)}
    cells |= {} if chances is None else {naming.of_chance: chances[:, calibrator]}
    return {name: _numbers(each) for name, each in cells.items()}


def _grid_notes(wanted: Distribution, cells: Cells, naming: _Naming) -> pl.Series:
    frame, names = pl.DataFrame(cells), list(map(naming.of_quantile, wanted.levels))
    lacks = pl.all_horizontal(pl.lit(bool(names)), *(frame[name].is_null() for name in names))
    note = pl.when(lacks).then(pl.lit("no quantiles: the rarest level is still warming up"))
    return frame.with_columns(note.alias(NOTE))[NOTE]


def _numbers(values: np.ndarray) -> pl.Series:
    return pl.Series(values.copy(), nan_to_null=True)


def _classes(done: Calibrated, rows: Rows, column: int) -> list[pl.Series]:
    assert done.job.schema.classes
    names = np.array(done.job.schema.classes.names)
    is_member = np.unpackbits(rows.members[:, column], axis=1, count=len(names)).astype(np.bool_)
    has_set = ~np.isnan(rows.upper[:, column])
    lists = [names[each].tolist() if is_set else None for each, is_set in zip(is_member, has_set, strict=True)]
    classes = pl.Series(lists, dtype=pl.List(pl.String))
    return [classes, classes.list.len().cast(pl.Int64)]


def _notes(done: Calibrated, rows: Rows, column: int) -> pl.Series:
    lower, upper, side = rows.lower[:, column], rows.upper[:, column], done.assembly.setup.side
    cases = {f"{NO_SET}{reason}": rows.status == status for status, reason in _REASONS.items()}
    cases[f"{NO_SET}{_REASONS[WARM_UP]}"] = np.isnan(upper)
    if not done.job.schema.classes:
        cases["the set is empty"] = is_empty(lower, upper)
        is_open = ((lower == -np.inf) & (side != "upper")) | ((upper == np.inf) & (side != "lower"))
        cases["the set is unbounded, as the labels so far support no finite bound"] = is_open
    assembly = done.assembly
    if isinstance(assembly.chosen_rules[column // len(assembly.setup.alphas)].rule, Auto) and not assembly.totals:
        cases[unproven.NO_HISTORY] = np.isin(
            rows.series, unproven.without_history(assembly.pipeline.scenarios[0].calibrators)
        )
    return pl.Series([*cases, None]).gather(np.select(list(cases.values()), range(len(cases)), len(cases)))


def _one_note(notes: Sequence[tuple[str | None, float, pl.Series]]) -> pl.Series:
    """A note that does not hold for all of a row's sets says for which it does."""
    frame = pl.DataFrame([cells.alias(str(place)) for place, (_, _, cells) in enumerate(notes)])
    has_levels = len({alpha for _, alpha, _ in notes}) > 1
    titles = [" ".join(filter(None, [name, f"{100 * (1 - alpha):.10g}%" * has_levels])) for name, alpha, _ in notes]
    each = pl.concat_str(
        [pl.nth(at) + f" ({title})" for at, title in enumerate(titles)], separator="; ", ignore_nulls=True
    )
    is_shared = pl.all_horizontal(pl.nth(at).eq_missing(pl.nth(0)) for at in range(len(notes)))
    return frame.select(pl.when(is_shared).then(pl.nth(0)).otherwise(each).alias(NOTE)).to_series()
