"""Every test of one candidate alone, gathered into its `Standing`."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from driftline.reports.breakdown import grouping
from driftline.reports.loading import side_by_side
from driftline.reports.scenario import ScenarioSets
from driftline.reports.source import carried_key
from driftline.reports.statistics import recent, risk, textbook
from driftline.reports.statistics.coverage import promised_coverage, weighted_coverage
from driftline.reports.statistics.metrics import COMPARED
from driftline.reports.statistics.parts import found_kinds, kinds, of_model, short_parts, split_by
from driftline.reports.statistics.paths import promised
from driftline.reports.statistics.relative import BASELINES, rows_of, scores_at
from driftline.reports.statistics.standing import Candidate, Judged, Standing
from driftline.reports.statistics.straying import swing


def standings(scenario: ScenarioSets, summary: pl.DataFrame) -> list[Standing]:
    """`summary` keeps models apart."""
    lanes = [lane for lane in scenario.lanes["lane"] if promised(scenario, lane)[0].any()]
    judged = side_by_side(lambda lane: list(_of_lane(scenario, lane, summary)), lanes, scenario.sources)
    return [row for rows in judged for row in rows]


def _of_lane(scenario: ScenarioSets, lane: int, summary: pl.DataFrame) -> Iterator[Standing]:
    by, (_, calibrator, alpha) = split_by(scenario), scenario.lanes.row(lane)
    counted, scores = promised_coverage(scenario, lane, by), scores_at(scenario, alpha)
    intervals = counted.interval().select("coverage_low", "coverage_high", "coverage_note").rows()
    weighted = weighted_coverage(scenario, lane, by)
    short_weighted = set(weighted.batches.groups[weighted.short()]) if weighted else set()
    short, weak = (short_parts(scenario, lane, among) for among in (kinds(scenario), found_kinds(scenario)))
    collapses, lately = recent.collapses(scenario.whole, lane), recent.lately(scenario.whole, lane)
    rows = summary.filter(lane=lane).to_dicts()
    of_models = {row.pop(carried_key(by[0])) if by else None: row for row in rows}
    promises, generous = counted.promises(), counted.generous()
    for at, group in enumerate(counted.batches.groups):
        model = grouping(scenario, by).keys[int(group), 1] if by else None
        candidate = Candidate(lane, calibrator, model)
        thin = candidate not in scores.compared
        metrics: dict[str, Any] = of_models[model] | (dict.fromkeys(COMPARED) if thin else {})
        judged = Judged(int(counted.batches.n[at]), 1 - float(counted.miss_rate[at]), *intervals[at])
        yield Standing(
            **metrics,
            model=model,
            name=candidate.name,
            adapts=scenario.calibrators[calibrator]["name"] not in BASELINES,
            thin=thin,
            judged=judged,
            promise=promises[at],
            generous=bool(generous[at]),
            too_wide=bool(generous[at]) and _could_be_narrower(scenario, candidate, judged, alpha),
            short_weighted=group in short_weighted,
            short_parts=of_model(short, model),
            weak_parts=of_model(weak, model),
            collapses=of_model(collapses, model),
            lately=of_model(lately, model)[0],
            swing=swing(scenario, candidate, len(scores.candidates)),
            red_lights=risk.red_lights(scenario, candidate),
            tests=textbook.coverage_tests(scores, candidate),
        )


def _could_be_narrower(scenario: ScenarioSets, candidate: Candidate, judged: Judged, alpha: float) -> bool:
    answered = scenario.loaded.answered[candidate.lane]
    sets = scenario.lane_sets(candidate.lane).filter(rows_of(scenario, candidate.model)[answered])
    if scenario.shape.classes:
        return bool(sets.select(pl.mean("width") > 1).item())
    # Labels that sit on a bound, as counts do, may be all that keeps a narrower set from falling short.
    label = pl.col("label")
    on_bound = (label == pl.col("upper")) | ((label == pl.col("lower")) & (label > label.min()))
    return bool(judged.coverage - sets.select(on_bound.sum()).item() / judged.n > 1 - alpha)
