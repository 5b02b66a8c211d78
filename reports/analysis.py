"""The runs of one report, split into scenarios, with what has been worked out about them so far."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import polars as pl

from driftline.engine.errors import InputError, suggestion
from driftline.engine.log.reading import Log
from driftline.engine.totals.spec import PARTS
from driftline.reports import breakdown
from driftline.reports.exporting import concatenate, free_name
from driftline.reports.scenario import ScenarioSets
from driftline.reports.source import LogSource, carried_key
from driftline.reports.span import Span
from driftline.reports.statistics.added_bounds import ADDED_BOUNDS
from driftline.reports.statistics.addition import Addition
from driftline.reports.statistics.brief import brief
from driftline.reports.statistics.comparison import Contest, contests
from driftline.reports.statistics.findings import evidence
from driftline.reports.statistics.metrics import summarise
from driftline.reports.statistics.parts import split_by
from driftline.reports.statistics.quantiles import DISTRIBUTION
from driftline.reports.statistics.relative import scores_at

ADDITIONS: tuple[Addition, ...] = (DISTRIBUTION, ADDED_BOUNDS)
VINTAGES = ("latest", "first")
# Past this many sets in all, scenarios take turns in memory.
SETS_KEPT = 2_000_000


class Analysis:
    def __init__(
        self,
        logs: Sequence[Log],
        names: Sequence[str] | None,
        score_against: str | None,
        local_window: int | None,
        pooled: bool,
        span: Span,
    ) -> None:
        _check(logs, names, score_against, local_window)
        self.span, self._options = span, (score_against, local_window, pooled)
        self.logs = dict(zip(names or _names(logs), logs, strict=True))
        self.sources = [
            LogSource(
                name, log, arrival, score_against or log.manifest["settings"].get("score_against") or "latest", span
            )
            for name, log in self.logs.items()
            for arrival in log.manifest["arrivals"]
        ]
        judged = [each for source in self.sources for each in source.by_total()]
        self.keys = ["run"] if len(logs) > 1 and not pooled else []
        self.keys += ["total", "arrival"] if any(source.total for source in judged) else ["arrival"]
        grouped: dict[tuple[str, ...], list[LogSource]] = {}
        for source in judged:
            grouped.setdefault(tuple(getattr(source, key) or PARTS for key in self.keys), []).append(source)
        self.scenarios = [
            ScenarioSets(dict(zip(self.keys, values, strict=True)), sources, local_window)
            for values, sources in grouped.items()
        ]
        self._summaries: dict[tuple[str, ...], pl.DataFrame] = {}

    @cached_property
    def calibrators(self) -> dict[str, dict[str, Any]]:
        return {spec: each for scenario in self.scenarios for spec, each in scenario.calibrators.items()}

    @cached_property
    def contests(self) -> list[Contest]:
        found = []
        for scenario in self.in_turn():
            for contest in contests(scenario, self._summarise(scenario, split_by(scenario))):
                added = [sentence for each in _additions(scenario) for sentence in each.findings(contest)]
                found.append(replace(contest, added=added))
        return found

    @property
    def model_columns(self) -> list[str]:
        """The column that tells models apart, if there are several."""
        return list(dict.fromkeys(name for each in self.contests if (name := each.scenario.model_column)))

    def narrowed(self, span: Span) -> "Analysis":
        return Analysis(list(self.logs.values()), list(self.logs), *self._options, span)

    def in_turn(self) -> Iterator[ScenarioSets]:
        crowded = len(self.scenarios) > 1 and sum(source.rows for source in self.sources) > SETS_KEPT
        for scenario in self.scenarios:
            yield scenario
            if crowded:
                scenario.release()

    def summary(self, by: breakdown.By = None) -> pl.DataFrame:
        names = breakdown.names_in(by, self.sources)
        table = self.stack(self.scenarios, [self._summarise(scenario, tuple(names)) for scenario in self.in_turn()])
        table = table.drop("lane")
        ours = set(table.columns)
        return table.rename({carried_key(name): free_name(name, ours, names) for name in names})

    def brief(self) -> pl.DataFrame:
        return self.stack(self.scenarios, [brief(scenario) for scenario in self.scenarios])

    def comparison(self) -> pl.DataFrame:
        tables = [each.table(thorough=True) for each in self.contests]
        table = self.stack([each.scenario for each in self.contests], tables)
        return table.drop("name") if self.model_columns else table.drop("name", "model")

    def evidence(self) -> dict[str, list[dict[str, Any]]]:
        """By name, the rows behind the verdict's figures that no other table has."""
        tables: dict[str, list[dict[str, Any]]] = {}
        for contest in self.contests:
            for name, row in evidence(contest):
                tables.setdefault(name, []).append(contest.scenario.key | {"alpha": contest.alpha} | row)
        return tables

    def stack(self, scenarios: Sequence[ScenarioSets], tables: Sequence[pl.DataFrame]) -> pl.DataFrame:
        keyed = [
            table.lazy().with_columns(pl.lit(value).alias(name) for name, value in scenario.key.items())
            for scenario, table in zip(scenarios, tables, strict=True)
        ]
        first = [*self.keys[:-1], "calibrator", "alpha", "arrival"]
        return concatenate(keyed).select(*first, pl.exclude(first)).collect()

    def _summarise(self, scenario: ScenarioSets, by: tuple[str, ...]) -> pl.DataFrame:
        """Kept here, so that it outlasts the scenario's turn in memory."""
        if (key := (*scenario.key.values(), *by)) not in self._summaries:
            self._summaries[key] = _with_additions(scenario, by)
        return self._summaries[key]


