"""A query gives the sets that the same rows give as a frame, writes nothing, and shows no password."""

import contextlib
import os
import socket
import sqlite3
import uuid
from datetime import date, timedelta
from pathlib import Path
from urllib.parse import urlsplit

import duckdb
import numpy as np
import polars as pl
import pytest
from adbc_driver_postgresql import dbapi
from polars.testing import assert_frame_equal

import driftline
from driftline.feeds.databases import without_password

COLUMNS = ["series", "time", "lower", "upper", "label"]


def rows():
    random, days = np.random.default_rng(0), [date(2024, 1, 1) + timedelta(day) for day in range(40)]
    frame = pl.DataFrame({"time": days}).join(pl.DataFrame({"series": ["007", "b"]}), how="cross")
    return frame.with_columns(forecast=random.normal(10, 1, 80).round(3), y=random.normal(10, 2, 80).round(3))


def fill(connection, table):
    connection.execute(f"CREATE TABLE {table} (time DATE, series TEXT, forecast NUMERIC(9, 3), y FLOAT8)")
    values = ", ".join(f"('{time}', '{series}', {forecast}, {y})" for time, series, forecast, y in rows().rows())
    connection.execute(f"INSERT INTO {table} VALUES {values}")


@pytest.fixture
def postgres():
    if not (url := os.environ.get("DRIFTLINE_POSTGRES")):
        pytest.skip("set DRIFTLINE_POSTGRES to the URL of a PostgreSQL to test on; .ci/postgres starts one")
    table = f"sales_{uuid.uuid4().hex}"
    with dbapi.connect(url, autocommit=True) as connection, connection.cursor() as cursor:
        fill(cursor, table)
        yield url, table
        cursor.execute(f"DROP TABLE {table}")


@pytest.fixture(params=["sqlite", "duckdb", "postgres"])
def database(request, tmp_path):
    if request.param == "postgres":
        return request.getfixturevalue("postgres")
    path = tmp_path / "my sales?.db"
    with contextlib.closing((sqlite3 if request.param == "sqlite" else duckdb).connect(str(path))) as connection:
        fill(connection, "sales")
        connection.commit()
    return str(path), "sales"


def sets_of(data, **settings):
    return driftline.run(data, calibrators="aci", **settings).sets().select(COLUMNS)


def test_a_query_gives_the_sets_of_a_frame(database, cli):
    address, table = database
    result = cli("replay", address, "--query", f"SELECT * FROM {table};", "-c", "aci", "--out", "run")
    assert result.code == 0, result.err
    assert_frame_equal(driftline.open_run("run").sets().select(COLUMNS), sets_of(rows()))


def test_labels_come_from_a_query_of_their_own(database):
    address, table = database
    forecasts, labels = f"SELECT time, series, forecast FROM {table}", f"SELECT time, series, y FROM {table}"
    expected = sets_of(rows().drop("y"), labels=rows().drop("forecast"))
    assert_frame_equal(sets_of(address, query=forecasts, labels_query=labels), expected)
    assert_frame_equal(sets_of(rows().drop("y"), labels=address, labels_query=labels), expected)


def test_a_daily_job_reads_a_database(database, cli):
    address, table = database
    for day in ("2024-02-01", "2024-02-02"):
        known = f"CASE WHEN time < '{day}' THEN y END AS y"
        query = f"SELECT time, series, forecast, {known} FROM {table} WHERE time <= '{day}'"
        result = cli("calibrate", address, "--query", query, "-c", "aci", "--out", "daily", "--save", "next.parquet")
        assert result.code == 0, result.err
    expected = sets_of(rows()).filter(time=date(2024, 2, 2))
    assert pl.read_parquet("next.parquet")["calibrated_upper"].to_list() == expected["upper"].to_list()


