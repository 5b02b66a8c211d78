"""Scores on a scale that series share, and how they stand against those of a baseline or a rival.

Candidates are compared on the *common rows*: the forecasts that all of them answered, whichever model made them. One
that answered few is *thin*. It is left out of that, so that it does not shrink the others' comparison.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from driftline.reports.breakdown import ID, grouping, means
from driftline.reports.loading import Mask
from driftline.reports.scenario import ScenarioSets, remembered, take
from driftline.reports.statistics import money
from driftline.reports.statistics.distributions import Floats, t_critical
from driftline.reports.statistics.standing import Candidate
from driftline.reports.statistics.uncertainty import SIGNIFICANCE, Batches, batches

BASELINES = ("raw", "fixed", "split")
# An infinite set scores as the worst finite set for that forecast, and this many of the stream's usual scores more.
INFINITE_COST = 10
# A stream's scale is at least this share of its mean score, and at least this quantile of the other series' scales.
LEAST_SHARE, FLOOR_QUANTILE = 0.25, 0.1
# A candidate is thin if it would leave under this share of the fullest one's forecasts in common.
LEAST_IN_COMMON = 1 / 3

_Values = Callable[[int], Floats]  # by lane


@dataclass
class Scores:
    """Those at one alpha. Arrays have a value for each of the scenario's forecasts: NaN where it does not count."""

    scenario: ScenarioSets
    lanes: list[int]
    _medians: dict[object, Floats] = field(default_factory=dict)

    @cached_property
    def candidates(self) -> list[Candidate]:
        """Those that have labelled sets."""
        answered, names = self.scenario.loaded.answered, self.scenario.lanes["calibrator"]
        models: list[str | None] = [*self.scenario.models] or [None]
        return [
            Candidate(lane, names[lane], model)
            for model in models
            for lane in self.lanes
            if (answered[lane] & rows_of(self.scenario, model)).any()
        ]

    @property
    def compared(self) -> list[Candidate]:
        """Those that are not thin."""
        return self._field[0]

    @property
    def common(self) -> Mask:
        return self._field[1]

    @cached_property
    def baseline(self) -> Candidate:
        """Of the model that made most forecasts."""
        made = {each.model: np.count_nonzero(rows_of(self.scenario, each.model)) for each in self.compared}
        return self.baseline_of(max(made, key=made.__getitem__))

    def baseline_of(self, model: str | None) -> Candidate:
        def preference(candidate: Candidate) -> tuple[bool, int]:
            name = self.scenario.calibrators[candidate.calibrator]["name"]
            return candidate not in self.compared, [*BASELINES, name].index(name)

        return min((each for each in self.candidates if each.model == model), key=preference)

    @cached_property
    def losses(self) -> dict[int, Floats]:
        """By lane: its scores over their stream's scale, with a finite cost for infinite sets."""
        scores = self._scores
        losses = {lane: each / self.scale for lane, each in scores.items()}
        for lane, loss in losses.items():
            if len(rows := np.flatnonzero(np.isinf(scores[lane]))):
                rivals = np.nan_to_num([each[rows] for each in scores.values()], posinf=0).max(axis=0)
                usual = self._means[2][self.scenario.column("stream")[rows]]
                loss[rows] = (rivals + INFINITE_COST * np.where(usual > 0, usual, self.scale[rows])) / self.scale[rows]
        return losses

    @cached_property
    def scale(self) -> Floats:
        """A series' mean width at a horizon, over all candidates.

        Scores would be the plainer choice, but in a short series a miss would then shrink its own penalty.
        """
        scenario = self.scenario
        scale = np.ones(scenario.streams.height)
        if not scenario.shape.classes:
            own = pl.Series(np.maximum(self._means[0], LEAST_SHARE * self._means[1]))
            positive = pl.when(pl.col("own") > 0).then("own")
            floor = positive.quantile(FLOOR_QUANTILE, "lower").over("source", "horizon")
            floored = scenario.streams.with_columns(own=own).select(pl.max_horizontal(positive, floor).fill_null(1))
            scale = floored.to_series().to_numpy()
        return scale.repeat(scenario.lengths(np.ones_like(self.common)))

    def spread(self, lane: int, column: str | pl.Expr) -> Floats:
        return self.on_common(self.scenario.spread(lane, column))

    def on_common(self, values: Floats) -> Floats:
        return values if self.common.all() else np.where(self.common, values, np.nan)

    def stakes(self, lane: int) -> Floats:
        """The losses whose mean the yardstick is, or is in proportion to."""
        weights = money.weights(self.scenario)
        if weights is None:
            return self._costs(lane) if money.has_costs(self.scenario) else self.losses[lane]
        values = self._costs(lane) if money.has_costs(self.scenario) else self.losses[lane] * self.scale
        return np.where(weights > 0, values, np.nan) * weights

    def in_own_units(self, lane: int, by: tuple[str, ...]) -> pl.DataFrame | None:
        """By `group`: the score, and the cost, on the common rows."""
        scenario, weights = self.scenario, money.weights(self.scenario)
        if lane not in self._active:
            return None
        score, found = self.losses[lane] * self.scale, grouping(scenario, by)
        counted = ~np.isnan(score)
        n = [counted.sum()] if found.codes is None else np.bincount(found.codes[counted], minlength=found.keys.height)
        table = {"common_n": np.asarray(n), "common_score": means(scenario, by, score)}
        if weights is not None:
            table["weighted_score"] = means(scenario, by, score, weights)
        if money.has_costs(scenario):
            cost, demand = self._costs(lane), pl.col("label").clip(lower_bound=0)
            served = money.bound(scenario).clip(0, demand)
            with np.errstate(invalid="ignore", divide="ignore"):
                saved = self._of_baseline(self._costs, self._across(by)) - cost
                fill_rate = np.divide(*(means(scenario, by, self.spread(lane, each)) for each in (served, demand)))
                table |= {"mean_cost": means(scenario, by, cost), "saving": means(scenario, by, saved, weights)}
                total = means(scenario, by, saved if weights is None else saved * weights) * n
            table |= {"total_saving": total, "fill_rate": fill_rate}
            if weights is not None:
                table["weighted_cost"] = means(scenario, by, cost, weights)
        return pl.DataFrame(table, nan_to_null=True).with_columns(found.keys["group"])

    def against_baseline(self, lane: int, by: tuple[str, ...]) -> pl.DataFrame | None:
        """By `group`."""
        scenario, across = self.scenario, self._across(by)
        if lane not in self._active:
            return None
        loss, base = self.losses[lane], self._of_baseline(self.losses.__getitem__, across)
        rows = ~np.isnan(loss + base)
        if not rows.any():
            return None
        each = batches(scenario, rows, by)
        ratio, error = ratio_of_sums(each, take(loss, rows), take(base, rows))
        margin = np.exp(np.minimum(t_critical(SIGNIFICANCE / 2, each.freedom) * error, 50))
        margin[~each.enough] = np.nan
        table = {"relative_score": ratio, "relative_score_low": ratio / margin, "relative_score_high": ratio * margin}
        own, base_width = (self._median_widths(which, rows, by, across) for which in (lane, None))
        table["relative_width"] = own / np.where(np.isfinite(base_width) & (base_width > 0), base_width, np.nan)
        name = self.baseline.name if across else self.baseline.calibrator
        return pl.DataFrame(table, nan_to_null=True).with_columns(
            group=pl.Series(each.groups, dtype=pl.UInt32), baseline=pl.lit(name)
        )

    def paired(self, one: Candidate, other: Candidate, losses: _Values) -> tuple[Mask, Floats, Floats]:
        """The common rows of `one`, and the losses of each there."""
        own, theirs = losses(one.lane), losses(other.lane)
        if one.model != other.model:
            theirs = _as_made_by(self.scenario, theirs, other.model)
        rows = rows_of(self.scenario, one.model) & ~np.isnan(own + theirs)
        return rows, take(own, rows), take(theirs, rows)

    @cached_property
    def _field(self) -> tuple[list[Candidate], Mask]:
        scenario, answered = self.scenario, self.scenario.loaded.answered
        question = _questions(scenario) if scenario.models else None

        def asked(each: Candidate) -> Mask:
            if question is None:
                return answered[each.lane]
            return np.bincount(question[answered[each.lane] & rows_of(scenario, each.model)], None, len(question)) > 0

        counts = {each: np.count_nonzero(asked(each)) for each in self.candidates}
        most, thin = max(counts.values(), default=0), set()
        common = np.full(scenario.loaded.forecasts.height, bool(most))
        for each in sorted(counts, key=lambda each: -counts[each]):
            shared = common & asked(each)
            if np.count_nonzero(shared) < LEAST_IN_COMMON * most:
                thin.add(each)
            else:
                common = shared
        return [each for each in counts if each not in thin], common if question is None else common[question]

    def _across(self, by: tuple[str, ...]) -> bool:
        """Where groups keep models apart, all stand against one baseline; otherwise each against its own."""
        return bool({"series", self.scenario.model_column} & set(by))

    def _costs(self, lane: int) -> Floats:
        return self.spread(lane, money.cost(self.scenario, lane))

    @cached_property
    def _active(self) -> list[int]:
        return sorted({each.lane for each in self.candidates})

    def _widths(self, lane: int) -> Floats:
        return self.spread(lane, "width") / self.scale

    def _of_baseline(self, values: _Values, across: bool) -> Floats:
        if not self.scenario.models:
            return values(self.baseline.lane)
        if across:
            return _as_made_by(self.scenario, values(self.baseline.lane), self.baseline.model)
        base = np.full(len(self.common), np.nan)
        for model in {each.model for each in self.candidates}:
            np.copyto(base, values(self.baseline_of(model).lane), where=rows_of(self.scenario, model))
        return base

    def _median_widths(self, lane: int | None, rows: Mask, by: tuple[str, ...], across: bool) -> Floats:
        """In each group that has any of those rows. With no lane, the baseline's, which lanes mostly share."""
        if lane is None and not self.scenario.models:
            lane = self.baseline.lane
        key = (lane, np.packbits(rows).tobytes(), by)
        if key not in self._medians:
            widths = self._of_baseline(self._widths, across) if lane is None else self._widths(lane)
            table, middle = pl.DataFrame({"width": take(widths, rows)}, nan_to_null=True), median(pl.col("width"))
            if (codes := grouping(self.scenario, by).codes) is None:
                table = table.select(middle)
            else:
                table = table.with_columns(group=take(codes, rows)).group_by("group").agg(middle).sort("group")
            self._medians[key] = table["width"].cast(pl.Float64).to_numpy()
        return self._medians[key]

    @cached_property
    def _means(self) -> tuple[Floats, Floats, Floats]:
        """By stream, over finite sets: the mean width and score of all models there, and its own mean score."""
        scenario, subject = self.scenario, _subjects(self.scenario)
        lengths = scenario.lengths(np.ones_like(self.common))
        starts = (np.cumsum(lengths) - lengths)[lengths > 0]
        totals = np.zeros((3, len(subject)))
        for lane in self._active:
            slack, score = (
                self.spread(lane, scenario.shape.slack if scenario.shape.side else "width"),
                self._scores[lane],
            )
            models = [each.model for each in self.compared if each.lane == lane]
            compared = scenario.streams["model"].is_in(pl.Series(models, dtype=pl.String).implode(), nulls_equal=True)
            finite = np.isfinite(score) & compared.to_numpy().repeat(lengths)
            for total, values in zip(totals, (slack, score, finite), strict=True):
                counted = values if finite.all() else np.where(finite, values, False)
                total[lengths > 0] += np.add.reduceat(counted, starts, dtype=np.float64)
        slack, score, n = (np.bincount(subject, total)[subject] for total in totals)
        return slack / np.maximum(n, 1), score / np.maximum(n, 1), totals[1] / np.maximum(totals[2], 1)

    @cached_property
    def _scores(self) -> dict[int, Floats]:
        return {lane: self.spread(lane, "score") for lane in self._active}


