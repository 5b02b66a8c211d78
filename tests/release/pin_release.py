"""Stores what the installed Driftline makes of simulated data, for later releases to be tested against.

    python tests/release/pin_release.py tests/release/format-2

Run it with the released code installed, into a new folder. The tests take up every format-* folder. Never make one
again: it stands for what users have on their disks.
"""

import gzip
import json
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
from datetime import date
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl
import release_cases as cases
import release_surface as surface

import driftline
from driftline.engine.session import session

COMMAND = [sys.executable, "-m", "driftline"]
# Between them, these set every parameter.
VARIANTS = [
    "aci:gamma=0.05,momentum=0.9",
    "aci:gamma=0.05,late=interleaved",
    "dtaci:gamma=0.01,experts=3,eta=2,sigma=0.01",
    "agaci:gamma=0.01,experts=3,aggregate=endpoints",
    "sfogd:max_scale=4",
    "saocp:max_scale=4,lifetime=2",
    "tracker:rate=0.2,decay=0.5",
    "tracker:step=0.3",
    "pid:rate=0.2,gain=0.5,saturation=2,scorecaster=true",
    "nexcp:decay=0.95",
    "eci:rate=0.2,steepness=2",
    "acmcp:rate=0.2,gain=0.5,saturation=2",
    "multiqt:rate=0.2",
    "saocp:lifetime=32",
]
SMALL = {"window": 16, "block_size": 16, "commit_rows": 1}


def command(*arguments):
    return subprocess.run([*COMMAND, *map(str, arguments)], check=True, stdout=subprocess.PIPE, text=True).stdout


def write_json(path, value):
    path.write_text(json.dumps(value, indent=1) + "\n", encoding="utf-8")


def write_lines(path, values):
    path.write_text("".join(json.dumps(each) + "\n" for each in values), encoding="utf-8")


def write_sets(path, sets):
    sets.write_parquet(path, compression_level=19, statistics=False)


def simulated(steps, series="a", horizons=(1,)):
    """Points and bands around a random walk, with errors that triple halfway."""
    random, rows = np.random.default_rng(steps), []
    for name in series:
        level = 10 + random.normal(0, 0.3, steps + max(horizons)).cumsum()
        y = level + random.normal(0.2, 1, len(level)) * np.where(np.arange(len(level)) < steps / 2, 1, 3)
        rows += [(time, name, h, y[time + h - 1], level[time]) for time in range(steps) for h in horizons]
    frame = pl.DataFrame(rows, ["time", "series", "horizon", "y", "forecast"], orient="row")
    frame = frame.with_columns(lower=pl.col("forecast") - 1, upper=pl.col("forecast") + 1.5)
    return frame.with_columns(pl.col(pl.Float64).round(2)).sort("time", "series", "horizon")


def dated(column):
    return (pl.lit(date(2024, 1, 1)) + pl.duration(days=pl.col(column))).cast(pl.Date).alias(column)


def calibrator_names():
    frame = simulated(20).drop("forecast")
    return [each["name"] for each in driftline.run(frame, calibrators="all").manifest["calibrators"]]


def copying_under_way(run, cells=0):
    """A patch that copies a run, or a sweep with so many cells begun, as a kill after a commit would leave it."""
    image, replace = Path(run).with_name("image"), Path.replace

    def replace_and_copy(self, target):
        result = replace(self, target)
        if Path(target).name == "manifest.json" and not image.exists():
            manifest = cases.read_json(target)
            if manifest["checkpoint"] and manifest["commits"] >= 2 and len(list(Path(run).glob("cells/*"))) == cells:
                shutil.copytree(run, image)
        return result

    session._CHECKPOINT_BYTES_PER_ROW = 1 << 40  # or runs this small would commit only at their end
    return mock.patch.object(Path, "replace", replace_and_copy)


def keep_the_copy(folder):
    shutil.rmtree(folder / "run")
    (folder / "image").rename(folder / "run")


