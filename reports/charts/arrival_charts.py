"""Charts of what late labels cost."""

import math

import polars as pl

from driftline.reports.analysis import Analysis
from driftline.reports.charts.style import (
    COUNT,
    COVERAGE,
    INK,
    SHOWN,
    Chart,
    Style,
    coverage_axis,
    ordered_axis,
    records,
    target_line,
    tips,
)
from driftline.reports.charts.subject import Subject
from driftline.reports.scenario import MISS
from driftline.reports.statistics.coverage import TOLERANCE
from driftline.reports.wording import count, listed, percent, rare, ratio

HEAT_METRICS = ("coverage", "relative_score", "infinite_share", "relative_width")


def coverage_delay(subject: Subject, style: Style) -> Chart | None:
    """Across arrival scenarios if there are several, and otherwise across the delays of single labels."""
    table = _by_arrival(subject)
    title, caption = "arrival scenario", f"Scenarios in order of their mean label delay.{_averaged(table)}"
    if table["delay"].n_unique() < 2:
        table, title = _by_label_delay(subject), "label delay, in steps"
        caption = "Sets grouped by how many steps their own label took to arrive."
    if table.is_empty():
        return None
    lines = {
        "data": records(table.select("calibrator", "delay", "coverage", "n")),
        "transform": [SHOWN],
        "encoding": {
            "x": ordered_axis(table["delay"], title),
            "y": coverage_axis("coverage", None),
            "tooltip": tips(calibrator="calibrator", delay=title, coverage=COVERAGE, n=COUNT),
        },
        "layer": [
            {"mark": {"type": "line", "strokeWidth": 2}, "encoding": style.by_calibrator(dashed=True)},
            {"mark": {"type": "circle", "size": 70}, "encoding": style.by_calibrator(), "params": style.legend},
        ],
    }
    return Chart("Coverage against delay", caption, style.frame([target_line("y", 1 - subject.alpha), lines]), {})


def heat_map(subject: Subject, metric: str, style: Style) -> Chart | None:
    varied, alpha = _varied(subject.analysis), subject.alpha
    if not varied or len(subject.analysis.scenarios) == 1:
        return None
    table = _by_arrival(subject).filter(pl.col("calibrator").is_in(varied))
    if table["delay"].n_unique() < 2 or table[metric].is_null().all():
        return None
    value = pl.col(metric)
    if metric == "coverage":
        title, about, write = (
            "Coverage",
            "Orange falls short of the target and blue exceeds it.",
            lambda x: percent(x, alpha),
        )
        shade = (1 - alpha - value) / (5 * TOLERANCE * alpha)
    elif metric == "infinite_share":
        title, about, write, shade = "Infinite sets", "Their share of all sets.", rare, (value / alpha).sqrt()
    else:
        title = subject.shape.score_name if metric == "relative_score" else f"median {subject.width_name}"
        title, write, shade = title.capitalize(), ratio, value.log(1.5)
        about = f"Relative to {listed(table['baseline'].drop_nulls().unique().sort().to_list())}. Blue is better."
    cells = table.select("calibrator", "delay", "n", shade=shade.clip(-1, 1))
    cells = cells.with_columns(text=pl.Series([write(each) for each in table[metric]]))
    scale = {"domain": [-1, 0, 1], "range": ["#2166AC", "#F7F7F7", "#C24F00"], "interpolate": "rgb"}
    dark = {"condition": {"test": "abs(datum.shade) > 0.7", "value": "white"}, "value": INK}
    rows = {"ticks": False, "labelPadding": 8, "labelLimit": 170, "labelOverlap": False}
    grid = {
        "data": records(cells),
        "encoding": {
            "x": ordered_axis(table["delay"], "arrival scenario"),
            "y": {"field": "calibrator", "type": "nominal", "sort": varied, "title": None, "axis": rows},
            "tooltip": tips(calibrator="calibrator", delay="arrival", text=title.lower(), n=COUNT),
        },
        "layer": [
            {
                "mark": {"type": "rect", "stroke": "white", "strokeWidth": 2},
                "encoding": {"color": {"field": "shade", "type": "quantitative", "scale": scale, "legend": None}},
            },
            {"mark": {"type": "text", "fontSize": 11}, "encoding": {"text": {"field": "text"}, "color": dark}},
        ],
    }
    spec = style.frame([grid], 32 * cells["calibrator"].n_unique())
    return Chart(f"{title}, by parameter and delay", about + _averaged(table), spec, {})


def _varied(analysis: Analysis) -> list[str]:
    """The calibrators that share a name with one of other parameters, in order of those parameters."""
    families: dict[str, list[dict]] = {}
    for each in analysis.calibrators.values():
        families.setdefault(each["name"], []).append(each)
    return [
        each["spec"]
        for family in families.values()
        if any(each["parameters"] != family[0]["parameters"] for each in family)
        for each in sorted(family, key=lambda each: [_sortable(value) for value in each["parameters"].values()])
    ]


def _sortable(value: object) -> tuple[float, str]:
    return (value, "") if isinstance(value, int | float) else (math.inf, str(value))


def _by_arrival(subject: Subject) -> pl.DataFrame:
    """This run's scenarios if it has several; otherwise those of all runs, averaged by their numbers of sets."""
    schema: dict[str, type[pl.DataType]] = dict.fromkeys(("run", "arrival", "calibrator", "baseline"), pl.String)
    schema |= {"n": pl.Int64, **dict.fromkeys(("mean_delay", *HEAT_METRICS), pl.Float64)}
    rows = [
        [(vars(row) | contest.scenario.key).get(name) for name in schema]
        for contest in subject.analysis.contests
        if contest.alpha == subject.alpha
        for row in contest.rows
        if row.model == subject.model
    ]
    table, n = pl.DataFrame(rows, schema, orient="row"), pl.col("n")
    if (
        "run" in subject.analysis.keys
        and (own := table.filter(run=subject.scenario.key["run"]))["arrival"].n_unique() > 1
    ):
        table = own
    means = [(pl.col(name) * n).sum() / pl.when(pl.col(name).is_not_null()).then(n).sum() for name in HEAT_METRICS]
    table = table.group_by("calibrator", delay="arrival", maintain_order=True).agg(
        n.sum(), *(mean.fill_nan(None) for mean in means), pl.mean("mean_delay"), pl.first("baseline"), runs=pl.len()
    )
    return table.sort(pl.mean("mean_delay").over("delay").round(0), nulls_last=True, maintain_order=True)


def _averaged(table: pl.DataFrame) -> str:
    runs = table.select(pl.max("runs")).item() or 0
    return f" Averaged over up to {count(runs, 'run')}." if runs > 1 else ""


def _by_label_delay(subject: Subject) -> pl.DataFrame:
    delay = pl.col("delay")
    counts = subject.sets().filter("seen").group_by("lane", delay).agg(n=pl.len(), misses=MISS.sum())
    counts = counts.join(subject.lanes, on="lane")
    band = (
        pl.when(delay.n_unique() <= 8)
        .then(delay)
        .otherwise((delay - delay.min()) * 8 // (delay.max() - delay.min() + 1))
    )
    first, last = delay.min().over(band), delay.max().over(band)
    named = counts.collect().with_columns(
        order=first, name=pl.when(first == last).then(first.cast(pl.String)).otherwise(pl.format("{}-{}", first, last))
    )
    totals = named.group_by("order", "lane", "calibrator", delay="name").agg(pl.sum("n", "misses"))
    return totals.sort("order", "lane").with_columns(coverage=1 - pl.col("misses") / pl.col("n"))
