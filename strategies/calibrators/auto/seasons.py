"""Mean errors by the calendar.

A series has them by weekday and by month, over their usual size. A stream that is alone in its model also has a large
table, by the half-hour of the day and by the hour of the week.
"""

import math
from typing import NamedTuple

import numpy as np

from driftline.engine.calibration.rule import Record
from driftline.engine.compiling.kernels import kernel
from driftline.strategies.calibrators.auto.arithmetic import averaged, clipped

HALF_HOUR, DAY, MONTH = 1800.0, 86_400.0, 2_629_746.0  # in seconds
HALF_HOURS, HOURS, WEEKDAYS, MONTHS = 48, 168, 7, 12
DAY_SPAN, WEEK_SPAN, WEEKDAY_SPAN, MONTH_SPAN, LABEL_SPAN, LONGER_FOR_SIZES = 20.0, 8.0, 24.0, 8.0, 5.0, 4.0
MOST_ERROR, MOST_SIZE = 4.0, 8.0  # in usual sizes
COLUMNS = 4
COUNT, ERROR, EXCESS_SIZE, LABEL = range(COLUMNS)
NO_SLOT, NO_MONTH = HALF_HOURS + HOURS, WEEKDAYS + MONTHS  # rows that stay empty

SERIES = {"seasons": np.zeros((NO_MONTH + 1, 2))}
MODEL = {"seasons": np.zeros((NO_SLOT + 1, COLUMNS))}


class Season(NamedTuple):
    """Errors are in usual sizes. A label is given as its distance from the forecast."""

    day_error: float
    week_error: float
    month_error: float
    day_label: float
    week_label: float
    day_size: float
    week_size: float


@kernel
def slots(model: Record, time: float, step: float) -> tuple[int, int, int, int]:
    """The model's rows for the day and week, and the series' for the weekday and month. Steps stand in for days."""
    if math.isnan(time):
        return NO_SLOT, NO_SLOT, int(step) % WEEKDAYS, NO_MONTH
    # To the nearest start of a month, since months are dated by their first day or their last.
    weekday, month = math.floor(time / DAY) % WEEKDAYS, WEEKDAYS + math.floor(time / MONTH + 0.5) % MONTHS
    if model.streams > 1.0:
        return NO_SLOT, NO_SLOT, weekday, month
    half_hour = math.floor(time / HALF_HOUR) % (2 * HOURS)
    return half_hour % HALF_HOURS, HALF_HOURS + half_hour // 2, weekday, month


@kernel
def read(series: Record, model: Record, rows: tuple[int, int, int, int], centre: float, usual: float) -> Season:
    (day, week, weekday, month), table = rows, model.seasons
    return Season(
        table[day, ERROR] / usual,
        table[week, ERROR] / usual if table[week, COUNT] else series.seasons[weekday, ERROR],
        series.seasons[month, ERROR],
        table[day, LABEL] - centre if table[day, COUNT] else 0.0,
        table[week, LABEL] - centre if table[week, COUNT] else 0.0,
        1.0 + table[day, EXCESS_SIZE],
        1.0 + table[week, EXCESS_SIZE],
    )


@kernel
def learn_series(series: Record, rows: tuple[int, int, int, int], error: float) -> None:
    """`error` is in usual sizes. Counting more labels than there are shrinks a mean of few toward zero."""
    table, error = series.seasons, clipped(error, -MOST_ERROR, MOST_ERROR)
    for row, doubt, span in ((rows[2], 1.0, WEEKDAY_SPAN), (rows[3], 2.0, MONTH_SPAN)):
        if row != NO_MONTH:
            table[row, COUNT] += 1.0
            table[row, ERROR] = averaged(table[row, ERROR], error, table[row, COUNT] + doubt, span)


@kernel
def learn_model(model: Record, rows: tuple[int, int, int, int], error: float, size: float, label: float) -> None:
    """`size` is that of the error less its predicted bias, over the usual."""
    table, excess = model.seasons, min(size, MOST_SIZE) - 1.0
    for row, span in ((rows[0], DAY_SPAN), (rows[1], WEEK_SPAN)):
        if row != NO_SLOT:
            count = table[row, COUNT] = table[row, COUNT] + 1.0
            table[row, ERROR] = averaged(table[row, ERROR], error, count + 1.0, span)
            table[row, EXCESS_SIZE] = averaged(table[row, EXCESS_SIZE], excess, count + 1.0, span + LONGER_FOR_SIZES)
            table[row, LABEL] = averaged(table[row, LABEL], label, count, LABEL_SPAN)


@kernel
def leave_panel(model: Record) -> None:
    for row in range(NO_SLOT):
        for column in range(COLUMNS):
            model.seasons[row, column] = 0.0
