"""One bound as a validator of value at risk reads it: breaches, their tests, and the Basel traffic light.

The zones are those of the Basel Framework, MAR99.17. They take breaches to be independent, so each series at each
horizon has a light of its own.
"""

import math
from functools import cache

import numpy as np
import polars as pl

from driftline.reports.scenario import MISS, ScenarioSets, remembered
from driftline.reports.statistics import textbook
from driftline.reports.statistics.standing import Candidate, RedLight

WINDOW = 250  # a year of trading days
ZONES = ("green", "amber", "red")
_CHANCES_AT_WHICH_ZONES_BEGIN = (0.95, 0.9999)
_LEAST_SHARE_OF_EACH_SIGN = 0.2


@remembered
def is_risk(scenario: ScenarioSets) -> bool:
    """One bound on gains and losses. Sales, loads and delays all lie on one side of zero."""
    if not scenario.shape.side or scenario.setting("cost"):
        return False
    losses, gains = (np.count_nonzero(sign * scenario.column("label") > 0) for sign in (-1, 1))
    return bool(min(losses, gains) > _LEAST_SHARE_OF_EACH_SIGN * (losses + gains))


@cache
def zone_starts(n: int, alpha: float) -> tuple[int, int]:
    """The fewest breaches in `n` that are amber, and red: 5 and 10 for 250 at 1%."""
    counts = np.arange(1, n + 1)
    steps = np.log((n - counts + 1) / counts * alpha / (1 - alpha))
    at_most = np.exp(n * math.log1p(-alpha) + np.concatenate([[0], steps.cumsum()])).cumsum()
    # When less than a twentieth of a breach is due, the rule would make a clean record amber.
    amber, red = np.searchsorted(at_most, np.array(_CHANCES_AT_WHICH_ZONES_BEGIN) - 1e-12).clip(min=1)
    return int(amber), int(red)


@remembered
def breaches(scenario: ScenarioSets, yearly: bool = False) -> pl.DataFrame:
    """A row for each calibrator, alpha, series and horizon, or for each year of those. A year is its own window.

    docs/value-at-risk.md defines the columns.
    """
    stream, time, sets = pl.col("stream"), pl.col("time"), _sets(scenario)
    keys, recent = ["lane", "stream"], stream.ne_missing(stream.shift(-WINDOW)).over("lane")
    if yearly:
        keys, recent = [*keys, "year"], pl.lit(True)
        dated = sets.collect_schema()["time"].is_temporal()
        sets = sets.with_columns(year=time.dt.year()) if dated else sets.clear().with_columns(year=0)
    follows = pl.all_horizontal(pl.col(key).eq_missing(pl.col(key).shift()) for key in keys)
    before = pl.col("before")
    counted = (
        sets.with_columns(recent=recent, before=pl.when(follows).then(MISS.shift()))
        .group_by(keys)
        .agg(
            n=pl.len(),
            breaches=MISS.sum(),
            empty=(MISS & pl.col("size").is_null()).sum(),
            window=pl.sum("recent"),
            window_breaches=(MISS & pl.col("recent")).sum(),
            after_breach=before.sum(),
            repeated=(MISS & before).sum(),
            fresh=(MISS & ~before).sum(),
            mean_breach=pl.mean("size"),
            max_breach=pl.max("size"),
        )
        .cast(dict.fromkeys(("n", "breaches", "empty", "window", "window_breaches"), pl.Int64))
        .sort(keys)
    )
    table, names = _named(scenario, counted)
    n, missed, fresh, repeated, after, alpha = (
        table[name].to_numpy() for name in ("n", "breaches", "fresh", "repeated", "after_breach", "alpha")
    )
    tests = textbook.likelihood_ratios(alpha, (missed, n), (fresh, n - 1 - after), (repeated, after))
    lately, whole = _lights(table, "window_breaches", "window"), _lights(table, "breaches", "n")
    return table.select(
        *(*names, *keys[2:], "n", "breaches"),
        (pl.col("n") * pl.col("alpha")).alias("expected"),
        *("empty", "mean_breach", "max_breach", "window", "window_breaches"),
        *lately,
        whole["zone"].alias("whole_run_zone"),
        *(pl.Series(name, values, nan_to_null=True) for name, values in tests.items()),
    )


