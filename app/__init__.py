"""Driftline: a backtester for prediction intervals, with labels as late as they really are."""

import importlib
from typing import TYPE_CHECKING, Any

from driftline.version import __version__ as __version__

if TYPE_CHECKING:
    from driftline.checks import check_calibrator as check_calibrator
    from driftline.daily.calibrating import calibrate as calibrate
    from driftline.daily.undoing import undo as undo
    from driftline.engine.agents import Prediction as Prediction
    from driftline.engine.calibration.context import Context as Context
    from driftline.engine.calibration.python_agents import ScoreWindow as ScoreWindow
    from driftline.engine.errors import InputError as InputError
    from driftline.engine.events import Forecast as Forecast
    from driftline.engine.events import Label as Label
    from driftline.engine.events import Observation as Observation
    from driftline.feeds.simulated import simulate as simulate
    from driftline.runs import Run as Run
    from driftline.runs import arun as arun
    from driftline.runs import open_run as open_run
    from driftline.runs import run as run
    from driftline.standalone import Calibrator as Calibrator
    from driftline.standalone import PredictionSet as PredictionSet
    from driftline.strategies.forecasters.classifier import RollingClassifier as RollingClassifier
    from driftline.strategies.forecasters.regressor import RollingRegressor as RollingRegressor
    from driftline.sweeps.starting import sweep as sweep

# Imported on first use, so that `driftline --help` need not wait for NumPy, Polars and Numba.
_HOMES = {
    "run": "runs",
    "arun": "runs",
    "calibrate": "daily.calibrating",
    "undo": "daily.undoing",
    "sweep": "sweeps.starting",
    "open_run": "runs",
    "Run": "runs",
    "Calibrator": "standalone",
    "PredictionSet": "standalone",
    "check_calibrator": "checks",
    "simulate": "feeds.simulated",
    "Observation": "engine.events",
    "Forecast": "engine.events",
    "Label": "engine.events",
    "Prediction": "engine.agents",
    "ScoreWindow": "engine.calibration.python_agents",
    "Context": "engine.calibration.context",
    "InputError": "engine.errors",
    "RollingRegressor": "strategies.forecasters.regressor",
    "RollingClassifier": "strategies.forecasters.classifier",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module("driftline.theory")
    if name not in _HOMES:
        raise AttributeError(f"module 'driftline' has no attribute '{name}'")
    return getattr(importlib.import_module(f"driftline.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "theory"]
