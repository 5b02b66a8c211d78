"""How long commands take, beside a Python that imports NumPy and Polars, and beside an earlier version.

    python -m benchmarks.scale.start_up [--earlier PATH]

PATH is the `driftline` program of an earlier version, to be timed in the same run.
"""

import itertools
import shutil
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.peers import plain_rules
from benchmarks.peers.replays import SIMULATED, logged_radii, scores_of, simulated
from benchmarks.timing import DRIFTLINE, PYTHON, Table, parse_options, progress, require_close, run_driftline

SMALL, CALIBRATOR = "`replay` of 2,000 rows", "300,000 sets from a `Calibrator`"
SERVICE = """
import driftline
calibrator = driftline.Calibrator("aci")
for step in range(300_000):
    calibrator.update(calibrator.predict(0.0), step % 17 / 4)
"""


def main() -> None:
    options = parse_options(__doc__, earlier=True)
    table, rows = Table("Start-up", "baseline", options), simulated(2000)
    seconds: dict[str, list[float]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as temporary:
        folder, steps = Path(temporary), 20_000 if options.quick else 3_000_000
        rows.write_csv(folder / "rows.csv")
        simulated(steps).write_parquet(folder / "long.parquet")
        lines = simulated(steps // 30).select("forecast", "y").with_row_index("time")
        lines.write_ndjson(folder / "lines.jsonl")
        out = "--out", folder / "run", "--overwrite"
        commands = {
            SMALL: ("replay", folder / "rows.csv", *out),
            f"`replay -c aci` of {steps:,}": ("replay", folder / "long.parquet", "-c", "aci", *out),
            f"`replay -c auto` of {steps:,}": ("replay", folder / "long.parquet", "-c", "auto", *out),
            f"`live` on {len(lines):,} lines": ("live", folder / "lines.jsonl", *out),
            "`demo`": ("demo", *out),
            "`election`": ("election", *out),
            CALIBRATOR: ("-c", SERVICE),
        }
        progress("Compiling")
        first = run_driftline(*commands[SMALL], environment={"NUMBA_CACHE_DIR": str(folder / "kernels")}).seconds
        expected = plain_rules.aci(scores_of(rows)).thresholds
        require_close("the replay", logged_radii(folder / "run", rows, "aci"), np.c_[expected, expected])
        programs = {"": DRIFTLINE} | ({"earlier ": options.earlier} if options.earlier else {})
        for repeat in range(options.repeats + 1):  # The first fills the caches, and is not counted.
            progress(f"Repeat {repeat}")
            seconds["floor"].append(run_driftline("-c", "import numpy, polars", program=PYTHON).seconds)
            for (name, command), (version, program) in itertools.product(commands.items(), programs.items()):
                shutil.rmtree(folder / "run", ignore_errors=True)
                chosen = program.with_name("python") if name == CALIBRATOR else program
                seconds[version + name].append(run_driftline(*command, program=chosen).seconds)
    table.add_share(f"{SMALL}, against the floor", seconds[SMALL][1:], seconds["floor"][1:], under=4)
    for name in commands if options.earlier else ():
        table.add_share(f"{name}, against the earlier version", seconds[name][1:], seconds[f"earlier {name}"][1:])
    table.notes += [SIMULATED, 'The floor is `python -c "import numpy, polars"`. The calibrators are the defaults.']
    table.notes.append(f"With nothing compiled, the small replay took {first:.0f} s.")
    table.print()


if __name__ == "__main__":
    main()
