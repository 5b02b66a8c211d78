"""The table of issued sets, as a lazy frame and as a file."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import polars as pl

from driftline.engine import files
from driftline.engine.errors import InputError
from driftline.engine.quantiles import CHANCE
from driftline.engine.totals.spec import TOTAL
from driftline.reports.source import LogSource, carried_key

_BEFORE_THE_SET = ("series", "horizon", "time", "calibrator", "alpha", "forecast")
_AFTER_THE_SET = ("alpha_t", "label", "covered", "arrival", "seen", "delay")

# What a spreadsheet would evaluate, in full-width signs too. A signed number is only a number, and is left alone.
_FORMULA = r"^[\t\r\n]|^\s*[=+\-@\x{FF1D}\x{FF0B}\x{FF0D}\x{FF20}]"
_SIGNED_NUMBER = r"(?i)^[+-](([0-9][0-9.,]*|[.,][0-9]+)(e[+-]?[0-9]+)? ?%?|inf)$"


def scan_sets(sources: Sequence[LogSource], name_runs: bool, also: Sequence[str] = ()) -> pl.LazyFrame:
    """`also` are further columns of the log to keep."""
    frames = []
    for source in sources:
        run = [pl.lit(source.run).alias("run")] if name_runs else []
        batches = list(source.joined())
        ours = [*_BEFORE_THE_SET, *(("classes", "size") if source.shape.classes else ("lower", "upper"))]
        logged = [name for name in ("target_time", TOTAL) if name in batches[0].collect_schema()]
        chance = [] if source.settings.get("chance_above") is None or not source.rows else [CHANCE]
        ours += [*_AFTER_THE_SET, *logged, *chance, *also]
        carried = {carried_key(name): free_name(name, {"run", *ours}, source.carried) for name in source.carried}
        labelled = (batch.with_columns(label=pl.col(source.shape.outcome)) for batch in batches)
        frames.append(pl.concat(batch.select(*run, *ours, *carried) for batch in labelled).rename(carried))
    return concatenate(frames)


def free_name(name: str, ours: Collection[str], theirs: Collection[str]) -> str:
    """A carried column keeps its name, unless a report has a column of that name."""
    free = name
    while free in ours or (free != name and free in theirs):
        free = f"input_{free}"
    return free


def concatenate(frames: Sequence[pl.LazyFrame]) -> pl.LazyFrame:
    """Stack frames of several runs. A column whose type differs between them becomes text, unless all are numbers."""
    if len(frames) == 1:
        return frames[0]
    schemas = [frame.collect_schema() for frame in frames]
    types: dict[str, set[pl.DataType]] = {}
    for schema in schemas:
        for name, dtype in schema.items():
            types.setdefault(name, set()).update([] if dtype == pl.Null else [dtype])
    mixed = {name for name, each in types.items() if len(each) > 1 and not all(dtype.is_numeric() for dtype in each)}
    cast = [
        frame.with_columns(pl.nth(index).cast(pl.String) for index, name in enumerate(schema) if name in mixed)
        for frame, schema in zip(frames, schemas, strict=True)
    ]
    return pl.concat(cast, how="diagonal_relaxed")


def export(sets: pl.LazyFrame, path: str | Path, runs: Iterable[Path] = ()) -> Path:
    """`runs` are the folders that the sets come from, whose files and inputs must be left alone."""
    with files.replacing(path, (".parquet", ".csv"), runs) as (target, temporary), temporary.open("wb") as file:
        if target.name.lower().endswith(".parquet"):
            sets.sink_parquet(file)
        else:
            for_spreadsheets(sets, target).sink_csv(file)
    return target


def for_spreadsheets(sets: pl.LazyFrame, target: Path) -> pl.LazyFrame:
    schema = sets.collect_schema()
    columns = []
    for index, (name, dtype) in enumerate(schema.items()):
        if dtype == pl.List(pl.String):
            columns.append(_as_json(pl.nth(index)).alias(name))
        elif dtype.is_nested() or dtype == pl.Binary:
            raise InputError(f"{target} cannot hold the column '{name}', of type {dtype}. Export to .parquet.")
        elif dtype in (pl.String, pl.Categorical, pl.Enum):
            columns.append(as_plain_text(pl.nth(index).cast(pl.String)).name.keep())
        elif dtype == pl.Duration:
            columns.append(pl.nth(index).dt.to_string())
    return sets.with_columns(columns).rename(dict(zip(schema, plain_header(schema.names()), strict=True)))


def plain_header(names: list[str]) -> list[str]:
    return pl.select(as_plain_text(pl.lit(pl.Series(names, dtype=pl.String)))).to_series().to_list()


def _as_json(lists: pl.Expr) -> pl.Expr:
    """No separator would do, since a class may have any name."""
    text = pl.struct(lists.alias("v")).struct.json_encode().str.strip_prefix('{"v":').str.strip_suffix("}")
    return pl.when(lists.is_not_null()).then(text)


def as_plain_text(cells: pl.Expr) -> pl.Expr:
    safe = ~cells.str.contains(_FORMULA) | cells.str.contains(_SIGNED_NUMBER)
    return pl.when(safe).then(cells).otherwise("'" + cells)
