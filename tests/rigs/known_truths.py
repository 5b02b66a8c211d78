"""Simulated runs whose truth is known, and how often a report may say each thing of them.

benchmarks/quality/verdict.py runs every case many times, and the tests run each a few times.
"""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist

import numpy as np
import polars as pl
from scipy.signal import lfilter
from synthetic_logs import write_log

from driftline.reports.report import Report

EXACT = NormalDist().inv_cdf(0.95)


def half_width(coverage):
    return NormalDist().inv_cdf((1 + coverage) / 2)


def log_of(folder, errors, widths=None, horizons=(1,), forecast=0.0, columns=None, **options):
    """`errors` are [step, series] or [step, series, horizon]. Half-widths and other columns broadcast to them."""
    errors = np.asarray(errors, float)
    steps, grid = len(errors), errors.reshape(len(errors), -1, len(horizons)).shape
    step, series, lead = (each.ravel() for each in np.indices(grid))
    widths, horizon, ids = widths or {"fixed": EXACT}, np.array(horizons)[lead], np.arange(errors.size)
    half = np.column_stack([np.broadcast_to(each, errors.shape).ravel() for each in widths.values()]).astype(float)
    rows, which = np.nonzero(~np.isnan(half))
    forecast = np.broadcast_to(forecast, errors.shape).ravel()
    sets = {
        "forecast_id": rows,
        "series": ("s" + pl.Series(series[rows]).cast(pl.String)),
        "horizon": horizon[rows],
        "time": step[rows],
        "calibrator": pl.Series(list(widths)).gather(which),
        "alpha": np.full(len(rows), options.pop("alpha", 0.1)),
        "forecast": forecast[rows],
        "lower": forecast[rows] - half[rows, which],
        "upper": forecast[rows] + half[rows, which],
        **{name: np.broadcast_to(each, errors.shape).ravel()[rows] for name, each in (columns or {}).items()},
    }
    labels = {
        "forecast_id": ids,
        "label": forecast + errors.ravel(),
        "delay": np.minimum(horizon - 1, steps - 1 - step),
    }
    labels = pl.DataFrame(labels)[np.argsort(step + horizon, kind="stable")].drop_nans()
    return write_log(folder, sets, labels, **options)


# Errors, each standard normal at every step.


def independent(random, steps, series=1):
    return random.standard_normal((steps, series))


def overlapping(random, steps, series=1, horizon=24):
    """Those of a random walk's forecasts."""
    walk = independent(random, steps + horizon, series).cumsum(axis=0)
    return (walk[horizon:] - walk[:-horizon]) / horizon**0.5


def persistent(random, steps, series=1, phi=0.95):
    shocks = independent(random, steps, series) * (1 - phi**2) ** 0.5
    shocks[0] /= (1 - phi**2) ** 0.5
    return lfilter([1], [1, -phi], shocks, axis=0)


def correlated(random, steps, series=50, share=0.5, errors=independent):
    return share**0.5 * errors(random, steps, 1) + (1 - share) ** 0.5 * errors(random, steps, series)


def all_horizons(random, steps, horizons=12, series=1):
    walk = independent(random, steps + horizons, series).cumsum(axis=0)
    return np.stack([(walk[h : h + steps] - walk[:steps]) / h**0.5 for h in range(1, horizons + 1)], axis=2)


def volatile(random, steps, series=1):
    """Their size wanders, with a half-life of 34 steps. They are made normal again, one step at a time."""

    def draw(random, steps, series):
        return independent(random, steps, series) * np.exp(0.4 * persistent(random, steps, series, 0.98))

    errors, many = draw(random, steps, series), np.sort(np.abs(draw(np.random.default_rng(0), 1, 200_000)[0]))
    return errors * EXACT / many[180_000]


# What a report says.


def first(report):
    return report._analysis.contests[0].rows[0]


def promise(word):
    return lambda report: first(report).promise == word


