"""The main table of the page: a row for each candidate, and the figures that the verdict rests on."""

from typing import Any

from driftline.reports.scoring import Shape
from driftline.reports.statistics.comparison import Contest, Row
from driftline.reports.text_tables import Cell, Column, plain, rate
from driftline.reports.wording import number, rare, ratio

COUNT = plain("Labelled sets", "Sets whose label is known", "n", "{:,}".format)
_COVERAGE = rate("Coverage", "Share of labels inside their set", "coverage")
_INFINITE = plain("Infinite sets", "Share of sets with an infinite end", "infinite_share", rare)
LOCAL_RANGE = rate("Local range", "Lowest and highest local coverage on any series", "local_min", "local_max")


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
        Column("Promise", "Is its coverage shown to be on target, or shown to fall short?", "name", promise),
        _COVERAGE,
        rate("As seen", "Coverage without the dropped labels: what an operator would have seen", "operator_coverage"),
        rate("95% interval", "Allows for dependence over time and across series", "coverage_low", "coverage_high"),
        LOCAL_RANGE._replace(field="lone_local_min"),
        *size,
        _INFINITE._replace(field="some_infinite"),
        plain(score, "The size of the finite sets plus a penalty for misses; lower is better", "finite_score", number),
        plain("Relative score", "Against the baseline, with every series on one scale", "relative_score", ratio),
    ]


def brief_columns(shape: Shape) -> list[Column]:
    return [COUNT, _COVERAGE, _INFINITE, mean_width(shape)]


def summary_rows(contest: Contest) -> list[dict[str, Any]]:
    """With the fields that only the page has, each None where its column would say nothing."""
    streams = contest.scenario.streams
    several = {key: streams[key].n_unique() > 1 for key in ("subject", "horizon")}
    shared = {"several_series": several["subject"], "several_horizons": several["horizon"]}
    return [
        row
        | shared
        | {"operator_coverage": row["seen_coverage"] if row["n"] and row["seen_share"] < 1 else None}
        | {"finite_width": row["mean_finite_width"] if row["infinite_share"] else None}
        # The extremes of many series say little about any of them.
        | {"lone_local_min": None if any(several.values()) else row["local_min"]}
        | {"some_infinite": row["infinite_share"] or None}
        | {"mixed_width": row["relative_width"] if any(several.values()) else None}
        | ({} if len(contest.rows) > 1 else {"relative_score": None, "relative_score_low": None, "mixed_width": None})
        for row in contest.best_first()
    ]


def promise(row: Row) -> Cell:
    if row["short_parts"] and row["promise"] != "missed":
        return Cell(f"{row['promise']}, uneven", "warned")
    if row["too_wide"]:
        return Cell(f"{row['promise']}, too wide", "warned")
    return Cell(row["promise"] or "unscored", row["promise"] or "unclear")


def mean_width(shape: Shape) -> Column:
    if shape.classes:
        return plain("Mean size", "Classes in a set", "mean_width", number)
    return plain("Mean width", "Infinite if any set is", "mean_width", number)
