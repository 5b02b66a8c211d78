"""Reads tables as a run would, and stops before the calibrators."""

import numpy as np
import pandas as pd
import polars as pl

from driftline.engine.errors import InputError
from driftline.jobs.inputs import Inputs
from driftline.settings.experiment import Experiment

MONTHS = pd.date_range("2020-01-01", periods=40, freq="MS")


def inputs_of(data, reading=None, **settings):
    inputs = Inputs(Experiment.of({"data": data, "calibrators": "all", **settings}), reading)
    if inputs.questions:
        raise InputError(inputs.questions[0])
    return inputs


def rows_of(data, **settings):
    """A row for each forecast. `lower` and `upper` are the first alpha's band, calibrated or the model's own."""
    inputs = data if isinstance(data, Inputs) else inputs_of(data, **settings)
    frames = []
    for feed in inputs.feeds:
        for block in (events.forecasts for events in feed.read()):
            bands = block.own_bands if block.bands is None else block.bands
            columns = {
                "series": [feed.names[code] for code in block.series],
                "time": inputs.clock.times(block.known_at),
                "horizon": block.horizon,
                "target": None if block.target is None else inputs.clock.times(block.target),
                "value": block.value,
                "lower": np.nan if bands is None else bands[:, 0, 0],
                "upper": np.nan if bands is None else bands[:, 0, 1],
                "label": np.nan if block.label is None else block.label,
            }
            frames.append(pl.DataFrame(columns))
    return pl.concat(frames).sort("series", "time", "horizon")


def backtest(times=MONTHS, horizons=(1, 2, 3), stride=3, series=("a",), first=2):
    """What every layout must come to. Each forecast's value is its own, so that a row out of place shows."""
    rows = [
        (name, fold, times[at], ahead, times[at + ahead], 1000.0 * number + at + ahead / 8, 100.0 * number + at + ahead)
        for number, name in enumerate(series)
        for fold, at in enumerate(range(first, len(times) - max(horizons), stride))
        for ahead in horizons
    ]
    frame = pd.DataFrame(rows, columns=["series", "fold", "time", "horizon", "target", "value", "label"])
    return frame.assign(lower=frame["value"] - 1, upper=frame["value"] + 2)


def named(rows, index=None, **columns):
    """Columns of a backtest, or constants, under a tool's names."""
    frame = pd.DataFrame({name: rows.get(source, source) for name, source in columns.items()})
    return frame.set_axis(rows[index].rename(None)) if index else frame


def assert_read_as(found, expected, columns=("time", "horizon", "target", "value", "lower", "upper", "label")):
    expected = expected.sort_values(["series", "time", "horizon"])
    assert len(found) == len(expected)
    assert found["series"].n_unique() == expected["series"].nunique()
    for name in columns:
        if found[name].dtype.is_temporal():
            assert [pd.Timestamp(each) for each in found[name]] == expected[name].tolist(), name
        else:
            np.testing.assert_allclose(found[name], expected[name], err_msg=name)
