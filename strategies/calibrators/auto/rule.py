"""Joins the parts of `auto`, and decides who learns from whom."""

import math
import sys
from dataclasses import dataclass

import numpy as np

from driftline.engine.calibration.records import Saved, record_type
from driftline.engine.calibration.rule import Fields, Record, Setup
from driftline.engine.calibration.set_rule import SetRule
from driftline.engine.compiling.kernels import kernel
from driftline.engine.compiling.pointers import FLOAT_BYTES, address_of, move_floats
from driftline.engine.events import Floats
from driftline.strategies.calibrators.auto import (
    bias,
    blend,
    borrowing,
    feedback,
    forecasts,
    migration,
    outcomes,
    scale,
    seasons,
    sizes,
    tails,
)
from driftline.strategies.calibrators.auto.arithmetic import clipped, ratio
from driftline.strategies.calibrators.auto.feedback import LOWER, UPPER
from driftline.strategies.calibrators.auto.forecasts import Centred
from driftline.strategies.calibrators.auto.scale import CONSTANT, FITTED, OWN, PROPORTIONAL, Scales

SURE_RUN = 2.0  # a forecast of zero is sure once this many misses were due in a run of such forecasts, and none came
LEAST_WIDTH = 1.6  # in the stream's own sizes: added to a bound's distance to make the width that feedback moves it by
CAUTION = 4.0  # a few series say little about a new one, whose set is about exp(CAUTION / series) times as wide
JUDGED_FROM = 10.0  # labels, before which the experts' bounds are too rough to compare
STALE_FEATURES, FRESH_FROM = 8.0, 50.0  # features made of under an eighth of today's labels, and under 50, mislead
TABLE_SIZES = (1, 6, 24)
MOST_ERROR, LARGEST, LEAST_LEVEL = 1e150, sys.float_info.max, 1e-15


