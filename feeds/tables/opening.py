"""Recognises a format by its content, since names often mislead."""

import glob
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path, PurePath
from typing import Any

import polars as pl
import pyarrow as pa

from driftline.engine.errors import InputError
from driftline.feeds.tables.formats.delimited import Delimited
from driftline.feeds.tables.formats.excel import Excel
from driftline.feeds.tables.formats.files import File, is_folder
from driftline.feeds.tables.formats.frames import Frame, from_pandas
from driftline.feeds.tables.formats.json_lines import JsonLines
from driftline.feeds.tables.formats.lines import FileLines
from driftline.feeds.tables.formats.parquet import Parquet, Part, parquet_folder
from driftline.feeds.tables.formats.streams import from_arrow_file, from_arrow_stream, from_lazy_frame
from driftline.feeds.tables.options import ReadOptions
from driftline.feeds.tables.source import Notes, Source
from driftline.feeds.tables.table import Table

EXTENSIONS = re.compile(
    r"(?<=.)(\.(csv|tsv|tab|psv|txt|dat|parquet|pq|arrow|feather|ipc|jsonl|ndjson|json|xls[xmb]?|ods))?(\.gz)?$",
    re.IGNORECASE,
)
OTHER_FORMATS = {
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|\x1f\x8b": "an archive. Unpack it first",
    rb"%PDF-": "a PDF document. Save the table as CSV",
    rb"(?i)\s*<(!doctype|html|\?xml|table)": "a web page or XML, perhaps from a failed download. Save the table as CSV",
    rb"(\xef\xbb\xbf)?\s*\[\s*[{\[]": "a JSON array. Save it as JSON Lines, with one object a line",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the file with git lfs pull",
}


def is_table(source: Any) -> bool:
    """Whether it is a frame or an Arrow stream, and so neither a path nor a feed of events."""
    if (pandas := sys.modules.get("pandas")) and isinstance(source, pandas.DataFrame | pandas.Series):
        return True
    is_stream = any(hasattr(type(source), name) for name in ("__arrow_c_stream__", "to_reader"))
    return is_stream or isinstance(source, Table | pl.LazyFrame)


def expanded(sources: Iterable[Any]) -> list[Any]:
    """With the files that each pattern, such as days/*.csv, stands for. One that matches none stays as it is."""
    found = []
    for source in sources:
        path = os.path.expanduser(source) if isinstance(source, str | os.PathLike) else ""  # noqa: PTH111 - never raises
        is_pattern = {"*", "?"} & set(path) and "\0" not in path and not os.path.lexists(path)
        matches = glob.glob(path.replace("[", "[[]"), recursive=True) if is_pattern else []  # noqa: PTH207 - it may be absolute
        found += sorted(map(Path, matches)) or [source]
    return found


def open_table(source: Any, options: ReadOptions = ReadOptions()) -> Table:  # noqa: B008 - the options are frozen
    """Opens a file, a folder of Parquet parts, a frame or an Arrow stream. Most files are not read through yet."""
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        found = parquet_folder(name) if is_folder(name) else _file_source(File(name), options)
        return Table(found, EXTENSIONS.sub("", PurePath(name).name, count=1), options)
    if not is_table(source):
        raise InputError(
            f"Cannot read a table from a {type(source).__name__}. Give a path, a frame or an Arrow stream."
        )
    return Table(_object_source(source), "series", options)


def _object_source(source: Any) -> Source:
    if isinstance(source, pa.Table | pa.RecordBatch | pl.Series | pl.DataFrame):
        frame = pl.DataFrame(source)
        return Frame(frame.columns, frame.get_columns())
    if (pandas := sys.modules.get("pandas")) and isinstance(source, pandas.DataFrame | pandas.Series):
        return from_pandas(pandas.DataFrame(source))
    return from_lazy_frame(source) if isinstance(source, pl.LazyFrame) else from_arrow_stream(source)


def _file_source(file: File, options: ReadOptions) -> Source:
    start = file.head(256)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return Excel(file, options)
    if start.startswith(b"PAR1") and not start[4:5].isalnum() and start[4:5] not in (b",", b";", b"_"):
        return Parquet(file.name, [Part(file, {})])
    if start.startswith((b"ARROW1\0", b"\xff\xff\xff\xff")):
        return from_arrow_file(file)
    for signature, verdict in OTHER_FORMATS.items():
        if re.match(signature, start):
            raise InputError(f"{file.name} is {verdict}.")
    lines = FileLines(file, options.encoding, Notes())
    head = lines.head()
    if re.match(rb'(\s*+(```|//|#).*+)*+\s*\{\s*["}]', head):
        return JsonLines(lines, head)
    return Delimited(lines, head, options)
