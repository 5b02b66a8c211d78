"""Streams and patterns are sources like any other, and no source is read more often than it must be."""

import builtins
import hashlib
import io
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from reading_rig import rows_of

import driftline
from driftline.feeds import time_order
from driftline.feeds.tables import ROW, columns, open_table, spool
from driftline.feeds.tables.cells import survey
from driftline.feeds.tables.formats import files
from driftline.jobs.inputs import Inputs
from driftline.settings.experiment import Experiment

TIMES = np.arange(60)
FORECASTS = pl.DataFrame({"series": np.repeat(["a", "b"], 60), "time": np.tile(TIMES, 2), "forecast": np.arange(120.0)})
LABELS = FORECASTS.select("series", "time", y=pl.col("forecast") + pl.col("time") % 7).filter(pl.col("time") < 59)


class OnlyAStream:
    def __init__(self, frame):
        self._reader = frame.to_arrow().to_reader(7)

    def __arrow_c_stream__(self, requested_schema=None):
        return self._reader.__arrow_c_stream__(requested_schema)


def in_parts(frame, folder):
    for number, part in enumerate(frame.iter_slices(50)):
        part.write_csv(folder / f"{frame.columns[-1]}-{number}.csv")
    return str(folder / f"{frame.columns[-1]}-*.csv")


def as_arrow_file(frame, folder):
    frame.write_ipc(path := folder / f"{frame.columns[-1]}.arrow")
    return path


SOURCES = {
    "reader": lambda frame, _: frame.to_arrow().to_reader(7),
    "stream": lambda frame, _: OnlyAStream(frame),
    "batch": lambda frame, _: frame.rechunk().to_arrow().to_batches()[0],
    "lazy": lambda frame, _: frame.lazy().select(pl.all()),
    "duckdb": lambda frame, _: pytest.importorskip("duckdb").connect().from_arrow(frame.to_arrow()),
    "pattern": in_parts,
    "arrow file": as_arrow_file,
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_kind_of_source_gives_the_sets_of_a_frame_in_run_and_in_calibrate(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 0)

    def given():
        return {"data": SOURCES[kind](FORECASTS, tmp_path), "labels": SOURCES[kind](LABELS, tmp_path)}

    expected = driftline.run(FORECASTS, labels=LABELS, calibrators="aci").sets()
    assert driftline.run(**given(), calibrators="aci").sets().equals(expected)
    tables = given()
    result = driftline.calibrate(tables["data"], "aci", labels=tables["labels"])
    result = result.collect() if kind == "lazy" else pl.DataFrame(result)
    assert result["calibrated_upper"].to_list() == expected.filter(time=59)["upper"].to_list()


def test_a_stream_that_breaks_is_one_clear_error():
    def batches():
        yield from FORECASTS.to_arrow().to_batches()
        raise pa.ArrowInvalid("the connection was lost")

    with pytest.raises(driftline.InputError, match="the stream cannot be read: the connection was lost"):
        open_table(pa.RecordBatchReader.from_batches(FORECASTS.to_arrow().schema, batches()))


@pytest.mark.parametrize(("sample_bytes", "opens"), [(1 << 20, 1), (1 << 15, 2)])
@pytest.mark.parametrize("order", ["series", "time"])
def test_a_replay_samples_a_file_once_and_then_reads_it_through(sample_bytes, opens, order, tmp_path, monkeypatch):
    for module, name, value in (
        (files, "SAMPLE_BYTES", sample_bytes),
        (files, "CHUNK_BYTES", 1 << 12),
        (survey, "CONVINCING_ROWS", 100),
        (columns, "LONG_FILE_ROWS", 0),
    ):
        monkeypatch.setattr(module, name, value)
    series, time = np.divmod(np.arange(6000), 2000)
    rows = pl.DataFrame({"series": series, "time": time, "y": time / 8, "forecast": 1.5, "price": time % 9})
    rows.sort(order, maintain_order=True).write_csv(path := tmp_path / "f.csv")
    opened, plain, experiment = [], io.open, Experiment.of({"data": path})

    def counting(file, *rest, **named):
        opened.extend([file] if file in (path, str(path)) else [])
        return plain(file, *rest, **named)

    monkeypatch.setattr(io, "open", counting)
    monkeypatch.setattr(builtins, "open", counting)
    assert len(rows_of(inputs := Inputs(experiment))) == 6000
    assert len(opened) == opens
    assert inputs.tables[0].sha256 == hashlib.sha256(Path(path).read_bytes()).hexdigest()


@pytest.mark.parametrize("seed", range(6))
def test_a_table_in_any_order_comes_as_a_stable_sort_gives_it_and_in_whole_instants(seed, monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 2000)
    monkeypatch.setattr(time_order, "_RUN_ROWS", 64)
    monkeypatch.setattr(time_order, "_MARKS_IN_A_RUN", 4)
    random = np.random.default_rng(seed)
    times = random.integers(-1, [2, 30, 10**6][seed % 3], 500) / (1 if seed < 3 else 4)
    table = open_table(pl.DataFrame({"time": times, "name": [f"a name of some length {each}" for each in range(500)]}))
    wanted = {"time": "time", "name": "text"}
    frames = list(time_order.TimeOrder(table, "time").frames(wanted, 40))
    assert pl.concat(frames).equals(table.read(wanted).sort("time", ROW))
    assert sum(frame["time"].n_unique() for frame in frames) == len(set(times))


def test_a_folders_other_files_are_named(tmp_path):
    FORECASTS.write_parquet(tmp_path / "part-0.parquet")
    for name in ("late.csv", "_SUCCESS", "README.md"):
        (tmp_path / name).touch()
    (note,) = open_table(tmp_path).notes
    assert note.endswith(f": {tmp_path / 'late.csv'}.")


@pytest.mark.parametrize("order", ["series", "time"])
def test_a_feed_knows_how_many_forecasts_an_instant_has_before_it_is_read(order, monkeypatch):
    monkeypatch.setattr(time_order, "_SURVEY_ROWS", 60)
    assert Inputs(Experiment.of({"data": FORECASTS.sort(order), "labels": LABELS})).history.width == 2