@dataclass(frozen=True)
class Auto(SetRule):
    """Learns the errors' bias, scale and skew, shares them across series, and feeds back its misses."""

    name = "auto"
    history_from = 256
    version = 2

    share: bool = True

    def shares_across_series(self) -> bool:
        return self.share

    def migrate(self, version: int, saved: Saved, setup: Setup) -> None:
        migration.from_version_1(saved, len(_padded(setup)))

    def stream(self, setup: Setup) -> Fields:
        return forecasts.STREAM | bias.STREAM | scale.STREAM | outcomes.STREAM

    def series(self, setup: Setup) -> Fields:
        return {**outcomes.SERIES, **borrowing.SERIES, **seasons.SERIES, **feedback.series_fields(len(_padded(setup)))}

    def panel(self, setup: Setup) -> Fields:
        alphas = _padded(setup)
        tail = np.clip(alphas if setup.side else alphas / 2, LEAST_LEVEL, 1 - LEAST_LEVEL)
        levels = np.column_stack([tail, 1 - tail])
        fields = {
            "alphas": float(len(setup.alphas)),
            "levels": levels,  # [alpha, side]
            "first_side": float(UPPER if setup.side == "upper" else LOWER),
            "last_side": float(LOWER if setup.side == "lower" else UPPER),
            "by_tail": float(setup.by_tail),
            "warmups": np.array([max(setup.warmup_for(alpha), 1) for alpha in alphas], float),
            "sure_run": SURE_RUN / min(alphas[0], 1 - alphas[-1] if setup.side else 1),
            "floats": 0.0,
            **outcomes.MODEL | sizes.MODEL | borrowing.MODEL | bias.MODEL,
            **scale.model_fields(setup),
            **forecasts.model_fields(setup),
            **feedback.model_fields(tail if setup.by_tail else alphas),
            **blend.model_fields(levels),
            **tails.model_fields(levels),
            **seasons.MODEL,
        }
        return fields | {"floats": record_type(fields).itemsize / FLOAT_BYTES}

    def history(self, setup: Setup) -> Fields:
        return self.panel(setup)

    def ticket(self, setup: Setup) -> Fields:
        own = dict.fromkeys(("size_class", "is_sure"), np.float32(0))
        return forecasts.TICKET | feedback.TICKET | bias.TICKET | own | scale.TICKET

    @staticmethod
    def issue(
        stream: Record, history: Record, series: Record, panel: Record, ticket: Record, event: Record, bounds: Floats
    ) -> None:
        model = history if event.has_history else panel
        forecast = forecasts.described(stream, model, event, outcomes.resolution(model))
        motion = forecasts.follow(stream, ticket, forecast)
        scales = scale.plain_scales(stream, series, model, forecast)
        ticket.size_class = sizes.classify(model, forecast.centre, scales.own * forecast.unit)
        ticket.is_sure = forecast.centre == forecast.half_width == 0.0 and stream.zero_run >= model.sure_run
        if scale.begin(stream, ticket, forecast, motion, scales.usual):
            rows = seasons.slots(model, event.time, ticket.number + event.horizon)
            season = seasons.read(series, model, rows, forecast.centre, scales.usual)
            bias.predict(stream, model, ticket, forecast, motion, season, scales.usual)
            scale.predict(stream, model, ticket, forecast, motion, season, scales)
        if panel.labels == 0.0:
            return
        if tails.are_stale(model):
            tails.read_quantiles(model)
            blend.reweigh(model)
        labels, first = max(panel.labels, series.labels), event.alphas
        while first and labels >= model.warmups[first - 1]:
            first -= 1
        _place_ends(stream, series, model, ticket, scales, bounds, first)
        _make_sets(model, ticket, forecast, outcomes.floor(stream, panel, forecast.centre), bounds, first)

    @staticmethod
    def learn(
        stream: Record, history: Record, series: Record, panel: Record, ticket: Record, event: Record, bounds: Floats
    ) -> None:
        model = history if event.has_history else panel
        if event.has_history and history.streams == 0.0:
            _leave_panel(stream, history, series, panel, ticket, event)
        if model.labels and math.isinf(model.unread):
            tails.read_quantiles(model)
            blend.reweigh(model)
        forecast = forecasts.described(stream, model, event, outcomes.resolution(model))
        outcomes.note(stream, model, panel, event, forecast.centre, forecasts.answer(stream, ticket))
        size_class, has_set = _class_of(model, ticket), not math.isnan(bounds[event.alphas - 1, LOWER])
        feedback.note(model, size_class, event.label - forecast.centre, has_set)
        feedback.charge(series, model, ticket, event, bounds, size_class)
        if not ticket.is_sure:
            _train(stream, series, model, ticket, event, outcomes.floor(stream, panel, forecast.centre))

    @staticmethod
    def revise(
        stream: Record, history: Record, series: Record, panel: Record, ticket: Record, event: Record, bounds: Floats
    ) -> None:
        """Corrects the debts. The experts keep what they learnt from the first release."""
        model = history if event.has_history else panel
        size_class, centre = _class_of(model, ticket), forecasts.described(stream, model, event, 0.0).centre
        feedback.note(model, size_class, event.label - centre, False)
        feedback.charge(series, model, ticket, event, bounds, size_class)


def _padded(setup: Setup) -> Floats:
    """The alphas, with the last repeated. Each size of table is compiled apart, so there are few."""
    count = len(setup.alphas)
    size = min((size for size in TABLE_SIZES if size >= count), default=count)
    return np.pad(setup.alphas, (0, size - count), "edge")


@kernel
def _class_of(model: Record, ticket: Record) -> int:
    """Its stream may have left the panel since."""
    return min(int(ticket.size_class), sizes.classes(model) - 1)


@kernel
def _place_ends(
    stream: Record, series: Record, model: Record, ticket: Record, scales: Scales, bounds: Floats, first: int
) -> None:
    """Writes the ends of the alphas from `first` on, as errors: the experts' blend, moved by the debts."""
    size_class, gain = _class_of(model, ticket), feedback.series_gain(stream, series, model)
    caution = (math.exp(CAUTION / model.streams) - 1.0) / 2.0 if outcomes.is_new(stream, series) else 0.0
    expected = ticket.usual * ticket.bias if ticket.usual else 0.0
    for alpha in range(first, len(bounds)):
        for side in range(int(model.first_side), int(model.last_side) + 1):
            ends, out = blend.expert_ends(model, ticket, scales, size_class, alpha, side), 2.0 * side - 1.0
            end = blend.blended(model, ends, size_class, alpha, side)
            width = abs(end - expected) + LEAST_WIDTH * scales.own
            move = feedback.outward(model, size_class, alpha, side, width, out * (ends[CONSTANT] - end))
            bounds[alpha, side] = end + out * (move + (caution + gain * series.debts[alpha, side]) * width)


