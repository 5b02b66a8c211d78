"""Whole distributions. A quantile is an upper bound with a debt of its own, so any rule serves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from driftline.engine.agents import State
from driftline.engine.calibration.calibrators import Answers, Calibrators
from driftline.engine.calibration.lanes import ChosenRule
from driftline.engine.calibration.setup import Setup
from driftline.engine.events import Floats, Ints
from driftline.engine.numbered import Matched, Numbered
from driftline.engine.quantiles import GRIDS, are_within, at_levels, chance_above

NumberOrColumn = float | str


@dataclass(frozen=True)
class Distribution:
    """What a run asks of it. Its answers follow the sets' columns: for each calibrator, `levels` and then the chance.

    They stand in `upper`, with `lower` open.
    """

    levels: tuple[float, ...] = ()
    chance_above: NumberOrColumn | None = None
    costs: tuple[NumberOrColumn, NumberOrColumn] | None = None  # under and over, if they set a level for each row

    @property
    def width(self) -> int:
        return len(self.levels) + (self.chance_above is not None)

    @cached_property
    def tracked(self) -> list[float]:
        """A chance, or a level that differs by row, is read from a fine grid."""
        is_read = self.chance_above is not None or self.costs
        return sorted({*self.levels, *(GRIDS["hub"] if is_read else ())})

    def grid_setup(self, setup: Setup) -> Setup:
        alphas = tuple(round(1 - level, 12) for level in reversed(self.tracked))
        unlimited = {"floor": -np.inf, "ceiling": np.inf, "integer": False}
        own_bands = setup.own_bands or setup.bands
        return replace(setup, alphas=alphas, side="upper", two_sided=False, own_bands=own_bands, **unlimited)  # type: ignore[arg-type]

    def answers(self, upper: Floats, calibrators: int) -> tuple[Floats, Floats | None]:
        """From one scenario's columns: the quantiles, [row, calibrator, level], and the chances, [row, calibrator]."""
        own = upper[:, upper.shape[1] - calibrators * self.width :].reshape(len(upper), calibrators, self.width)
        return own[..., : len(self.levels)], None if self.chance_above is None else own[..., -1]


class DistributionCalibrators(Calibrators):
    """The usual sets, and beside them the same rules on a grid of levels. `model_levels` are the forecasts' own."""

    def __init__(
        self, chosen_rules: Sequence[ChosenRule], setup: Setup, wanted: Distribution, model_levels: Sequence[float]
    ) -> None:
        super().__init__(chosen_rules, setup)
        self._grid = Calibrators(chosen_rules, wanted.grid_setup(setup))
        self._wanted, self._model_levels, self._rules = wanted, model_levels, len(chosen_rules)
        self._learns = np.array([not getattr(chosen.rule, "shows_own_band", False) for chosen in chosen_rules])
        self._shown = np.searchsorted(wanted.tracked, wanted.levels)
        self._sets = self.columns
        self.columns += self._rules * wanted.width

    def consume(self, numbered: Numbered, matched: Matched, order: Ints) -> Answers:
        sets, wanted = super().consume(numbered, matched, order), self._wanted
        bounds = self._grid.consume(self._on_grid(numbered), matched, order).upper
        grid = _in_order(bounds.reshape(len(numbered), self._rules, len(wanted.tracked))[..., ::-1])
        # The log keeps them with the set of the largest alpha, which is the first to end its warm-up.
        alphas = len(self.setup.alphas)
        grid[np.isnan(sets.upper[:, alphas - 1 : self._sets : alphas])] = np.nan
        if wanted.costs:
            self._set_cheapest(sets, grid, numbered)
        own = [self._trimmed(grid[..., self._shown], numbered)]
        own[0][np.isnan(own[0]).any(axis=2) & self._learns] = np.nan  # A grid waits for its rarest level.
        if wanted.chance_above is not None:
            own.append(self._chances(grid, numbered)[..., None])
        upper = np.concatenate(own, axis=2).reshape(len(numbered), self._rules * wanted.width)
        sets.lower[:, self._sets :], sets.upper[:, self._sets :] = np.where(np.isnan(upper), np.nan, -np.inf), upper
        return sets

    def save(self) -> State:
        return super().save() | {"grid": self._grid.save()}

    def load(self, state: State) -> None:
        super().load(state)
        self._grid.load(state["grid"])

    def _on_grid(self, numbered: Numbered) -> Numbered:
        """With the model's own quantile at each level for its band. `raw` gets only those that the model gave."""
        unlimited = replace(numbered, floor=None, ceiling=None)
        given = numbered.own_bands if numbered.bands is None else numbered.bands
        if given is None:
            return unlimited
        levels, values = self._model_levels, numbered.quantiles
        if values is None:
            levels, values = _as_quantiles(given, self.setup)
        wanted = self._wanted.tracked[::-1]
        bands = at_levels(levels, values, wanted)[..., None].repeat(2, axis=2)
        own_bands = np.where(are_within(levels, wanted)[:, None], bands, np.nan)
        return replace(unlimited, bands=None if numbered.bands is None else bands, own_bands=own_bands)

    def _set_cheapest(self, sets: Answers, grid: Floats, numbered: Numbered) -> None:
        assert self._wanted.costs
        under, over = (_by_row(numbered, each) for each in self._wanted.costs)
        level = under / (under + over)
        cheapest = _read(
            grid, self._wanted.tracked, lambda at, values, rows: at_levels(at, values, level[rows, None])[:, 0]
        )
        is_upper = self.setup.side == "upper"
        bounds = self._trimmed(cheapest[..., None], numbered)[..., 0]
        np.copyto((sets.upper if is_upper else sets.lower)[:, : self._sets], bounds, where=~np.isnan(bounds))
        sets.level[:, : self._sets] = (1 - level if is_upper else level)[:, None]

    def _chances(self, grid: Floats, numbered: Numbered) -> Floats:
        assert self._wanted.chance_above is not None
        limit = _by_row(numbered, self._wanted.chance_above)
        # The quantiles of whole numbers hover about them, so the step to the next one lies halfway.
        read_at = np.floor(limit) + 0.5 if self.setup.integer else limit
        chances = _read(grid, self._wanted.tracked, lambda at, values, rows: chance_above(at, values, read_at[rows]))
        floor, ceiling = self._limits(numbered)
        certain = np.select([limit < floor, limit >= ceiling], [1.0, 0.0], np.nan)[:, None]
        return np.where(np.isnan(certain) | np.isnan(chances), chances, certain)

    def _trimmed(self, values: Floats, numbered: Numbered) -> Floats:
        floor, ceiling = (each[:, None, None] for each in self._limits(numbered))
        if self.setup.integer:
            return np.clip(np.floor(values + 0.5), np.ceil(floor), np.floor(ceiling)) + 0.0  # never minus zero
        return np.clip(values, floor, ceiling)

    def _limits(self, numbered: Numbered) -> tuple[Floats, Floats]:
        floor = np.full(len(numbered), self.setup.floor) if numbered.floor is None else numbered.floor
        return floor, np.full(len(numbered), self.setup.ceiling) if numbered.ceiling is None else numbered.ceiling


