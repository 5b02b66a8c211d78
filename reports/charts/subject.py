"""What a section or a chart is about: one scenario at one alpha, and one model if the run has several."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypedDict

import numpy as np
import polars as pl

from driftline.engine.errors import InputError, suggestion
from driftline.reports.analysis import Analysis
from driftline.reports.loading import forecast_key
from driftline.reports.scenario import ScenarioSets, remembered
from driftline.reports.scoring import Shape
from driftline.reports.statistics.classes import set_sizes
from driftline.reports.statistics.comparison import Contest
from driftline.reports.statistics.standing import Standing

_MOST_SIZES = 12


class Choice(TypedDict, total=False):
    """By default: the first scenario and alpha, a typical stream, and the verdict's model and calibrator."""

    run: str
    arrival: str
    alpha: float
    model: str
    series: str
    horizon: int
    calibrator: str  # of `intervals`
    by: str  # of `breakdown`
    metric: str  # of `heat_map` and `models`


@dataclass(frozen=True)
class Request:
    """What a reader asked of a report."""

    analysis: Analysis
    by: tuple[str, ...] = ()
    series: tuple[str, ...] = ()
    confidence_set: bool = False

    def series_summary(self) -> pl.DataFrame | None:
        """The summary of the series that were asked for, under every model."""
        if not self.series:
            return None
        streams = pl.concat(scenario.streams for scenario in self.analysis.scenarios)
        bare = pl.col("subject").str.strip_suffix("/").is_in(self.series)
        full = streams.filter(bare | pl.col("series").is_in(self.series))["series"]
        return self.analysis.summary(["series", *self.by]).filter(pl.col("series").is_in(full.implode()))


