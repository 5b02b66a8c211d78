"""What a sweep computes, skips and refuses. Its tasks run in this process; the other files test real workers."""

import functools
import json
import shutil
import sys
import threading
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sweep_rig import GRID, RAISES, forecasts, ordered, prices, saved, tripping, work_inline

import driftline
from driftline.engine.log.folder import RunFolder
from driftline.strategies.calibrators import catalog
from driftline.strategies.forecasters.garch import rolling
from driftline.sweeps import work
from driftline.sweeps.grid import Grid, axes_of

CROSSED = {"calibrators": ["aci:gamma=0.001", "aci:gamma=0.02", "fixed"], "arrivals": ["delay=0", "delay=20"]}


@pytest.fixture(autouse=True)
def performed(monkeypatch, tmp_path):
    """The tasks that were handed to a worker."""
    monkeypatch.chdir(tmp_path)
    return work_inline(monkeypatch)


def labels_of(tasks):
    labels = [task.label for task in tasks]
    tasks.clear()
    return labels


def test_lists_are_crossed():
    grid = {"aci": {"gamma": [0.1, 0.2], "momentum": [0, 0.9]}, "delay": [0, "2d"], "batch": [1, 5], "seed": range(3)}
    settings = {"job": "demo", "calibrators": ["fixed", "aci:late=interleaved", "aci:gamma=0.5"], "arrival": "drop=0.1"}
    crossed = Grid.of(settings, axes_of(grid))
    assert crossed.seeds == [0, 1, 2]
    assert crossed.base.arrivals == [f"drop=0.1,delay={delay},batch={size}" for delay in (0, "2d") for size in (1, 5)]
    versions = [f"aci:late=interleaved,gamma={step},momentum={weight}" for step in (0.1, 0.2) for weight in (0, 0.9)]
    assert crossed.base.calibrators == ["fixed", *versions, "aci:gamma=0.5"]


def test_a_sweep_gives_the_sets_and_summary_of_a_plain_run():
    files = [saved(forecasts(seed), f"{name}.csv") for seed, name in enumerate("ab")]
    swept = driftline.sweep(files, calibrators=["aci", "fixed"], arrivals="drop=0.2", grid=GRID, seed=5)
    arrivals = ["drop=0.2,delay=0", "drop=0.2,delay=20"]
    plain = driftline.run(files, calibrators=CROSSED["calibrators"], arrivals=arrivals, seed=5)
    assert swept.finished and swept.cells().height == 4
    assert_frame_equal(ordered(swept), ordered(plain), check_exact=True)
    assert_frame_equal(swept.summary(), plain.summary())


@pytest.mark.parametrize("pool", [False, True])
def test_garch_is_fitted_once_and_replayed_exactly(monkeypatch, pool):
    files = [saved(prices(seed, 260 + 50 * seed), f"{name}.csv") for seed, name in enumerate("ab")]
    settings = {"job": "volatility", "fit_window": 100, "pool": pool, "calibrators": CROSSED["calibrators"]}
    arrivals = {"normalized": ["delay=0", "delay=20"], "absolute": ["batch=7", "jitter=3"]}
    plain = {score: driftline.run(files, score=score, arrivals=each, **settings) for score, each in arrivals.items()}
    days, fit = [], rolling.fit_native

    def counted(returns, window, *state):
        days.append(len(returns) - window + 1)
        return fit(returns, window, *state)

    monkeypatch.setattr(rolling, "fit_native", counted)
    for score, each in arrivals.items():
        swept = driftline.sweep(files, score=score, arrivals=each, out="out", **settings)
        assert_frame_equal(ordered(swept), ordered(plain[score]), check_exact=True)
        assert json.loads(swept.to_json())["counts"] == json.loads(plain[score].to_json())["counts"]
    assert sum(days) == (260 - 101) + (310 - 101)


@pytest.mark.parametrize(("learns", "calls"), [(False, 400), (True, 800)])
def test_a_forecaster_runs_once_unless_it_learns_from_labels(learns, calls):
    class Zero:
        def predict(self, observation):
            with Path("calls").open("a") as file:
                file.write(".")
            return 0.0

    class Learner(Zero):
        def learn(self, observation, label): ...

    swept = driftline.sweep(forecasts().drop("forecast"), forecaster=Learner if learns else Zero, grid=GRID)
    assert swept.summary()["arrival"].unique().sort().to_list() == ["delay=0", "delay=20"]
    assert len(Path("calls").read_text()) == calls


