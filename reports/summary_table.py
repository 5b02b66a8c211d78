"""The main table of the page: a row for each candidate, and the figures that the verdict rests on."""

from operator import itemgetter
from typing import Any

from driftline.reports.scoring import Shape
from driftline.reports.statistics.comparison import Contest
from driftline.reports.statistics.standing import Standing
from driftline.reports.text_tables import Cell, Column, plain, rate
from driftline.reports.wording import number, percent, rare, ratio

COUNT = plain("Labelled sets", "Sets whose label is known", "n", "{:,}".format)
_COVERAGE = rate("Coverage", "Share of labels inside their set", "coverage")
_INFINITE = plain("Infinite sets", "Share of sets with an infinite end", "infinite_share", rare)
LOCAL_RANGE = rate("Local range", "Lowest and highest local coverage on any series", "local_min", "local_max")


# Of the shapes that the verdict quotes. They stand in the terminal's table too.
OF_SHAPES = (
    rate("Path coverage", "Share of paths whose every horizon was covered", "path_coverage"),
    rate("Weighted coverage", "Each label counts by its weight", "weighted_coverage"),
    plain("Weighted score", "Each label counts by its weight; lower is better", "weighted_score", number),
    plain("Mean cost", "Of a forecast, in the costs' units", "mean_cost", number),
    plain("Weighted cost", "Each forecast counts by its weight", "weighted_cost", number),
    plain("Saving", "On each forecast, against the baseline", "saving", number),
    plain("Fill rate", "Share of the demand that the bound would have met", "fill_rate", percent),
)


def main_columns(shape: Shape) -> list[Column]:
    score = shape.score_name.capitalize()
    if shape.classes:
        size = [mean_width(shape), plain("Single", "Share of sets with exactly one class", "single_share", rare)]
    else:
        size = [
            plain("Median width", "In the label's units", "median_width", number),
            plain("Relative width", "Median width against the baseline's, series by series", "mixed_width", ratio),
            plain("Mean bound", "In the label's units", "mean_bound", number),
        ]
    return [
        Column("Promise", "Is its coverage shown to be on target, or shown to fall short?", "flag", itemgetter("flag")),
        _COVERAGE,
        rate("As seen", "Coverage without the dropped labels: what an operator would have seen", "operator_coverage"),
        rate("95% interval", "Allows for dependence over time and across series", "coverage_low", "coverage_high"),
        LOCAL_RANGE._replace(field="lone_local_min"),
        *size,
        _INFINITE._replace(field="some_infinite"),
        plain(score, "Size plus a penalty for misses, on the same forecasts for all; lower is better", "score", number),
        plain("Relative score", "Against the baseline, with every series on one scale", "relative_score", ratio),
        *OF_SHAPES,
    ]


def brief_columns(shape: Shape) -> list[Column]:
    return [COUNT, _COVERAGE, _INFINITE, mean_width(shape)]


def summary_rows(contest: Contest) -> list[dict[str, Any]]:
    """With the fields that only the page has, each None where its column would say nothing."""
    streams = contest.scenario.streams
    several = {f"several_{key}": streams[key].n_unique() > 1 for key in ("subject", "horizon")}
    is_mixed, is_compared = any(several.values()), len(contest.rows) > 1
    return [
        vars(row)
        | several
        | {
            "flag": promise(row),
            "operator_coverage": row.seen_coverage if row.seen_share < 1 else None,
            "finite_width": row.mean_finite_width if row.infinite_share else None,
            "some_infinite": row.infinite_share or None,
            # The extremes of many series say little about any of them, and a plain mean is that of the largest.
            "lone_local_min": None if is_mixed else row.local_min,
            "score": row.finite_score if not is_compared else None if is_mixed else row.common_score,
            "mixed_width": row.relative_width if is_mixed and is_compared else None,
            "wis": row.wis if len({each.n for each in contest.rows}) == 1 else None,
        }
        | ({} if is_compared else {"relative_score": None, "relative_score_low": None, "saving": None})
        for row in contest.best_first()
    ]


def promise(row: Standing) -> Cell:
    if row.red_now or row.collapses:
        return Cell("red zone" if row.red_now else "failing now", "missed")
    if row.thin:
        return Cell("thin", "warned")
    if (row.short_parts or row.short_weighted) and row.promise != "missed":
        return Cell(f"{row.promise}, uneven", "warned")
    return Cell(f"{row.promise}, too wide", "warned") if row.too_wide else Cell(row.promise, row.promise)


def mean_width(shape: Shape) -> Column:
    if shape.classes:
        return plain("Mean size", "Classes in a set", "mean_width", number)
    return plain("Mean width", "Infinite if any set is", "mean_width", number)
