"""Election night's totals. They have one outcome each, so they are counted and drawn, and never put to a test."""

from dataclasses import replace

import polars as pl

from driftline.engine.totals.spec import PARTS, TOTAL
from driftline.reports.charts.style import Chart, Style, ordered_axis, records, target_line, tips
from driftline.reports.charts.subject import Choice, Subject, checked
from driftline.reports.scenario import ScenarioSets, remembered
from driftline.reports.sections.section import Drawing, Section
from driftline.reports.text_tables import TextTable
from driftline.reports.wording import percent

NO_GUARANTEE = (
    "These intervals are a model's (raw), and carry no guarantee: a night has one outcome for each total, so nothing "
    "is learnt from misses. On six real nights, 90% intervals held 92% of states' totals, and 87% when the smallest "
    "counties reported first."
)
MOST_TOTALS = 60

_COLOURS = {"held": "#0072B2", "missed": "#C24F00", "not known": "#8894A3"}


def _has_totals(scenario: ScenarioSets) -> bool:
    source, *others = scenario.sources
    return not others and source.log.manifest.get("job") == "election" and source.total is not None


@remembered
def _sets(scenario: ScenarioSets) -> pl.DataFrame:
    """With the `label`, and a `final` that is the last estimate where there is no label."""
    (source,) = scenario.sources
    sets = pl.concat(replace(source, total=None).joined()).filter(pl.col(TOTAL) != PARTS)
    return sets.with_columns(final=pl.coalesce("label", pl.last("forecast").over(TOTAL, "series"))).collect()


def _coverage(scenario: ScenarioSets) -> pl.DataFrame:
    relative = ((pl.col("upper") - pl.col("lower")) / pl.col("final")).fill_nan(None)
    return (
        _sets(scenario)
        .group_by("calibrator", "alpha", spec=TOTAL, maintain_order=True)
        .agg(
            totals=pl.n_unique("series"),
            intervals=pl.len(),
            n=pl.count("covered"),
            coverage=pl.mean("covered"),
            median_width_share=relative.median(),
        )
    )


def _table(subject: Subject) -> list[TextTable]:
    rows = [
        [
            *(row["spec"], f"{row['totals']:,}", f"{row['intervals']:,}", f"{row['n']:,}"),
            percent(row["coverage"], subject.alpha),
            percent(None if subject.shape.side else row["median_width_share"]),
        ]
        for row in _coverage(subject.scenario).filter(alpha=subject.alpha).to_dicts()
    ]
    head = ["total", "totals", "intervals", "labelled", "coverage", "median width"]
    return [TextTable("Totals through the night", head, rows, f"Widths are shares of the total. {NO_GUARANTEE}")]


def _kinds(subject: Subject) -> list[Choice]:
    return [{"by": spec} for spec in _sets(subject.scenario)[TOTAL].unique(maintain_order=True)]


def _closing_in(subject: Subject, style: Style) -> Chart | None:
    if (sets := _sets(subject.scenario).filter(alpha=subject.alpha)).is_empty():
        return None
    if "series" in subject.choice:
        sets = sets.filter(series=checked(subject.choice["series"], sets["series"].to_list(), "total"))
    spec = checked(subject.choice.get("by", sets[TOTAL][0]), sets[TOTAL].to_list(), "total")
    sets = sets.filter(pl.col(TOTAL) == spec, pl.col("final") > 0)
    if sets.is_empty():
        return None
    every = sets.group_by("series").agg(pl.first("final")).sort("final", "series", descending=True)["series"]
    finite = [pl.when(pl.col(end).is_finite()).then(end).otherwise("forecast").alias(end) for end in ("lower", "upper")]
    outcome = pl.col("covered").replace_strict({True: "held", False: "missed"}, default="not known")
    table = sets.filter(pl.col("series").is_in(every.head(MOST_TOTALS).implode())).with_columns(finite)
    table = table.select(
        *("series", pl.col("label", "forecast", "lower", "upper").round(), outcome.alias("outcome")),
        (pl.col("lower", "forecast", "upper") / pl.col("final") - 1).round(5).name.suffix("_off"),
        when=pl.col("time").dt.to_string("%H:%M"),
    )
    times = ordered_axis(table["when"], "time, UTC")
    places = {"x": times}
    if len(every) > 1:
        axis = {
            "labelAngle": -60,
            "labelOverlap": False,
            "labelLimit": 140,
            "ticks": False,
            "grid": True,
            "tickBand": "extent",
        }
        places["x"] = {"field": "series", "type": "nominal", "title": None, "axis": axis}
        places["xOffset"] = {key: times[key] for key in ("field", "type", "scale")}
    y = {"type": "quantitative", "title": "distance from the total", "axis": {"format": "+~%", "tickCount": 6}}
    present = {name: colour for name, colour in _COLOURS.items() if name in table["outcome"]}
    scale = {"domain": [*present], "range": [*present.values()]}
    votes = {name: (title, ",") for name, title in (("forecast", "estimate"), ("lower", "lower"), ("upper", "upper"))}
    bars = {
        "data": records(table),
        "encoding": {
            **places,
            "color": {"field": "outcome", "type": "nominal", "title": None, "scale": scale},
            "tooltip": tips(series="total", when="time, UTC", **votes, label=("final", ",")),
        },
        "layer": [
            {
                "mark": {"type": "rule", "strokeWidth": 1.5 if len(every) > 12 else 6, "opacity": 0.7},
                "encoding": {"y": y | {"field": "lower_off"}, "y2": {"field": "upper_off"}},
            },
            {
                "mark": {"type": "circle", "size": 6 if len(every) > 12 else 90},
                "encoding": {"y": y | {"field": "forecast_off"}},
            },
        ],
    }
    caption = "A bar for each tenth of the night, from left to right, until the total is complete. The dashed line is "
    caption += (
        "the final total, or the latest estimate where that is not known."
        if table["label"].has_nulls()
        else "the final total."
    )
    if len(every) > MOST_TOTALS:
        caption += f" These are the largest {MOST_TOTALS} of {len(every):,}."
    title = f"Closing on the total: {spec if len(every) > 1 else every[0]}"
    return Chart(title, caption, style.frame([target_line("y", 0), bars], 300), {}, is_wide=True)


ELECTION_TOTALS = Section(
    "election_totals",
    applies=_has_totals,
    frame=_coverage,
    tables=_table,
    charts=[Drawing("election_totals", "an election with --total", _closing_in, on_page=_kinds)],
)
