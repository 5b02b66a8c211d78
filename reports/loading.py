"""A scenario's logs, read into one row for each labelled forecast, with each lane's sets beside those rows.

What the calibrators share is read first, and sorted once. Then each batch of sets is written straight to its place.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from driftline.reports.scoring import Shape
from driftline.reports.source import LogSource, carried_key

Mask = NDArray[np.bool_]

# Each thread holds a batch or a lane's working arrays, so more of them would cost memory for little gain.
MOST_THREADS = 4
SETS_WORTH_THREADS = 200_000

_ROWS_IN_CACHE = 1 << 17
_ID = pl.col("id")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Loaded:
    streams: pl.DataFrame
    forecasts: pl.DataFrame  # in order of stream, and then of issue
    earlier: pl.DataFrame  # the forecasts before a narrowed report's span
    waiting: pl.DataFrame  # the `stream` and `time` of the forecasts that have no label
    answered: list[Mask]  # by lane: which of the forecasts have a set
    sets: list[pl.DataFrame]  # by lane: a row for each of those


def forecast_key(source: int, sources: int) -> pl.Expr:
    """An `id` that is unique to a forecast among pooled runs."""
    own = pl.col("forecast_id").cast(pl.Int64)
    return (own * sources + source if sources > 1 else own).alias("id")


def side_by_side(
    work: Callable[[_Item], _Result], items: Iterable[_Item], sources: Sequence[LogSource]
) -> list[_Result]:
    """On threads, if the sources are long enough to gain by it. NumPy and Polars release the interpreter."""
    if sum(source.whole.rows for source in sources) < SETS_WORTH_THREADS:
        return list(map(work, items))
    threads = ThreadPoolExecutor(min(MOST_THREADS, pl.thread_pool_size()))
    try:
        return list(threads.map(work, items))
    finally:
        threads.shutdown(cancel_futures=True)


def load(sources: Sequence[LogSource], lane: pl.Expr, lanes: int) -> Loaded:
    """`lane` numbers a set's calibrator and alpha, from the log's columns."""
    forecasts = _forecasts(sources)
    ids = int(forecasts.select(_ID.max()).item() or 0) + len(sources)
    streams, forecasts = _with_streams(forecasts, sources)
    forecasts, waiting = _labelled_in_order(forecasts, sources, streams.height)
    earlier = forecasts.clear()
    if sources[0].span:
        chosen = np.zeros(ids, np.bool_)
        for index, source in enumerate(sources):
            chosen[index :: len(sources)][: len(source.in_span)] = source.in_span
        within = pl.Series(chosen).gather(forecasts["id"])
        forecasts, earlier = forecasts.filter(within), forecasts.filter(~within)
    columns, types = _set_columns(sources[0].shape)
    answered, sets = _of_sets(sources, lane, lanes, forecasts["id"], columns, types)
    return Loaded(streams, forecasts, earlier, waiting, answered, sets)


def load_levels(sources: Sequence[LogSource], lane: pl.Expr, lanes: int, loaded: Loaded) -> list[pl.DataFrame]:
    """By lane, the `alpha_t` of `loaded.sets`. Only a chart needs it."""
    column, ids = pl.col("alpha_t").cast(pl.Float32), loaded.forecasts["id"]
    return _of_sets(sources, lane, lanes, ids, [column], {"alpha_t": np.float32})[1]


def _forecasts(sources: Sequence[LogSource]) -> pl.DataFrame:
    times_agree = len({source.whole.sets().collect_schema()["time"] for source in sources}) == 1
    time = pl.col("time" if times_agree else "forecast_id").alias("time")
    queries = []
    for index, source in enumerate(sources):
        columns = [forecast_key(index, len(sources)), pl.col("series", "horizon", "forecast"), time]
        if source.model_column:
            columns.append(pl.col(carried_key(source.model_column)).cast(pl.String).alias("model"))
        if source.row_alpha is not None:
            columns.append(source.row_alpha.fill_nan(None).fill_null(source.alphas[0]).alias("row_alpha"))
        queries += [batch.select(columns) for batch in source.whole.batches()]
    batches = side_by_side(lambda query: _once_each(query.collect(engine="in-memory")), queries, sources)
    # A forecast's sets may lie in two batches.
    return _once_each(pl.concat(batches, how="diagonal_relaxed"))


def _once_each(rows: pl.DataFrame) -> pl.DataFrame:
    ids = rows["id"].to_numpy()
    if (ids[1:] > ids[:-1]).all():
        return rows
    if (ids[1:] < ids[:-1]).any():
        return rows.filter(_ID.is_first_distinct())
    return rows.filter(np.concatenate([[True], ids[1:] != ids[:-1]]))


def _with_streams(forecasts: pl.DataFrame, sources: Sequence[LogSource]) -> tuple[pl.DataFrame, pl.DataFrame]:
    source = (_ID % len(sources)).cast(pl.UInt32).alias("source")
    names = pl.col("series").cast(pl.Categorical(pl.Categories.random())).to_physical()
    keys = forecasts.select(names, "horizon", *[source] * (len(sources) > 1))
    code = np.zeros(forecasts.height, np.intp)
    for column in keys.iter_columns():
        if column.min() != column.max():
            distinct, values = renumbered(column.to_numpy())
            code = renumbered(code * len(distinct) + values)[1] if code.any() else values
    example = np.zeros(code.max(initial=-1) + 1, np.intp)
    example[code] = np.arange(len(code))
    model = pl.col("model") if "model" in forecasts.columns else pl.lit(None, pl.String).alias("model")
    found = forecasts[example].select(source, "series", pl.col("horizon").cast(pl.Int64), model)
    streams = _with_models(found).with_row_index("code").sort("source", "series", "horizon").with_row_index("stream")
    stream = streams["code"].arg_sort().to_numpy()[code]
    return streams.drop("code"), forecasts.drop("series", "horizon", "model", strict=False).with_columns(stream=stream)


def renumbered(values: NDArray[np.integer]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The distinct values, and the position of each value among them. There must be some."""
    whole, limit = values.astype(np.intp, copy=False), int(values.max()) + 1
    if values.min() < 0 or limit > 8 * len(values):
        return np.unique(whole, return_inverse=True)
    present = np.zeros(limit, np.bool_)
    present[whole] = True
    return np.flatnonzero(present), whole if present.all() else (np.cumsum(present) - 1)[whole]


