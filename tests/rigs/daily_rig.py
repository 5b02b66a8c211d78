"""A simulated job: some shops' sales, forecast one and two days ahead."""

import datetime

import numpy as np
import polars as pl

import driftline
from driftline.engine.log.reading import Log

FIRST_DAY, HISTORY = datetime.date(2024, 1, 1), 40
SHOPS = [f"shop-{number}" for number in range(6)]
SALES = np.round(100 + 10 * np.random.default_rng(0).normal(size=(120, len(SHOPS))), 1)


def date(day):
    return FIRST_DAY + datetime.timedelta(day)


def labels(day):
    return pl.DataFrame({"unique_id": SHOPS, "ds": date(day), "y": SALES[day]})


def forecasts(day):
    rows = [(shop, date(day), date(day + ahead), 100.0) for shop in SHOPS for ahead in (1, 2)]
    return pl.DataFrame(rows, ["unique_id", "cutoff", "ds", "M"], orient="row")


def news(day):
    return [labels(day), forecasts(day)]


def history(days=HISTORY):
    known = pl.concat(map(labels, range(days)))
    return pl.concat(map(forecasts, range(days))).join(known, on=["unique_id", "ds"], how="left", maintain_order="left")


def started(folder, days=0, **settings):
    """After its history and this many days."""
    driftline.calibrate(history(), out=folder, **settings)
    for day in range(HISTORY, HISTORY + days):
        driftline.calibrate(news(day), out=folder)
    return folder


def last_call(folder):
    return Log(folder).calls()[-1]


def logged(folder):
    log = Log(folder).verified()
    return [log.scan(table).collect().rows() for table in ("sets", "labels")], log.manifest["counts"]


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