def live_events(frame, lag):
    """Each forecast, and its label `lag` forecasts later. Some labels never come, and some are revised."""
    rows, events = json.loads(frame.write_json()), []
    for number, row in enumerate(rows):
        for behind, change, is_sent in ((lag, 0, number % 13), (2 * lag, 1, number % 11 == 0)):
            if number >= behind and is_sent:
                old = rows[number - behind]
                events.append({"time": old["time"], "series": old["series"], "y": round(old["y"] + change, 2)})
        events.append({key: row[key] for key in ("time", "series", "forecast")})
    return events


def live_killed(folder):
    events, run = live_events(simulated(34, "ab").with_columns(dated("time")), 4), folder / "run"
    events.insert(9, {"forecast": "not a number"})
    forecasts = [number + 1 for number, each in enumerate(events) if "forecast" in each]
    write_lines(path := folder / "events.jsonl", events[: forecasts[44]])
    calibrators = ["-c", "all", "-c", "aci:gamma=0.05,late=interleaved", "-c", "pid:scorecaster=true"]
    command("live", path, "--out", run, *calibrators, "--alpha", 0.25, "--window", 12, "--arrival", "delay=3,batch=2")
    write_lines(path, events[: forecasts[52]])
    with subprocess.Popen([*COMMAND, "live", path, "--out", run, "--follow"], stdout=subprocess.PIPE) as process:
        for _ in range(52 - 44):
            assert process.stdout.readline()
        process.kill()
    assert any(run.glob("journal-*"))
    assert any(run.glob("checkpoint-*"))
    write_lines(path, events)


def live_stopped(folder):
    events = live_events(simulated(45), 3)
    write_lines(path := folder / "events.jsonl", events[:55])
    command("live", path, "--out", folder / "run")
    write_lines(path, events)


def replay(folder, data, **settings):
    data.write_csv(folder / "data.csv")
    with copying_under_way(folder / "run"):
        driftline.run(folder / "data.csv", out=folder / "run", **SMALL | settings)
    keep_the_copy(folder)


def replay_labels(folder):
    frame = simulated(32, "ab").with_columns(known_at=pl.col("time") + 2)
    revised = frame.gather_every(5).with_columns(pl.col("known_at") + 6, (pl.col("y") + 1).round(2))
    labels = pl.concat([frame, revised]).select(dated("time"), "series", "y", dated("known_at"))
    labels.write_csv(folder / "labels.csv")
    settings = {"arrivals": ["delay=2", "jitter=4,drop=0.1"], "alphas": [0.2, 0.4], "block_size": 32}
    replay(folder, frame.select(dated("time"), "series", "forecast"), labels=folder / "labels.csv", **settings)


def replay_seasonal(folder):
    data = simulated(50).select("time", "y")
    replay(folder, data, forecaster="seasonal:period=3", ahead=2, arrivals="delay=2", calibrators="aci", alphas=0.2)


def replay_arima(folder):
    data = simulated(70).select("time", "y")
    replay(folder, data, forecaster="arima:window=30", arrivals="delay=2", calibrators="aci", alphas=0.2)


def prices():
    opens = (100 * np.exp(np.random.default_rng(0).normal(0, 0.02, 130).cumsum())).round(2)
    return pl.DataFrame({"Date": range(130), "Open": opens}).with_columns(dated("Date"))


def replay_volatility(folder):
    replay(folder, prices(), job="volatility", fit_window=60, warmup=10, arrivals="delay=2", calibrators="aci")


def with_targets(steps):
    return simulated(steps).with_columns(due=pl.col("time") + 1).select(dated("time"), dated("due"), "y", "forecast")


def replay_all(folder):
    """With `all`, which later versions read as more calibrators, and with target times, which they log."""
    replay(folder, with_targets(70), time="time", target_time="due", calibrators="all", alphas=0.3, block_size=20)


