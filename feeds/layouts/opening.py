"""Opens a run's tables and recognises the layout of each."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from driftline.engine.errors import InputError
from driftline.feeds.layouts.layout import Layout
from driftline.feeds.layouts.long import Long, Stacking
from driftline.feeds.layouts.reading import Reading
from driftline.feeds.layouts.reshaped import reshaped, with_row_labels
from driftline.feeds.layouts.roles import Named
from driftline.feeds.layouts.tools.autogluon import AutoGluon
from driftline.feeds.layouts.tools.bigquery import BigQuery
from driftline.feeds.layouts.tools.chronos import Chronos
from driftline.feeds.layouts.tools.darts import Darts
from driftline.feeds.layouts.tools.entsoe import Entsoe
from driftline.feeds.layouts.tools.fable import Fable
from driftline.feeds.layouts.tools.gluonts import GluonTS
from driftline.feeds.layouts.tools.hub import Hub, files_left_out, hub_files, label_days_of
from driftline.feeds.layouts.tools.indexed import Indexed
from driftline.feeds.layouts.tools.modeltime import Modeltime
from driftline.feeds.layouts.tools.neuralprophet import NeuralProphet
from driftline.feeds.layouts.tools.nixtla import Nixtla
from driftline.feeds.layouts.tools.prophet import Prophet
from driftline.feeds.layouts.tools.skforecast import Skforecast
from driftline.feeds.layouts.tools.sktime import Sktime
from driftline.feeds.tables import ReadOptions, Table, expanded, open_table

# The first that fits is taken, so those with the most telling names come first.
TOOLS = (
    Prophet,
    NeuralProphet,
    Fable,
    Modeltime,
    BigQuery,
    Chronos,
    GluonTS,
    AutoGluon,
    Skforecast,
    Darts,
    Nixtla,
    Entsoe,
)


@dataclass
class Opened:
    layouts: list[Layout] = field(default_factory=list)
    sources: list[Any] = field(default_factory=list)  # of the forecasts, with patterns expanded
    labels: list[Table] = field(default_factory=list)
    label_days: Sequence[str] = ()  # as a Reading has them


def open_forecasts(
    sources: Sequence[Any],
    options: ReadOptions,
    named: Named,
    *,
    labels: Sequence[Any] = (),
    history: Reading | None = None,
) -> Opened:
    """After a `history`, a table that has its label and none of its forecasts is one of labels."""
    opened, plain, long, truths, notes = Opened(), list[Layout](), dict[Table, Stacking](), list[Path](), list[str]()
    apart = []
    for source in expanded(sources):
        files, truth = hub_files(folder) if (folder := _folder(source)) else ([], [])
        truths += truth
        notes += files_left_out(folder) if folder else []
        for each in files or [source]:
            layout = _opened(each, options, history)
            if history and _holds_only_labels(layout.table, history):
                apart.append(layout.table)
            elif stacking := named.probabilities is None and Stacking.of(layout.table, named.columns):
                long[layout.table] = stacking
            else:
                plain.append(layout)
        opened.sources += [] if layout.table in apart else [source]
    if apart and history:
        _refuse_labels_in_both(apart[0], [layout.table for layout in plain], history)
    opened.labels = [*_tables(labels or list(dict.fromkeys(truths)), options, history), *apart]
    may_be_bare = history.layout == Indexed.__name__ if history else bool(opened.labels)
    tools = (*TOOLS, *[Indexed] * may_be_bare) if named.probabilities is None else ()
    opened.layouts = [_recognised(layout, tools, named, () if history else opened.labels, options) for layout in plain]
    if long:
        stacked = (Hub if any(each.kind for each in long.values()) else Long).of(long, named.target, options)
        if isinstance(stacked, Hub) and stacked.lacks_targets:
            opened.label_days = history.label_days if history else next(map(label_days_of, opened.labels), ())
            if (targets := stacked.target_times(opened.label_days)) is not None:
                rows = pl.concat(stacked.table.cells()).with_columns(target_end_date=targets)
                stacked.table = reshaped(rows, stacked.table, options)
        opened.layouts.append(stacked)
    elif named.target and opened.layouts:
        raise InputError(
            f"--target picks among a forecast hub's targets, and {plain[0].table.name} is not in a hub's layout."
        )
    for layout in opened.layouts[:1]:
        layout.notes += notes
    return opened


def open_observations(sources: Sequence[Any], labels: Sequence[Any], options: ReadOptions) -> Opened:
    """For a forecaster, whose forecasts replace any that a table holds."""
    tables = _tables(sources := expanded(sources), options)
    layouts = [Nixtla(each) if Layout(each).has("ds", "cutoff") else Layout(each) for each in tables]
    return Opened(layouts, sources, _tables(labels, options))


def without_rows(history: Reading) -> Layout:
    """The history's columns, for a call that brings only labels."""
    tool = next((each for each in TOOLS if each.__name__ == history.layout), Layout)
    return tool(open_table(pl.DataFrame(schema=history.columns)))


