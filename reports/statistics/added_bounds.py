"""What a total's sets would have been, had the bounds of its parts been added up."""

import polars as pl

from driftline.engine.totals.spec import PARTS
from driftline.reports.scenario import ScenarioSets, remembered
from driftline.reports.source import carried_key
from driftline.reports.statistics.addition import Addition
from driftline.reports.statistics.comparison import Contest
from driftline.reports.wording import number, percent

_FIGURES = ("coverage", "size", "score")


def is_of_totals(scenario: ScenarioSets) -> bool:
    is_total = scenario.key.get("total", PARTS) != PARTS
    return is_total and all("added_lower" in source.sets().collect_schema() for source in scenario.sources)


@remembered
def added_bounds(scenario: ScenarioSets) -> pl.DataFrame:
    """Coverage, mean size and mean score of both ways, on the totals for which both gave a bounded set.

    The size is the width, or the bound itself if there is only one.
    """
    shape, model = scenario.shape, scenario.model_column
    keys = [
        pl.col("calibrator", "alpha"),
        *([pl.col(carried_key(model)).cast(pl.String).alias("model")] if model else []),
    ]
    columns = [*keys, pl.col("forecast", "lower", "upper", "added_lower", "added_upper")]
    sets = pl.concat(batch for source in scenario.sources for batch in source.labelled(columns, ["label"]))
    figures = [shape.covers(), pl.col(shape.side) if shape.side else shape.width, shape.score]
    own = sets.select(**dict(zip(_FIGURES, figures, strict=True)))
    added = sets.with_columns(lower="added_lower", upper="added_upper")
    added = added.select(each.alias(f"added_{name}") for name, each in zip(_FIGURES, figures, strict=True))
    both = sets.hstack([*own, *added]).filter(pl.col("added_lower").is_not_null())
    both = both.filter(pl.col("score").is_finite(), pl.col("added_score").is_finite())
    names = ["calibrator", "alpha", *(["model"] if model else [])]
    return both.group_by(names).agg(pl.len().alias("n"), pl.mean(*own.columns, *added.columns)).sort(names)


def _findings(contest: Contest) -> list[str]:
    if not (ranked := contest.best_first()):
        return []
    best, table = ranked[0], added_bounds(contest.scenario)
    table = table.filter(calibrator=best.calibrator, alpha=contest.alpha)
    if not (rows := (table.filter(model=best.model) if "model" in table else table).to_dicts()):
        return []
    row, size = rows[0], "mean bound" if contest.scenario.shape.side else "mean width"
    added, own = (percent(row[name], contest.alpha) for name in ("added_coverage", "coverage"))
    return [
        f"Adding up the parts' bounds from {best.name} would have covered {added} at a {size} of "
        f"{number(row['added_size'])}, against {own} at {number(row['size'])} on the same totals."
    ]


ADDED_BOUNDS = Addition(applies=is_of_totals, findings=_findings)
