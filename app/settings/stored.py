"""Carrying on a stored run: its settings, and the proof that nothing has changed since."""

import functools
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

from driftline.engine.errors import InputError
from driftline.engine.files import sha256
from driftline.engine.log.reading import Log
from driftline.engine.specs import parse_spec
from driftline.feeds.databases import is_url
from driftline.settings.declaring import as_list
from driftline.settings.experiment import IN_MEMORY, Experiment, names_a_feed

# These decide no set that has been issued, so a restart may change them.
ADJUSTABLE = frozenset({"most_pending", "block_size", "commit_rows", "score_against"})


def stored_settings(log: Log, given: Mapping[str, Any], allow_import: bool) -> dict[str, Any]:
    """`given` over the manifest's. A manifest is only data, so what it names is not imported without leave."""
    stored = {name: value for name, value in log.manifest["settings"].items() if name not in given}
    sources = _texts(stored.get("data"), stored.get("labels"))
    agents = _texts(stored.get("calibrators"), stored.get("forecaster"), stored.get("score"))
    if any(each.startswith(IN_MEMORY) for each in [*sources, *agents]):
        raise InputError(
            f"{log.folder} was started from Python, on frames or objects that the log does not hold. "
            "Make the same call again with resume=True."
        )
    imports = [*filter(names_a_feed, sources), *(each for each in agents if parse_spec(each).imported)]
    if imports and not allow_import:
        raise InputError(
            f"{log.folder} uses {', '.join(imports)}, and importing that runs its code. "
            "If you trust the run, add --allow-import."
        )
    settings = {**stored, **given}
    return settings | {"calibrators": started_calibrators(as_list(settings.get("calibrators") or []), log.manifest)}


def started_calibrators(choices: Sequence[Any], manifest: Mapping[str, Any]) -> list[Any]:
    """`choices`, with `all` or none at all meaning what they meant when the run began. Later versions have more."""
    if choices and not any(map(means_all, choices)):
        return list(choices)
    described = manifest["calibrators"]
    built_in = [each["spec"] for each in described if each["spec"] == each["name"] and each["spec"].isidentifier()]
    if not choices:
        return built_in if len(built_in) == len(described) else []
    if not any(map(means_all, manifest["settings"]["calibrators"])):
        return list(choices)
    return [each for choice in choices for each in (built_in if means_all(choice) else [choice])]


def means_all(choice: Any) -> bool:
    return isinstance(choice, str) and choice.strip().lower() == "all"


@functools.cache
def default_settings(job: str) -> dict[str, Any]:
    """As a manifest holds them. They stand in for the settings that are newer than a stored run."""
    return _as_stored(
        Experiment.of({"job": job, "data": "data" if job in ("replay", "volatility") else None}).recorded()
    )


def check_unchanged(earlier: Log, manifest: Mapping[str, Any]) -> None:
    before, now = earlier.manifest, _as_stored(manifest)
    cure = "so it cannot be resumed. Put that back, or start again with --overwrite."
    started = default_settings(now["settings"]["job"]) | before["settings"]
    # Calibrators are judged by what they are. Files may move, since their digests are what counts.
    judged_apart = {"calibrators", *ADJUSTABLE, *(("data", "labels") if now["inputs"] else ())}
    for name, value in now["settings"].items():
        if name not in judged_apart and started.get(name, value) != value:
            raise InputError(f"{earlier.folder} was started with {name} = {started[name]}, {cure}")
    if not _holds(before["calibrators"], now["calibrators"]):
        specs = [each["spec"] for each in before["calibrators"]]
        raise InputError(f"{earlier.folder} was started with calibrators = {specs}, as they were then, {cure}")
    if len(before["inputs"]) != len(now["inputs"]):
        raise InputError(f"{earlier.folder} was started with other inputs, {cure}")
    for old, new in zip(before["inputs"], now["inputs"], strict=True):
        if old["sha256"] != new["sha256"]:
            raise InputError(f"{new['name']} has changed since {earlier.folder} was started, {cure}")
        names_series = len(now["inputs"]) > 1 or now["job"] == "volatility"
        if names_series and PureWindowsPath(old["name"]).name != PureWindowsPath(new["name"]).name:
            raise InputError(f"{earlier.folder} names a series after {old['name']}, which is now {new['name']}, {cure}")


def moved_inputs(log: Log) -> dict[str, list[Any]]:
    """`data` and `labels`, wherever they are now. A run that was moved or copied may have taken them along."""
    digests = {each["sha256"] for each in log.manifest["inputs"]}

    def found(name: str) -> str:
        if name.startswith(IN_MEMORY) or is_url(name) or names_a_feed(name):
            return name
        parts = PureWindowsPath(name).parts[1:]  # which reads either kind of slash
        folders = (log.folder, *log.folder.parents, Path.cwd())
        nearby = (folder.joinpath(*parts[start:]) for start in range(len(parts)) for folder in folders)
        places = [each for each in dict.fromkeys([Path(name), *nearby]) if os.path.exists(each)]  # noqa: PTH110
        if not places:
            raise InputError(
                f"{log.folder} was reading {name}, which is gone. Put it back, or beside the run's folder."
            )
        same = (place for place in places if len(places) > 1 and place.is_file() and sha256(place) in digests)
        return str(next(same, places[0]))

    settings = log.manifest["settings"]
    return {key: list(map(found, _texts(settings[key]))) for key in ("data", "labels") if key in settings}


def _holds(old: Any, new: Any) -> bool:
    """Whether all that was stored is still so. A calibrator may have gained a parameter since."""
    if isinstance(old, dict) and isinstance(new, dict):
        return all(key in new and _holds(value, new[key]) for key, value in old.items())
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_holds, old, new))
    return bool(old == new)


def _as_stored(value: Mapping[str, Any]) -> dict[str, Any]:
    return dict(json.loads(json.dumps(value, default=repr)))


def _texts(*values: Any) -> list[str]:
    return [each for value in values for each in as_list(value) if isinstance(each, str)]
