"""What users can call and read, as lists of facts. A later release may add facts, but not lose any.

Only public names and the command line may be used here, so that this file runs under every release.
"""

import inspect
import json
import re

import polars as pl
from release_cases import json_lines

import driftline

# Users get these from Driftline and never make them, so their constructors are internal.
HANDED_OUT = ("Run", "Sweep", "ScoreWindow", "InputError")
SPECIAL_METHODS = ("__contains__", "__len__", "__iter__", "__getitem__", "_repr_html_")


def public_objects(sweep):
    """By name, with the members of classes. `sweep` is there because its class has no public name."""
    found = {name: getattr(driftline, name) for name in driftline.__all__} | {"Sweep": type(sweep)}
    found |= {f"theory.{name}": getattr(driftline.theory, name) for name in driftline.theory.__all__}
    for name, owner in list(found.items()):
        if inspect.isclass(owner) and name != "InputError":
            members = [each for each in dir(owner) if not each.startswith("_") or each in SPECIAL_METHODS]
            found |= {f"{name}.{member}": getattr(owner, member) for member in members}
    return found


def _parameters(name, value):
    if name in HANDED_OUT or not callable(value):
        return []
    return [each for each in inspect.signature(value).parameters.values() if each.name != "self"]


def python_facts(sweep):
    return {name: list(_call_facts(name, value)) for name, value in public_objects(sweep).items()}


def _call_facts(name, value):
    yield "async" if inspect.iscoroutinefunction(value) else "callable" if callable(value) else "attribute"
    for position, each in enumerate(_parameters(name, value)):
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{each.name} at {position}"
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY):
            yield f"{each.name} by keyword"
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield "*" if each.kind is each.VAR_POSITIONAL else "**"
        if each.default is not each.empty:
            yield f"{each.name} = {each.default!r}"


def required_parameters(sweep):
    """Unlike the facts, these may only get fewer."""
    return {
        name: [
            each.name
            for each in _parameters(name, value)
            if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        ]
        for name, value in public_objects(sweep).items()
        if callable(value)
    }


def option_facts(command, names):
    """The options of each command, and whether they take a value. The name "" is the program itself."""
    facts = {}
    for name in names:
        facts[name] = []
        options = command(*name.split(), "--help").partition("\nOptions:")[2]
        for flags, value in re.findall(r"^  (-[\w-]+(?:, -[\w-]+)*)( [^\s])?", options, re.MULTILINE):
            facts[name] += [flag + " VALUE" * bool(value) for flag in flags.split(", ")]
    return facts


def example_run(folder):
    """It has what every chart and report needs."""
    frame = driftline.simulate("bursts", steps=600, series=2)
    return driftline.run(frame, calibrators=["aci", "aci:gamma=0.02"], arrivals=["delay=0", "delay=5"], out=folder)


def chart_choices(run):
    return {
        "local_coverage": {"arrival": "delay=5", "alpha": 0.1, "series": run.sets()["series"][0], "horizon": 1},
        "intervals": {"calibrator": "aci"},
        "breakdown": {"by": "series"},
        "heat_map": {"metric": "infinite_share"},
    }


def default_facts(settings, calibrators):
    """Runs with every one of `settings` given as None, which stands for its default, and reads what was chosen."""
    frame = driftline.simulate("iid", steps=30).select("y", "forecast")
    plain = driftline.run(frame, **{name: None for name in settings if name != "data"}).manifest
    bands = frame.select("y", lower=pl.col("forecast") - 1, upper=pl.col("forecast") + 1)
    named = driftline.run(bands, calibrators=calibrators).manifest["calibrators"]
    return {
        "settings": _assignments({key: value for key, value in plain["settings"].items() if key != "calibrators"}),
        "calibrators": [each["name"] for each in plain["calibrators"]],
        **{f"calibrator {each['name']}": _assignments(each["parameters"]) for each in named},
    }


def _assignments(values):
    return [f"{name} = {json.dumps(value)}" for name, value in values.items()]


def output_facts(command, run, sweep, scratch):
    for name in ("sets.csv", "sets.parquet"):
        command("export", run.folder, scratch / name)
    frames = {
        "simulate": driftline.simulate("markov", steps=5, series=2),
        **{name: getattr(run, name)() for name in ("sets", "scan", "summary", "brief", "local_coverage", "compare")},
        "summary by series": run.summary("series"),
        **{f"sweep {name}": getattr(sweep, name)() for name in ("cells", "sets", "summary")},
        "export to Parquet": pl.scan_parquet(scratch / "sets.parquet"),
        **{f"log {table}": pl.scan_parquet(run.folder / table / "*.parquet") for table in ("sets", "labels")},
    }
    facts = _columns(frames)
    events = scratch / "events.jsonl"
    events.write_text("".join(f'{{"time": {time}, "forecast": 0, "y": 1}}\n' for time in range(4)))
    answers = command("live", events, "--out", scratch / "live", "-c", "aci", "--warmup", 1, "--arrival", "delay=1")
    return facts | {
        "export to CSV": pl.read_csv(scratch / "sets.csv", n_rows=1).columns,
        "report --json": _key_paths(json.loads(command("report", run.folder, "--json", "--by", "series"))),
        "live answers": _key_paths(json_lines(answers)),
        "manifest": list(run.manifest),
    }


def shape_facts():
    """The columns of `calibrate`, and of the reports on one bound and on classes."""
    frame = driftline.simulate("iid", steps=300).select("time", "y", "forecast")
    awaiting = frame.with_columns(pl.when(pl.col("time") < 299).then("y"))
    chances = frame.select("time", y=(pl.col("y") > 0).cast(pl.Int8), p_0=0.3, p_1=0.7)
    bound, classes = (
        driftline.run(frame, side="lower", calibrators="aci"),
        driftline.run(chances, probabilities="p_", calibrators="aci"),
    )
    return _columns(
        {
            "calibrate": driftline.calibrate(awaiting, "aci"),
            "calibrate several": driftline.calibrate(awaiting, ["aci", "fixed"], alphas=[0.1, 0.2]),
            **{f"bound {name}": getattr(bound, name)() for name in ("summary", "breaches")},
            **{f"classes {name}": getattr(classes, name)() for name in ("sets", "summary", "by_class", "set_sizes")},
        }
    )


def _columns(frames):
    return {
        name: [f"{column}: {dtype.base_type()}" for column, dtype in frame.collect_schema().items()]
        for name, frame in frames.items()
    }


def _key_paths(value, prefix=""):
    if isinstance(value, list):
        return sorted({path for each in value for path in _key_paths(each, prefix)})
    if isinstance(value, dict):
        return [path for key, each in value.items() for path in (prefix + key, *_key_paths(each, f"{prefix}{key}."))]
    return []
