"""After `driftline compile`, no command has a kernel left to compile."""

import subprocess
import sys

# Prints the kernels that each command asks the cache for. One that is in memory is not asked for again.
SPY = """
import contextlib, io, sys
from driftline.cli import app
from driftline.engine.compiling import cache

asked, unpacked = set(), cache._unpacked
cache._unpacked = lambda name, work: asked.add(name) or unpacked(name, work)
for command in sys.argv[1:]:
    with contextlib.redirect_stdout(io.StringIO()):
        app(command.split(), standalone_mode=False)
    print(*asked or ["none"], sep=",")
    asked.clear()
"""


def kernels_of(folder, *commands):
    result = subprocess.run([sys.executable, "-c", SPY, *commands], cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


def test_compile_leaves_nothing_for_a_first_use(tmp_path):
    (tmp_path / "lines.jsonl").write_text(
        '{"time": 1, "forecast": 0}\n{"time": 1, "y": 1}\n{"time": 2, "forecast": 0}\n'
    )
    (tmp_path / "classes.csv").write_text("p_a,p_b,y\n" + "0.2,0.8,a\n" * 30)
    compiled, *later = kernels_of(
        tmp_path,
        "compile",
        "simulate bursts --steps 200 --save points.csv -c all --alpha 0.1 --alpha 0.2 --arrival delay=2,batch=5",
        "replay points.csv --forecaster last --ahead 2 --pool --side upper --arrival exponential=3,outage=5..9",
        "replay classes.csv --probabilities p_ --score aps --per-class",
        "simulate iid --steps 30 --streams 3000 -c steady",
        "demo --returns --side lower",
        "replay points.csv --forecaster last --ahead 3 --total horizons=2 --joint -c fixed",
        "replay points.csv --id row --quantiles hub",
        "election",
        "live lines.jsonl",
    )
    assert compiled.count(",") > 20
    assert later == ["none"] * 9