def replay_carried(folder):
    """It carries columns whose names later formats use."""
    data = with_targets(50).with_columns(target_time=pl.lit("noon"), size=pl.lit(2.5), classes=pl.lit("first"))
    carry = ["target_time", "size", "classes"]
    replay(folder, data, time="time", target_time="due", carry=carry, calibrators="aci", alphas=0.3)


def class_table(steps):
    random = np.random.default_rng(steps)
    chances = random.dirichlet([0.5, 0.5, 0.3], steps)
    labels = np.array(["cat", "dog", "fox"])[random.multinomial(1, chances).argmax(axis=1)]
    frame = pl.DataFrame(chances.round(3), schema=["p_cat", "p_dog", "p_fox"])
    return frame.with_columns(y=labels).with_row_index("time")


def replay_classes(folder):
    settings = {"probabilities": "p_", "per_class": True, "calibrators": ["aci", "fixed"], "alphas": 0.3}
    replay(folder, class_table(90), arrivals="delay=2", block_size=32, **settings)


def shops(days):
    """Shops of unlike sizes, three days ahead, as Nixtla lays them out. A rule could respell their names."""
    names = {"a": ("7.0", 1), "b": ("Zu\u0308rich", 30), "c": ("north ", 4), "d": ("007", 200)}
    frame = simulated(days, "abcd", (1, 2, 3)).with_columns(ds=pl.col("time") + pl.col("horizon"))
    size = pl.col("series").replace_strict({key: size for key, (_, size) in names.items()})
    return frame.select(
        pl.col("series").replace_strict({key: name for key, (name, _) in names.items()}).alias("unique_id"),
        dated("ds"),
        dated("time").alias("cutoff"),
        (pl.col("y") * size).round(2),
        (pl.col("forecast") * size).round(2).alias("ETS"),
    )


def daily(folder, days, *options):
    """A history, two calls that the run has had, and three to come. Each call has a day's forecasts and its labels."""
    frame = shops(days + 5)
    cutoffs = frame["cutoff"].unique().sort()
    history = frame.filter(pl.col("cutoff") < cutoffs[days])
    history.with_columns(pl.when(pl.col("ds") < cutoffs[days]).then("y")).write_csv(folder / "history.csv")
    command("calibrate", folder / "history.csv", "--out", folder / "run", *options)
    for number, today in enumerate(cutoffs[days:]):
        name = "done" if number < 2 else "next"
        labels = frame.filter(ds=today).select("unique_id", "ds", "y").unique(maintain_order=True)
        labels.write_csv(folder / f"{name}-{number}-labels.csv")
        frame.filter(cutoff=today).drop("y").write_csv(folder / f"{name}-{number}-forecasts.csv")
    cases.call_daily(command, folder, "done")


def daily_auto_young(folder):
    daily(folder, 14, "--alpha", 0.2)


def daily_auto_old(folder):
    daily(folder, 90, "--alpha", 0.1, "--alpha", 0.3, "--floor", 0)


def daily_steady(folder):
    daily(folder, 30, "-c", "steady", "--alpha", 0.2, "--window", 20, "--arrival", "delay=1d")


def sweep(folder):
    data = simulated(50).select("time", "y", "forecast")
    stopped_sweep(folder, data, 'calibrators = ["aci", "fixed"]', "aci.gamma = [0.01, 0.05]\n")


def sweep_volatility(folder):
    """With the default calibrators, and stored forecasts."""
    stopped_sweep(folder, prices(), 'job = "volatility"\nfit_window = 60\nwarmup = 10', "")


def finished(folder):
    shops(20).write_csv(folder / "data.csv")
    command("replay", folder / "data.csv", "--out", folder / "run", "--alpha", 0.2, "--group", "weekday", "--pool")


def stopped_sweep(folder, data, lines, axes):
    data.write_csv(folder / "data.csv")
    settings = "".join(f"{name} = {value}\n" for name, value in SMALL.items())
    (folder / "sweep.toml").write_text(f'data = "data.csv"\n{lines}\n{settings}\n[grid]\n{axes}delay = [0, 4]\n')
    # Cells run in a worker process, which takes its import path from this one.
    with tempfile.TemporaryDirectory() as hooks, mock.patch.object(sys, "path", [hooks, *sys.path]):
        hook = f"import pin_release\npin_release.copying_under_way({str(folder / 'run')!r}, cells=2).start()\n"
        Path(hooks, "sitecustomize.py").write_text(hook, encoding="utf-8")
        cases.carry_on_sweep(folder)
    keep_the_copy(folder)


