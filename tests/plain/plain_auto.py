"""`auto` slowly, in plain objects and with none of its code. It lacks only the backstop."""

import copy
import math
from collections import defaultdict
from types import SimpleNamespace

import numpy as np

KNOTS = 0.1 * np.sinh(0.165 * (np.arange(128) - 63.5))
CONSTANT, PROPORTIONAL, OWN, FITTED = range(4)


class Mean:
    """Of all its values, until there are `span`. It may start with some of zero."""

    def __init__(self, span=math.inf, count=0):
        self.value, self.span, self.count = 0.0, span, count

    def add(self, value, span=None):
        self.count += 1
        self.value += (value - self.value) / min(self.count, span or self.span)


def means(**spans):
    return {name: Mean(span) for name, span in spans.items()}


def over(value, unit):
    return value / unit if unit > 0 else 0.0


def logged(value, usual):
    return math.log(min((value / usual + 0.1) / 1.1, 20)) if usual > 0 else 0.0


class Fit:
    def __init__(self, weights):
        self.weights, self.covariance = np.array(weights, float), np.eye(12) / 50

    def step(self, x, slope, curvature, streams):
        self.covariance = np.linalg.inv(np.linalg.inv(self.covariance) + curvature * np.outer(x, x))
        self.weights = self.weights + slope * self.covariance @ x
        self.covariance += np.diag(1e-6 / streams * (1 - 50 * np.diag(self.covariance)))


def quantile(counts, total, level):
    def at(share):
        shares = counts.cumsum() / counts.sum()
        above = min(np.searchsorted(shares, share), 127)
        return np.interp(share, shares[above - 1 : above + 1], KNOTS[above - 1 : above + 1]) if above else KNOTS[0]

    value, tail = at(np.clip(level * (total + 1) - 0.5, 0.25, total - 0.25) / total), min(level, 1 - level)
    return at(0.5) + (value - at(0.5)) * max(math.log(1 / tail) / math.log(total + 1), 1) ** 0.75


class Model:
    def __init__(self, levels, bands):
        self.levels, self.streams, self.labels, self.negatives, self.step, self.fitted = levels, 0, 0, 0, math.inf, 0
        self.raw, self.lag, self.log_size, self.deviation = Mean(), Mean(), Mean(), Mean()
        self.factors, self.factor_count = np.zeros(2), 0
        self.bias, self.scale = Fit(np.zeros(12)), Fit([0.1, 0.25, 0, 0, 0.2, 0, 0, 0, 0 if bands else 0.5, 0, 0, 0])
        self.counts, self.unread, self.judged, self.calendar = np.zeros((5, 4, 128)), math.inf, np.zeros(5), {}
        self.debts, self.squares = np.zeros((2, 5, len(levels)))
        self.regrets, self.quantiles, self.weights = np.zeros((3, 5, len(levels), 4))

    memory = property(lambda self: max(3000, 200 * self.streams))
    classes = property(lambda self: 1 if self.streams == 1 else 5)
    resolution = property(lambda self: min(self.step, 2 * self.raw.value))

    def read(self):
        self.unread, counts = 0, self.counts[: self.classes]
        for expert in range(4):
            counts[:, expert] *= min(1, over(self.memory, counts[:, expert].sum()))
            total, prior = counts[:, expert].sum(), np.log(self.levels / (1 - self.levels)) / math.log(4)
            for size in range(self.classes):
                mixed = counts[size, expert] + over(300, total) * counts[:, expert].sum(axis=0)
                negative = (over(mixed[:64].sum(), mixed.sum()) * total + 2) / (total + 4)
                seen = np.array([quantile(mixed, total, level) if total else 0 for level in self.levels])
                worth = 400 * negative * (1 - negative)
                self.quantiles[size, :, expert] = (total * seen + worth * prior) / (total + worth)
        for size in range(self.classes):
            parts = np.where(np.arange(self.classes) == size, 1, 0.3)
            regrets = np.tensordot(parts, self.regrets[: self.classes], 1)
            weights = np.exp(regrets / np.sqrt(1 + parts**2 @ self.squares[: self.classes])[:, None] + [0, 0, 0, 1])
            self.weights[size] = weights / weights.sum(axis=1, keepdims=True)

    def fit_factors(self, size, level):
        self.factor_count += 1
        is_settled = self.factor_count >= 200 and self.streams == 1
        count = 2 * self.memory if is_settled else min(self.factor_count, 2 * self.memory)
        self.factors += (np.log([size, size / level]) - self.factors) / count

    def patience(self, size, targets):
        streams = max(0.4 * self.streams, 1)
        lag = self.lag.value * streams + (streams - 1) / 2
        return 20 + math.sqrt(self.judged[size]) + 2 * np.sqrt(np.minimum(targets, 1 - targets)) * lag