def interval_holds(report):
    """None if it is withheld."""
    row = first(report)
    return None if row.coverage_low is None else row.coverage_low <= 0.9 <= row.coverage_high


def says(phrase):
    return lambda report: phrase in report.verdict()


def names_a_winner(report):
    return report.verdict().startswith("Use ")


def recommends_a_wide_band(report):
    return report._analysis.contests[0].best_first()[0].name != "exact"


def names_a_part(report):
    return "falls short on" in report.verdict()


def fails_last_50(report):
    return not report.check(last=50)


def collapses(report):
    return "collapse" in report.check().failures["test"]


def fails_under_any_window(report):
    return not any(report.check(**window) for window in ({}, {"last": 1}, {"last": 1000}, {"since": 10**6}))


def names_the_weak_part(report):
    kind = report._analysis.sources[0].log.manifest["title"]
    return kind in [part.kind for part in first(report).weak_parts] and "falls short on" in report.verdict()


@dataclass(frozen=True)
class Case:
    truth: str
    claim: str
    build: Callable[[np.random.Generator], dict]  # the arguments of log_of
    said: Callable[[Report], bool | None]
    at_most: float | None = None
    at_least: float | None = None

    def outcomes(self, trials, seed=0):
        found = []
        for trial in range(trials):
            with tempfile.TemporaryDirectory() as folder:
                random = np.random.default_rng([seed, trial, *self.truth.encode()])
                found.append(self.said(Report([log_of(Path(folder), **self.build(random))])))
        return found


def any_of(*choices):
    return lambda random: choices[random.integers(len(choices))]


def run_of(errors, steps, coverage=0.9, **options):
    def build(random):
        horizons = (24,) if errors is overlapping else (1,)
        widths = {"fixed": half_width(coverage)}
        return {"errors": errors(random, any_of(*steps)(random), **options), "widths": widths, "horizons": horizons}

    return build


def few_cutoffs(cutoffs):
    return lambda random: {"errors": correlated(random, any_of(*cutoffs)(random), share=any_of(0.2, 0.5, 0.8)(random))}


def wide_rivals(random):
    return {"errors": independent(random, 300), "widths": {"fixed": 2 * EXACT, "exact": EXACT, "wide": 3 * EXACT}}


def equal_in_law(errors, steps, series, horizon=1):
    def build(random):
        size = np.exp(random.standard_normal(series))
        widths = {name: size * EXACT * np.exp(0.2 * errors(random, steps, series)) for name in ("fixed", "aci")}
        # Each is as wide as it takes to cover 90%.
        widths = {name: 1.035 * each for name, each in widths.items()}
        return {"errors": size * errors(random, steps, series), "widths": widths, "horizons": (horizon,)}

    return build


def one_bad_series(random):
    errors = correlated(random, any_of(20, 200)(random))
    errors[:, 7] *= EXACT / half_width(0.2)
    return {"errors": errors}


def one_series_jumps(random):
    errors = independent(random, 60, 50)
    errors[12:, 7] += 10
    return {"errors": errors}


def few_persistent(random):
    steps = any_of(20, 60, 200)(random)
    return {"errors": np.c_[independent(random, steps, 48), persistent(random, steps, 2, 0.8)]}


def by_horizon(random, bad=None):
    errors = all_horizons(random, 300)
    if bad:
        errors[:, :, bad - 1] *= EXACT / half_width(0.35)
    return {"errors": errors, "horizons": range(1, 13)}


def sound_panel(random):
    errors, steps = any_of(independent, persistent)(random), any_of(5, 20, 200)(random)
    return {"errors": correlated(random, steps, share=any_of(0, 0.5)(random), errors=errors)}


def changing(random):
    return {"errors": independent(random, 2000) * np.repeat([0.8, 1.15], 1000)[:, None]}


def broken_at_the_end(random):
    errors = independent(random, 3040)
    errors[-40:] += 10
    return {"errors": errors}