def saved_calibrators(folder):
    frame = simulated(50).to_dicts()
    rows = {
        "points": [{"predict": {"forecast": row["forecast"], "scale": 1.5}, "y": row["y"]} for row in frame],
        "bands": [{"predict": {"lower": row["lower"], "upper": row["upper"]}, "y": row["y"]} for row in frame],
    }
    rows["panel"] = [
        {"predict": {key: row[key] for key in ("forecast", "series", "horizon")}, "y": row["y"]}
        for row in simulated(80, "ab", (1, 2)).to_dicts()
    ]
    rows["classes"] = [{"predict": {"probabilities": row[1:4]}, "y": row[4]} for row in class_table(50).rows()]
    small, entries = {"alpha": 0.25, "window": 16}, {}
    chosen = {
        "default.npz": ("aci", {}),
        "steady.npz": ("steady", small | {"warmup": 6, "quantile": "empirical"}),
        "dtaci-bands.npz": ("dtaci", small | {"bands": True}),
        "pid-two-sided.npz": ("pid:scorecaster=true", small | {"two_sided": True}),
        "saocp-bands-two-sided.npz": ("saocp", small | {"bands": True, "two_sided": True}),
        "aci-interleaved.npz": ("aci:gamma=0.05,late=interleaved", small),
        "aci.pickle": ("aci:gamma=0.05", small | {"two_sided": True}),
        "steady-upper.npz": ("steady", small | {"side": "upper", "floor": -50.0}),
        "auto.npz": ("auto", {"alpha": 0.25}),
        "auto-bands.pickle": ("auto", {"alpha": 0.25, "bands": True}),
        "auto-panel.npz": ("auto", {"alpha": 0.25}),
        "fixed-panel.pickle": ("fixed", small | {"pool": True}),
        "aci-classes.npz": ("aci", small | {"classes": ["cat", "dog", "fox"]}),
    }
    for name, (spec, arguments) in chosen.items():
        calibrator, pending = driftline.Calibrator(spec, **arguments), []
        own = rows[next((kind for kind in rows if kind in name), "points")]
        cases.feed(calibrator, own[:-20], pending)
        (folder / name).write_bytes(pickle.dumps(calibrator) if name.endswith(".pickle") else calibrator.save())
        entry = {"spec": spec, "arguments": arguments, "pending": list(pending), "rows": own[-20:]}
        entries[name] = entry | {"sets": cases.feed(calibrator, own[-20:], pending)}
    write_lines(folder / "expected.jsonl", [{"file": name} | entry for name, entry in entries.items()])


def calibrator_sets(folder, names):
    simulated(50, horizons=(1, 2)).write_csv(folder / "forecasts.csv")
    for_points = [name for name in names if name != "raw"]
    shared = {"window": 24, "arrivals": "delay=3,batch=2"}
    points, bands = shared | {"forecast": "forecast"}, shared | {"lower": "lower", "upper": "upper"}
    runs = {
        "points": points | {"calibrators": for_points, "alphas": [0.1, 0.3]},
        "parameters": points | {"calibrators": VARIANTS, "alphas": [0.2], "quantile": "empirical"},
        "bands": bands | {"calibrators": names, "alphas": [0.2]},
        "two-sided": points | {"calibrators": for_points, "alphas": [0.3], "two_sided": True},
        "upper": points | {"calibrators": for_points, "alphas": [0.2], "side": "upper", "ceiling": 30},
        "pooled": points | {"calibrators": for_points, "alphas": [0.2], "pool": True, "floor": -10},
    }
    write_json(folder / "settings.json", runs)
    for name, settings in runs.items():
        write_sets(folder / f"{name}.parquet", cases.calibrator_sets(folder, settings))


