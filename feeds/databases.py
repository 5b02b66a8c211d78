"""A query's rows as an Arrow stream, from SQLite, DuckDB or PostgreSQL. Nothing is ever written to the database."""

import contextlib
import importlib
import os
import re
import sqlite3
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote

from driftline.engine.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

_BATCH_ROWS = 1 << 16
_URL = re.compile(
    r"(?P<scheme>[a-z]{2,})(?:\+\w+)?://(?:(?P<user>[^:/?]*):(?P<password>.*)@)?(?P<place>.*)", re.I | re.S
)
_PASSWORD_PARAMETER = re.compile(r"(?<=[?&])\w*password=([^&]*)&?", re.I)
_POSTGRESQL = ("postgresql", "postgres")

# Gives the schema, and then the batches. Its connection stays open until the last.
_Rows = Iterator[Any]


@dataclass(frozen=True)
class Query:
    """A source that tables are opened from. Only `address` holds a password, and it is never shown or stored."""

    address: str = field(repr=False)
    sql: str
    read: Callable[[str, str], _Rows] = field(repr=False)

    @property
    def display_name(self) -> str:
        return without_password(self.address)

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        return self.to_reader().__arrow_c_stream__(requested_schema)

    def to_reader(self) -> "pa.RecordBatchReader":
        import pyarrow as pa

        rows = self._rows()
        return pa.RecordBatchReader.from_batches(next(rows), rows)

    def _rows(self) -> _Rows:
        try:
            yield from self.read(self.address, self.sql)
        except InputError:
            raise
        except Exception as error:  # Each driver has errors of its own, and any may repeat the address.
            reason = " ".join(str(error).split()).removesuffix(".")
            for password in filter(None, _passwords(self.address)):
                for spelling in {password, unquote(password), _escaped(password)}:
                    reason = reason.replace(spelling, "***")
            raise InputError(f"The query of {self.display_name} failed: {reason}.") from None


def is_url(source: Any) -> bool:
    return isinstance(source, str) and bool(_URL.match(source))


def without_password(source: str) -> str:
    if not (url := _URL.match(source)):
        return source
    place = _PASSWORD_PARAMETER.sub("", url["place"]).rstrip("?&")
    return f"{url['scheme']}://{url['user'] + '@' if url['user'] else ''}{place}"


def queried(sources: Sequence[Any], sql: str | None, flag: str) -> list[Any]:
    """The sources, with each database in the form of its query."""
    found = []
    for source in sources:
        if (read := _reader_of(source)) and not sql:
            name = without_password(os.fspath(source))
            raise InputError(f"{name} is a database. Say which rows to read, as in: {flag} 'SELECT * FROM my_table'")
        found.append(Query(os.fspath(source), sql, read) if read and sql else source)
    if sql and not any(isinstance(each, Query) for each in found):
        absent = [each for each in sources if isinstance(each, str | Path) and not Path(each).expanduser().exists()]
        what = f"There is no file {absent[0]}. " if absent else ""
        raise InputError(f"{what}{flag} needs a database: a SQLite or DuckDB file, or a postgresql:// URL.")
    return found


def databases_among(sources: Sequence[Any]) -> list[str]:
    addresses = [each.address if isinstance(each, Query) else each for each in sources]
    return [os.fspath(each) for each in addresses if _reader_of(each)]


def _reader_of(source: Any) -> Callable[[str, str], _Rows] | None:
    if isinstance(source, str) and (url := _URL.match(source)):
        if url["scheme"].lower() not in _POSTGRESQL:
            raise InputError(f"Cannot read {without_password(source)}. Give a file, or a postgresql:// URL.")
        return _from_postgresql
    if not isinstance(source, str | os.PathLike):
        return None
    start = b""
    with contextlib.suppress(OSError, ValueError):
        if (path := Path(source).expanduser()).is_file():
            with path.open("rb") as file:
                start = file.read(16)
    is_duckdb = start[8:12] == b"DUCK" and b"\0" in start[12:]
    return _from_sqlite if start == b"SQLite format 3\0" else _from_duckdb if is_duckdb else None


