"""A gate for pipelines: what is shown to cover too little, and whether the job is broken now."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import polars as pl

from driftline.engine.errors import InputError, suggestion
from driftline.reports.analysis import Analysis
from driftline.reports.scenario import ScenarioSets
from driftline.reports.statistics import recent
from driftline.reports.statistics.coverage import promised_coverage, weighted_coverage
from driftline.reports.statistics.feeding import feeding
from driftline.reports.statistics.parts import OVERALL, kinds, named_groups, short_parts, split_by
from driftline.reports.statistics.paths import judges_paths, promised
from driftline.reports.statistics.standing import Candidate
from driftline.reports.wording import count, listed, percent, target

MOST_LINES = 30

# The tests, each with the words for its failure, the most pressing first.
SETS, LABELS, COLLAPSE, COVERAGE, FLOOR = "sets", "labels", "collapse", "coverage", "floor"
_FAILED = {
    SETS: "forecasts have stopped getting sets",
    LABELS: "labels have stopped coming or matching",
    COLLAPSE: "coverage has collapsed lately",
    COVERAGE: "coverage is shown to be short",
    FLOOR: "coverage is under --min-coverage",
}
_LATELY, _WEIGHTED = "lately", "weighted"

_SCHEMA = {"calibrator": pl.String, "alpha": pl.Float64, **dict.fromkeys(("model", "kind", "value"), pl.String)}
_SCHEMA |= {"n": pl.Int64, "coverage": pl.Float64, "test": pl.String, "failed": pl.Boolean, "unit": pl.String}
_SCHEMA |= dict.fromkeys(("coverage_low", "coverage_high"), pl.Float64)


@dataclass(frozen=True, repr=False)
class Check:
    """True if it `passed`. `failures` has a row for each, `figures` those that passed too, and its text names them.

    >>> import polars as pl
    >>> run = driftline.run(pl.DataFrame({"y": [0, 0, 0, 9] * 50, "lower": -1, "upper": 1}), calibrators=["raw"])
    >>> run.check().failures.select("test", "kind", "coverage").rows()
    [('coverage', 'overall', 0.75)]
    """

    failures: pl.DataFrame
    lines: list[str]
    figures: pl.DataFrame = field(default_factory=pl.DataFrame)
    present: list[dict[str, Any]] = field(default_factory=list)  # of each open run

    @property
    def passed(self) -> bool:
        return self.failures.is_empty()

    def to_json(self) -> str:
        tables = {"failures": self.failures.to_dicts(), "figures": self.figures.to_dicts(), "present": self.present}
        return json.dumps({"passed": self.passed, **tables, "text": self.lines}, indent=2)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return "\n".join(self.lines)


def check(analysis: Analysis, calibrators: Sequence[str], min_coverage: float | None = None) -> Check:
    """With no `calibrators`, all are checked."""
    for spec in calibrators:
        if spec not in analysis.calibrators:
            raise InputError(f"The run has no calibrator '{spec}'. {suggestion(str(spec), analysis.calibrators)}")
    floor, tables, notes, present = _floor(min_coverage), [], [], []
    keys = [key for key in analysis.keys if len({each.key[key] for each in analysis.scenarios}) > 1]
    for scenario in analysis.in_turn():
        tables.append(pl.concat(_tests(scenario, calibrators, floor), how="diagonal_relaxed").select(*_SCHEMA))
        if fed := feeding(scenario):
            present.append(scenario.key | asdict(fed))
            place = "".join(f"{scenario.key[key]}: " for key in keys)
            notes += [place + sentence for sentence in (*fed.faults, *fed.notes, fed.state)]
    table = analysis.stack(analysis.scenarios, tables)
    pressing = pl.col("test").cast(pl.Enum(list(_FAILED)))
    failures = table.filter("failed").sort(pressing, pl.col("kind") != OVERALL, "coverage", maintain_order=True)
    if failures.height:
        shown = failures.filter(~pl.col("test").is_in([SETS, LABELS]))
        lines = [f"Failed: {'; '.join(_FAILED[test] for test in failures['test'].unique(maintain_order=True))}."]
    elif (shown := table.filter(pl.col("test") == COVERAGE)).height:
        lines = ["Passed: coverage is not shown to be short, overall or in any part."]
        if untested := [_name(row) for row in shown.filter(pl.col("coverage_low").is_null()).to_dicts()]:
            notes.append(f"There are too few separate issue times to test {listed(list(dict.fromkeys(untested)))}.")
    else:
        lines = ["Passed, but no set has a label, so there was nothing to check."]
    lines += [_line(row, keys, floor) for row in shown.head(MOST_LINES).to_dicts()]
    if shown.height > MOST_LINES:
        lines.append(f"  and {shown.height - MOST_LINES:,} more, which --json lists")
    lines += filter(None, [*notes, analysis.span.words])
    return Check(failures.drop("failed", "unit", "coverage_low", "coverage_high"), lines, table.drop("unit"), present)


def _floor(given: float | None) -> float | None:
    if given is not None and not (isinstance(given, int | float) and 0 < given <= 100):
        raise InputError(f"--min-coverage cannot be {given}. Give a share such as 0.85, or a percentage such as 85.")
    return given / 100 if given and given > 1 else given


def _tests(scenario: ScenarioSets, calibrators: Sequence[str], floor: float | None) -> Iterator[pl.DataFrame]:
    """Each candidate overall and lately, and its parts that fail. Only the first is narrowed to the span."""
    yield pl.DataFrame(schema=_SCHEMA)
    if (fed := feeding(scenario)) and fed.faults:
        causes = {(LABELS, "stopped"): fed.labels_stopped, (LABELS, "unmatched"): fed.unmatched}
        failed = [cause for cause, holds in (causes | {(SETS, "stopped"): fed.unanswered}).items() if holds]
        yield pl.DataFrame(failed, ["test", "value"], orient="row").with_columns(kind="test", failed=True)
    unit = "whole path" if judges_paths(scenario) else "label"
    for lane, spec, alpha in scenario.lanes.rows():
        if spec in calibrators or not calibrators:
            own = {"calibrator": pl.lit(spec), "alpha": alpha, "unit": pl.lit(unit)}
            for test, table, failed_if in _of_lane(scenario, lane, floor):
                yield table.with_columns(**own, test=pl.lit(test), failed=failed_if)


def _of_lane(scenario: ScenarioSets, lane: int, floor: float | None) -> Iterator[tuple[str, pl.DataFrame, Any]]:
    if promised(scenario.whole, lane)[0].any():
        yield COLLAPSE, recent.lately(scenario.whole, lane).with_columns(kind=pl.lit(_LATELY)), False
        yield COLLAPSE, recent.collapses(scenario.whole, lane), True
    if not (rows := promised(scenario, lane)[0]).any():
        return
    by, names = split_by(scenario), named_groups(scenario, rows, OVERALL)[0]
    whole = promised_coverage(scenario, lane, by)
    overall = names.hstack(whole.figures("coverage")).with_columns(n=whole.batches.n.astype(int))
    yield COVERAGE, overall, whole.short()
    yield COVERAGE, short_parts(scenario, lane, kinds(scenario)), True
    if weighted := weighted_coverage(scenario, lane, by):
        table = weighted.figures("coverage").join(overall["group", "model", "n"], on="group", maintain_order="left")
        yield COVERAGE, table.with_columns(kind=pl.lit(_WEIGHTED)), weighted.short()
    if floor:
        yield FLOOR, overall, pl.col("coverage") < floor - 1e-12


def _line(row: dict[str, Any], keys: Sequence[str], floor: float | None) -> str:
    place = row["kind"] if row["value"] is None else f"{row['kind']} {row['value']}"
    latest = "the last " if row["test"] == COLLAPSE else ""
    covered = f"{percent(row['coverage'], row['alpha'])} of {latest}{count(row['n'], row['unit'])}"
    goal = f"floor {target(1 - floor)}" if floor and row["test"] == FLOOR else f"target {target(row['alpha'])}"
    return f"  {', '.join([*(row[key] for key in keys), _name(row), place])}: {covered}, {goal}"


def _name(row: dict[str, Any]) -> str:
    return Candidate(0, row["calibrator"], row["model"]).name
