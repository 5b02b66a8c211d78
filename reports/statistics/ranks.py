"""Several data sets side by side, as a paper prints them."""

from pathlib import PurePath
from statistics import fmean

import polars as pl

from driftline.reports.analysis import Analysis
from driftline.reports.scenario import ScenarioSets
from driftline.reports.source import LogSource
from driftline.reports.statistics import money
from driftline.reports.statistics.metrics import summarise
from driftline.reports.statistics.relative import scores_at
from driftline.reports.wording import target

DATA_SET, MEAN_RANK = "data_set", "mean rank"


def by_data_set(analysis: Analysis) -> pl.DataFrame:
    """A row for each data set, with what each calibrator is ranked by, and a last row of mean ranks.

    Several models are pooled. Ranks are over the data sets that have a figure for every calibrator in the table.
    """
    cases: dict[tuple[str, ...], list[LogSource]] = {}
    inputs = {_input(source) for source in analysis.sources}
    files = {PurePath(name).name for name in inputs}
    for scenario in analysis.scenarios:
        for source in scenario.sources:
            name = PurePath(_input(source)).name if len(files) == len(inputs) else _input(source)
            cases.setdefault((scenario.key.get("run", name), source.total or "", source.arrival), []).append(source)
    if len({key[0] for key in cases}) < 2:
        return pl.DataFrame(schema={DATA_SET: pl.String})
    varying = [len(set(values)) > 1 for values in zip(*cases, strict=True)]
    rows, yardsticks = [], []
    for key, sources in cases.items():
        scenario = ScenarioSets({}, sources, None)
        for alpha in scenario.alphas:
            parts = [part for part, varies in zip(key, varying, strict=True) if varies and part]
            parts += [f"{target(alpha)} target"] if len(scenario.alphas) > 1 else []
            rows.append({DATA_SET: ", ".join(parts), **_figures(scenario, alpha)})
            yardsticks.append(money.yardstick(scenario).name)
    table = pl.DataFrame(rows, infer_schema_length=None)
    if len(set(yardsticks)) > 1:
        table = table.with_columns(pl.col(DATA_SET) + ", " + pl.Series(yardsticks))
    figures = table.drop(DATA_SET).drop_nulls()
    ranks = [pl.Series(row).rank() for row in figures.rows()]
    means = {name: fmean(each[at] for each in ranks) if ranks else None for at, name in enumerate(figures.columns)}
    return pl.concat([table, pl.DataFrame([{DATA_SET: MEAN_RANK, **means}], table.schema)])


def _input(source: LogSource) -> str:
    """In a sweep, the cells of one input are one data set, whatever their seeds."""
    names = [str(each["name"]) for each in source.log.manifest.get("inputs") or []]
    return names[0] if names else str(source.log.manifest.get("title"))


def _figures(scenario: ScenarioSets, alpha: float) -> dict[str, float]:
    compared = {each.calibrator for each in scores_at(scenario, alpha).compared}
    rows = summarise(scenario, ()).filter(alpha=alpha).select("calibrator", money.yardstick(scenario).column).rows()
    return {name: figure for name, figure in rows if name in compared and figure is not None}