def _additions(scenario: ScenarioSets) -> list[Addition]:
    return [each for each in ADDITIONS if each.applies(scenario)]


def _with_additions(scenario: ScenarioSets, by: tuple[str, ...]) -> pl.DataFrame:
    summary, keys, tables = summarise(scenario, by), breakdown.grouping(scenario, by).keys, []
    for lane, _, alpha in scenario.lanes.rows() if _additions(scenario) else ():
        columns = [
            pl.Series(name, breakdown.means(scenario, by, scores_at(scenario, alpha).on_common(values))).fill_nan(None)
            for each in _additions(scenario)
            for name, values in each.columns(scenario, lane).items()
        ]
        tables.append(keys.with_columns(*columns, lane=pl.lit(lane, pl.UInt32)).drop("group"))
    if not tables:
        return summary
    added = pl.concat(tables, how="diagonal")
    return summary.join(added, on=["lane", *keys.columns[1:]], how="left", nulls_equal=True, maintain_order="left")


def _check(logs: Sequence[Log], names: Sequence[str] | None, score_against: str | None, window: int | None) -> None:
    if not logs:
        raise InputError("A report needs at least one run.")
    if repeated := [folder for folder, times in Counter(log.folder.resolve() for log in logs).items() if times > 1]:
        raise InputError(f"{repeated[0]} is given twice. Give each run once.")
    if names is not None and (len(names) != len(logs) or len(set(names)) != len(logs)):
        raise InputError(f"Give each of the {len(logs)} runs one name of its own.")
    if score_against not in (None, *VINTAGES):
        raise InputError(f"Cannot score against '{score_against}'. {suggestion(str(score_against), VINTAGES)}")
    if window is not None and not (isinstance(window, int) and 2 <= window <= 10_000_000):
        raise InputError(f"The local window cannot be {window}. Give a whole number from 2 to 10,000,000.")


def _names(logs: Sequence[Log]) -> list[str]:
    """The folders' names, with as many parents as it takes to tell them apart."""
    folders = [log.folder.resolve().parts for log in logs]
    depth = 1
    while len({parts[-depth:] for parts in folders}) < len(folders):
        depth += 1
    return ["/".join(parts[-depth:]) for parts in folders]