def test_seeds_repeat_only_what_is_random():
    swept = driftline.sweep(forecasts(), grid={"seeds": [1, 2], "arrivals": ["delay=3", "drop=0.5"]})
    assert swept.cells().select("seed", pl.col("arrivals").list.first()).rows() == [
        (1, "delay=3"),
        (1, "drop=0.5"),
        (2, "drop=0.5"),
    ]
    simulated = driftline.sweep(job="simulate", steps=200, grid={"seeds": [1, 2], "process": ["iid", "drift"]})
    plain = driftline.run(job="simulate", steps=200, seed=2, process="drift")
    assert simulated.sets().filter(run="drift, seed 2")["upper"].equals(plain.sets()["upper"])


def test_a_rerun_does_only_what_is_new_changed_or_damaged(performed):
    sweep = functools.partial(driftline.sweep, calibrators="aci", out="out")
    files = [saved(forecasts(seed), f"{name}.csv") for seed, name in enumerate("ab")]
    sweep(files, grid={"delay": [0]})
    assert labels_of(performed) == ["a", "b"]
    sweep(files, grid={"delay": [0, 5]})
    assert labels_of(performed) == ["a, delay=5", "b, delay=5"]
    Path("moved").mkdir()
    files = [shutil.move(file, "moved") for file in files]
    assert sweep(files, grid={"delay": [5]}).summary()["arrival"].unique().to_list() == ["delay=5"]
    assert labels_of(performed) == []
    saved(forecasts(7), files[1])
    swept = sweep(files, grid={"delay": [0, 5]})
    assert labels_of(performed) == ["b, delay=0", "b, delay=5"]
    next(Path(swept.cells()["folder"][0]).glob("sets/*")).write_bytes(b"PAR1")
    swept = sweep(files, grid={"delay": [0, 5]})
    assert labels_of(performed) == ["a, delay=0"]
    assert_frame_equal(
        ordered(swept), ordered(driftline.run(files, calibrators="aci", arrivals=["delay=0", "delay=5"]))
    )
    sweep(files, grid={"delay": [0, 5]}, overwrite=True)
    assert len(performed) == 4


def test_a_sweep_keeps_its_cells_when_the_default_calibrators_change(monkeypatch, performed):
    def calibrators(defaults, frame, **settings):
        monkeypatch.setattr(catalog, "DEFAULTS", defaults)
        swept = driftline.sweep(frame, out="out", **settings)
        return sorted(swept.sets().select("arrival", "calibrator").unique()["calibrator"])

    assert calibrators(("aci",), forecasts(), grid={"delay": [0]}) == ["aci"]
    assert calibrators(("aci", "fixed"), forecasts(), grid={"delay": [0, 1]}) == ["aci", "aci"]
    assert len(performed) == 2
    assert calibrators(("aci", "fixed"), forecasts(1)) == ["aci", "fixed"]


def test_all_means_the_same_calibrators_in_every_cell_of_a_sweep(monkeypatch, performed):
    rules = catalog.RULES
    for known, delays in ((["aci", "fixed"], [0]), (["split", "aci", "fixed"], [0, 1])):
        monkeypatch.setattr(catalog, "RULES", {name: rules[name] for name in known})
        swept = driftline.sweep(forecasts(), calibrators="all", grid={"delay": delays}, out="out")
    assert len(performed) == 2
    assert sorted(swept.summary()["calibrator"]) == ["aci", "aci", "fixed", "fixed"]


def test_a_sweep_removes_only_its_own_files_and_never_an_input():
    cell = Path(driftline.sweep(forecasts(), calibrators="aci", out="out").cells()["folder"][0])
    part = next(cell.glob("sets/*"))
    with pytest.raises(driftline.InputError, match="is both an input"):
        driftline.sweep(part, label="upper", out="out", overwrite=True)
    mine = [Path("out", name) for name in ("report.html", "failures/mine.txt", "cells/mine.csv", "forecasts/mine")]
    for path in (mine := [*mine, cell / "notes.txt", cell / "labels/mine.csv"]):
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    part.write_bytes(b"PAR1")
    for overwrite in (False, True):
        assert driftline.sweep(forecasts(), calibrators="aci", out="out", overwrite=overwrite).finished
        assert [path.read_text() for path in mine] == ["mine"] * 6


def test_no_input_of_a_sweep_is_exported_over_even_if_its_cell_failed():
    Path("bad.csv").write_text("time,forecast,y\n1,0,oops\n")
    swept = driftline.sweep([saved(forecasts(), "good.csv"), "bad.csv"], calibrators="aci")
    for name in ("good.csv", "bad.csv"):
        with pytest.raises(driftline.InputError, match="is an input"):
            swept.export(name)


