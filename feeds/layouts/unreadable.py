"""Layouts that are recognised but not read, and how to reshape each."""

import re

from driftline.feeds.layouts.peeking import first_cells
from driftline.feeds.tables import Table

_BY_HORIZON = re.compile(r"(?:.*[ _-])?(?:h|t\+|step|lead|horizon|yhat|f|day)[ _=-]?\d+", re.IGNORECASE)
_WANTED = "a row for each forecast, with the columns issue_time, target_time, forecast and y"


def reshaping_advice(table: Table) -> str | None:
    find = table.find
    if find("len_train_window"):
        return (
            f"{table.name} is the output of sktime's evaluate, with a row for each fold. Call it with "
            f"return_data=True, and join the frames in its y_pred and y_test into {_WANTED}."
        )
    if (level := find("quantile", "quantile_level")) and (value := find("value", "predicted", "prediction")):
        return (
            f"{table.name} seems to have a row for each quantile, but no rows that differ only in '{level}' and "
            f"'{value}'. Drop the other columns that vary by quantile; or name one level with --lower or --upper."
        )
    if len(steps := list(filter(_BY_HORIZON.fullmatch, table.columns))) > 1:
        return (
            f"{table.name} seems to have a column for each horizon, such as '{steps[0]}' and '{steps[1]}'. Melt it to "
            f"{_WANTED}; or replay one horizon, as in --forecast '{steps[1]}' --horizon N, "
            "where y is that one's outcome."
        )
    cells = first_cells(table, table.columns[:32])
    if nested := next((name for name, each in cells.items() if len(each) and each.str.contains(r"^[\[{]").all()), None):
        return f"{table.name} has a list in each cell of '{nested}'. Explode it to {_WANTED}."
    return None