def _as_quantiles(bands: Floats, setup: Setup) -> tuple[list[float], Floats]:
    """The levels and values of bands, [row, alpha, lower or upper]."""
    tails = [alpha / (1 if setup.side else 2) for alpha in setup.alphas]
    levels, values = [*tails, *(1 - tail for tail in tails)], np.hstack([bands[..., 0], bands[..., 1]])
    ends = {"lower": slice(len(tails)), "upper": slice(len(tails), None), None: slice(None)}[setup.side]
    return sorted(levels[ends]), values[:, ends][:, np.argsort(levels[ends])]


def _in_order(grid: Floats) -> Floats:
    """Sorting quantiles that cross never raises their loss (Chernozhukov, Fernández-Val and Galichon 2010)."""
    ordered = np.sort(grid, axis=2)  # with NaN last
    if (is_absent := np.isnan(grid)).any():
        values, ordered = ordered[~np.isnan(ordered)], np.full(grid.shape, np.nan)
        ordered[~is_absent] = values
    return ordered


def _read(grid: Floats, levels: Sequence[float], read: Callable[[list[float], Floats, Ints], Floats]) -> Floats:
    """[row, calibrator], each from the levels that are past their warm-up. `read` gets them, their values and rows."""
    flat, answers = grid.reshape(-1, len(levels)), np.full(grid.shape[0] * grid.shape[1], np.nan)
    is_given = ~np.isnan(flat)
    partial = np.flatnonzero(~is_given.all(axis=1))
    patterns, pattern = np.unique(is_given[partial], axis=0, return_inverse=True)
    groups = [np.flatnonzero(is_given.all(axis=1)), *(partial[pattern == each] for each in range(len(patterns)))]
    for cells in groups:
        if len(cells) and (has := is_given[cells[0]]).sum() > 1:
            answers[cells] = read(np.compress(has, levels).tolist(), flat[cells][:, has], cells // grid.shape[1])
    return answers.reshape(grid.shape[:2])


def _by_row(numbered: Numbered, given: NumberOrColumn) -> Floats:
    if isinstance(given, str) and numbered.carried is not None:
        return numbered.carried[given].cast(float).to_numpy()
    return np.full(len(numbered), np.nan if isinstance(given, str) else given)
