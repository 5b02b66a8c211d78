"""A scenario's metrics, for each lane or for each group within a lane. All are over labelled sets."""

from collections.abc import Iterator
from dataclasses import MISSING, fields
from typing import Any, get_args, get_type_hints

import numpy as np
import polars as pl
from numpy.typing import NDArray

from driftline.reports.breakdown import grouping
from driftline.reports.loading import side_by_side
from driftline.reports.scenario import MISS, WINDOW_MISSES, ScenarioSets, remembered, take
from driftline.reports.scoring import ABOVE, BELOW
from driftline.reports.statistics.coverage import coverage, path_coverage, weighted_coverage
from driftline.reports.statistics.paths import has_paths, whole_paths
from driftline.reports.statistics.relative import median, scores_at
from driftline.reports.statistics.standing import Metrics
from driftline.reports.statistics.uncertainty import bernoulli_band

_KINDS = {int: pl.Int64, str: pl.String, float: pl.Float64}
TYPES = {name: _KINDS[(*get_args(kind), kind)[0]] for name, kind in get_type_hints(Metrics).items()}
METRICS = tuple(each.name for each in fields(Metrics) if each.default is MISSING)  # those of every summary
# Those that mean something only on the common rows.
COMPARED = (
    *("relative_score", "relative_score_low", "relative_score_high", "relative_width", "common_score"),
    *(
        "mean_cost",
        "saving",
        "total_saving",
        "fill_rate",
        "weighted_score",
        "weighted_cost",
        "pinball",
        "crps",
        "brier",
    ),
)

_By = tuple[str, ...]


@remembered
def summarise(scenario: ScenarioSets, by: _By) -> pl.DataFrame:
    """`lane`, `calibrator`, `alpha`, a column `carried_key(name)` for each name in `by`, and the metrics."""
    keys = grouping(scenario, by).keys
    tables = side_by_side(lambda lane: _of_lane(scenario, lane, by), scenario.lanes["lane"], scenario.sources)
    wanted = {*METRICS, "common_n", "common_score", *(name for table in tables for name in table.columns)}
    if has_paths(scenario) and "horizon" not in by:
        wanted |= {name for name in TYPES if name.startswith("path")}
    types = {name: kind for name, kind in TYPES.items() if name in wanted}
    tables.insert(0, pl.DataFrame(schema={"lane": pl.UInt32, "group": pl.UInt32} | types))
    return (
        pl.concat(tables, how="diagonal_relaxed")
        .lazy()
        .join(keys.lazy(), on="group")
        .join(scenario.lanes.lazy(), on="lane")
        .sort("lane", "group")
        .with_columns(local_window=scenario.window)
        .select("lane", "calibrator", "alpha", *keys.columns[1:], *(pl.col(k).cast(v) for k, v in types.items()))
        .collect(engine="in-memory")
    )


def _of_lane(scenario: ScenarioSets, lane: int, by: _By) -> pl.DataFrame:
    table = grouping(scenario, by).keys.select("group", n=0).head(0 if by else 1)
    if scenario.loaded.answered[lane].any():
        table, *others = _measures(scenario, lane, by)
        for other in others:
            same = other["group"].equals(table["group"])
            table = (
                table.hstack(other.drop("group"))
                if same
                else table.join(other, on="group", how="left", maintain_order="left")
            )
    return table.with_columns(lane=pl.lit(lane, pl.UInt32))


def _measures(scenario: ScenarioSets, lane: int, by: _By) -> Iterator[pl.DataFrame]:
    sets, codes = scenario.lane_sets(lane), grouping(scenario, by).codes
    group = pl.lit(0, pl.UInt32) if codes is None else pl.Series(take(codes, scenario.loaded.answered[lane]))
    sets = sets.with_columns(scenario.lane_window_misses(lane), group=group)
    alpha = scenario.lanes["alpha"][lane]
    table = _aggregate(sets, by, _averages(scenario) | _local(scenario, alpha))
    yield _with_places(scenario, sets, table)
    yield coverage(scenario, lane, by).interval().with_columns(table["group"])
    yield _miss_runs(sets, table["group"])
    optional = (
        scores_at(scenario, alpha).against_baseline(lane, by),
        scores_at(scenario, alpha).in_own_units(lane, by),
        _weighted_score(scenario, lane % len(scenario.calibrators), by),
        _bounds(scenario, sets, lane, by),
    )
    yield from (each for each in optional if each is not None)
    if has_paths(scenario) and "horizon" not in by and whole_paths(scenario, lane)[0].any():
        paths = path_coverage(scenario, lane, by)
        yield paths.figures("path_coverage").with_columns(paths=paths.batches.n)
    if weighted := weighted_coverage(scenario, lane, by):
        yield weighted.figures("weighted_coverage")