@pytest.mark.parametrize(
    "statement",
    ["DELETE FROM {}", "WITH gone AS (DELETE FROM {} RETURNING *) SELECT * FROM gone", "SELECT 1; DROP TABLE {}"],
)
def test_a_query_cannot_write(database, statement):
    address, table = database
    with pytest.raises(driftline.InputError, match="The query of"):
        sets_of(address, query=statement.format(table))
    assert len(sets_of(address, query=f"SELECT * FROM {table}")) == 60


def test_mistakes_name_their_cause(database, cli):
    address, table = database
    rows().write_csv("plain.csv")
    for arguments, cause in {
        (address,): "is a database. Say which rows to read, as in: --query",
        (address, "--query", "SELECT * FROM nowhere"): "nowhere",
        (address, "--query", f"SELECT * FROM {table} WHERE 1 = 0"): "no rows",
        ("plain.csv", "--query", "SELECT 1"): "--query needs a database",
        ("absent.db", "--query", "SELECT 1"): "There is no file absent.db",
    }.items():
        result = cli("replay", *arguments)
        assert (result.code, cause in result.err) == (2, True), result.err
    assert not Path("absent.db").exists()


def test_a_sqlite_column_may_start_empty_and_mix_whole_numbers_with_fractions(tmp_path):
    cells = [(step, None if step < 3 else step if step % 2 else step + 0.5, 0) for step in range(30)]
    with contextlib.closing(sqlite3.connect(tmp_path / "loose.db")) as connection:
        connection.execute("CREATE TABLE loose (time, y, forecast)")
        connection.executemany("INSERT INTO loose VALUES (?, ?, ?)", cells)
        connection.commit()
    frame = pl.DataFrame(cells, {"time": int, "y": float, "forecast": float}, orient="row")
    assert_frame_equal(sets_of(tmp_path / "loose.db", query="SELECT * FROM loose"), sets_of(frame))


def test_postgresql_types_that_arrow_lacks_are_text(postgres):
    url, table = postgres
    query = f"SELECT time, md5(series)::uuid AS series, forecast, y, '[1]'::jsonb AS extra FROM {table}"
    assert "92eb5ffe-e6ae-2fec-3ad7-1c777531578f" in sets_of(url, query=query)["series"]


@pytest.mark.parametrize("command", ["replay", "calibrate", "inspect"])
def test_no_password_is_shown_or_stored(postgres, command, cli):
    url, table = postgres
    password = urlsplit(url).password
    as_parameter = f"{without_password(url)}?password={password}"
    for number, address in enumerate((url, as_parameter)):
        result = cli(command, address, "--query", f"SELECT * FROM {table}", "-c", "aci", "--out", f"run-{number}")
        assert result.code == 0, result.err
        assert password not in result.out + result.err
    assert [path for path in Path().rglob("*.*") if password.encode() in path.read_bytes()] == []


@pytest.mark.parametrize("password", ["hunter2", "hun@ter/2", "hun%zzter2", "hun ter#2?"])
@pytest.mark.parametrize("query", [(), ("--query", "SELECT 1")])
def test_a_failure_to_connect_shows_no_password(password, query, cli):
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{refusing.getsockname()[1]}/sales"
        result = cli("replay", f"postgresql://planner:{password}@{place}", *query)
    assert result.code == 2
    assert f"postgresql://planner@{place}" in result.err
    assert "hun" not in result.err


def test_a_sweep_reads_a_query_and_a_stream_once(tmp_path):
    with duckdb.connect(tmp_path / "sales.duckdb") as connection:
        fill(connection, "sales")
    labels = rows().drop("forecast").to_arrow().to_reader()
    settings = {"query": "SELECT time, series, forecast FROM sales", "labels": labels, "calibrators": "aci"}
    swept = driftline.sweep(tmp_path / "sales.duckdb", grid={"delay": [0, 2]}, workers=1, **settings)
    expected = sets_of(rows().drop("y"), labels=rows().drop("forecast"))
    assert_frame_equal(swept.sets().filter(arrival="delay=0").select(COLUMNS), expected)