def _with_models(streams: pl.DataFrame) -> pl.DataFrame:
    """A model's series are named `subject/model`. A carried column that does not fit that names no models."""
    series, model = pl.col("series"), pl.col("model")
    fits = (series.str.ends_with("/" + model) | (series == model)).fill_null(False).all() & (model.n_unique() > 1)
    subject = pl.when(fits).then(series.str.strip_suffix(model)).otherwise(series)
    return streams.with_columns(model=pl.when(fits).then(model), subject=subject)


def _labelled_in_order(
    forecasts: pl.DataFrame, sources: Sequence[LogSource], streams: int
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Those with labels, and the others. `moment` numbers the distinct issue times, and `arrived` orders the labels.

    A lone stream's steps are distinct even if times tie, unless they are cases with ids.
    """
    columns = [pl.col("label", "seen"), pl.col("delay", "pending").cast(pl.Int32)]
    columns += [pl.col("class")] * bool(sources[0].shape.classes)
    columns += [pl.col("first_label")] * any(source.revised for source in sources)
    queries = [each.labels().select(forecast_key(at, len(sources)), *columns) for at, each in enumerate(sources)]
    labels = pl.concat(queries).collect(engine="in-memory")
    row = _positions(labels["id"]).take(forecasts["id"].to_numpy(), mode="clip")
    labelled = row < labels.height
    waiting = forecasts.select("stream", "time").filter(~labelled).sort("stream", maintain_order=True)
    if waiting.height:
        forecasts, row = forecasts.filter(labelled), row[labelled]
    times = forecasts["id" if streams == 1 and not sources[0].settings.get("id") else "time"]
    moment = (times.rle_id() if times.is_sorted() else times.rank("dense") - 1).cast(pl.UInt32).alias("moment")
    order = np.argsort(forecasts["stream"].shrink_dtype().to_numpy(), kind="stable").astype(np.uint32)
    own, theirs = pl.Series(order), pl.Series(row[order])
    work = [*((each, own) for each in (*forecasts, moment)), *((each, theirs) for each in labels.drop("id"))]
    ordered = side_by_side(lambda each: _reordered(*each), work, sources)
    forecasts = pl.DataFrame([*ordered, theirs.alias("arrived")])
    if sources[0].settings.get("partitions"):  # each has logged its labels apart
        arrived = (pl.col("moment").cast(pl.Int64) + pl.col("delay")) * 2**32 + pl.col("arrived")
        forecasts = forecasts.with_columns(arrived=arrived.rank("ordinal"))
    return forecasts, waiting


def _reordered(column: pl.Series, rows: pl.Series) -> pl.Series:
    """Delays are often all the same, and then their order need not change."""
    plain = (column.dtype.is_integer() or column.dtype == pl.Boolean) and not column.has_nulls()
    same = plain and column[:1000].n_unique() == 1 and column.min() == column.max()
    return column.rechunk().head(len(rows)) if same else column.rechunk().gather(rows)


def _positions(ids: pl.Series) -> NDArray[np.uint32]:
    """The position of each id among `ids`, or one past the end. The last entry stands for all higher ids."""
    known = ids.to_numpy()
    positions = np.full(known.max(initial=0) + 2, len(known), np.uint32)
    positions[known] = np.arange(len(known), dtype=np.uint32)
    return positions


def _set_columns(shape: Shape) -> tuple[list[pl.Expr], dict[str, Any]]:
    columns = [pl.col("lower", "upper")]
    types: dict[str, Any] = {"lower": np.float64, "upper": np.float64}
    if shape.classes:  # their lists are large, so they are judged as they are read
        misses = {"miss": "class", "first_miss": "first_class"}
        columns += [pl.col("size"), *((~shape.covers(of).fill_null(True)).alias(name) for name, of in misses.items())]
        types |= {"size": np.int32, **dict.fromkeys(misses, np.bool_)}
    return columns, types


def _of_sets(
    sources: Sequence[LogSource],
    lane: pl.Expr,
    lanes: int,
    ids: pl.Series,
    columns: list[pl.Expr],
    types: dict[str, Any],
) -> tuple[list[Mask], list[pl.DataFrame]]:
    """By lane, which of the forecasts `ids` have a set, and those sets' `columns`."""
    # The last place of each lane takes the sets that are not wanted.
    positions, places = _positions(ids), len(ids) + 1
    answered = np.zeros(lanes * places, np.bool_)
    arrays = {name: np.empty(lanes * places, dtype) for name, dtype in types.items()}

    def place(query: pl.LazyFrame) -> None:
        for batch in query.collect(engine="in-memory").iter_slices(_ROWS_IN_CACHE):
            cells = np.multiply(batch["lane"].to_numpy(), places, dtype=np.intp)
            cells += positions.take(batch["id"].to_numpy(), mode="clip")
            answered[cells] = True
            for name, array in arrays.items():
                array[cells] = batch[name].to_numpy()

    queries = [
        batch.select(forecast_key(index, len(sources)), lane, *columns)
        for index, source in enumerate(sources)
        for batch in (source.whole.joined() if "miss" in types else source.whole.batches())
    ]
    side_by_side(place, queries, sources)
    masks = list(answered.reshape(lanes, places)[:, :-1])
    tables = [
        {name: take(array.reshape(lanes, places)[at, :-1], rows) for name, array in arrays.items()}
        for at, rows in enumerate(masks)
    ]
    return masks, [pl.DataFrame([_series(*each) for each in table.items()]) for table in tables]


def _series(name: str, values: NDArray[Any]) -> pl.Series:
    return pl.Series(name, values, nan_to_null=values.dtype.kind == "f" and bool(np.isnan(values).any()))


def take(values: NDArray[Any], rows: Mask) -> NDArray[Any]:
    return values if rows.all() else values[rows]