def _aggregate(sets: pl.DataFrame, by: _By, measures: dict[str, pl.Expr]) -> pl.DataFrame:
    if by:
        return sets.lazy().group_by("group").agg(**measures).sort("group").collect(engine="in-memory")
    return sets.select(pl.lit(0, pl.UInt32).alias("group"), **measures)


def _averages(scenario: ScenarioSets) -> dict[str, pl.Expr]:
    shape = scenario.shape
    seen, infinite, width, score = map(pl.col, ("seen", "infinite", "width", "score"))
    averages = {
        "n": pl.len(),
        "coverage": (~MISS).mean(),
        "seen_share": seen.mean(),
        "seen_coverage": pl.when(seen).then(~MISS).mean(),
        "infinite_share": infinite.mean(),
        "empty_share": shape.empty.mean(),
        "median_width": median(width),
        "mean_width": width.mean(),
        "mean_finite_width": width.filter(~infinite).mean(),
        "interval_score": score.mean(),
        "finite_score": score.filter(score.is_finite()).mean(),
        "mean_delay": pl.col("delay").filter(seen).mean(),
        "max_delay": pl.col("delay").filter(seen).max(),
    }
    if shape.classes:
        return averages | {"single_share": (width == 1).mean()}
    averages |= {"miss_above": ABOVE.mean(), "miss_below": BELOW.mean()}
    return averages | {"mean_bound": pl.col(shape.side).filter(~infinite).mean()} if shape.side else averages


def _local(scenario: ScenarioSets, alpha: float) -> dict[str, pl.Expr]:
    most, fewest = (round((1 - end) * scenario.window) for end in bernoulli_band(scenario.window, alpha))
    return {
        "local_min": scenario.local_coverage(WINDOW_MISSES.max()),
        "local_max": scenario.local_coverage(WINDOW_MISSES.min()),
        "local_outside": (~WINDOW_MISSES.is_between(fewest, most)).mean(),
        "min_row": WINDOW_MISSES.arg_max(),
        "max_row": WINDOW_MISSES.arg_min(),
    }


def _with_places(scenario: ScenarioSets, sets: pl.DataFrame, table: pl.DataFrame) -> pl.DataFrame:
    """Where local coverage was lowest and highest, from the rows that `_local` found within each group."""
    in_groups = None if table.height == 1 else sets.select(pl.arg_sort_by("group", maintain_order=True)).to_series()
    for end in ("min", "max"):
        rows = table[f"{end}_row"]
        if in_groups is not None:
            rows = in_groups.gather(table["n"].cum_sum() - table["n"] + rows)
        stream, time = sets["stream"].gather(rows), sets["time"].gather(rows)
        text = time.dt.to_string("%Y-%m-%d %H:%M:%S%.f") if time.dtype == pl.Datetime else time.cast(pl.String)
        places = [*(scenario.streams[name].gather(stream) for name in ("series", "horizon")), text]
        table = table.drop(f"{end}_row").hstack([each.alias(f"local_{end}_{each.name}") for each in places])
    return table


def _miss_runs(sets: pl.DataFrame, groups: pl.Series) -> pl.DataFrame:
    rows = np.flatnonzero(sets["miss"].to_numpy())
    stream, position = sets["stream"].to_numpy()[rows], np.arange(len(rows))
    starts = np.ones(len(rows), np.bool_)
    starts[1:] = (np.diff(rows) > 1) | (stream[1:] != stream[:-1])
    longest = np.zeros(groups[-1] + 1, np.int64)
    np.maximum.at(longest, sets["group"].to_numpy()[rows], position + 1 - np.maximum.accumulate(position * starts))
    return pl.DataFrame({"group": groups, "longest_miss_run": longest[groups.to_numpy()]})


