"""Bands that hold a whole path at once: any calibrator's bands, stretched about their middles by a learnt factor.

A *path* is the forecasts of one series and issue, and its *score* the least factor at which they all cover. The series
of one model and group learn together. docs/totals.md has the method and its bound.
"""

import math
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np

from driftline.engine.agents import State
from driftline.engine.calibration.calibrators import Answers, Calibrators
from driftline.engine.calibration.loop import shaped
from driftline.engine.calibration.setup import Setup
from driftline.engine.compiling.kernels import kernel, read_only
from driftline.engine.events import Floats, ForecastRows, Ints
from driftline.engine.numbered import Matched, Numbered, grown
from driftline.engine.ordering.index import KeyIndex
from driftline.engine.ordering.sharing import Sharing

MOST_STRETCH = 100.0  # a debt that asks for more gets unbounded sets, so the bound assumes nothing of the scores

_LEAST_STRETCH = 0.1
_BINS = 256  # of the logarithms of scores, between those two
_BIN_WIDTH = math.log(MOST_STRETCH / _LEAST_STRETCH) / _BINS
_CUTOFFS_REMEMBERED, _PATHS_REMEMBERED = 30, 300  # whichever is more
_PRIOR_WEIGHT = 30.0

_PANEL_COUNTS = ("time", "cutoffs", "paths", "series", "longest", "lag", "completed")


def pointwise(setup: Setup) -> Setup:
    """That of the calibrators underneath. Their bands need a middle, so they have two ends and are not trimmed."""
    return replace(setup, side=None, floor=-math.inf, ceiling=math.inf, integer=False)