def setting_names():
    """The words of the manual that `run` knows."""
    manual = "".join(page.read_text("utf-8") for page in (Path(__file__).parents[2] / "docs").glob("*.md"))
    words = re.findall(r"`([a-z_]+)`", manual)
    names = set(filter(is_setting, set(words)))
    return sorted(name for name in names if f"{name}s" not in names or name == "label")


def is_setting(name):
    try:
        driftline.run(**{name: None})
    except driftline.InputError as error:
        return "There is no setting" not in str(error) and name != "resume"


def chart_names(run):
    """Those of the manual that this run has."""
    words = re.findall(r"`([a-z_]+)`", (Path(__file__).parents[2] / "docs" / "reports.md").read_text("utf-8"))
    return [name for name in dict.fromkeys(words) if is_chart(run, name)]


def is_chart(run, name):
    try:
        return bool(run.chart(name, **surface.chart_choices(run).get(name, {})))
    except driftline.InputError:
        return False


def snapshot(swept, names, scratch):
    commands = re.findall(r"^  (\w+)", command("--help").partition("\nCommands:")[2], re.MULTILINE)
    settings, example = setting_names(), surface.example_run(scratch / "example")
    return {
        "settings": settings,
        "calibrators": names,
        "charts": chart_names(example),
        "python": surface.python_facts(swept),
        "required": surface.required_parameters(swept),
        "options": surface.option_facts(command, ["", *commands]),
        "defaults": surface.default_facts(settings, names),
        "outputs": surface.output_facts(command, example, swept, scratch),
        "shapes": surface.shape_facts(),
    }


def store(make, target, scratch):
    """Makes a case, stores it, and returns a working copy of what was stored."""
    name = make.__name__.replace("_", "-")
    (made := Path(tempfile.gettempdir(), name)).mkdir()  # a plain path, since checkpoints keep it
    make(made)
    cases.rewrite_paths(made, made, cases.STORED_AT)
    for path in list(made.rglob("*.*")):
        assert path.is_dir() or str(scratch).encode() not in path.read_bytes(), f"{path} names a temporary folder"
        if path.match("checkpoint-*.npz"):
            path.with_suffix(".npz.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
            path.unlink()
    shutil.copytree(made, target / name, ignore=shutil.ignore_patterns(".*", "report.html"))
    shutil.rmtree(made)
    return target / name, cases.unpack(target / name, scratch / name)


def main(target, scratch):
    target.mkdir()
    replays = replay_labels, replay_seasonal, replay_arima, replay_volatility, replay_all, replay_carried
    for make in (*replays, replay_classes):
        case, copy = store(make, target, scratch)
        write_sets(case / "expected.parquet", cases.carry_on_replay(command, copy))
    for make in (live_killed, live_stopped):
        case, copy = store(make, target, scratch)
        answers, sets = cases.carry_on_live(command, copy)
        write_lines(case / "answers.jsonl", answers)
        write_sets(case / "expected.parquet", sets)
    for make in (daily_auto_young, daily_auto_old, daily_steady):
        case, copy = store(make, target, scratch)
        write_sets(case / "results.parquet", cases.call_daily(command, copy, "next"))
        write_sets(case / "expected.parquet", driftline.open_run(copy / "run").sets())
    case, copy = store(finished, target, scratch)
    write_sets(case / "expected.parquet", driftline.open_run(copy / "run").sets())
    for make in (sweep_volatility, sweep):
        case, copy = store(make, target, scratch)
        swept = cases.carry_on_sweep(copy)
        write_sets(case / "expected.parquet", swept.sets())
    store(saved_calibrators, target, scratch)
    names = calibrator_names()
    (target / "calibrator-sets").mkdir()
    calibrator_sets(target / "calibrator-sets", names)
    write_json(target / "surface.json", snapshot(swept, names, scratch))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]).absolute(), Path(temporary))
