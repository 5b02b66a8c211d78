"""All that was learnt from a history of forecasts about how to read it. The tables that follow it are read alike."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import polars as pl
import pyarrow as pa

from driftline.feeds.layouts.layout import Layout
from driftline.feeds.layouts.peeking import first_rows
from driftline.feeds.layouts.roles import Named, Roles
from driftline.feeds.tables import Spelling
from driftline.feeds.timing.calendar import Calendar
from driftline.feeds.timing.options import Horizons, Issued
from driftline.feeds.timing.periods import Elapsed

_TYPED = ("columns", "carried_types")


@dataclass(frozen=True)
class Reading:
    """An open run stores it, so it holds no table and no row of one."""

    named: Named  # with every guess spelled out
    settings: Mapping[str, Any] = field(default_factory=dict)  # as they were given, such as the encoding
    spelling: Spelling = field(default_factory=Spelling)
    layout: str = ""
    columns: Mapping[str, pl.DataType] = field(default_factory=dict)  # as stored
    files_are_series: bool = False

    model: str | None = None
    models: Sequence[str] = ()
    forecast_columns: Sequence[str] = ()  # as the file has them, so none if it was reshaped
    levels: Sequence[float] = ()  # of the quantiles that go to the engine
    carried: Mapping[str, str] = field(default_factory=dict)
    carried_types: Mapping[str, pl.DataType] = field(default_factory=dict)

    has_issue_times: bool = True
    calendar: Calendar | None = None
    horizons: Sequence[int] = (1,)  # that the history has, ascending

    fixed_ids: Mapping[str, str] = field(default_factory=dict)  # which a table of labels must match where it has them
    label_days: Sequence[str] = ()  # a few of the labels' dates, where those alone tell what a horizon points to
    waits_for_the_day: bool = False  # a day's label comes only at its end
    waits_for_the_round: bool = False  # a label that is dated as forecasts are was not known to them

    @classmethod
    def of(cls, roles: Roles, named: Named, files_are_series: bool) -> Self:
        """As far as the columns tell. The timing is added once the run's clock is known."""
        layout, table, wanted = roles.layout, roles.table, roles.wanted
        top = first_rows(table, {name: wanted[name] for name in roles.carried}, 1)
        types = {} if top is None else {name: top[name].dtype for name in roles.carried}
        # Only once its times have been read does a table know whether days or months come first.
        first_rows(table, {name: kind for name, kind in wanted.items() if kind == "time"}, 1)
        levels = {round(level, 9) for model in roles.found for level in model.quantiles}
        levels |= {level for model in roles.found if model.compute for level in roles.needs.levels}
        spelling = layout.files[0].spelling
        return cls(
            spelled_out(roles, named),
            spelling=replace(spelling, date_order=table.spelling.date_order or spelling.date_order),
            layout=type(layout).__name__,
            columns=table.schema,
            files_are_series=files_are_series,
            model=roles.model,
            models=roles.models,
            forecast_columns=list(roles.values) if layout.files == [table] else [],
            levels=sorted(levels) if roles.needs.levels and len(levels) > 1 else [],
            carried=roles.carried,
            carried_types=types | dict(roles.carried_types),
            has_issue_times=roles.has_times,
            fixed_ids=layout.fixed_ids([name for name in roles.spare if name not in roles.values]),
        )

    def names_for(self, layout: Layout) -> Named:
        """A later table may lack the label and the issue time. Its forecasts are then one issue of each series."""
        named, find = self.named, layout.table.find
        absent = [role for role in ("time", "label", "known_at") if (name := getattr(named, role)) and not find(name)]
        is_number = named.horizon and Horizons.parse(named.horizon)
        if named.horizon and not find(named.horizon) and (not is_number or "time" in absent):
            absent.append("horizon")
        if not named.target_time:
            absent = [role for role in absent if role in ("label", "known_at")]
        changes: dict[str, Any] = dict.fromkeys(absent)
        if named.target_time and not find(named.target_time):
            changes["target_time"] = layout.time_column() or named.target_time
        return replace(named, **changes)

    def save(self) -> dict[str, Any]:
        """As JSON can hold it."""
        parts: dict[str, Any] = {"named": asdict(self.named), "spelling": asdict(self.spelling)}
        parts |= {name: _saved_types(getattr(self, name)) for name in _TYPED}
        return vars(self) | parts | {"calendar": self.calendar and self.calendar.save()}

    @classmethod
    def load(cls, saved: Mapping[str, Any], horizons: Callable[[], Iterable[int]] = tuple) -> Self:
        """`horizons` gives those that the run has had, which log format 2 did not keep with its reading."""
        saved = _from_format_2(saved, horizons()) if "precedent" in saved else dict(saved)
        saved["named"], saved["spelling"] = Named(**saved["named"]), Spelling(**saved["spelling"])
        saved |= {name: _loaded_types(saved[name]) for name in _TYPED}
        saved["calendar"] = saved["calendar"] and Calendar.load(saved["calendar"])
        return cls(**saved)


def spelled_out(roles: Roles, named: Named) -> Named:
    """The options that give this reading with no guessing."""
    forecast = named.forecast
    if not (forecast or roles.is_band or roles.layout.is_long):
        forecast = roles.models if len(roles.found) > 1 else roles.forecast
    return replace(
        named,
        time=roles.time or roles.fold,
        series=roles.series,
        horizon=roles.horizon or ((named.horizon or str(roles.horizons.first)) if roles.horizons else None),
        target_time=roles.target_time,
        issued=str(roles.issued) if roles.issued else None,
        label=roles.label or named.label,
        known_at=roles.known_at if roles.known_at in roles.table.columns else named.known_at,
        forecast=forecast,
    )


def _saved_types(types: Mapping[str, pl.DataType]) -> str:
    kinds = {name: pl.String if dtype == pl.Object else dtype for name, dtype in types.items()}
    return str(pl.DataFrame(schema=kinds).to_arrow().schema.serialize().to_pybytes().hex())


def _loaded_types(saved: str) -> dict[str, pl.DataType]:
    return dict(pl.Schema(pa.ipc.read_schema(pa.py_buffer(bytes.fromhex(saved)))))


def _from_format_2(kept: Mapping[str, Any], horizons: Iterable[int]) -> dict[str, Any]:
    """It kept the first rows of the history, where a hub's target can still be seen."""
    saved, rows = dict(kept["precedent"]), pl.read_ipc(kept["specimen"].tobytes())
    saved["horizons"] = sorted({saved.pop("shortest"), *horizons})
    saved |= {"settings": kept["settings"], "forecast_columns": kept["forecast_columns"], "spelling": {}}
    saved["columns"] = _saved_types(rows.schema)
    if not kept["forecast_columns"] and "target" in rows and rows["target"].dtype == pl.String:
        saved["fixed_ids"] = {"target": rows["target"][0]}
    if (issued := saved["named"]["issued"]) and saved["calendar"]:
        is_in_days = not isinstance(Calendar.load(saved["calendar"]).period, Elapsed)
        saved["waits_for_the_day"] = is_in_days and Issued.parse(issued).needs_time_of_day
    return saved
