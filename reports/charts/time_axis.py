"""The horizontal axis of a chart over time, and the compact tables that go with it.

The work is done in NumPy: on a few thousand rows, starting a Polars query takes longer than running it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from driftline.reports.charts.style import Spec

ZOOM = {"name": "zoom", "select": {"type": "interval", "encodings": ["x"]}, "bind": "scales"}
_TICKS = {"hours": "%H:%M", "minutes": "%H:%M", "date": "%d %b", "week": "%d %b", "month": "%b %Y", "quarter": "%b %Y"}

Columns = dict[str, NDArray]


@dataclass(frozen=True)
class TimeAxis:
    column: str  # "time", or "moment" to count steps
    format: str | None  # None if the axis is of numbers
    ends: tuple[float, float] | None  # None in a pattern, whose empty domain the page fills in
    is_target: bool = False  # the times are those that the forecasts are about

    @classmethod
    def spanning(cls, tables: Sequence[pl.DataFrame], lone_stream: bool) -> "TimeAxis":
        """One span for every chart of these tables, so that they line up."""
        times = tables[0]["time"]
        column = "moment" if lone_stream and _bunches_up(times) else "time"
        dtype = times.dtype if column == "time" else None
        written = "%Y-%m-%d" if dtype == pl.Date else "%Y-%m-%d %H:%M:%S" if dtype == pl.Datetime else None
        own = [table[column] for table in tables]
        ends = positions(pl.concat(each.gather([each.arg_min() or 0, each.arg_max() or 0]) for each in own))
        return cls(column, written, (ends.min().item(), ends.max().item()), column == "time" and "issued" in tables[0])

    @property
    def unit(self) -> str:
        return "step" if self.column == "moment" else "target" if self.is_target else "issued"

    def positions(self, table: pl.DataFrame, rows: NDArray[np.intp]) -> NDArray:
        return positions(table[self.column].gather(rows))

    @property
    def channel(self) -> Spec:
        scale: Spec = {"domain": list(self.ends or ()), "nice": False, "padding": 6}
        axis: Spec = {"grid": False, "tickCount": {"expr": "ceil(width / 110)"}}
        title = "step" if self.column == "moment" else "target time" if self.is_target else "issue time"
        if not self.format:
            return {
                "field": "t",
                "type": "quantitative",
                "title": title,
                "scale": scale | {"zero": False},
                "axis": axis,
            }
        axis["format"] = self.format if self.ends and self.ends[0] == self.ends[1] else _TICKS
        return {"field": "t", "type": "temporal", "title": title, "scale": scale | {"type": "utc"}, "axis": axis}

    @property
    def when(self) -> Spec:
        return self.written("t", "when")

    def written(self, field: str, name: str) -> Spec:
        value = f"datum.{field}"
        return {"calculate": f"utcFormat({value}, '{self.format}')" if self.format else value, "as": name}


def with_gaps(table: Columns) -> Columns:
    """With a blank row after each long silence, such as an off-season, so that nothing is drawn across it."""
    t = table["t"]
    ahead = np.diff(t)
    if not len(ahead):
        return table
    (silences,) = np.nonzero((ahead > 8 * middle(ahead)) & (ahead > np.ptp(t) / 20))
    return {
        name: np.insert(values, silences + 1, values[silences] if values.dtype.kind != "f" or name == "t" else np.nan)
        for name, values in table.items()
    }


def middle(values: NDArray, share: float = 0.5) -> float:
    """A quantile that is one of the values. NumPy's own are slow on first use."""
    rank = int(share * (len(values) - 1))
    return float(np.partition(values, rank)[rank])


def rounded(values: NDArray, digits: int) -> NDArray:
    """To significant digits, which keeps a page small. What is not finite becomes a blank."""
    values = np.where(np.isfinite(values), values, np.nan).astype(np.float64)
    with np.errstate(all="ignore"):
        places = digits - 1 - np.floor(np.log10(np.abs(values)))
        # Powers of ten are exact only up to 22. Past that, and at zero, a value stays as it is.
        up, down = 10 ** places.clip(0, 22), 10 ** (-places).clip(0, 22)
        return np.where(np.abs(places) <= 22, np.round(values * up / down) * down / up, values)


def as_csv(table: Mapping[str, NDArray]) -> str:
    return pl.DataFrame(table).write_csv().replace("NaN", "")


def from_csv(name: str, columns: Sequence[str]) -> Spec:
    return {"name": name, "format": {"type": "csv", "parse": dict.fromkeys(columns, "number")}}


def positions(times: pl.Series) -> NDArray:
    """Times are drawn as their own clock showed them, wherever the page is opened."""
    if times.name == "moment":
        return times.to_numpy().astype(np.int64) + 1
    if isinstance(times.dtype, pl.Datetime) and times.dtype.time_zone:
        times = times.dt.replace_time_zone(None)
    return times.to_numpy().astype("datetime64[ms]").astype(np.int64) if times.dtype.is_temporal() else times.to_numpy()


def _bunches_up(times: pl.Series) -> bool:
    """As counties do on election night. Such a series is better drawn step by step."""
    ticks = times.to_physical()
    first, early, late, last = (ticks[int(share * (len(ticks) - 1))] for share in (0, 0.1, 0.9, 1))
    return bool(late - early <= 0.45 * (last - first))
