"""Simulated shops, and a simple model's forecasts of their daily sales, in the layout that Nixtla's libraries write."""

import datetime

import numpy as np
import polars as pl

from driftline.engine.events import Floats

_SHOPS, _TRAINING_DAYS, _DAYS, _HORIZONS = 30, 56, 420, 3
_FIRST_DAY = np.datetime64(datetime.date(2024, 1, 1))
_DAY = np.timedelta64(1, "D")
_WEEK = np.array([0.8, 0.8, 0.9, 1.0, 1.2, 1.6, 0.7])
_SMOOTHING = 0.2
_Z_90 = 1.645


def sample_tables(seed: int = 0) -> dict[str, pl.DataFrame]:
    """By file name: a backtest and the forecasts that follow it, and then the next day's sales and forecasts."""
    sales = _sales(np.random.default_rng([seed, *b"shops"]))
    table, today = _forecasts(sales), pl.lit(_FIRST_DAY + (_DAYS - 1) * _DAY)
    tomorrow = today + pl.duration(days=1)
    return {
        "backtest.csv": table.filter(pl.col("ds") <= today),
        "future.csv": table.filter(pl.col("cutoff") == today).drop("cutoff", "y"),
        "next-sales.csv": table.filter(pl.col("ds") == tomorrow)
        .select("unique_id", "ds", "y")
        .unique(maintain_order=True),
        "next-future.csv": table.filter(pl.col("cutoff") == tomorrow).drop("cutoff", "y"),
    }


def _sales(random: np.random.Generator) -> np.ndarray:
    """[day, shop]. Each shop's level wanders, and so does the noise of all of them together."""
    shape = (_DAYS + 1 + _HORIZONS, _SHOPS)
    level = random.uniform(np.log(20), np.log(400), _SHOPS) + random.normal(0, 0.03, shape).cumsum(axis=0)
    noise = 0.12 * np.exp(random.normal(0, 0.03, (shape[0], 1)).cumsum(axis=0))
    return random.poisson(np.exp(level + noise * random.standard_t(6, shape)) * np.resize(_WEEK, shape[0])[:, None])


def _forecasts(sales: Floats) -> pl.DataFrame:
    """Exponential smoothing with a weekly pattern. Its band is normal, with the spread of its errors in training."""
    weeks = sales[:_TRAINING_DAYS].reshape(-1, 7, _SHOPS).mean(axis=0)
    pattern = np.resize(weeks / weeks.mean(axis=0), sales.shape)
    level = sales / pattern
    for day in range(1, len(level)):
        level[day] = _SMOOTHING * level[day] + (1 - _SMOOTHING) * level[day - 1]
    spread = (sales[1:] - level[:-1] * pattern[1:])[: _TRAINING_DAYS - 1].std(axis=0)

    grid = np.meshgrid(range(_SHOPS), range(_TRAINING_DAYS - 1, _DAYS + 1), range(1, _HORIZONS + 1), indexing="ij")
    shop, cutoff, horizon = (each.ravel() for each in grid)
    forecast = level[cutoff, shop] * pattern[cutoff + horizon, shop]
    reach = _Z_90 * spread[shop] * np.sqrt(1 + (horizon - 1) * _SMOOTHING**2)
    return pl.DataFrame(
        {
            "unique_id": [f"simulated-{number + 1:02}" for number in shop],
            "ds": _FIRST_DAY + (cutoff + horizon) * _DAY,
            "cutoff": _FIRST_DAY + cutoff * _DAY,
            "y": sales[cutoff + horizon, shop],
            "ETS": forecast.round(1),
            "ETS-lo-90": (forecast - reach).round(1),
            "ETS-hi-90": (forecast + reach).round(1),
        }
    )
