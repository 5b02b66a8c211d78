"""Paths: all the horizons of one series and issue. A path is covered if every one of its labels is."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from driftline.reports.loading import Mask, renumbered
from driftline.reports.scenario import ScenarioSets, remembered


@remembered
def has_paths(scenario: ScenarioSets) -> bool:
    return bool(np.bincount(_series(scenario)).max(initial=0) > 1)


def judges_paths(scenario: ScenarioSets) -> bool:
    return bool(scenario.setting("joint")) and has_paths(scenario)


def promised(scenario: ScenarioSets, lane: int) -> tuple[Mask, Mask]:
    """The forecasts that stand for what was promised, sets or paths, and which of those are misses."""
    if judges_paths(scenario):
        return whole_paths(scenario, lane)
    return scenario.loaded.answered[lane], scenario.lane_sets(lane)["miss"].to_numpy()


@remembered
def whole_paths(scenario: ScenarioSets, lane: int) -> tuple[Mask, Mask]:
    """The last forecast of each path that has all its sets and labels, and which of those paths were missed."""
    (path, last), answered = _paths(scenario), scenario.loaded.answered[lane]
    lacking, missed = np.zeros((2, path.max(initial=0) + 1), np.bool_)
    lacking[path[~answered]] = True
    missed[path[answered][scenario.lane_sets(lane)["miss"].to_numpy()]] = True
    rows = last & ~lacking[path]
    return rows, missed[path[rows]]


@remembered
def _series(scenario: ScenarioSets) -> NDArray[np.uint32]:
    """A number for each stream's series."""
    return scenario.streams.select(pl.struct("source", "series").rle_id()).to_series().to_numpy()


@remembered
def _paths(scenario: ScenarioSets) -> tuple[NDArray[np.intp], Mask]:
    """Each labelled forecast's path, and whether it ends one that is labelled all through.

    A path that is shorter than its series' longest, as in warm-up, would be easier to cover, so it does not count.
    """
    loaded, labelled = scenario.loaded, scenario.loaded.forecasts.height
    if not labelled:
        return np.zeros(0, np.intp), np.zeros(0, np.bool_)
    issued = pl.concat([each.select("stream", "time") for each in (loaded.forecasts, loaded.waiting)])
    stream, moment = issued["stream"].to_numpy(), issued["time"].rank("dense").to_numpy()
    moments = int(moment.max()) + 1
    keys, path = renumbered(_series(scenario)[stream].astype(np.intp) * moments + moment)
    # Cases with ids may share a stream and a time.
    new_step = np.append(True, (stream[1:] != stream[:-1]) | (moment[1:] != moment[:-1]))
    horizons, longest = np.bincount(path[new_step], minlength=len(keys)), np.zeros(len(stream), np.intp)
    series = renumbered(keys // moments)[1]
    np.maximum.at(longest, series, horizons)
    is_whole = horizons == longest[series]
    is_whole[path[labelled:]] = False
    ends, last = np.zeros(len(keys), np.intp), np.zeros(labelled, np.bool_)
    np.maximum.at(ends, path[:labelled], np.arange(labelled))
    last[ends[is_whole]] = True
    return path[:labelled], last