class Stream:
    def __init__(self):
        self.forecasts = self.answered = self.seen = self.last = self.zeros = self.negatives = self.wrong = 0
        self.centre, self.peak_level, self.model = None, 0.0, None
        self.motion = means(centre=90, spread=90, short=2, churn=12, width=24)
        self.start()

    def start(self):
        self.labels, self.peak = 0, 0.0
        self.means = means(e1=1, e12=12, e90=90, usual=92, long=720, r2=2, r24=24, level=92, churn=92)

    def __getitem__(self, name):
        return self.means[name].value


class Series:
    def __init__(self, ends):
        self.debts, self.is_new, self.calendar = np.zeros(ends), True, {}
        self.start()

    def start(self):
        self.labels, self.moments = 0, Mean(720)


class PlainAuto:
    """A row has series, horizon, value, time (or NaN) and band ([alpha, 2], or None)."""

    def __init__(self, alphas, side=None, two_sided=False, bands=False):
        self.alphas, self.side, self.by_tail, self.bands = np.array(alphas), side, bool(side or two_sided), bands
        tails = self.alphas / (1 if side else 2)
        self.signs = np.tile({None: [-1, 1], "lower": [-1], "upper": [1]}[side], len(alphas))
        tails = tails.repeat(len(self.signs) // len(alphas))
        self.levels, self.targets = np.where(self.signs > 0, 1 - tails, tails), tails * (1 if self.by_tail else 2)
        self.panels, self.streams = defaultdict(lambda: Model(self.levels, bands)), defaultdict(Stream)
        self.series = defaultdict(lambda: Series(len(self.levels)))

    def view(self, row):
        stream, panel = self.streams[row.series, row.horizon], self.panels[row.horizon]
        v = SimpleNamespace(stream=stream, panel=panel, series=self.series[row.series], model=stream.model or panel)
        v.centre, v.half, v.unit, resolution = row.value, 0, 1, v.model.resolution
        v.level = abs(v.centre) + resolution
        if self.bands:
            v.centre, v.half = row.band.mean(), abs(row.band - row.band.mean()).mean()
            v.level = v.unit = max(v.half, resolution / 2) + 0.01 * stream.motion["width"].value
        v.least, v.log_horizon = resolution / v.unit, math.log(row.horizon)
        v.proportion = abs(v.centre) / v.unit + v.least + 0.1 * stream["long"]
        is_crossed = stream.negatives if stream.labels >= 20 else panel.negatives
        v.floor = 0 if not is_crossed and (v.centre >= 0 or stream.wrong >= 3) else -math.inf
        return v

    def scales(self, v):
        stream, model, labels = v.stream, v.model, v.stream.labels
        shared = 1.4 * np.exp(model.factors) * [1, v.proportion] * (model.factor_count > 0)
        factor = 1 + 6 / math.sqrt(labels or 1)
        near = (stream["long"] / factor, (stream["long"] + 2 * v.least) * factor if labels else math.inf)
        by_horizon = worth = 0
        if v.series.labels > labels and v.series.moments.value[2] > 0:
            (x, square, size, product), count = v.series.moments.value, min(v.series.labels, 720)
            variance = square - x * x
            power = (count * (product / size - x) + (0 if self.bands else 3)) / (count * variance + 10)
            by_horizon = np.clip(size * math.exp(power * (v.log_horizon - x) - power**2 * variance / 2), *near)
            worth = min((v.series.labels - labels) / 4, 150 / (labels + 1))
            if model.streams == 1:
                shared = (labels * shared + worth * by_horizon) / (labels + worth)
        borrowed = np.array([np.clip(shared[0 if self.bands else 1], *near), by_horizon])
        worths = np.array([4 * (model.factor_count > 0), worth])
        v.own, v.usual = (
            over(labels * stream[name] + worths @ borrowed, labels + worths.sum()) + v.least / 4 / (min(labels, 92) + 1)
            for name in ("long", "usual")
        )
        v.shared = shared.clip(v.own / 4, 4 * (v.own + 2 * v.least)) if model.streams > 1 else shared
        peak = max(stream.peak, stream.motion["short"].value) * max(1, over(v.level, stream.peak_level))
        v.limit = 1.5 * peak if labels >= 100 and stream.peak else math.inf

    def ends(self, v, ticket, size):
        ends = v.model.quantiles[size] * [*v.shared, v.own, ticket.usual * ticket.scale]
        ends[:, FITTED] = ends[:, FITTED] + ticket.usual * ticket.bias if ticket.usual else ends[:, OWN]
        limit = v.limit * np.maximum(np.log(np.minimum(self.levels, 1 - self.levels)) / math.log(0.05), 1)[:, None]
        ends = ends.clip(-limit, limit)
        return ends, (ends * v.model.weights[size]).sum(axis=1)

    def calendar(self, v, row, number):
        """The series' means for the weekday and month; and the model's of error, size and label, by day and week."""
        is_dated = not math.isnan(row.time)
        weekday = (row.time // 86400 if is_dated else number + row.horizon) % 7
        month = v.series.calendar.setdefault(("month", (row.time / 2629746 + 0.5) // 1 % 12), Mean(8, 2))
        own = v.model.calendar if is_dated and v.model.streams == 1 else {}
        day = own.setdefault(("day", row.time // 1800 % 48), (Mean(20, 1), Mean(24, 1), Mean(5)))
        week = own.setdefault(("week", row.time // 3600 % 168), (Mean(8, 1), Mean(12, 1), Mean(5)))
        return v.series.calendar.setdefault(weekday, Mean(24, 1)), month if is_dated else Mean(), day, week

    def issue(self, row):
        v = self.view(row)
        stream, model, motion, move = v.stream, v.model, v.stream.motion, 0
        stream.forecasts += 1
        if stream.centre is not None:
            move = v.centre - stream.centre
            motion["short"].add(abs(move) / v.unit), motion["churn"].add(abs(move) / v.unit)
        stream.centre = v.centre
        motion["width"].add(v.half), motion["centre"].add(v.centre)
        motion["spread"].add(abs(gap := v.centre - motion["centre"].value))
        self.scales(v)
        ticket = SimpleNamespace(number=stream.forecasts, known=stream.labels, size=0, bias=0, scale=0, bounds=None)
        ticket.usual, ticket.churn = v.usual * bool(stream.labels), motion["churn"].value
        rarest = min(self.alphas[0], 1 - self.alphas[-1] if self.side else 1)
        ticket.is_sure = v.centre == v.half == 0 and stream.zeros >= 2 / rarest
        if (size := max(abs(v.centre), v.own * v.unit / 10)) and model.classes > 1:
            model.log_size.add(math.log(size), model.memory)
            model.deviation.add(abs(standing := math.log(size) - model.log_size.value), model.memory)
            ticket.size = sum(standing > edge * model.deviation.value for edge in (-0.93, -0.28, 0.28, 0.93))
        if ticket.usual:
            self.predict(v, row, ticket, move, over(gap, 2 * motion["spread"].value + abs(gap) / 2))
        if v.panel.labels:
            if (
                model.unread >= min(model.labels / 32, max(8, model.streams / 4))
                or not model.weights[ticket.size].any()
            ):
                model.read()
            ticket.bounds = self.bounds(v, ticket)
        return ticket

    def predict(self, v, row, ticket, move, height):
        stream, model, usual, churn = v.stream, v.model, v.usual, v.stream.motion["churn"].value
        weekday, month, day, week = self.calendar(v, row, ticket.number)
        stale = stream.forecasts - stream.answered - 1
        fresh = {span: math.sqrt((span + 1) / (span + 1 + stale)) for span in (1, 2, 12, 24, 90)}
        near, far = v.unit * (usual + churn), v.unit * usual + stream.motion["spread"].value
        ticket.bias_x = np.clip(
            [
                *(stream[f"e{span}"] / usual * fresh[span] for span in (1, 12, 90)),
                *(day[0].value / usual, week[0].value / usual if week[2].count else weekday.value, month.value),
                *(move / near, (stream.last - v.centre) / (far if stale else near) * fresh[1]),
                *((each[2].value - v.centre) / far * bool(each[2].count) for each in (day, week)),
                *(height, 1),
            ],
            -8,
            8,
        )
        ticket.bias, calm = model.bias.weights @ ticket.bias_x, usual / 10
        ticket.scale_x = np.array(
            [
                *(logged(stream[f"r{span}"], usual) * fresh[span] for span in (2, 24)),
                *(logged(stream.motion[name].value + calm, stream["churn"] + calm) for name in ("short", "churn")),
                logged(v.shared[PROPORTIONAL], usual),
                logged(v.shared[CONSTANT], usual) if model.streams > 1 else abs(height) - 0.4,
                *(logged(1 + each[1].value, 1) for each in (day, week)),
                *(logged(v.level, stream["level"]), logged(1 + abs(ticket.bias), 1), height, 1),
            ]
        )
        ticket.scale = math.exp(np.clip(model.scale.weights @ ticket.scale_x, -5, min(0.5 + model.fitted / 100, 5)))

    def bounds(self, v, ticket):
        model, labels, (ends, end) = v.model, v.stream.labels, self.ends(v, ticket, ticket.size)
        push = model.debts[ticket.size] / model.patience(ticket.size, self.targets)
        widths, stretch = 0.3 * push + v.series.is_new * (math.exp(4 / model.streams) - 1) / 2, 0
        if model.streams > 1:
            widths += 0.4 * v.series.debts * over(labels, max(v.series.labels, labels)) / (10 + math.sqrt(labels))
        else:
            stretch = np.clip(3 * push, 0, 1) * np.maximum(self.signs * (ends[:, CONSTANT] - end), 0)
        end = end + self.signs * (stretch + widths * (abs(end - ticket.usual * ticket.bias) + 1.6 * v.own))
        pairs = end.reshape(len(self.alphas), -1)[:, [0, -1]] * (not ticket.is_sure)
        pairs = np.where(pairs[:, :1] > pairs[:, 1:], pairs.mean(axis=1, keepdims=True), pairs)
        lower, upper = np.maximum(v.centre + v.unit * pairs, v.floor)[::-1].T
        bounds = np.column_stack([np.minimum.accumulate(lower), np.maximum.accumulate(upper)])[::-1]
        bounds[max(v.panel.labels, v.series.labels) < np.ceil(1 / self.alphas - 1e-9)] = math.nan
        return bounds

    def learn(self, row, ticket, label):
        v = self.view(row)
        stream, panel = v.stream, v.panel
        stream.seen += 1
        if stream.seen == 256:
            self.leave(v, ticket)
            v = self.view(row)
        model = v.model
        if model.labels and model.unread == math.inf:
            model.read()
        panel.streams, panel.negatives = panel.streams + (stream.seen == 1), panel.negatives + (label < 0)
        stream.negatives, stream.wrong = stream.negatives + (label < 0), stream.wrong + (v.centre < 0 <= label)
        for each in {panel, model}:
            each.labels += 1
            each.lag.add(stream.forecasts - ticket.number, 100 * each.streams)
        stream.answered = max(stream.answered, ticket.number)
        stream.zeros = stream.zeros if v.centre else (stream.zeros + 1) * (label == 0)
        model.step = min(model.step, abs(label - stream.last) or math.inf)
        model.raw.add(abs(label - v.centre), model.memory)
        size = min(ticket.size, model.classes - 1)
        if ticket.bounds is not None and not np.isnan(ticket.bounds).all():
            model.judged[size] += 1
            missed = np.column_stack([label < ticket.bounds[:, 0], label > ticket.bounds[:, 1]])
            missed = missed if self.by_tail else missed.any(axis=1).repeat(2).reshape(-1, 2)
            sides = {None: [0, 1], "lower": [0], "upper": [1]}[self.side]
            is_issued = ~np.isnan(ticket.bounds[:, sides]).ravel()
            excess = (missed[:, sides].ravel() - self.targets * (not ticket.is_sure)) * is_issued
            model.debts[size] = np.maximum(model.debts[size] + excess, -3 * model.patience(size, self.targets))
            v.series.debts += excess * (model.streams > 1)
        if not ticket.is_sure:
            self.train(row, ticket, label, size)

    def train(self, row, ticket, label, size):
        v = self.view(row)
        stream, series, model, error = v.stream, v.series, v.model, (label - v.centre) / v.unit
        if (
            2 <= stream.labels < 8
            and stream.peak > 50 * (stream["long"] + (abs(error) - stream.peak) / stream.labels) > 0
        ):
            stream.start(), series.start()
            model.factor_count *= model.streams > 1
            v = self.view(row)
        self.scales(v)
        known = max(stream.labels, series.labels)
        if ticket.usual and model.labels >= 10:
            (ends, end), kept = self.ends(v, ticket, size), 1 - model.classes / model.memory
            slope = ((error < end) - self.levels) / np.minimum(self.levels, 1 - self.levels)
            slope *= (np.maximum(end, error) > (v.floor - v.centre) / v.unit) / (v.own + abs(ends).mean(axis=1))
            regrets = slope[:, None] * (end[:, None] - ends)
            model.regrets[size] = kept * model.regrets[size] + regrets
            model.squares[size] = kept * model.squares[size] + (regrets**2).mean(axis=1)

        def count(expert, value, scale, made_of):
            if expert < OWN or model.streams == 1:
                scale = (made_of * scale + abs(value)) / (made_of + 1)
            model.counts[size, expert, np.searchsorted(KNOTS[:-1], over(value, scale))] += 1
            model.unread += 1 / 4

        for expert in (CONSTANT, PROPORTIONAL) if model.factor_count else ():
            count(expert, error, v.shared[expert], model.factor_count)
        if known:
            count(OWN, error, v.own, known)
        if error:
            model.fit_factors(abs(error) + v.least / 10, v.proportion)
        is_fitted = ticket.usual and stream.labels and ticket.known >= min(stream.labels / 8, 50)
        if is_fitted:
            residual = error / ticket.usual - ticket.bias
            count(FITTED, residual, ticket.scale, ticket.known)
            scale = math.exp(np.clip(model.scale.weights @ ticket.scale_x, -5, 5))
            model.scale.step(ticket.scale_x, min(abs(residual) / scale, 4) - 1, 1, model.streams)
            model.fitted += 1
            miss = (error / ticket.usual - model.bias.weights @ ticket.bias_x) / scale
            trust = min(1, 1.5 / abs(miss)) if miss else 1
            model.bias.step(ticket.bias_x, trust * miss / scale, trust / scale**2, model.streams)

        limit = max(8 * v.usual, 2 * stream.peak)
        tame = np.clip(error, -limit, limit) if known >= 3 and limit else error
        residual = abs(tame - ticket.usual * ticket.bias * bool(is_fitted))
        stream.peak, stream.peak_level = max(0.995 * stream.peak, abs(tame)), max(0.995 * stream.peak_level, v.level)
        stream.labels, series.labels, series.is_new = stream.labels + 1, series.labels + 1, False
        stream.last = label if tame == error else stream.last
        churn = ticket.churn if ticket.usual else stream.motion["churn"].value
        values = tame, tame, tame, abs(tame), abs(tame), residual, residual, v.level, churn
        for mean, value in zip(stream.means.values(), values, strict=True):
            mean.add(value)
        series.moments.add(np.array([v.log_horizon, v.log_horizon**2, abs(tame), abs(tame) * v.log_horizon]))
        weekday, month, day, week = self.calendar(v, row, ticket.number)
        for mean in (weekday, month):
            mean.add(np.clip(over(tame, v.usual), -4, 4))
        for errors, sizes, labels in (day, week) if stream.labels > 3 else ():
            errors.add(tame), sizes.add(min(over(residual, stream["r24"]), 8) - 1), labels.add(v.centre + tame * v.unit)

    def leave(self, v, ticket):
        model = v.stream.model = copy.deepcopy(v.panel)
        if model.streams == 1:
            return
        self.scales(v)
        counts, part = model.counts[ticket.size], min(5 / model.streams, 1)
        model.counts[0], model.unread = counts * (250 / counts.sum(axis=1, keepdims=True).clip(250)), math.inf
        model.regrets[0], model.squares[0] = part * model.regrets[ticket.size], part * model.squares[ticket.size]
        for fit in (model.bias, model.scale):
            fit.covariance = 0.8 * fit.covariance + 0.2 * np.eye(12) / 50
        model.calendar, model.judged[0], model.debts[0] = {}, 0, 0
        model.factors, model.factor_count = np.log(v.shared / 1.4 / [1, v.proportion]), 200
        model.streams, model.step, model.raw.value = 1, math.inf, v.stream["long"] * v.unit
