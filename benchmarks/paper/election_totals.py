"""Election night's totals on six real nights in three orders, beside the sum of the counties' own bounds.

    python -m benchmarks.paper.election_totals FOLDER

FOLDER holds election/counties.csv and election/raw/, as `driftline data counties` leaves them.
"""

import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.peers.plain_rules import ALPHA, empirical
from benchmarks.timing import Table, parse_options, progress, require, run_driftline
from driftline.feeds.downloads import county_sources as sources
from driftline.jobs.election import Night
from driftline.settings.experiment import Experiment
from driftline.strategies.forecasters.election.regression import split
from driftline.strategies.forecasters.election.simplex import Simplex

YEARS = {"chosen on": [(2016, 2020)], "held apart": [(2020, 2024), (2016, 2024)]}
ORDERS = ("random", "time-zone", "size")
TOTALS = {"by=state": "states", "all": "nation"}
REPUBLICANS = (
    (sources.VOTES_2016, "fips", "trump16", "gop_2016"),
    (sources.VOTES_2020, "county_fips", "votes_gop", "gop_2020"),
    (sources.VOTES_2024, "county_fips", "votes_gop", "gop_2024"),
)


def both_parties(file: Path) -> pl.DataFrame:
    counties = pl.read_csv(file, schema_overrides={"fips": pl.String})
    for name, key, column, ours in REPUBLICANS:
        merged = sources._KANSAS_CITY if key == "fips" else sources._DC_WARDS
        votes = sources._votes(file.parent / "raw" / name, sources._fips(key).replace(merged), column, ours)
        counties = counties.join(votes, on="fips", how="left")
    return counties


def counties_bounds(features: np.ndarray, votes: np.ndarray, known: int) -> np.ndarray:
    """[lower or upper, county still out]: what `fixed` would issue for each, were it the next to report."""
    design = np.vstack([np.ones(len(features)), features[:, 1:].T])
    changes, (training, calibration) = votes / features[:, 0] - 1, split(known, 0, known)
    fits = np.zeros((2, len(design)))
    Simplex(design.take(training, axis=1), changes[training]).fit(np.array([ALPHA / 2, 1 - ALPHA / 2]), fits)
    lower, upper = np.sort(fits @ design, axis=0)
    threshold = empirical(sorted(np.maximum(lower - changes, changes - upper)[calibration]), ALPHA)
    return (features[:, 0] * (1 + np.array([lower - threshold, upper + threshold])))[:, known:].clip(min=0)


def scored_night(counties: pl.DataFrame, previous: str, current: str, order: str) -> pl.DataFrame:
    """A row for each interval, with scores as shares of the total's baseline."""
    settings = {"previous": previous, "current": current, "order": order, "total": list(TOTALS)}
    night = Night(Experiment.of({"job": "election", "data": counties.drop_nulls(current), **settings}))
    units, logged = night.units.observations, night.totals.rows("as given")
    sets = logged["sets"].join(logged["labels"], on="forecast_id")
    ticks, tables = night.schema.clock.ticks(sets["time"]), []
    for tick, (spec, name) in product(np.unique(ticks), TOTALS.items()):
        known = int(np.searchsorted(units.known_at, tick))
        ends = np.hstack([np.tile(units.label[:known], (2, 1)), counties_bounds(units.features, units.label, known)])
        parts = pl.DataFrame({"low": ends[0], "high": ends[1], "final": units.label, "base": units.features[:, 0]})
        added = parts.group_by(series=units.carried["state"] if name == "states" else pl.lit("all")).sum()
        tables.append(sets.filter(ticks == tick, total=spec).join(added, on="series").with_columns(total=pl.lit(name)))
    table, label = pl.concat(tables), pl.col("label")
    require(table.height == sets.height and (table["label"] == table["final"]).all(), "a label is not its total")

    def score(lower: str, upper: str) -> pl.Expr:
        missed_by = (pl.col(lower) - label).clip(0) + (label - pl.col(upper)).clip(0)
        return (pl.col(upper) - pl.col(lower) + 2 / ALPHA * missed_by) / pl.col("base")

    covered = {"covered": label.is_between("lower", "upper"), "added_covered": label.is_between("low", "high")}
    return table.select(
        "total", order=pl.lit(order), **covered, ours=score("lower", "upper"), added=score("low", "high")
    )


def main() -> None:
    options = parse_options(__doc__, data="election/counties.csv")
    table, counties, scored = (
        Table("Election totals", "counties' bounds added", options),
        both_parties(options.files[0]),
        [],
    )
    for (nights, pairs), party, order in product(YEARS.items(), ("dem", "gop"), ORDERS):
        progress(f"{nights}, {party}, {order}")
        for before, after in pairs[:1] if options.quick else pairs:
            night = scored_night(counties, f"{party}_{before}", f"{party}_{after}", order)
            scored += [night.with_columns(nights=pl.lit(each)) for each in (nights, "all six")]
    means = pl.concat(scored).group_by("total", "order", "nights").mean().sort("total", "order", "nights")
    for total, order, nights, covered, added_covered, ours, added in means.rows():
        name, is_judged = f"{total}, {order}, {nights}", order != "size"
        shown = f"{covered:.1%}", f"{added_covered:.1%}"
        limits = {"at_least": 88} if is_judged else {}
        table.add(f"{name}: coverage", *shown, [100 * covered], "%", **limits)
        most = 0.65 if is_judged and total == "states" else None
        table.add(f"{name}: score", f"{ours:.1%}", f"{added:.1%}", [ours / added], "times", under=most)
    with tempfile.TemporaryDirectory() as temporary:
        command = ("election", options.files[0], "--out", Path(temporary) / "run", "--overwrite")
        totals = [word for spec in TOTALS for word in ("--total", spec)]
        run_driftline(*command, *totals)
        pairs = [[run_driftline(*command, *more).seconds for more in (totals, ())] for _ in range(options.repeats)]
    table.add_share("the night with totals, against the night without", *zip(*pairs, strict=True), under=1.5)
    table.notes += [
        "States should also be covered at most 94%. Scores are interval scores, as shares of the total's baseline.",
        "Connecticut has no county results for 2024, and is left out of those nights.",
    ]
    table.print()


if __name__ == "__main__":
    main()
