"""Forecast hubs (hubverse): a row for each quantile, in files under model-output/MODEL/, with the truth beside them.

Every column but output_type, output_type_id and value is a task id.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from types import MappingProxyType

import polars as pl

from driftline.engine.errors import InputError
from driftline.feeds.layouts.layout import ISSUE_TIMES, MODELS
from driftline.feeds.layouts.long import Long
from driftline.feeds.tables import ROW, Table
from driftline.feeds.tables.formats.files import left_out_note
from driftline.feeds.timing.periods import find_period

_OUTPUT = "model-output"
_TRUTHS = ("time-series", "oracle-output")
_SUFFIXES = (".csv", ".parquet", ".arrow", ".gz")
_ENDINGS = (".csv", ".parquet", ".arrow", "")  # a truth may be a folder of Parquet parts
_LABEL_DAYS = 8


class Hub(Long):
    title = "a forecast hub's quantiles"
    names = MappingProxyType({"series": ("location",), "model": MODELS, "target_time": ("target_date",)})
    carries_spare_columns = False

    @staticmethod
    def model_of(table: Table) -> str:
        """A file is named ROUND-MODEL, in a folder named MODEL. The round is nearly always a date."""
        folder = Path(table.name).absolute().parent
        if folder.parent.name == _OUTPUT or table.stem.endswith(f"-{folder.name}"):
            return folder.name
        *date, model = table.stem.split("-", 3)
        return model if len(date) == 3 and all(map(str.isdecimal, date)) else "unnamed"

    @property
    def lacks_targets(self) -> bool:
        find = self.table.find
        return (
            self.has("horizon")
            and bool(find(*ISSUE_TIMES))
            and not find("target_end_date", "target_date", "target_time")
        )

    def target_times(self, label_days: Sequence[str]) -> pl.Series | None:
        """Horizon h points to the h-th of the labels' dates after the origin. `label_days` show how those fall."""
        days, origin = (
            pl.Series(label_days, dtype=pl.String).str.to_date().cast(pl.Datetime("us")),
            self.table.find(*ISSUE_TIMES),
        )
        if not (origin and len(days) > 1 and (period := find_period(days[:-1], days[1:]))):
            return None
        rows = self.table.read({origin: "time", "horizon": "integer"})
        if rows[origin].dtype != pl.Date or len(rows.drop_nulls()) < len(rows):
            return None
        anchor = days.gather([-1] * len(rows))
        back = period.distance(rows[origin].cast(pl.Datetime("us")), anchor) - rows["horizon"].to_numpy()
        self.notes.append(
            f"{self.table.name} has no target dates, so horizon 1 was taken for the labels' first date after "
            f"'{origin}'. If it is not, add a column target_end_date."
        )
        return period.before(anchor, back).cast(pl.Date)


def label_days_of(truth: Table) -> list[str]:
    """Its last few dates; none if it has horizons of its own, by which it can be matched."""
    column = truth.find("target_end_date", "date", "target_date") or next(
        filter(truth.holds_dates, truth.columns), None
    )
    if truth.find("horizon") or not (column and truth.holds_dates(column)):
        return []
    days = truth.read({column: "time"}).drop(ROW).to_series().drop_nulls().cast(pl.Date)
    return days.unique().sort().tail(_LABEL_DAYS).cast(pl.String).to_list()


def hub_files(folder: Path) -> tuple[list[Path], list[Path]]:
    """The forecasts of a hub's folder, of its model-output or of one model in that; and its truth. None for others."""
    found, root = _submitted(folder)
    if root is None:
        return [], []
    if not (files := [path for path in found if path.suffix.lower() in _SUFFIXES]):
        raise InputError(f"{folder} has no forecasts. A hub keeps them as {_OUTPUT}/MODEL/DATE-MODEL.csv or .parquet.")
    places = [place / f"{name}{end}" for name in _TRUTHS for place in (root / "target-data", root) for end in _ENDINGS]
    return files, [path for path in places if path.exists()][:1]


def files_left_out(folder: Path) -> list[str]:
    """A note on a hub's files that are not read, if it has any."""
    unread = [path for path in _submitted(folder)[0] if path.suffix.lower() not in _SUFFIXES]
    return left_out_note(unread, "a hub's forecasts are CSV, Parquet or Arrow")


def _submitted(folder: Path) -> tuple[list[Path], Path | None]:
    """All files in the models' folders, in the same order on every system; and the hub's root."""
    resolved = Path(os.path.abspath(folder))  # noqa: PTH100 - a link's own name is the one that counts
    if (folder / _OUTPUT).is_dir():
        found, root = (folder / _OUTPUT).glob("*/*"), folder
    elif _OUTPUT in (resolved.name, resolved.parent.name):
        is_one_model = resolved.name != _OUTPUT
        found, root = folder.glob("*" if is_one_model else "*/*"), resolved.parents[is_one_model]
    else:
        return [], None
    return sorted((path for path in found if not path.name.startswith(".")), key=Path.as_posix), root
