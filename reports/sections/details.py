"""The figures that few readers need: misses, sets, delays and the textbook tests."""

from typing import Any

from driftline.reports.charts.subject import Subject
from driftline.reports.scoring import Shape
from driftline.reports.sections.section import Section
from driftline.reports.summary_table import COUNT, LOCAL_RANGE, mean_width, summary_rows
from driftline.reports.text_tables import DASH, Column, TextTable, of_candidates, plain, rate
from driftline.reports.wording import NOTHING, number, p_value, rare, ratio


def _worst_spell(row: dict[str, Any]) -> str:
    if row["local_min"] is None:
        return NOTHING
    series = [row["local_min_series"]] if row["several_subject"] else []
    horizon = [f"horizon {row['local_min_horizon']}"] if row["several_horizon"] else []
    return ", ".join(map(str, [*series, *horizon, row["local_min_time"]]))


def _relative_score(row: dict[str, Any]) -> str:
    low, high = row["relative_score_low"], row["relative_score_high"]
    return NOTHING if low is None or high is None or low == high else f"{ratio(low)}{DASH}{ratio(high)}"


_TAILS = (
    plain("Missed above", "The label was above the set", "miss_above", rare),
    plain("Missed below", "The label was below the set", "miss_below", rare),
)
_MISSES = (
    plain("Empty sets", "Each is a miss", "empty_share", rare),
    plain("Longest run of misses", "Within one series and horizon", "longest_miss_run", "{:,}".format),
    LOCAL_RANGE,
    plain("Time outside band", "Share of local windows outside the grey band", "local_outside", rare),
    Column("Worst spell", "Centre of the window of lowest coverage", "local_min", _worst_spell),
)
_TESTS = (
    plain("Shared forecasts", "Labelled, and answered by every calibrator", "n", "{:,}".format),
    plain("Kupiec", "Is the miss rate alpha?", "kupiec_p", p_value),
    plain("Independence", "Is a miss no likelier after a miss?", "independence_p", p_value),
    plain("Christoffersen", "Both of these at once", "christoffersen_p", p_value),
    plain("Diebold-Mariano", "Is its score the same as the leader's?", "dm_p", p_value),
    plain("Confidence set", "It may be the best, by score alone, if this is above 0.05", "mcs_p", p_value),
)


def _misses(shape: Shape) -> list[Column]:
    return [*(() if shape.side else _TAILS), *_MISSES]


def _sets(shape: Shape) -> list[Column]:
    return [
        COUNT,
        plain("Compared sets", "Those on which all are scored", "common_n", "{:,}".format),
        plain("Effective sets", "As many independent sets would tell as much", "effective_n", "{:,.0f}".format),
        mean_width(shape),
        plain("Mean finite width", "Without the infinite sets, so not for ranking", "finite_width", number),
        Column("Relative score, 95% interval", "Allows for dependence", "relative_score_low", _relative_score),
        rate("Path coverage, 95% interval", "Allows for dependence", "path_coverage_low", "path_coverage_high"),
        rate(
            "Weighted coverage, 95% interval",
            "Allows for the weights",
            "weighted_coverage_low",
            "weighted_coverage_high",
        ),
        plain("Total saving", "Over all compared forecasts, against the baseline", "total_saving", number),
        plain("WIS", "Weighted interval score over all alphas", "wis", number),
        plain("Mean delay", "Of the labels that were seen, in steps", "mean_delay", "{:,.1f}".format),
        Column(
            "Gap / bound",
            "Distance from the target, and the most that plain ACI allows on any data",
            "bound",
            lambda row: NOTHING if row["bound"] is None else f"{row['gap']:.2%} / {min(1, row['bound']):.2%}",
        ),
    ]


def _tables(subject: Subject) -> list[TextTable]:
    rows = summary_rows(subject.contest)
    tested = {test["name"]: test for test in subject.contest.table(subject.request.confidence_set).to_dicts()}
    tests = [tested[row["name"]] for row in rows]
    about = "These are p-values. Kupiec and Christoffersen assume independent misses, so late labels, long horizons "
    about += "and series that move together make them reject too readily."
    if leader := next((test["dm_against"] for test in tests if test["dm_against"]), None):
        about += f" Diebold-Mariano allows for dependence, and compares each score with that of {leader}."
    return [
        of_candidates("Misses", rows, _misses(subject.shape)),
        of_candidates("Sets, delay and guarantee", rows, _sets(subject.shape)),
        of_candidates("Tests", tests, _TESTS, about),
    ]


DETAILS = Section("details", "More figures", tables=_tables, in_terminal=False)