@kernel
def _make_sets(model: Record, ticket: Record, forecast: Centred, floor: float, bounds: Floats, first: int) -> None:
    """From the narrowest, so that each set can take in the one before. The engine opens a side that is not wanted."""
    size_class, centre, lowest, highest = _class_of(model, ticket), forecast.centre, math.inf, -math.inf
    for alpha in range(len(bounds) - 1, first - 1, -1):
        lower, upper = bounds[alpha, int(model.first_side)], bounds[alpha, int(model.last_side)]
        if ticket.is_sure:
            lower = upper = 0.0
        elif lower > upper:
            lower = upper = (lower + upper) / 2.0
        lower, upper = max(centre + forecast.unit * lower, floor), max(centre + forecast.unit * upper, floor)
        if feedback.needs_backstop(model, size_class, alpha, LOWER) or not math.isfinite(lower):
            lowest = min(lowest, centre - 2.0 * model.largest_error)
        if feedback.needs_backstop(model, size_class, alpha, UPPER) or not math.isfinite(upper):
            highest = max(highest, centre + 2.0 * model.largest_error)
        lowest, highest = lower if lower < lowest else lowest, upper if upper > highest else highest
        bounds[alpha, LOWER], bounds[alpha, UPPER] = max(lowest, -LARGEST), min(highest, LARGEST)


@kernel
def _train(stream: Record, series: Record, model: Record, ticket: Record, event: Record, floor: float) -> None:
    forecast = forecasts.described(stream, model, event, outcomes.resolution(model))
    centre, unit, size_class = forecast.centre, forecast.unit, _class_of(model, ticket)
    error, is_alone = clipped(ratio(event.label - centre, unit), -MOST_ERROR, MOST_ERROR), model.streams == 1.0
    if scale.drops_wild_start(stream, error):
        outcomes.start_again(stream, series)
        if is_alone:
            borrowing.start_again(model)
    scales, known = scale.plain_scales(stream, series, model, forecast), max(stream.labels, series.labels)
    is_fitted = (
        ticket.usual > 0.0 and stream.labels > 0.0 and ticket.known >= min(stream.labels / STALE_FEATURES, FRESH_FROM)
    )
    if ticket.usual and scales.own and model.labels >= JUDGED_FROM:
        blend.judge(model, ticket, scales, size_class, error, ratio(floor - centre, unit))

    if model.factor_count:
        tails.add(model, size_class, CONSTANT, error, scales.constant, model.factor_count)
        tails.add(model, size_class, PROPORTIONAL, error, scales.proportional, model.factor_count)
    if known:
        tails.add(model, size_class, OWN, error, scales.own, known if is_alone else math.inf)
    borrowing.fit_panel(model, forecast, stream.long_size, error)
    if is_fitted:
        residual, made_of = error / ticket.usual - ticket.bias, np.float64(ticket.known) if is_alone else math.inf
        tails.add(model, size_class, FITTED, residual, np.float64(ticket.scale), made_of)
        bias.fit(model, ticket, error / ticket.usual, scale.fit(model, ticket, residual))

    tame = scale.tamed(stream, known, error, scales.usual)
    outcomes.count(stream, series, event.label, tame != error)
    bias.track(stream, tame)
    size = scale.track(stream, ticket, forecast.level, tame, tame - ticket.usual * ticket.bias if is_fitted else tame)
    borrowing.fit_series(series, forecast, tame)
    rows = seasons.slots(model, event.time, ticket.number + event.horizon)
    seasons.learn_series(series, rows, ratio(tame, scales.usual))
    if stream.labels > scale.TAME_FROM:
        seasons.learn_model(model, rows, tame, size, centre + tame * unit)


@kernel
def _leave_panel(stream: Record, history: Record, series: Record, panel: Record, ticket: Record, event: Record) -> None:
    """The stream's own model starts as a copy of the panel's, less what was in the other series' units."""
    move_floats(address_of(history), address_of(panel), int(panel.floats))
    if panel.streams == 1.0:
        return
    forecast = forecasts.described(stream, panel, event, outcomes.resolution(panel))
    scales = scale.plain_scales(stream, series, panel, forecast)
    tails.leave_panel(history, _class_of(panel, ticket))
    blend.leave_panel(history, _class_of(panel, ticket))
    bias.leave_panel(history)
    scale.leave_panel(history)
    seasons.leave_panel(history)
    feedback.leave_panel(history)
    borrowing.leave_panel(history, forecast, stream.long_size, scales.constant, scales.proportional)
    outcomes.leave_panel(history, stream.long_size * forecast.unit)