def test_a_cell_waits_for_a_retired_worker_to_let_go_of_it(monkeypatch):
    cell = Path(driftline.sweep(forecasts(), calibrators="aci", out="out").cells()["folder"][0])
    shutil.rmtree(cell)
    is_held, is_waiting, block = threading.Event(), threading.Event(), work._Leash.block

    def retired():
        with RunFolder(cell).locked():
            is_held.set()
            is_waiting.wait(60)

    monkeypatch.setattr(work._Leash, "block", lambda *arguments: is_waiting.set() or block(*arguments))
    threading.Thread(target=retired).start()
    is_held.wait()
    try:
        assert driftline.sweep(forecasts(), calibrators="aci", out="out").finished
    finally:
        is_waiting.set()


def test_an_edited_agent_is_not_mistaken_for_the_old_one(monkeypatch, performed):
    monkeypatch.syspath_prepend(Path.cwd())
    source = "class Flat:\n def __init__(s, alpha): ...\n def issue(s, _): return {}\n def learn(s, *_): ...\n"
    for width in (1.0, 22.0, 22.0):
        Path("swept_agent.py").write_text(source.format(width))
        sys.modules.pop("swept_agent", None)
        swept = driftline.sweep(forecasts(), calibrators="swept_agent:Flat", out="out")
        assert swept.sets()["upper"].unique().to_list() == [width]
    assert len(performed) == 2


def test_an_input_that_changes_under_the_sweep_fails_its_cells(monkeypatch):
    files, perform = [saved(forecasts(seed), f"{name}.csv") for seed, name in enumerate("ab")], work.perform
    monkeypatch.setattr(work, "perform", lambda *task: saved(forecasts(9), "b.csv") and perform(*task))
    errors = driftline.sweep(files).cells()["error"]
    assert errors[0] is None and "b.csv is not as it was" in errors[1]


def test_a_half_done_cell_carries_on_from_its_checkpoint(monkeypatch, cli):
    settings = {"job": "volatility", "fit_window": 100, "block_size": 50, "commit_rows": 100}
    settings["calibrators"] = ["aci", "fixed", "steady"]  # The larger state of `auto` would make commits rarer.
    file, blocks, limit = saved(prices(), "a.csv"), [], [8]

    async def block(self, events, outcomes):
        blocks.extend(outcomes)
        if len(blocks) == limit[0]:
            raise KeyboardInterrupt

    monkeypatch.setattr(work._Leash, "block", block)
    with pytest.raises(KeyboardInterrupt):
        driftline.sweep(file, out="out", **settings)
    assert "run the sweep again" in cli("resume", next(Path("out/cells").iterdir())).err
    assert "No cell of" in cli("report", "out").err
    blocks.clear()
    limit[0] = -1
    swept = driftline.sweep(file, out="out", **settings)
    assert 0 < len(blocks) < 5
    assert_frame_equal(ordered(swept), ordered(driftline.run(file, **settings)), check_exact=True)


def test_failed_cells_are_reported_and_the_rest_are_kept(cli):
    saved(forecasts(), "good.csv")
    saved(tripping(RAISES), "raises.csv")
    Path("bad.csv").write_text("time,forecast,y\n1,0,1\n2,0,oops\n")
    Path("e.toml").write_text(
        'calibrators = ["aci", "sweep_rig:Tripwire:signals=."]\n'
        '[grid]\ndata = ["absent.csv", "*.csv"]\ndelay = [0, 5]\naci.gamma = [0.01, 0.1]\n'
    )
    result = cli("sweep", "e.toml")
    assert result.code == 1 and "6 of 8 cells failed" in result.err and "aci:gamma=0.1" in result.out
    for words in ("absent.csv does not exist", "'oops'", "ZeroDivisionError: the agent's own fault"):
        assert result.err.count(words) == 1
    assert "sweep_rig.py" in next(Path("runs/sweep-e/failures").iterdir()).read_text()
    page = Path("runs/sweep-e/report.html").read_text()
    assert "by parameter and delay" in page and "leaves out 6 of 8 cells" in page
    assert len(json.loads(cli("report", "runs/sweep-e", "--json").out)["calibrators"]) == 6
    for name in ("absent.csv", "bad.csv", "raises.csv"):
        saved(forecasts(1), name)
    result = cli("sweep", "e.toml")
    assert result.code == 0 and "8 cells: 2 finished already, 6 to run" in result.err