class Paths:
    """`sharing` must pool, since its pools are the panels."""

    def __init__(self, setup: Setup, columns: int, sharing: Sharing) -> None:
        self._setup, self._sharing = setup, sharing
        plan = {"opens_lower": setup.side == "upper", "opens_upper": setup.side == "lower", "integer": setup.integer}
        self._plan = np.array([tuple(plan.values())], [(name, np.bool_) for name in plan])
        self._alphas = np.resize(np.array(setup.alphas), columns)
        by_column = [(name, np.float64, (columns,)) for name in ("score", "stretch", "debt", "middle", "half")]
        score, stretch, debt, middle, half = by_column
        self._rows = KeyIndex([("series", np.int64), ("time", np.int64), ("is_done", np.bool_), middle, half])
        self._paths = KeyIndex([*((name, np.int64) for name in ("panel", "cutoff", "size", "waiting")), score, stretch])
        counts = [(name, np.int64) for name in _PANEL_COUNTS]
        self._panels = np.zeros(0, [*counts, stretch, debt, ("scores", np.float64, (columns, _BINS))])
        self._bonferroni = np.zeros((0, columns))
        self._next_sweep = 0

    def consume(self, calibrators: Calibrators, rows: Numbered, matched: Matched, order: Ints) -> Answers:
        answers = calibrators.consume(replace(rows, floor=None, ceiling=None), matched, order)
        if not len(order):
            return answers
        self._forget()
        first, is_made = len(self._rows), ~np.isnan(rows.value)
        path_of_row = np.full(len(rows), -1)
        path_of_row[is_made] = self._enter(rows, answers, is_made)
        labels, places = self._rows.find(np.zeros(len(matched), np.int64), matched.id)
        is_first = matched.revision[labels] == 0
        labels, places = labels[is_first], places[is_first]
        records, path_of_label = self._rows.records[places], np.full(len(matched), -1)
        self._rows.records["is_done"][places] = True
        path_of_label[labels] = self._paths.intern(records["series"], records["time"])
        scores = np.empty((len(matched), len(self._alphas)))
        scores[labels] = self._scores(np.where(matched.seen, matched.value, np.nan)[labels], records)
        columns = map(read_only, (order, rows.known_at, path_of_row, path_of_label, scores, self._alphas))
        _walk(self._panels, self._paths.records, self._bonferroni, *columns)
        made = self._rows.records[first:]
        lower, upper = answers.lower.copy(), answers.upper.copy()
        stretch = self._paths.records["stretch"][path_of_row[is_made]]
        with np.errstate(invalid="ignore"):
            reach = np.where(np.isinf(stretch) & ~np.isnan(made["half"]), np.inf, stretch * made["half"])
        lower[is_made], upper[is_made] = made["middle"] - reach, made["middle"] + reach
        floor, ceiling = (
            np.full(len(rows), getattr(self._setup, end)) if getattr(rows, end) is None else getattr(rows, end)
            for end in ("floor", "ceiling")
        )
        _trim(self._plan, lower, upper, read_only(floor), read_only(ceiling))
        return replace(answers, lower=lower, upper=upper, level=np.full_like(lower, np.nan))

    def save(self) -> State:
        indexes = {"rows": self._rows.save(), "paths": self._paths.save(), "sharing": self._sharing.save()}
        return indexes | {"panels": self._panels, "next_sweep": self._next_sweep}

    def load(self, state: State) -> None:
        self._rows.load(state["rows"])
        self._paths.load(state["paths"])
        self._sharing.load(state["sharing"])
        self._panels, self._next_sweep = state["panels"], state["next_sweep"]

    def _enter(self, rows: Numbered, answers: Answers, is_made: Any) -> Ints:
        """Records the rows that have a forecast, and returns their paths."""
        zeros = np.zeros(len(rows), np.int64)
        whole = ForecastRows(rows.known_at, rows.series, horizon=zeros, row=zeros, carried=rows.carried)
        panel, rows = self._sharing.assign(whole, rows.series)["pool"][is_made], rows.take(is_made)
        known, paths = len(self._paths), self._paths.intern(rows.series, rows.known_at)
        is_new = np.diff(np.maximum.accumulate(np.maximum(paths, known - 1)), prepend=known - 1) > 0
        self._paths.records["panel"][known:] = panel[is_new]
        self._panels = grown(self._panels, int(panel.max(initial=0)) + 1)
        records = self._rows.add(zeros[: len(rows)], rows.id)
        records["series"], records["time"] = rows.series, rows.known_at
        lower, upper = answers.lower[is_made], answers.upper[is_made]
        with np.errstate(invalid="ignore"):
            middle, half = lower / 2 + upper / 2, upper / 2 - lower / 2
        records["middle"] = np.where(np.isfinite(middle), middle, rows.value[:, None])
        records["half"] = np.where(np.isnan(half) & ~np.isnan(lower), 0, np.maximum(half, 0))
        so_far = self._paths.records["size"][paths] + np.bincount(paths)[paths]
        if (longest := int(max(so_far.max(initial=1), self._panels["longest"].max()))) >= len(self._bonferroni):
            self._bonferroni = np.array([self._normal_stretch(max(1, size)) for size in range(2 * longest)])
        return paths

    def _normal_stretch(self, horizons: int) -> list[float]:
        """What Bonferroni's correction would be, if errors were normal."""
        quantile, tails = NormalDist().inv_cdf, 1 if self._setup.side else 2
        ratios = (quantile(alpha / tails / horizons) / quantile(alpha / 2) for alpha in self._alphas.tolist())
        return [max(_LEAST_STRETCH, ratio) for ratio in ratios]

    def _scores(self, label: Floats, records: Any) -> Floats:
        """NaN where there is no set, or no label to learn from."""
        error, side = label[:, None] - records["middle"], self._setup.side
        error = np.maximum(error if side == "upper" else -error if side else np.abs(error), 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where((error == 0) & (records["half"] == 0), 0, error / records["half"])

    def _forget(self) -> None:
        if len(self._rows) >= self._next_sweep:
            self._rows.keep(~self._rows.records["is_done"])
            self._paths.keep(self._paths.records["waiting"] > 0)
            self._next_sweep = 2 * len(self._rows) + 1000


@kernel
def _trim(plan: Any, lower: Floats, upper: Floats, floor: Floats, ceiling: Floats) -> None:
    for row, column in np.ndindex(lower.shape):
        if not math.isnan(lower[row, column]):
            ends = shaped(plan[0], lower[row, column], upper[row, column], floor[row], ceiling[row])
            lower[row, column], upper[row, column] = ends


@kernel
def _walk(
    panels: Any,
    paths: Any,
    bonferroni: Floats,
    order: Ints,
    time: Ints,
    path_of_row: Ints,
    path_of_label: Ints,
    scores: Floats,
    alphas: Floats,
) -> None:
    for entry in order:
        place = path_of_row[entry] if entry >= 0 else path_of_label[~entry]
        if place < 0:
            continue
        path = paths[place]
        panel = panels[path.panel]
        if entry < 0:
            path.waiting -= 1
            for column in range(len(alphas)):
                if math.isnan(scores[~entry, column]) or scores[~entry, column] > path.score[column]:
                    path.score[column] = scores[~entry, column]
            if path.waiting == 0:
                _learn(panel, path, alphas)
            continue
        if path.size == 0:
            if panel.cutoffs == 0 or time[entry] != panel.time:
                _start_cutoff(panel, time[entry], bonferroni, alphas)
            panel.paths += 1
            panel.series, path.cutoff = max(panel.series, panel.paths), panel.cutoffs
            for column in range(len(alphas)):
                path.stretch[column] = panel.stretch[column]
        path.size, path.waiting = path.size + 1, path.waiting + 1
        panel.longest = max(panel.longest, path.size)


@kernel
def _learn(panel: Any, path: Any, alphas: Floats) -> None:
    panel.lag, panel.completed = panel.cutoffs + 1 - path.cutoff, panel.completed + 1
    for column in range(len(alphas)):
        score = path.score[column]
        if not (math.isnan(score) or math.isnan(path.stretch[column])):
            panel.debt[column] += ((score > path.stretch[column]) - alphas[column]) / panel.series
            place = math.log(min(max(score, _LEAST_STRETCH), MOST_STRETCH) / _LEAST_STRETCH) / _BIN_WIDTH
            panel.scores[column, min(int(place), _BINS - 1)] += 1


@kernel
def _start_cutoff(panel: Any, time: int, bonferroni: Floats, alphas: Floats) -> None:
    """Sets the stretch of all paths that are issued now. The first get none, since their length is not yet known."""
    panel.time, panel.cutoffs, panel.paths = time, panel.cutoffs + 1, 0
    patience = 2 * (panel.lag + math.sqrt(panel.cutoffs))
    fading = math.exp(-panel.completed / max(_CUTOFFS_REMEMBERED * panel.series, _PATHS_REMEMBERED))
    panel.completed = 0
    for column in range(len(alphas)):
        if panel.cutoffs == 1:
            panel.stretch[column] = math.nan
            continue
        counts, least, prior = panel.scores[column], bonferroni[1, column], bonferroni[panel.longest, column]
        count = 0.0
        for place in range(_BINS):
            count += counts[place]
        # Series move together, so they count for less than their number.
        weight = count / math.sqrt(panel.series)
        learnt = _upper_quantile(counts, max(alphas[column] * (count + 1) - 1, 0.0)) if count else prior
        usual = max(least, (weight * learnt + _PRIOR_WEIGHT * prior) / (weight + _PRIOR_WEIGHT))
        panel.debt[column] = max(panel.debt[column], -patience / 2)
        repayment = math.exp(panel.debt[column] / patience)
        panel.stretch[column] = math.inf if repayment > MOST_STRETCH else max(least, usual * repayment)
        for place in range(_BINS):
            counts[place] *= fading


@kernel
def _upper_quantile(counts: Floats, above: float) -> float:
    """The score that has this count of others above it."""
    for place in range(_BINS - 1, -1, -1):
        if counts[place] > above:
            return _LEAST_STRETCH * math.exp((place + 1 - above / counts[place]) * _BIN_WIDTH)
        above -= counts[place]
    return _LEAST_STRETCH