@remembered
def _weighted_score(scenario: ScenarioSets, calibrator: int, by: _By) -> pl.DataFrame | None:
    """Bracher, Ray, Gneiting and Reich 2021, with the forecast as the median, where every alpha has a set."""
    levels, loaded, codes = len(scenario.alphas), scenario.loaded, grouping(scenario, by).codes
    if levels == 1 or scenario.shape.side or scenario.shape.classes:
        return None
    lanes = range(calibrator, scenario.lanes.height, len(scenario.calibrators))
    rows = np.logical_and.reduce([loaded.answered[lane] for lane in lanes])
    weighted = sum(
        alpha / 2 * scenario.lane_sets(lane)["score"].filter(rows[loaded.answered[lane]])
        for lane, alpha in zip(lanes, scenario.alphas, strict=True)
    )
    sets = loaded.forecasts.select("label", "forecast").filter(rows).with_columns(total=weighted)
    error, total = (pl.col("label") - pl.col("forecast")).abs().fill_nan(None), pl.col("total")
    wis = pl.coalesce((total + error / 2) / (levels + 0.5), total / levels)
    return _aggregate(sets if codes is None else sets.with_columns(group=codes[rows]), by, {"wis": wis.mean()})


def _bounds(scenario: ScenarioSets, sets: pl.DataFrame, lane: int, by: _By) -> pl.DataFrame | None:
    """Plain ACI's guarantee and the gap that it limits, on the stream (or pool) that came nearest to it."""
    _, spec, alpha = scenario.lanes.row(lane)
    # The bound holds for a whole stream, not for a part of one.
    if not _is_plain_aci(scenario.calibrators[spec]) or set(by) - {"series", "horizon", scenario.model_column}:
        return None
    settings = [source.settings for source in scenario.sources]
    kinds = {
        "pooled": [bool(each.get("pool")) for each in settings],
        "tails": [2 if each.get("two_sided") and not scenario.shape.side else 1 for each in settings],
        "bounded": [
            each.get("learn_from") != "latest" and not each.get("groups") and not each.get("per_class")
            for each in settings
        ],
    }
    pooled, tails, n = pl.col("pooled"), pl.col("tails"), pl.col("n")
    learners = scenario.streams.lazy().join(pl.LazyFrame(kinds).with_row_index("source"), on="source")
    learners = learners.filter("bounded", ~pooled | ("series" not in by))
    level, gamma = alpha / tails, scenario.calibrators[spec]["parameters"]["gamma"]
    return (
        _seen_by_stream(sets, scenario.lengths(scenario.loaded.answered[lane]))
        .lazy()
        .join(learners, on="stream")
        .group_by("group", "source", "horizon", "model", "tails", own=pl.when(~pooled).then("series"))
        .agg(pl.sum("n", "misses"), pl.max("pending"))
        .with_columns(
            gap=(pl.col("misses") / n - alpha).abs(),
            bound=tails * (pl.max_horizontal(level, 1 - level) + pl.col("pending") * gamma) / (n * gamma),
        )
        .sort(pl.col("gap") / pl.col("bound"), "bound")
        .group_by("group")
        .agg(pl.last("gap", "bound"))
        .collect(engine="in-memory")
    )


def _seen_by_stream(sets: pl.DataFrame, lengths: NDArray[np.int64]) -> pl.DataFrame:
    starts, seen = (np.cumsum(lengths) - lengths)[lengths > 0], sets["seen"].to_numpy()
    totals = {
        "n": np.add.reduceat(seen, starts, dtype=np.int32),
        "misses": np.add.reduceat(seen & sets["first_miss"].to_numpy(), starts, dtype=np.int32),
        "pending": np.maximum.reduceat(seen * sets["pending"].to_numpy(), starts),
    }
    return sets.select("stream", "group")[starts].with_columns(**totals).filter(pl.col("n") > 0)


def _is_plain_aci(calibrator: dict[str, Any]) -> bool:
    parameters = calibrator["parameters"]
    plain = not parameters.get("momentum") and parameters.get("late", "arrival") == "arrival"
    return calibrator["name"] == "aci" and plain and parameters.get("gamma", 0) > 0
