"""Bands that hold a whole path at once: any calibrator's bands, stretched about their middles by learnt factors.

A *path* is the forecasts of one series and issue. Its *scores* are the least factors at which no label is below its
band, and none above. The series of one model and group learn together. docs/totals.md has the method and its bound.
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
_SHARES_BELOW = (0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95)  # of alpha, among which the narrowest is taken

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
        self._shares = np.array({"lower": (1.0,), "upper": (0.0,)}.get(setup.side or "", _SHARES_BELOW))
        score, stretch = ((name, np.float64, (columns, 2)) for name in ("score", "stretch"))  # below and above
        debt, middle, half = ((name, np.float64, (columns,)) for name in ("debt", "middle", "half"))
        self._rows = KeyIndex([("series", np.int64), ("time", np.int64), ("is_done", np.bool_), middle, half])
        self._paths = KeyIndex([*((name, np.int64) for name in ("panel", "cutoff", "size", "waiting")), score, stretch])
        counts = [(name, np.int64) for name in _PANEL_COUNTS]
        self._panels = np.zeros(0, [*counts, stretch, debt, ("scores", np.float64, (columns, 2, _BINS))])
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
        scores = np.empty((len(matched), len(self._alphas), 2))
        scores[labels] = self._scores(np.where(matched.seen, matched.value, np.nan)[labels], records)
        columns = map(read_only, (order, rows.known_at, path_of_row, path_of_label, scores, self._alphas, self._shares))
        _walk(self._panels, self._paths.records, self._bonferroni, *columns)
        made = self._rows.records[first:]
        lower, upper = answers.lower.copy(), answers.upper.copy()
        stretch = self._paths.records["stretch"][path_of_row[is_made]]
        with np.errstate(invalid="ignore"):
            half = made["half"][..., None]
            reach = np.where(np.isinf(stretch) & ~np.isnan(half), np.inf, stretch * half)
        lower[is_made], upper[is_made] = made["middle"] - reach[..., 0], made["middle"] + reach[..., 1]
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
        signs, half = [-(self._setup.side != "upper"), self._setup.side != "lower"], records["half"][..., None]
        error = np.maximum((label[:, None] - records["middle"])[..., None] * signs, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where((error == 0) & (half == 0), 0, error / half)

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
    shares: Floats,
) -> None:
    for entry in order:
        place = path_of_row[entry] if entry >= 0 else path_of_label[~entry]
        if place < 0:
            continue
        path = paths[place]
        panel = panels[path.panel]
        if entry < 0:
            path.waiting -= 1
            for end in np.ndindex(len(alphas), 2):
                path.score[end] = np.maximum(path.score[end], scores[~entry][end])  # which keeps NaN
            if path.waiting == 0:
                _learn(panel, path, alphas)
            continue
        if path.size == 0:
            if panel.cutoffs == 0 or time[entry] != panel.time:
                _start_cutoff(panel, time[entry], bonferroni, alphas, shares)
            panel.paths += 1
            panel.series, path.cutoff = max(panel.series, panel.paths), panel.cutoffs
            for end in np.ndindex(len(alphas), 2):
                path.stretch[end] = panel.stretch[end]
        path.size, path.waiting = path.size + 1, path.waiting + 1
        panel.longest = max(panel.longest, path.size)


@kernel
def _learn(panel: Any, path: Any, alphas: Floats) -> None:
    panel.lag, panel.completed = panel.cutoffs + 1 - path.cutoff, panel.completed + 1
    for column in range(len(alphas)):
        score, stretch = path.score[column], path.stretch[column]
        if math.isnan(score[0]) or math.isnan(stretch[0]):
            continue
        panel.debt[column] += ((score[0] > stretch[0] or score[1] > stretch[1]) - alphas[column]) / panel.series
        for end in range(2):
            place = math.log(min(max(score[end], _LEAST_STRETCH), MOST_STRETCH) / _LEAST_STRETCH) / _BIN_WIDTH
            panel.scores[column, end, min(int(place), _BINS - 1)] += 1


@kernel
def _start_cutoff(panel: Any, time: int, bonferroni: Floats, alphas: Floats, shares: Floats) -> None:
    """Sets the stretch of all paths that are issued now. The first get none, since their length is not yet known."""
    panel.time, panel.cutoffs, panel.paths = time, panel.cutoffs + 1, 0
    patience = 2 * (panel.lag + math.sqrt(panel.cutoffs))
    fading = math.exp(-panel.completed / max(_CUTOFFS_REMEMBERED * panel.series, _PATHS_REMEMBERED))
    panel.completed = 0
    for column in range(len(alphas)):
        counts, least, prior = panel.scores[column], bonferroni[1, column], bonferroni[panel.longest, column]
        count = counts[0].sum()
        weight = count / math.sqrt(panel.series)  # Series move together, so they count for less than their number.
        panel.debt[column] = max(panel.debt[column], -patience / 2)
        repayment = math.exp(panel.debt[column] / patience)
        learnt = _narrowest(counts, alphas[column] * (count + 1), shares, least)
        for end in range(2):
            usual = (weight * learnt[end] + _PRIOR_WEIGHT * prior) / (weight + _PRIOR_WEIGHT)
            stretch = math.inf if repayment > MOST_STRETCH else max(least, usual * repayment)
            panel.stretch[column, end] = stretch if panel.cutoffs > 1 else math.nan
            for place in range(_BINS):
                counts[end, place] *= fading


@kernel
def _narrowest(counts: Floats, misses: float, shares: Floats, least: float) -> tuple[float, float]:
    """The factors below and above that allow so many misses. Skewed errors need one end stretched far more."""
    best = math.inf, math.inf
    for share in shares:
        below = max(least, _upper_quantile(counts[0], max(share * misses - 1, 0.0)))
        above = max(least, _upper_quantile(counts[1], max((1 - share) * misses - 1, 0.0)))
        if below + above < best[0] + best[1]:
            best = below, above
    return best


@kernel
def _upper_quantile(counts: Floats, above: float) -> float:
    """The score that has this count of others above it."""
    for place in range(_BINS - 1, -1, -1):
        if counts[place] > above:
            return _LEAST_STRETCH * math.exp((place + 1 - above / counts[place]) * _BIN_WIDTH)
        above -= counts[place]
    return _LEAST_STRETCH