@remembered
def red_spells(scenario: ScenarioSets) -> pl.DataFrame:
    """Each stretch through which the last 250 sets of a stream were in the red zone. It may begin before the span."""
    if scenario.whole is not scenario:
        times = scenario.loaded.forecasts["time"]
        return red_spells(scenario.whole).filter(pl.col("end") >= pl.lit(times).min())
    starts = [zone_starts(WINDOW, alpha)[1] for alpha in scenario.lanes["alpha"]]
    red_from, stream = pl.lit(pl.Series(starts)).gather(pl.col("lane")), ["lane", "stream"]
    sets = _sets(scenario).with_columns(
        count=MISS.cast(pl.Int64).rolling_sum(WINDOW).over(stream),
        is_last=pl.struct(stream).is_last_distinct(),
        red_from=red_from,
    )
    spells = (
        sets.with_columns(red=(pl.col("count") >= pl.col("red_from")).fill_null(False))
        .with_columns(spell=pl.struct(*stream, "red").rle_id())
        .filter("red")
        .group_by(*stream, "spell", "red_from")
        .agg(start=pl.first("time"), end=pl.last("time"), most_breaches=pl.max("count"), ongoing=pl.any("is_last"))
        .sort("spell")
    )
    table, names = _named(scenario, spells)
    return table.select(*names, "start", "end", "most_breaches", "red_from", "ongoing", window=pl.lit(WINDOW))


def red_lights(scenario: ScenarioSets, candidate: Candidate) -> list[RedLight]:
    """The streams that are red now and then the past spells, each worst first. Overlapping horizons are left out."""
    if not is_risk(scenario):
        return []
    own = {"calibrator": candidate.calibrator, "alpha": scenario.lanes["alpha"][candidate.lane]}
    own |= {"model": candidate.model} if candidate.model else {}
    own["horizon"] = scenario.streams["horizon"].min()
    now = breaches(scenario).filter(zone="red", **own).select("series", "window_breaches", "window", "red_from", None)
    past = red_spells(scenario).filter(ongoing=False, **own)
    past = past.select("series", "most_breaches", "window", "red_from", pl.col("end").cast(pl.String))
    return [RedLight(*row) for each in (now, past) for row in sorted(each.rows(), key=lambda row: -row[1])]


def _sets(scenario: ScenarioSets) -> pl.LazyFrame:
    # An empty set has no bound, so its breach has no size.
    size = pl.when(MISS).then((pl.col("label") - pl.col(str(scenario.shape.side))).abs())
    lanes = (scenario.lane_sets(lane).lazy() for lane in scenario.lanes["lane"])
    return pl.concat(sets.select("lane", "stream", "time", MISS, size=size) for sets in lanes)


def _named(scenario: ScenarioSets, table: pl.LazyFrame) -> tuple[pl.DataFrame, list[str]]:
    """With the columns that name each row's lane and stream."""
    runs = pl.Series([source.run for source in scenario.sources])
    table = table.join(scenario.lanes.lazy(), on="lane", maintain_order="left")
    table = table.join(scenario.streams.lazy(), on="stream", maintain_order="left")
    run, model = ["run"] if len(runs) > 1 else [], ["model"] if scenario.models else []
    names = [*run, "calibrator", "alpha", *model, "series", "horizon"]
    return table.with_columns(run=pl.lit(runs).gather(pl.col("source"))).collect(), names


def _lights(table: pl.DataFrame, breached: str, n: str) -> pl.DataFrame:
    schema = {"amber_from": pl.Int64, "red_from": pl.Int64}
    starts = pl.DataFrame([zone_starts(*case) for case in table.select(n, "alpha").rows()], schema, orient="row")
    level = sum((table[breached] >= start).cast(pl.UInt32) for start in starts)
    return starts.with_columns(zone=pl.Series(ZONES).gather(level))
