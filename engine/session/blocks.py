"""Events as state, by field name, so that a call's blocks can be stored and taken again."""

import io
from typing import Any

import numpy as np
import polars as pl

from driftline.engine.agents import State
from driftline.engine.events import Events, Forecasts, Labels


def stored_events(events: Events) -> State:
    return {
        kind: {name: _stored(column) for name, column in vars(block).items() if column is not None}
        for kind, block in vars(events).items()
        if block
    }


def events_of(stored: State) -> Events:
    forecasts, labels = (
        {name: _column(each) for name, each in stored.get(kind, {}).items()} for kind in ("forecasts", "labels")
    )
    return Events(Forecasts(**forecasts) if forecasts else None, Labels(**labels) if labels else None)


def _stored(column: Any) -> Any:
    if not isinstance(column, pl.DataFrame):
        return column
    column.write_ipc(file := io.BytesIO())
    return {"frame": np.frombuffer(file.getvalue(), np.uint8)}


def _column(stored: Any) -> Any:
    return pl.read_ipc(io.BytesIO(stored["frame"].tobytes())) if isinstance(stored, dict) else stored