def _from_sqlite(address: str, sql: str) -> _Rows:
    """A SQLite column may mix types, so the rows go to a temporary table, which is asked what each column holds."""
    import pyarrow as pa

    uri = f"{Path(address).expanduser().absolute().as_uri()}?mode=ro"
    with contextlib.closing(sqlite3.connect(uri, uri=True, check_same_thread=False)) as connection:
        connection.execute(f"CREATE TEMPORARY TABLE driftline_rows AS {sql}")
        fields, cells = [], []
        for _, name, *_ in connection.execute("PRAGMA temp.table_info(driftline_rows)").fetchall():
            column = '"{}"'.format(name.replace('"', '""'))
            held = {kind for (kind,) in connection.execute(f"SELECT DISTINCT typeof({column}) FROM driftline_rows")}
            is_number = bool(held - {"null"}) and held <= {"null", "integer", "real"}
            fields.append((name, pa.string() if not is_number else pa.float64() if "real" in held else pa.int64()))
            cells.append(f"CAST({column} AS REAL)" if is_number and "real" in held else column)
        yield (schema := pa.schema(fields))
        cursor = connection.execute(f"SELECT {', '.join(cells)} FROM driftline_rows")
        while rows := cursor.fetchmany(_BATCH_ROWS):
            columns = zip(zip(*rows, strict=True), schema.types, strict=True)
            yield pa.record_batch([_texts(each) if kind == pa.string() else each for each, kind in columns], schema)


def _texts(cells: Sequence[Any]) -> list[str | None]:
    return [None if cell is None else cell.hex() if isinstance(cell, bytes) else str(cell) for cell in cells]


def _from_duckdb(address: str, sql: str) -> _Rows:
    duckdb = _driver("duckdb")
    offline = {"autoinstall_known_extensions": False}
    with duckdb.connect(str(Path(address).expanduser()), read_only=True, config=offline) as connection:
        # Even a read-only connection would let COPY write a file.
        if [each.type for each in connection.extract_statements(sql)] != [duckdb.StatementType.SELECT]:
            raise ValueError("it must be one SELECT")
        reader = connection.sql(sql).to_arrow_reader(_BATCH_ROWS)
        yield reader.schema
        yield from reader


def _from_postgresql(address: str, sql: str) -> _Rows:
    import pyarrow as pa

    url = _URL.match(address)
    assert url
    user = "" if url["password"] is None else f"{url['user']}:{_escaped(url['password'])}@"
    driver = _driver("adbc_driver_postgresql.dbapi")
    with driver.connect(f"postgresql://{user}{url['place']}") as connection, connection.cursor() as cursor:
        cursor.execute("SET TRANSACTION READ ONLY")
        cursor.execute(sql)
        reader = cursor.fetch_record_batch()
        kinds = [(each.metadata or {}).get(b"ADBC:postgresql:typname") for each in reader.schema]
        fields = zip(reader.schema, kinds, strict=True)
        yield (schema := pa.schema((each.name, pa.string() if kind else each.type) for each, kind in fields))
        for batch in reader:
            yield pa.record_batch(list(map(_plain, batch.columns, kinds)), schema)


def _plain(column: "pa.Array", kind: bytes | None) -> Any:
    """The driver leaves the types that Arrow lacks as they came. They are read as text, which loses no digit."""
    if kind is None:
        return column
    cells = getattr(column, "storage", column).to_pylist()
    if kind == b"uuid":
        return [cell and str(uuid.UUID(bytes=cell)) for cell in cells]
    return [cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else cell for cell in cells]


def _passwords(address: str) -> list[str]:
    url = _URL.match(address)
    return [url["password"], *_PASSWORD_PARAMETER.findall(address)] if url else []


def _escaped(password: str) -> str:
    """People type a password as it is, with any @ or / in it."""
    return quote(unquote(password), safe="")


def _driver(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError('This database needs the extra sql. In Driftline\'s folder: pip install ".[sql]"') from None