def test_a_file_with_no_grid_sweeps_its_lists_and_options_override_a_grid(cli, performed):
    Path("in").mkdir()
    for name in "ab":
        saved(forecasts(), f"in/{name}.csv")
    Path("in/e.toml").write_text('data = "*.csv"\narrivals = ["delay=1", "batch=2"]\n')
    assert cli("sweep", "in/e.toml").code == 0
    assert labels_of(performed) == ["a, delay=1", "a, batch=2", "b, delay=1", "b, batch=2"]
    Path("in/e.toml").write_text('[grid]\ndata = [["a.csv", "b.csv"]]\narrivals = ["delay=1", "batch=2"]\n')
    assert cli("sweep", "in/e.toml", "--arrival", "delay=9", "--out", "other").code == 0
    assert [(task.label, task.experiment.arrivals) for task in performed] == [("a and 1 more", ["delay=9"])]
    both = json.loads(cli("report", "runs/sweep-e", "other", "--json").out)
    assert len({row["run"] for row in both["calibrators"]}) == 5
    assert "driftline sweep in/e.toml" in cli("run", "in/e.toml").err


def test_folder_names_are_safe_whatever_the_text():
    names = ["CON", "é" * 100, ".. [b] 'x", "con"]
    files = [saved(forecasts(), Path(f"{name}.csv")) for name in names]
    cells = driftline.sweep(files, grid={"outage": ["100..200"]}, out="out").cells()
    assert cells["input"].to_list() == names and cells["finished"].all()
    folders = [path.name for path in Path("out/cells").iterdir()]
    assert len({name.lower() for name in folders}) == 4
    assert all(name.replace("-", "").isalnum() and name.isascii() and len(name) < 80 for name in folders)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("[grid]\ndealy = [1]", "Did you mean 'delay'"),
        ("[grid]\ngamma = [0.1]", "Did you mean 'aci.gamma'"),
        ("[grid]\naci.gama = [0.1]", "Did you mean 'gamma'"),
        ("[grid]\nacy.gamma = [0.1]", "Did you mean 'aci'"),
        ("[grid]\naci.gamma = [0.1, 7]", "gamma=7 is not allowed"),
        ("[grid]\naci.gamma = ['0.1,momentum=0.5']", "one value an item"),
        ("[grid]\ndelay = [0, -1]", "delay=-1 must be"),
        ("[grid]\ndelay = [0, '2d']", "2d"),
        ("[grid]\ndelay = []", "has 0 values"),
        ("[grid]\nseeds = [1, -1]", "'seed' cannot be -1"),
        ("[grid]\nwindow = [10, 20]", "cannot vary 'window'"),
        ("[grid]\nseed = [1]\nseeds = [2]", "twice"),
        (f"[grid]\nseeds = {list(range(101))}\ndelay = {list(range(100))}", "limit is 10,000"),
        ("[gird]\ndelay = [1]", "[grid]"),
        ("grid = 3", "must be a table"),
        ("windw = 3", "Did you mean 'window'"),
        ("label = 'outcome'", "no column 'outcome'"),
        ("forecaster = 'lst'", "Did you mean 'last'"),
    ],
)
def test_bad_settings_are_refused_before_any_cell_starts(cli, performed, lines, words):
    saved(forecasts(), "a.csv")
    Path("e.toml").write_text(f"data = 'a.csv'\n{lines}\n")
    result = cli("sweep", "e.toml", "--out", "out")
    assert (result.code, result.out) == (2, "") and words in result.err
    assert not performed and not Path("out").exists()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"workers": 0}, "from 1 to"),
        ({"workers": 2, "dask": "tcp://127.0.0.1:1"}, "only one"),
        ({"data": iter([])}, "many times"),
        ({"data": "-"}, "is a pipe"),
        ({"data": None, "job": "live"}, "cannot be swept"),
    ],
)
def test_what_cannot_be_swept_is_refused(settings, words):
    with pytest.raises(driftline.InputError, match=words):
        driftline.sweep(**{"data": forecasts()} | settings)


def test_a_folder_that_is_busy_or_holds_other_things_is_left_alone():
    driftline.sweep(forecasts(), out="out")
    with RunFolder(Path("out")).locked(), pytest.raises(driftline.InputError, match="Another process"):
        driftline.sweep(forecasts(), out="out", overwrite=True)
    run = driftline.run(forecasts(), out="run")
    with pytest.raises(driftline.InputError, match="is not a sweep"):
        driftline.sweep(forecasts(), out="run", overwrite=True)
    assert driftline.open_run("run").manifest == run.manifest
    index = Path("out/sweep.json")
    index.write_text(index.read_text().replace('"folder": "', '"folder": "../'))
    with pytest.raises(driftline.InputError, match="is damaged"):
        driftline.sweep(forecasts(), out="out")
