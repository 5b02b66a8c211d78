"""How soon `driftline live` answers a lone line, and how fast it clears a backlog, beside a process that only echoes.

python -m benchmarks.serving.live_latency
"""

import contextlib
import json
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

import driftline
from benchmarks.peers.plain_rules import Floats
from benchmarks.peers.replays import SIMULATED, simulated
from benchmarks.timing import DRIFTLINE, Table, figure, parse_options, progress, require_close

ECHO = """
import sys
for line in sys.stdin.buffer:
    if b"forecast" in line:
        sys.stdout.buffer.write(line)
        sys.stdout.buffer.flush()
"""
ECHOING = [sys.executable, "-c", ECHO]
CALIBRATORS = {"`aci` and `fixed`": ("aci", "fixed"), "the default calibrators": ()}
UNTIMED = 20  # the first answers wait for the process to start
PAUSE_SECONDS = 0.002


@dataclass(frozen=True)
class Traffic:
    name: str
    exchanges: list[tuple[bytes, bytes]]  # a line that is answered, and what follows the answer
    pause_seconds: float = 0.0


def traffic_of(data: pl.DataFrame) -> list[Traffic]:
    def lines(*columns: str) -> list[bytes]:
        return data.select(pl.col("^series$"), *columns).write_ndjson().encode().splitlines(keepends=True)

    apart = list(zip(lines("time", "forecast"), lines("time", "y"), strict=True))
    return [
        Traffic(f"forecast {PAUSE_SECONDS * 1e3:g} ms after the last label", apart, PAUSE_SECONDS),
        Traffic("forecast straight after the last label", apart),
        Traffic("forecast and its label in one line", [(line, b"") for line in lines("time", "forecast", "y")]),
    ]


@contextlib.contextmanager
def running(command: Sequence[str | Path]) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Its input and its output."""
    with tempfile.TemporaryFile() as errors:
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors) as process:
            assert process.stdin and process.stdout
            with contextlib.suppress(BrokenPipeError):
                yield process.stdin, process.stdout
        if process.returncode:
            errors.seek(0)
            sys.exit(f"{command[0]} failed:\n{errors.read().decode()}")


def send(pipe: IO[bytes], lines: bytes) -> None:
    pipe.write(lines)
    pipe.flush()


def converse(command: Sequence[str | Path], traffic: Traffic) -> tuple[Floats, list[bytes]]:
    """The milliseconds that each answer took, and the answers."""
    waits, answers = [], []
    with running(command) as (into, out):
        for question, sequel in traffic.exchanges:
            start = time.perf_counter()
            send(into, question)
            answers.append(out.readline())
            waits.append(time.perf_counter() - start)
            send(into, sequel)
            if traffic.pause_seconds:
                time.sleep(traffic.pause_seconds)
    return np.array(waits[UNTIMED:]) * 1e3, answers


def flood(command: Sequence[str | Path], traffic: Traffic) -> tuple[float, list[bytes]]:
    """The lines a second, from when the first has been answered, and the answers."""
    first, *rest = map(b"".join, traffic.exchanges)
    backlog = b"".join(rest)
    with running(command) as (into, out):
        send(into, first)
        answers, writer = [out.readline()], threading.Thread(target=send, args=(into, backlog))
        start = time.perf_counter()
        writer.start()
        answers += [out.readline() for _ in rest]
        seconds = time.perf_counter() - start
        writer.join()
    return backlog.count(b"\n") / seconds, answers


@contextlib.contextmanager
def live(calibrators: Sequence[str]) -> Iterator[list[str | Path]]:
    with tempfile.TemporaryDirectory() as folder:
        yield [DRIFTLINE, "live", *(f"--calibrator={name}" for name in calibrators), "--out", Path(folder) / "run"]


def replayed(data: pl.DataFrame, calibrators: Sequence[str]) -> Floats:
    sets = driftline.run(data, calibrators=calibrators).sets()
    # An answer has null for an infinite bound.
    return sets.select("time", *(pl.when(pl.col(end).is_finite()).then(end) for end in ("lower", "upper"))).to_numpy()


def check(what: str, answers: Sequence[bytes], expected: Floats) -> None:
    sets = [(line["time"], each["lower"], each["upper"]) for line in map(json.loads, answers) for each in line["sets"]]
    require_close(f"live, {what}", sets, expected, tolerance=0)


def add_lone_lines(table: Table, data: pl.DataFrame, which: str, traffics: Sequence[Traffic], repeats: int) -> None:
    expected = replayed(data, CALIBRATORS[which])
    for traffic in traffics:
        progress(f"Timing: {(what := f'{traffic.name}, with {which}')}")
        waits, echoes = [], []
        for _ in range(repeats):
            with live(CALIBRATORS[which]) as command:
                each, answers = converse(command, traffic)
            check(what, answers, expected)
            waits.append(each)
            echoes.append(converse(ECHOING, traffic)[0])
        for name, percentile, under in (("median", 50, 0.5), ("99th percentile", 99, None)):
            ours, theirs = (np.percentile(each, percentile, axis=1).tolist() for each in (waits, echoes))
            table.add(f"{what}: {name}", figure(ours, "ms"), figure(theirs, "ms"), ours, "ms", under=under)


def add_backlog(table: Table, data: pl.DataFrame, which: str, repeats: int) -> None:
    series = data["series"].n_unique() if "series" in data else 1
    progress(f"Timing: {(what := f'a backlog of {series:,} series, with {which}')}")
    traffic, expected = traffic_of(data)[1], replayed(data, CALIBRATORS[which])
    ours, theirs, unit = [], [], "lines a second"
    for _ in range(repeats):
        with live(CALIBRATORS[which]) as command:
            rate, answers = flood(command, traffic)
        check(what, answers, expected)
        ours.append(rate)
        theirs.append(flood(ECHOING, traffic)[0])
    table.add(what, figure(ours, unit), figure(theirs, unit), ours, unit, at_least=30_000)


def main() -> None:
    options = parse_options(__doc__)
    table, (lone, backlog) = Table("Live", "echo", options), (100, 1_000) if options.quick else (1_500, 40_000)
    data, (few, defaults) = simulated(lone), CALIBRATORS
    add_lone_lines(table, data, few, traffic_of(data), options.repeats)
    add_lone_lines(table, data, defaults, traffic_of(data)[:1], options.repeats)
    for series, which in ((1, few), (100, few), (100, defaults)):
        add_backlog(table, simulated(backlog // series, series), which, options.repeats)
    table.notes += [
        SIMULATED,
        "Each repeat sends its lines down a pipe to a new process, which keeps its log. The echo is a Python loop that "
        "writes each forecast back.",
        f"Lone lines are {lone:,} forecasts, of which the first {UNTIMED} are not timed. One that is sent straight "
        "after a label also waits while that label is taken in.",
        f"A backlog is {backlog:,} forecasts, each followed by its label, timed until the last answer has been read.",
        "In every run, each answer equals the set of a replay exactly.",
    ]
    table.print()


if __name__ == "__main__":
    main()