@dataclass(frozen=True)
class Subject:
    request: Request
    contest: Contest
    model: str | None
    choice: Choice = field(default_factory=lambda: Choice())

    @property
    def analysis(self) -> Analysis:
        return self.request.analysis

    @property
    def scenario(self) -> ScenarioSets:
        return self.contest.scenario

    @property
    def shape(self) -> Shape:
        return self.scenario.shape

    @property
    def alpha(self) -> float:
        return self.contest.alpha

    @property
    def width_name(self) -> str:
        return "size" if self.shape.classes else "width"

    @cached_property
    def rows(self) -> list[Standing]:
        """The summary of each calibrator that has a labelled set, best first."""
        return [row for row in self.contest.best_first() if row.model == self.model]

    @property
    def best(self) -> str:
        return self.rows[0].calibrator

    @property
    def own_band(self) -> str | None:
        """The calibrator that shows the model's own band, if it ran."""
        specs = self.scenario.calibrators
        return next((row.calibrator for row in self.rows if specs[row.calibrator]["name"] == "raw"), None)

    @property
    def groups(self) -> list[str]:
        """What is calibrated apart within a series."""
        named = (name for source in self.scenario.sources for name in source.settings.get("groups") or [])
        return list(dict.fromkeys(named))

    @cached_property
    def streams(self) -> pl.DataFrame:
        """With the `name` of their series, which is the same under every model."""
        series = pl.col("series")
        name = series if self.model is None else series.str.strip_suffix(f"/{self.model}")
        return self.of_model(self.scenario.streams).with_columns(name=name)

    def of_model(self, table: pl.DataFrame) -> pl.DataFrame:
        return table if self.model is None else table.filter(model=self.model)

    @cached_property
    def narrowed(self) -> Contest:
        """For the statistics that go through a contest's rows."""
        return replace(self.contest, rows=self.rows, ranked=[])

    @cached_property
    def sizes(self) -> pl.DataFrame:
        """Of sets of classes, in ranges if there are many. Empty and single sets always stand alone."""
        table = self.of_model(set_sizes(self.scenario)).filter(alpha=self.alpha)
        size, n, largest = pl.col("size"), pl.col("n"), table["size"].sort()[-1]
        step = max(1, math.ceil((largest - 1) / _MOST_SIZES))
        first = pl.when(size < 2).then(size).otherwise(2 + (size - 2) // step * step)
        table = table.group_by("calibrator", size=first).agg(pl.sum("n", "share"), coverage=n.dot("coverage") / n.sum())
        last = (size + step - 1).clip(upper_bound=largest)
        name = pl.when((size < 2) | (size == last)).then(size.cast(pl.String)).otherwise(pl.format("{}-{}", size, last))
        return table.sort("size", "calibrator").with_columns(size=name)

    def sets(self) -> pl.LazyFrame:
        sets = pl.concat([self.scenario.lane_sets(row.lane) for row in self.rows], rechunk=False).lazy()
        return sets if self.model is None else sets.filter(pl.col("stream").is_in(self.streams["stream"].implode()))

    @cached_property
    def lanes(self) -> pl.LazyFrame:
        return self.scenario.lanes.lazy().filter(alpha=self.alpha).drop("alpha")

    def charted_sets(self, lane: int) -> pl.DataFrame:
        """With `window_misses` and `alpha_t`. Where a target time is known it is the `time`, beside the `issued`."""
        sets = self.scenario.lane_sets(lane)
        sets = sets.hstack([self.scenario.lane_window_misses(lane), *self.scenario.levels[lane]])
        targets = _lane_targets(self.scenario, lane)
        return sets if targets is None else sets.with_columns(issued="time", time=targets)

    def sets_of(self, stream: int) -> dict[str, pl.DataFrame]:
        """Each calibrator's `charted_sets` on a stream, in order of issue."""
        found = {}
        for row in self.rows:
            sets = self.charted_sets(row.lane)
            start, end = np.searchsorted(sets["stream"].to_numpy(), np.array([stream, stream + 1], np.uint32)).tolist()
            if start < end:
                found[row.calibrator] = sets[start:end]
        return found

    def weakest_stream(self, series: str) -> int | None:
        """Of that series' streams, the one that the best calibrator to answer any covered least."""
        streams = self.named(series)["stream"].implode()
        for row in self.rows:
            sets = self.scenario.lane_sets(row.lane).select("stream", "miss").filter(pl.col("stream").is_in(streams))
            if sets.height:
                return int(sets.group_by("stream").mean().sort(-pl.col("miss"), "stream")["stream"][0])
        return None

    def telling_streams(self, most: int) -> dict[int, str]:
        """All streams if they are few. Otherwise a typical one, the best and the worst, each with the reason."""
        sets, streams = self.scenario.lane_sets(self.rows[0].lane), self.streams["stream"].to_numpy()
        every, size = sets["stream"].to_numpy(), self.scenario.streams.height
        lengths = np.bincount(every, minlength=size)[streams]
        streams, lengths = streams[lengths > 0], lengths[lengths > 0]
        if len(streams) <= most:
            return dict.fromkeys(streams.tolist(), "")
        rates = np.bincount(every[sets["miss"].to_numpy()], minlength=size)[streams] / lengths
        # A stream of a few sets can have any coverage, and shows nothing.
        long = lengths >= lengths.max() / 4
        order = streams[long][np.argsort(rates[long], kind="stable")].tolist()
        chosen: dict[int, str] = {}
        for stream, reason in [
            (order[len(order) // 2], "typical"),
            (order[-1], "the least covered"),
            (order[0], "the most covered"),
            *((stream, "among the least covered") for stream in order[-2:-most:-1]),
        ]:
            chosen.setdefault(stream, reason)
        return dict(list(chosen.items())[:most])

    def named(self, series: str) -> pl.DataFrame:
        """The streams of a series, given with or without its model."""
        return self.streams.filter((pl.col("series") == series) | (pl.col("name") == series))

    def chosen_stream(self) -> int:
        choice, streams, sources = self.choice, self.streams, self.scenario.sources
        if "series" in choice and (streams := self.named(str(choice["series"]))).is_empty():
            checked(str(choice["series"]), self.streams["name"].to_list(), "series")
        if "run" in choice and len(sources) > 1:
            streams = streams.filter(source=[source.run for source in sources].index(choice["run"]))
        if "horizon" in choice:
            horizons = streams["horizon"].cast(pl.String)
            streams = streams.filter(horizons == checked(str(choice["horizon"]), horizons.to_list(), "horizon"))
        if streams.is_empty():
            raise InputError(f"There is nothing to chart: {choice.get('run')} has no such series.")
        typical = next(iter(self.telling_streams(1)))
        stream = typical if typical in streams["stream"] else int(streams["stream"][0])
        if not self.sets_of(stream):
            raise InputError(f"There is nothing to chart: {self.stream_name(stream)} has no labelled set.")
        return stream

    def stream_name(self, stream: int) -> str:
        scenario = self.scenario
        row = scenario.streams.row(stream, named=True)
        run = [scenario.sources[row["source"]].run] if len(scenario.sources) > 1 else []
        horizon = [f"horizon {row['horizon']}"] if scenario.streams["horizon"].n_unique() > 1 else []
        return ", ".join(filter(None, [*run, row["series"], *horizon]))


@remembered
def _lane_targets(scenario: ScenarioSets, lane: int) -> pl.Series | None:
    targets = _targets(scenario)
    return targets if targets is None else targets.filter(scenario.loaded.answered[lane])


@remembered
def _targets(scenario: ScenarioSets) -> pl.Series | None:
    """The target times of the labelled forecasts, if all have one. Only charts need them."""
    forecasts, sources, forecast = scenario.loaded.forecasts, scenario.sources, pl.col("forecast_id")
    if any(each.whole.sets().collect_schema().get("target_time") != forecasts["time"].dtype for each in sources):
        return None
    known = pl.concat(
        batch.filter(forecast.ne_missing(forecast.shift())).select(forecast_key(index, len(sources)), "target_time")
        for index, source in enumerate(sources)
        for batch in source.batches()
    ).collect()
    rows = np.zeros(known["id"].to_numpy().max(initial=0) + 1, np.uint32)
    rows[known["id"].to_numpy()] = np.arange(known.height, dtype=np.uint32)
    targets = known["target_time"].gather(rows[forecasts["id"].to_numpy()])
    return None if targets.has_nulls() else targets


def subjects(request: Request, contest: Contest) -> list[Subject]:
    """One for each model that has a labelled set, best first."""
    models = dict.fromkeys(row.model for row in contest.best_first())
    return [Subject(request, contest, model) for model in models]


def checked(typed: str, known: Collection[str], kind: str) -> str:
    if typed not in known:
        raise InputError(f"There is no {kind} '{typed}'. {suggestion(str(typed), known)}")
    return typed
