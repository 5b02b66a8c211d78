"""From a pretrained model's nine deciles to tomorrow's 95% and 99% bounds, on simulated sales.

    pip install chronos-forecasting
    python examples/pretrained.py [MODEL]

MODEL is a name on Hugging Face, or a folder. The default, amazon/chronos-bolt-tiny, is downloaded on first use.
"""

import sys
from collections.abc import Callable
from datetime import date, timedelta

import numpy as np
import polars as pl

import driftline

DECILES = [tenth / 10 for tenth in range(1, 10)]
SHOPS, DAYS, CONTEXT = 20, 400, 112
FIRST_DAY = date(2024, 1, 1)

# From each shop's latest sales, [shop, day], to the deciles of its next day's, [shop, decile].
Model = Callable[[np.ndarray], np.ndarray]


def chronos(name: str = "amazon/chronos-bolt-tiny") -> Model:
    import torch
    from chronos import BaseChronosPipeline

    pipeline = BaseChronosPipeline.from_pretrained(name, device_map="cpu")

    def deciles(history: np.ndarray) -> np.ndarray:
        quantiles, _ = pipeline.predict_quantiles(torch.tensor(history), prediction_length=1, quantile_levels=DECILES)
        return quantiles[:, 0].numpy()

    return deciles


def simulated_sales() -> np.ndarray:
    random = np.random.default_rng(0)
    weekly = 1 + 0.3 * np.sin(2 * np.pi * np.arange(DAYS) / 7)
    return random.lognormal(4, 1, (SHOPS, 1)) * weekly * np.exp(0.12 * random.standard_t(4, (SHOPS, DAYS)))


def forecasts(model: Model, sales: np.ndarray) -> pl.DataFrame:
    """One for each day, from the days before it. The last is tomorrow's, and has no outcome yet."""
    days = [
        pl.DataFrame(model(sales[:, day - CONTEXT : day]), schema=list(map(str, DECILES))).with_columns(
            series=pl.Series([f"shop-{shop}" for shop in range(SHOPS)]),
            time=FIRST_DAY + timedelta(day - 1),
            target_time=FIRST_DAY + timedelta(day),
            y=pl.Series(sales[:, day]) if day < DAYS else pl.lit(None, pl.Float64),
        )
        for day in range(CONTEXT, DAYS + 1)
    ]
    return pl.concat(days)


def main(model: Model) -> None:
    table = forecasts(model, simulated_sales())
    backtest = driftline.run(table, calibrators="auto", levels=[95, 99], floor=0)
    for alpha, coverage in backtest.summary()["alpha", "coverage"].rows():
        print(f"At {1 - alpha:.0%}, the backtest covered {coverage:.1%}.")
    tomorrow = driftline.calibrate(table, levels=[95, 99], floor=0)
    print(tomorrow.select("series", "0.5", "^calibrated.*[0-9]$").head())


if __name__ == "__main__":
    main(chronos(*sys.argv[1:]))
