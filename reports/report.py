"""Everything that can be asked of a run's log, or of several."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import polars as pl

from driftline.engine.log.reading import Log
from driftline.reports import account, breakdown, choosing, exporting
from driftline.reports.analysis import Analysis
from driftline.reports.breakdown import By
from driftline.reports.charts.subject import Choice, Request, checked
from driftline.reports.check import Check, check
from driftline.reports.page import document
from driftline.reports.quantile_rows import scan_quantiles
from driftline.reports.sections import SECTIONS
from driftline.reports.span import Span, Time
from driftline.reports.statistics.verdict import verdicts

if TYPE_CHECKING:
    import altair

Names = str | Sequence[str]


class Report:
    """Metrics, comparisons and charts of one run or several. docs/reports.md defines every column.

    `names` labels the runs, which otherwise go by their folders. `score_against` is "latest" or "first", the release
    of a revised label that judges the sets. `local_window` is the span of local coverage, in steps. With `pooled`,
    runs count as further streams of one run, and rows are told apart only by calibrator, alpha and arrival.
    `last` keeps that many labelled steps of each series, and `since` the sets issued from that time on.
    """

    def __init__(
        self,
        logs: Sequence[Log],
        *,
        names: Sequence[str] | None = None,
        score_against: str | None = None,
        local_window: int | None = None,
        pooled: bool = False,
        last: int | None = None,
        since: Time | None = None,
    ) -> None:
        self._analysis = Analysis(logs, names, score_against, local_window, pooled, Span(last, since))

    def sets(self) -> pl.DataFrame:
        """One row per issued set, with its label and whether it covered it."""
        return self.scan().collect()

    def scan(self) -> pl.LazyFrame:
        """`sets()` as a lazy frame, for runs that do not fit in memory."""
        return exporting.scan_sets(self._analysis.sources, name_runs=len(self._analysis.logs) > 1)

    def quantiles(self) -> pl.DataFrame:
        """With `quantiles`: a row for each forecast, calibrator and level, with its `value` and `label`."""
        return self._scan_quantiles().collect()

    def summary(self, by: By = None) -> pl.DataFrame:
        """The metrics per calibrator, alpha and arrival scenario.

        `by` splits them by series, horizon, year, quarter, month, week, weekday, hour or a carried column, or by a
        list of these.
        """
        return self._analysis.summary(by)

    def brief(self) -> pl.DataFrame:
        """Coverage, the share of infinite sets and mean width, in one pass and bounded memory."""
        return self._analysis.brief()

    def local_coverage(self) -> pl.DataFrame:
        """Coverage in the window centred on each labelled set, wherever a whole window fits in its stream."""
        analysis, tables = self._analysis, []
        for scenario in analysis.in_turn():
            lanes = (
                scenario.lane_sets(lane).select("lane", "stream", "time", scenario.lane_window_misses(lane))
                for lane in scenario.lanes["lane"]
            )
            windows = pl.concat(lanes).drop_nulls().with_columns(local_coverage=scenario.local_coverage())
            windows = windows.join(scenario.lanes, on="lane", maintain_order="left")
            windows = windows.join(scenario.streams, on="stream", maintain_order="left")
            runs = pl.Series([source.run for source in scenario.sources])
            run = [pl.lit(runs).gather(pl.col("source")).alias("run")] if len(analysis.logs) > 1 else []
            tables.append(windows.select(*run, "calibrator", "alpha", "series", "horizon", "time", "local_coverage"))
        return analysis.stack(analysis.scenarios, tables)

    def compare(self) -> pl.DataFrame:
        """Each calibrator's promise, rank and tests, and with several models each pair's."""
        return self._analysis.comparison()

    def breaches(self, by: str | None = None) -> pl.DataFrame:
        """For one bound: the breaches of each series and horizon, their tests, and the Basel traffic light.

        With `by="year"`, value at risk has a row for each year of those.
        """
        return self._section(f"breaches_by_{checked(by, ['year'], 'way to split breaches by')}" if by else "breaches")

    def red_spells(self) -> pl.DataFrame:
        """For value at risk: each stretch through which a series was in Basel's red zone."""
        return self._section("red_spells")

    def ranks(self) -> pl.DataFrame:
        """Of several runs or a sweep: each calibrator's score on each data set, and a last row of mean ranks."""
        return self._section("ranks")

    def by_class(self) -> pl.DataFrame:
        """For sets of classes: coverage and mean size, by the true class."""
        return self._section("by_class")

    def set_sizes(self) -> pl.DataFrame:
        """For sets of classes: how often each size occurred, and its coverage."""
        return self._section("set_sizes")

    def verdict(self) -> str:
        """What to use and why, with a paragraph for each arrival scenario and alpha."""
        return "\n\n".join(map(str, verdicts(self._analysis.contests)))

    def check(
        self,
        *,
        last: int | None = None,
        since: Time | None = None,
        calibrators: Names = (),
        min_coverage: float | None = None,
    ) -> Check:
        """Whether coverage is shown to be short, overall or for some series, horizon or group.

        The result is true if it `passed`, and has a frame of `failures`. `calibrators` picks those to check, and
        `min_coverage` adds a plain floor.
        """
        span = Span(last, since)
        analysis = self._analysis.narrowed(span) if span else self._analysis
        return check(analysis, [calibrators] if isinstance(calibrators, str) else calibrators, min_coverage)

    def to_json(self, by: By = None, *, series: Names = ()) -> str:
        """The summary, counts, tests and verdict as strict JSON: what is infinite or undefined is null."""
        analysis = self._analysis
        logs = list(analysis.logs.values())
        request = self._request(by, series)
        frames = {"breakdown": self.summary(by) if by else None, "series": request.series_summary()}
        frames |= {each.name: table for each in SECTIONS if (table := each.figures(analysis)) is not None}
        document = {
            "title": account.title(logs),
            "finished": all(log.finished for log in logs),
            "open": any(log.is_open for log in logs),
            "simulated": any(log.manifest.get("simulated") for log in logs),
            "reading": account.reading(logs),
            "notes": [*account.notes(logs), *filter(None, [analysis.span.words])],
            "calibrators": self.summary().to_dicts(),
            **{name: table.to_dicts() for name, table in frames.items() if table is not None},
            "counts": [scenario.key | account.counts(scenario) for scenario in analysis.scenarios],
            "tests": self.compare().to_dicts(),
            "shortfalls": self.check().failures.to_dicts(),
            **analysis.evidence(),
            "verdict": self.verdict(),
        }
        return json.dumps(_finite(document), indent=2, allow_nan=False, default=str)

    def export(self, path: str | Path, *, quantiles: bool = False) -> Path:
        """Write `sets()`, or `quantiles()`, to a .parquet or .csv file, without holding it in memory."""
        return exporting.export(self._scan_quantiles() if quantiles else self.scan(), path, self._folders)

    def html(self, path: str | Path, *, confidence_set: bool = False, by: By = None, series: Names = ()) -> Path:
        """Write a page that works offline. Adding the model confidence set to its tests takes a few seconds more.

        `by` adds a breakdown, as in `summary`. The page opens on the first of `series`, and holds the points of all.
        """
        return document.write_page(self._request(by, series, confidence_set), path)

    def chart(self, name: str, **choice: Unpack[Choice]) -> "altair.LayerChart":
        """An Altair chart, such as `local_coverage` or `intervals`. docs/reports.md lists the names and choices."""
        import altair

        return altair.LayerChart.from_dict(choosing.specification(self._analysis, name, choice))

    def save_chart(self, name: str, path: str | Path, **choice: Unpack[Choice]) -> Path:
        """Write `chart(name, ...)` to a .png or .svg file."""
        return choosing.save(choosing.specification(self._analysis, name, choice), path, self._folders)

    def _scan_quantiles(self) -> pl.LazyFrame:
        return scan_quantiles(self._analysis.sources, name_runs=len(self._analysis.logs) > 1)

    def _section(self, name: str) -> pl.DataFrame:
        return next(section for section in SECTIONS if section.name == name).required(self._analysis)

    def _request(self, by: By = None, series: Names = (), confidence_set: bool = False) -> Request:
        analysis, names = self._analysis, [series] if isinstance(series, str) else list(series)
        if names:
            streams = pl.concat(scenario.streams for scenario in analysis.in_turn())
            known = dict.fromkeys([*streams["subject"].str.strip_suffix("/"), *streams["series"]])
            names = [checked(str(name), known, "series") for name in names]
        return Request(analysis, tuple(breakdown.names_in(by, analysis.sources)), tuple(names), confidence_set)

    @property
    def _folders(self) -> list[Path]:
        return [log.folder for log in self._analysis.logs.values()]

    def _repr_html_(self) -> str:
        return document.notebook_view(self._analysis)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
