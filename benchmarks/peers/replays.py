"""Simulated forecasts, and timed replays of them whose logs are checked."""

import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import driftline
from benchmarks.peers.plain_rules import Floats
from benchmarks.timing import Usage, require, require_close, run_driftline

SIMULATED = "The data is simulated: normal errors whose scale drifts slowly."


def simulated(steps: int, series: int = 1) -> pl.DataFrame:
    """Interleaved series, named 0, 1, 2 and so on. A shorter table is the start of a longer one."""
    step, which = np.divmod(np.arange(steps * series), series)
    forecast = np.random.default_rng(0).normal(100, 10, len(step))
    errors = np.random.default_rng(1).standard_normal(len(step)) * np.exp(0.15 * np.sin(step / 300 + which))
    table = pl.DataFrame({"time": step, "forecast": forecast, "y": forecast + errors})
    return table.with_columns(series=pl.Series(which).cast(pl.String)) if series > 1 else table


def scores_of(table: pl.DataFrame) -> Floats:
    return (table["y"] - table["forecast"]).abs().to_numpy()


def logged_radii(folder: Path, sample: pl.DataFrame, calibrator: str | None = None) -> Floats:
    """How far each row's set reaches [below, above] its forecast, for a sample of the run's input. NaN for no set."""
    keys = [name for name in ("time", "series") if name in sample.columns]
    sets = pl.scan_parquet(folder / "sets" / "*.parquet").filter(pl.col("time") <= sample["time"].max())
    sets = sets.filter(calibrator=calibrator) if calibrator else sets
    found = sample.lazy().select(keys).join(sets, on=keys, how="left", maintain_order="left")
    ends = found.select(below=pl.col("forecast") - pl.col("lower"), above=pl.col("upper") - pl.col("forecast"))
    return ends.collect().to_numpy()


@dataclass(frozen=True)
class Replay:
    """`sample` holds the first steps of some of the file's series, and `expected` the threshold due for each.

    Where the sets are lopsided, it has two columns, as `logged_radii` has.
    """

    file: Path
    rows: int
    settings: Mapping[str, Any]
    sample: pl.DataFrame
    expected: Floats

    def verify(self) -> None:
        """Replays the sample alone, which also compiles the kernels."""
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / self.file.name
            (self.sample.write_csv if file.suffix == ".csv" else self.sample.write_parquet)(file)
            self._check(driftline.run(file, out=Path(folder) / "run", **self.settings), len(self.sample))

    def measure(self) -> Usage:
        """The whole command on the whole file."""
        out = self.file.with_name("run")
        options = [f"--{name}={value}" for name, value in self.settings.items()]
        here = {"PYTHONPATH": str(Path(__file__).parents[2])}
        usage = run_driftline("replay", self.file, *options, "--out", out, environment=here)
        self._check(driftline.open_run(out), self.rows)
        shutil.rmtree(out)
        return usage

    def microseconds_each(self) -> float:
        return self.measure().seconds / self.rows * 1e6

    def _check(self, run: driftline.Run, rows: int) -> None:
        what = f"Driftline on {rows:,} rows with {dict(self.settings)}"
        expected = self.expected if self.expected.ndim == 2 else np.c_[self.expected, self.expected]
        require_close(what, logged_radii(run.folder, self.sample), expected)
        (counts,) = run.manifest["counts"].values()
        sets = pl.scan_parquet(run.folder / "sets" / "*.parquet").select(pl.len()).collect().item()
        require(sets == counts["labelled"] == rows - counts["warm_up"], f"{what}: {sets:,} sets logged, and {counts}")