@remembered
def scores_at(scenario: ScenarioSets, alpha: float) -> Scores:
    return Scores(scenario, scenario.lanes.filter(alpha=alpha)["lane"].to_list())


@remembered
def rows_of(scenario: ScenarioSets, model: str | None) -> Mask:
    if model is None:
        return np.ones(scenario.loaded.forecasts.height, np.bool_)
    return np.asarray((scenario.streams["model"] == model).to_numpy()[scenario.column("stream")])


def ratio_of_sums(each: Batches, above: Floats, below: Floats) -> tuple[Floats, Floats]:
    """In each group, the ratio and, by the delta method, the standard error of its logarithm. 0 over 0 is 1."""
    sums = each.sums(above), each.sums(below)
    top, bottom = (part.sum(axis=1) for part in sums)
    shares = [part / np.where(total > 0, total, 1)[:, None] for part, total in zip(sums, (top, bottom), strict=True)]
    ratio = np.where(top == bottom, 1, top / np.where(bottom > 0, bottom, np.nan))
    return ratio, np.sqrt(each.variance(shares[0] - shares[1]))


def median(values: pl.Expr) -> pl.Expr:
    """Polars interpolates between the middle values, which gives NaN if both are infinite."""
    return values.median().fill_nan(float("inf"))


def _as_made_by(scenario: ScenarioSets, values: Floats, model: str | None) -> Floats:
    """For each forecast, the value of that model's forecast of the same thing."""
    question, own = _questions(scenario), rows_of(scenario, model)
    by_question = np.full(question.max() + 1, np.nan)
    by_question[question[own]] = values[own]
    return by_question[question]


@remembered
def _subjects(scenario: ScenarioSets) -> NDArray[np.uint32]:
    """A number for each stream, which the models of one series and horizon share."""
    return scenario.streams.select(pl.struct("source", "subject", "horizon").rank("dense") - 1).to_series().to_numpy()


@remembered
def _questions(scenario: ScenarioSets) -> NDArray[np.uint32]:
    """The same for each forecast, from 0. Cases that share a time are paired by their ids, or else in order."""
    stream, moment, row = pl.col("stream"), pl.col("moment"), pl.int_range(pl.len())
    new_time = stream.ne_missing(stream.shift()) | moment.ne_missing(moment.shift())
    repeat = row - pl.when(new_time).then(row).forward_fill()
    subject = pl.lit(pl.Series(_subjects(scenario))).gather(stream).cast(pl.Int64)
    key = (subject * (moment.max() + 1) + moment) * (repeat.max() + 1) + repeat
    if scenario.setting("id") not in (None, "row"):
        key = subject * pl.len() + pl.Series(grouping(scenario, (ID,)).codes)
    return scenario.loaded.forecasts.select(key.rank("dense") - 1).to_series().to_numpy()
