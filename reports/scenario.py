"""The labelled sets that are compared with each other: one arrival scenario, of one run or of pooled runs.

A *lane* is a calibrator at an alpha, and a *stream* is a series at a horizon in one run. Rows are kept in order of
stream and then of issue, so that what depends on order needs no grouping.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, wraps
from threading import Lock
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from driftline.engine.errors import InputError
from driftline.reports.loading import Loaded, Mask, load, load_levels
from driftline.reports.loading import take as take
from driftline.reports.scoring import Shape
from driftline.reports.source import LogSource

SHORT_WINDOWS = (10, 20, 30, 50, 100, 200, 300, 500)

_QUICKER_TO_COMPARE = 4  # calibrators; with more, it is quicker to look their names up

MISS = pl.col("miss")
WINDOW_MISSES = pl.col("window_misses")

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def remembered(
    work: Callable[Concatenate["ScenarioSets", _Arguments], _Result],
) -> Callable[Concatenate["ScenarioSets", _Arguments], _Result]:
    """Keeps a function's results until the scenario that it was given is released."""

    @wraps(work)
    def once(scenario: "ScenarioSets", /, *arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        key = (work, *(np.packbits(each).tobytes() if isinstance(each, np.ndarray) else each for each in arguments))
        key += tuple(options.items())
        with scenario.locks.setdefault(key, Lock()):
            if key not in scenario.results:
                scenario.results[key] = work(scenario, *arguments, **options)
        result: _Result = scenario.results[key]
        return result

    return once


@dataclass
class ScenarioSets:
    key: dict[str, str]  # `arrival`, after `run` and `total` where those are told apart
    sources: Sequence[LogSource]
    chosen_window: int | None
    results: dict[Hashable, Any] = field(default_factory=dict)  # of functions that are `remembered`
    locks: dict[Hashable, Lock] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return ", ".join(self.key.values())

    @cached_property
    def whole(self) -> "ScenarioSets":
        """Not narrowed to a span."""
        if not self.sources[0].span:
            return self
        return ScenarioSets(self.key, [source.whole for source in self.sources], self.chosen_window)

    def setting(self, name: str) -> Any:
        return self.sources[0].settings.get(name)

    @cached_property
    def shape(self) -> Shape:
        if len({(source.shape.side, bool(source.shape.classes)) for source in self.sources}) > 1:
            raise InputError("These runs issue sets of different shapes, so they cannot be pooled. Report each alone.")
        return self.sources[0].shape

    @cached_property
    def calibrators(self) -> dict[str, dict[str, Any]]:
        return {each["spec"]: each for source in self.sources for each in source.log.manifest["calibrators"]}

    @cached_property
    def alphas(self) -> list[float]:
        return list(dict.fromkeys(alpha for source in self.sources for alpha in source.alphas))

    @cached_property
    def lanes(self) -> pl.DataFrame:
        pairs = [(spec, alpha) for alpha in self.alphas for spec in self.calibrators]
        schema = {"calibrator": pl.String, "alpha": pl.Float64}
        return pl.DataFrame(pairs, schema=schema, orient="row").with_row_index("lane")

    @property
    def lane(self) -> pl.Expr:
        """From a log's `calibrator` and `alpha`, each read only if there is a choice."""
        lane = pl.lit(0, pl.UInt8)
        if len(self.calibrators) > _QUICKER_TO_COMPARE:
            lane = pl.col("calibrator").cast(pl.Enum(list(self.calibrators))).to_physical().cast(pl.UInt32)
        else:
            for place, spec in enumerate(list(self.calibrators)[1:], 1):
                lane += (pl.col("calibrator") == spec).cast(pl.UInt8) * place
        for level, alpha in enumerate(self.alphas[1:], 1):
            lane += (pl.col("alpha") == alpha).cast(pl.UInt32) * (level * len(self.calibrators))
        return lane.cast(pl.UInt32).alias("lane")

    @cached_property
    def streams(self) -> pl.DataFrame:
        """`stream`, the position of its `source`, `series`, `horizon`, `model`, and the `subject` that models share."""
        return self.loaded.streams

    @cached_property
    def models(self) -> list[str]:
        """Empty unless there are several."""
        return self.streams["model"].drop_nulls().unique().sort().to_list()

    @property
    def model_column(self) -> str | None:
        return self.sources[0].model_column if self.models else None

    @property
    @remembered
    def loaded(self) -> Loaded:
        return load(self.sources, self.lane, self.lanes.height)

    @remembered
    def column(self, name: str) -> NDArray[Any]:
        """Of the labelled forecasts."""
        return self.loaded.forecasts[name].to_numpy()

    @remembered
    def lane_sets(self, lane: int) -> pl.DataFrame:
        """A lane's labelled sets. `id` is unique to a forecast, and `moment` numbers the distinct issue times."""
        shape, sets = self.shape, self._forecasts(self.loaded.answered[lane]).hstack(self.loaded.sets[lane])
        alpha = pl.col("row_alpha") if "row_alpha" in sets else self.lanes["alpha"][lane]
        query = sets.lazy().with_columns(alpha=alpha, lane=pl.lit(lane, pl.UInt32))
        if not shape.classes:
            query = query.with_columns(miss=~shape.covers())
            query = query.with_columns(first_miss=~shape.covers("first_label") if "first_label" in sets else MISS)
        query = query.with_columns(width=shape.width, infinite=shape.infinite, score=shape.score)
        return query.collect(engine="in-memory")

    @property
    @remembered
    def levels(self) -> list[pl.DataFrame]:
        """By lane, the `alpha_t` of `lane_sets`."""
        return load_levels(self.sources, self.lane, self.lanes.height, self.loaded)

    @remembered
    def lengths(self, rows: Mask) -> NDArray[np.int64]:
        """How many of those forecasts each stream has."""
        streams = np.arange(self.streams.height + 1, dtype=np.uint32)
        return np.diff(np.searchsorted(take(self.column("stream"), rows), streams))

    @cached_property
    def window(self) -> int:
        """The span of local coverage: the job's own, or a round number that fits twice into a typical stream."""
        if self.chosen_window is not None:
            return self.chosen_window
        full = min(int(source.log.manifest.get("local_window") or 500) for source in self.sources)
        room = min(full, typical_length(np.concatenate([self.lengths(rows) for rows in self.loaded.answered])) / 2)
        return max((each for each in (*SHORT_WINDOWS, full) if each <= room), default=min(full, 10))

    @remembered
    def lane_window_misses(self, lane: int) -> pl.Series:
        """For each set, the misses in the window of the paper's equation 4; null if it would leave the stream."""
        sets, behind = self.lane_sets(lane), self.window - self.window // 2
        total, stream = np.zeros(sets.height + 1, np.uint32), sets["stream"].to_numpy()
        np.cumsum(sets["miss"].to_numpy(), dtype=np.uint32, out=total[1:])
        counts, within = np.zeros(sets.height, np.uint32), np.zeros(sets.height, np.bool_)
        if (windows := sets.height - self.window + 1) > 0:
            centres = slice(behind - 1, behind - 1 + windows)
            np.subtract(total[-windows:], total[:windows], out=counts[centres])
            np.equal(stream[-windows:], stream[:windows], out=within[centres])
        return pl.select(window_misses=pl.when(pl.Series(within)).then(pl.Series(counts))).to_series()

    def local_coverage(self, misses: pl.Expr = WINDOW_MISSES) -> pl.Expr:
        return 1 - misses / self.window

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"results": {}, "locks": {}}

    def release(self) -> None:
        """Free the sets. They are read again if they are needed again."""
        self.results.clear()
        self.locks.clear()
        vars(self).pop("whole", None)

    def spread(self, lane: int, column: str | pl.Expr) -> NDArray[np.float64]:
        """A column of a lane's sets, with a value for each labelled forecast: NaN where it has no set."""
        values: NDArray[np.float64] = self.lane_sets(lane).select(column).to_series().to_numpy()
        if not (answered := self.loaded.answered[lane]).all():
            values, own = np.full(len(answered), np.nan), values
            values[answered] = own
        return values

    @remembered
    def _forecasts(self, rows: Mask) -> pl.DataFrame:
        return self.loaded.forecasts if rows.all() else self.loaded.forecasts.filter(pl.Series(rows))


def typical_length(lengths: NDArray[np.integer]) -> int:
    """Half of the sets are in streams at least this long."""
    ordered = np.sort(lengths)
    return int(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]) if len(ordered) else 0