def _tables(sources: Sequence[Any], options: ReadOptions, history: Reading | None = None) -> list[Table]:
    tables = [open_table(source, options) for source in expanded(sources)]
    return [table.following(history.spelling) for table in tables] if history else tables


def _folder(source: Any) -> Path | None:
    is_folder = isinstance(source, str | os.PathLike) and os.path.isdir(os.path.expanduser(source))  # noqa: PTH111, PTH112 - these never raise
    return Path(source).expanduser() if is_folder else None


def _holds_only_labels(table: Table, history: Reading) -> bool:
    label, forecasts = history.named.label, history.forecast_columns
    return bool(label and forecasts and table.find(label) and not table.find(*forecasts))


def _refuse_labels_in_both(labels: Table, tables: Sequence[Table], history: Reading) -> None:
    for table in tables:
        if (label := table.find(history.named.label or "")) and table.read({label: "text"})[label].count():
            raise InputError(
                f"{labels.name} has labels and no forecasts, and {table.name} has labels too. Give them in two calls."
            )


def _opened(source: Any, options: ReadOptions, history: Reading | None) -> Layout:
    try:
        (table,) = _tables([source], options, history)
    except InputError:
        with contextlib.suppress(InputError):  # The first fault is the one to report.
            if layout := Sktime.open(source, None, options):
                return layout
        raise
    return Sktime.open(source, table, options) or Layout(table)


def _recognised(
    plain: Layout, tools: Sequence[type[Layout]], named: Named, labels: Sequence[Table], options: ReadOptions
) -> Layout:
    if type(plain) is not Layout or not tools:
        return plain
    is_named = any(map(plain.table.find, (*named.forecast, *named.lower, *named.upper)))
    layouts = [tool(plain.table) for tool in tools if not (is_named and tool.yields_to_names)]
    if table := _with_steps(plain, Indexed in tools and not is_named, options):
        layouts = [*(tool(table) for tool in (Skforecast, Darts, Indexed) if tool in tools), *layouts]
    found = next((layout for layout in layouts if layout.fits()), None)
    if found is None or (isinstance(found, Indexed) and not all(map(found.is_answered_by, labels))):
        return plain
    found.files = plain.files
    return found.reshaped(options)


def _with_steps(plain: Layout, may_be_bare: bool, options: ReadOptions) -> Table | None:
    """An unnamed index of whole numbers is usually left out, but it is the time of a series that has no dates."""
    table, labels = plain.table, plain.table.row_labels
    if labels is None or not len(labels) or labels[0] == 0 or "index" in table.columns:
        return None
    is_bare = may_be_bare and not plain.models(table.columns)
    if not (plain.has("fold") or Darts(table).fits() or is_bare) or plain.time_column():
        return None
    return with_row_labels(table, options)
