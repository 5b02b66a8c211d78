"""Where coverage and score come from. Each frame has a `name`, `model` and `calibrator`."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from driftline.reports.scenario import take
from driftline.reports.scoring import BELOW
from driftline.reports.statistics.comparison import Contest
from driftline.reports.statistics.coverage import promised_coverage
from driftline.reports.statistics.parts import parts, split_by
from driftline.reports.statistics.relative import rows_of, scores_at
from driftline.reports.statistics.standing import Standing

WIDTH_BINS = 5

_NAMES = dict.fromkeys(("name", "model", "calibrator"), pl.String)
_COVERAGE = {"n": pl.Int64, **dict.fromkeys(("coverage", "coverage_low", "coverage_high"), pl.Float64)}


def coverage_by(contest: Contest, kind: str) -> pl.DataFrame:
    """In the order of the values."""
    scenario, tables = contest.scenario, []
    for row in contest.rows:
        table = parts(scenario, row.lane, kind).with_row_index().filter(pl.col("model").eq_missing(row.model))
        counted = promised_coverage(scenario, row.lane, split_by(scenario, kind))
        interval = counted.interval(table["index"].to_numpy())
        tables.append(_named(table.hstack(interval), row))
    return _stacked(tables, {"value": pl.String, **_COVERAGE, "short": pl.Boolean})


def coverage_by_width(contest: Contest) -> pl.DataFrame:
    """Widths are ranked on each stream's own scale. Equal widths share a bin, so there may be fewer."""
    scenario, tables = contest.scenario, []
    for row in [] if scenario.shape.side else contest.rows:
        answered, own = scenario.loaded.answered[row.lane], rows_of(scenario, row.model)
        sets, rows = scenario.lane_sets(row.lane), answered & own
        width, miss = (take(sets[name].to_numpy(), own[answered]) for name in ("width", "miss"))
        scaled = (width / take(scores_at(scenario, contest.alpha).scale, rows)).astype(np.float32)
        sample = scaled[:: len(scaled) // 100_000 + 1]
        edges = np.quantile(sample, np.arange(1, WIDTH_BINS) / WIDTH_BINS, method="lower")
        bins = np.asarray(sum((scaled > edge).astype(np.uint8) for edge in edges), np.intp)
        n, widths, misses = (np.bincount(bins, each, WIDTH_BINS) for each in (None, width, miss))
        table = pl.DataFrame({"n": n, "width": widths, "misses": misses}).filter(n > 0).with_row_index("bin", 1)
        means = table.with_columns(pl.col("width") / pl.col("n"), coverage=1 - pl.col("misses") / pl.col("n"))
        tables.append(_named(means, row))
    return _stacked(tables, {"bin": pl.Int64, "width": pl.Float64, "n": pl.Int64, "coverage": pl.Float64})


def score_split(contest: Contest) -> pl.DataFrame:
    """The parts of the relative score. The penalty of a set that missed on neither side counts as `above`."""
    scenario, scores, tables = contest.scenario, scores_at(contest.scenario, contest.alpha), []
    shape, finite = scenario.shape, pl.col("score").is_finite()
    shares = {
        "width": pl.when(finite).then(shape.slack),
        "above": pl.when(finite & ~BELOW).then(shape.penalty),
        "below": pl.when(finite & BELOW).then(shape.penalty),
    }
    for row in contest.rows:
        if row.relative_score is not None:
            rows, losses, _ = scores.paired(row.candidate, scores.baseline, scores.losses.__getitem__)
            weight = 1 / take(scores.scale, rows)
            sets = scenario.lane_sets(row.lane).select(**{name: each.fill_null(0) for name, each in shares.items()})
            kept = rows[scenario.loaded.answered[row.lane]]
            totals = {name: float((take(sets[name].to_numpy(), kept) * weight).sum()) for name in shares}
            total = float(losses.sum())
            totals["infinite"] = max(0.0, total - sum(totals.values())) if row.infinite_share else 0.0
            split = {name: [each / (total or 1) * row.relative_score] for name, each in totals.items()}
            tables.append(_named(pl.DataFrame(split), row))
    return _stacked(tables, dict.fromkeys([*shares, "infinite"], pl.Float64))


def reliability(contests: Sequence[Contest]) -> pl.DataFrame:
    schema = _NAMES | {"alpha": pl.Float64, "target": pl.Float64} | _COVERAGE
    rows = [
        (row.name, row.model, row.calibrator, row.alpha, 1 - row.alpha, *row.judged[:4])
        for contest in contests
        for row in contest.rows
    ]
    return pl.DataFrame(rows, schema, orient="row").sort("target")


def _named(table: pl.DataFrame, row: Standing) -> pl.DataFrame:
    return table.with_columns(**{name: pl.lit(getattr(row, name), pl.String) for name in _NAMES})


def _stacked(tables: Sequence[pl.DataFrame], columns: dict[str, type[pl.DataType]]) -> pl.DataFrame:
    schema = pl.Schema(_NAMES | columns)
    return pl.concat([schema.to_frame(), *(table.select(*schema).cast(schema) for table in tables)])