def sliced(weak, errors=independent):
    """5,000 labels that can be cut in every way. If `weak`, a fifth of them, cut in one way, is covered 80%."""

    def build(random):
        steps, series = any_of((50, 100), (100, 50), (250, 20))(random)
        size, level = np.exp(random.standard_normal(series)), random.random((steps, series))
        day, region = np.busday_offset("2024-01-01", np.arange(steps))[:, None], random.permutation(series) % 5
        fifths = {
            "series_size": size > np.quantile(size, 0.8),
            "forecast_size": level > 0.8,
            "target_weekday": np.arange(steps)[:, None] % 5 == 0,
            "region": region == 0,
        }
        kind = any_of(*fifths)(random)
        spread = size * np.where(fifths[kind] & weak, EXACT / half_width(0.8), 1)
        return {
            "errors": spread * errors(random, steps, series),
            "widths": {"fixed": size * EXACT},
            "forecast": size * (10 + level),
            "columns": {"time": day, "region": region, "promoted": random.random((steps, series)) < 0.3},
            "title": kind,
        }

    return build


def shared_shocks(random, steps, series):
    return correlated(random, steps, series, 0.3, any_of(independent, persistent)(random))


def collapsing(random):
    series = any_of(1, 1, 5, 20, 100)(random)
    errors = independent(random, any_of(2000, 5000, 20_000)(random) // series, series)
    errors[-100 // series :] *= EXACT / half_width(0.5)
    return {"errors": errors}


def one_series_collapses(random):
    errors = independent(random, 400, 20)
    errors[-14:, 7] += 10
    return {"errors": errors}


def any_sound_run(random):
    steps = any_of(200, 1000, 3000)(random)
    runs = (
        run_of(independent, [steps]),
        run_of(overlapping, [steps]),
        run_of(persistent, [steps]),
        run_of(independent, [steps // 5], series=20),
        run_of(shared_shocks, [steps // 5], series=20),
        run_of(correlated, [steps // 5]),
        by_horizon,
    )
    return any_of(*runs)(random)(random)


def weighed(coverage):
    """Weights have a heavy tail. The series that hold the heaviest half are covered as given."""

    def build(random):
        weight = np.exp(1.5 * random.standard_normal(50))
        heavy = weight >= np.sort(weight)[np.searchsorted(np.cumsum(np.sort(weight)), weight.sum() / 2)]
        errors = independent(random, 200, 50) * np.where(heavy, EXACT / half_width(coverage), 1)
        return {"errors": errors, "columns": {"price": weight}, "settings": {"weight": "price"}}

    return build


def sound_paths(random):
    errors = independent(random, 200, 5 * 4).reshape(200, 5, 4)
    return {"errors": errors, "widths": {"fixed": half_width(0.9**0.25)}, "horizons": range(1, 5), "settings": JOINT}


JOINT = {"joint": True}
COLLAPSE, WEIGHTED = "it is said to have collapsed", "The weighted promise fails"
SHORT, ALL = (50, 100, 200, 300), (50, 100, 300, 1000)
HELD, MISSED, HOLDS, WINNER = "`held`", "`missed`", "the interval holds 90%", "a winner is named"
STRAYS, PART = "it is said to swing", "some part is named"
CASES = [
    Case("85%, independent, 50 to 300 sets", HELD, run_of(independent, SHORT, 0.85), promise("held"), 0.05),
    Case("85%, horizon 24, 50 to 300 sets", HELD, run_of(overlapping, SHORT, 0.85), promise("held"), 0.05),
    Case("90%, independent, 2,000 sets", HELD, run_of(independent, [2000]), promise("held"), at_least=0.9),
    Case("90%, 50 correlated series, one cutoff", MISSED, few_cutoffs([1]), promise("missed"), 0.05),
    Case("90%, 50 correlated series, 2 to 5 cutoffs", MISSED, few_cutoffs([2, 3, 4, 5]), promise("missed"), 0.05),
    Case("85%, independent, 1,000 sets", MISSED, run_of(independent, [1000], 0.85), promise("missed"), at_least=0.9),
    Case("90%, horizon 24, 50 to 1,000 steps", HOLDS, run_of(overlapping, ALL), interval_holds, at_least=0.9),
    Case("90%, AR(0.95) errors, 50 to 1,000 steps", HOLDS, run_of(persistent, ALL), interval_holds, at_least=0.9),
    Case("90%, correlated series, 1 to 5 cutoffs", HOLDS, few_cutoffs(range(1, 6)), interval_holds, at_least=0.9),
    Case("90%, wandering volatility, 300 steps", HOLDS, run_of(volatile, [300]), interval_holds),
    Case("90%, wandering volatility, 3,000 steps", HOLDS, run_of(volatile, [3000]), interval_holds),
    Case("exact, 2 and 3 times too wide; 300 sets", "a wide one is chosen", wide_rivals, recommends_a_wide_band, 0.01),
    Case("equal in law, 1,000 series of 10 sets", WINNER, equal_in_law(independent, 10, 1000), names_a_winner, 0.07),
    Case("equal in law, horizon 24, 2,000 sets", WINNER, equal_in_law(overlapping, 2000, 1, 24), names_a_winner, 0.07),
    Case("perfect, horizon 24, 1,000 to 5,000 steps", STRAYS, run_of(overlapping, [1000, 5000]), says("swung"), 0.07),
    Case(
        "perfect, independent, 100 to 3,000 steps", STRAYS, run_of(independent, [100, 500, 3000]), says("swung"), 0.07
    ),
    Case("96% for 1,000 steps, then 85%", STRAYS, changing, says("swung"), at_least=0.9),
    Case("one series of 50 covers 20%", "it is named", one_bad_series, says(" s7 ("), at_least=0.95),
    Case("one series of 50 jumps away for 48 steps", "it is named", one_series_jumps, says(" s7 ("), at_least=0.95),
    Case("one horizon of 12 covers 35%", "it is named", lambda r: by_horizon(r, 12), says(" 12 ("), at_least=0.95),
    Case("50 series all cover 90%", PART, sound_panel, names_a_part, 0.05),
    Case("50 series cover 90%; two have AR(0.8) errors", PART, few_persistent, names_a_part, 0.05),
    Case("12 horizons all cover 90%", PART, by_horizon, names_a_part, 0.05),
    Case("40 straight misses after 3,000 sets", "`--last 50` fails", broken_at_the_end, fails_last_50, at_least=0.99),
    Case("90%, independent, 3,000 sets", "`--last 50` fails", run_of(independent, [3000]), fails_last_50, 0.05),
    Case("a fifth of 5,000 labels covers 80%", "it is named", sliced(True), names_the_weak_part, at_least=0.95),
    Case("5,000 labels, cut in six ways, all cover 90%", PART, sliced(False), names_a_part, 0.05),
    Case("the same, with shared and lasting shocks", PART, sliced(False, shared_shocks), names_a_part, 0.05),
    Case("the last 100 labels cover 50%", "`check` fails, any window", collapsing, fails_under_any_window, None, 0.99),
    Case("one series of 20 misses its last 14", COLLAPSE, one_series_collapses, collapses, at_least=0.95),
    Case("90%, of seven kinds of dependence", COLLAPSE, any_sound_run, collapses, 0.01),
    Case("90%, wandering volatility, 1,000 or 3,000 steps", COLLAPSE, run_of(volatile, [1000, 3000]), collapses),
    Case("90%, heavy weights", "the weighted promise fails", weighed(0.9), says(WEIGHTED), 0.02),
    Case("half of the weight covers 80%", "the weighted promise fails", weighed(0.8), says(WEIGHTED), at_least=0.9),
    Case("90% of 1,000 whole paths", MISSED, sound_paths, promise("missed"), 0.02),
]
