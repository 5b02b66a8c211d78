"""What `driftline inspect` prints."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from driftline.engine.errors import printable, quoted
from driftline.feeds.databases import without_password
from driftline.feeds.layouts.reading import spelled_out
from driftline.jobs.inputs import Inputs
from driftline.settings.experiment import Experiment

_SINGULARS = {
    "alphas": "alpha",
    "features": "feature",
    "groups": "group",
    "calibrators": "calibrator",
    "arrivals": "arrival",
}
_SPELLED_OUT = ("series", "time", "target_time", "horizon", "issued", "forecast", "lower", "upper", "label", "known_at")


def show_reading(sources: Sequence[str], settings: Mapping[str, Any]) -> None:
    experiment = Experiment.of({**settings, "data": list(sources)})
    inputs = Inputs(experiment)
    lines = [*inputs.lines, *_contents(inputs)]
    lines += [f"Note: {note}" for note in dict.fromkeys(note for notes in inputs.notebooks for note in notes)]
    for question in dict.fromkeys(inputs.questions):
        lines += ["", f"Needed: {question}"]
    lead = (
        "Add that to this command"
        if inputs.questions
        else "This command reads it so. To correct the reading, change it"
    )
    lines += ["", f"{lead}:", f"  {_command(sources, settings, experiment, inputs)}"]
    print("\n".join(map(printable, lines)))


def _contents(inputs: Inputs) -> list[str]:
    """Reads every row, so a bad cell is reported here as it would be by a run."""
    if any(feed.schedule.is_open for feed in inputs.feeds):
        return []
    count, times, horizons = 0, [], set()
    for feed in inputs.feeds:
        for block in (events.forecasts for events in feed.read()):
            assert block is not None
            count += len(block)
            times += [int(block.known_at[0]), int(block.known_at[-1])]
            horizons |= set(np.unique(block.horizon).tolist())
    labels = sum(len(events.labels or ()) for feed in inputs.label_feeds for events in feed.read())
    series = {name for feed in inputs.feeds for name in feed.names}
    found = f"{count:,} forecasts of {len(series):,} series at {len(horizons):,} horizon{'s' * (len(horizons) != 1)}"
    if times and inputs.schema.has_times:
        found += f", issued from {inputs.clock.show(min(times))} to {inputs.clock.show(max(times))}"
    if inputs.label_feeds:
        found += f"; {labels // (1 if inputs.schema.has_ids else len(inputs.schema.models) or 1):,} labels"
    return [f"Found: {found}."]


def _command(sources: Sequence[str], settings: Mapping[str, Any], experiment: Experiment, inputs: Inputs) -> str:
    roles = inputs.history.roles
    named = spelled_out(roles, experiment.named)
    guessed = {name: getattr(named, name) for name in _SPELLED_OUT}
    has_ends = len(roles.lower) == len(experiment.alphas) and len(roles.found) == 1
    if has_ends and not (roles.side or roles.model or roles.layout.is_long):
        guessed |= {"lower": roles.lower, "upper": roles.upper, "forecast": roles.forecast, "alphas": experiment.alphas}
        guessed["alphas"] = guessed["alphas"] if len(experiment.alphas) > 1 else None
    words = ["driftline", "replay", *sources]
    for name, value in ({**guessed, **settings} | {name: each for name, each in guessed.items() if each}).items():
        flag = f"--{_SINGULARS.get(name, name).replace('_', '-')}"
        for each in value if isinstance(value, list | tuple) else [] if value is None else [value]:
            words += [flag] if each is True else [flag, str(each)]
    return " ".join(quoted(without_password(word)) for word in words)
