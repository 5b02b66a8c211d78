"""What the manifests say about the runs: title, cautions, and the account of the input."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from driftline.engine.log.reading import Log
from driftline.engine.totals.spec import PARTS, TOTAL
from driftline.reports.scenario import ScenarioSets
from driftline.reports.wording import count, listed

_FORECASTS = {
    "no_forecast": "had no forecast",
    "hindsight": "left out as hindsight",
    "warm_up": "in warm-up",
    "issued": "issued",
}
_LABELS = {"labelled": "labelled", "missing": "with an empty label", "unresolved": "never labelled"}


def title(logs: Sequence[Log]) -> str:
    titles = list(dict.fromkeys(str(log.manifest.get("title") or log.folder.name) for log in logs))
    return titles[0] if len(logs) == 1 else f"{count(len(logs), 'run')}: {listed(titles, 3)}"


def cautions(logs: dict[str, Log]) -> list[str]:
    sentences = []
    for names, one, several in (
        (
            [name for name, log in logs.items() if log.manifest.get("simulated")],
            "The data is simulated.",
            "Simulated data: {}.",
        ),
        (
            [name for name, log in logs.items() if not (log.finished or log.is_open)],
            "This run is unfinished: the report covers what it has committed so far.",
            "Unfinished, and covered only as far as committed: {}.",
        ),
    ):
        if names:
            sentences.append(one if len(logs) == 1 else several.format(listed(names)))
    return sentences


def notes(logs: Sequence[Log]) -> list[str]:
    """A note that several runs give, each with its own figures and file, is given once."""
    alike: dict[tuple[str, int], list[str]] = {}
    for log in logs:
        files = [re.escape(Path(str(each["name"])).name) for each in log.manifest.get("inputs") or []]
        varying, seen = re.compile("|".join([*filter(None, files), r"\d[\d,.]*"])), Counter[str]()
        for note in dict.fromkeys(log.manifest.get("notes", [])):
            seen[form := varying.sub("", note)] += 1
            alike.setdefault((form, seen[form]), []).append(note)
    return [
        first if set(rest) <= {first} else f"{first} (Likewise in {count(len(rest), 'more run')}.)"
        for first, *rest in alike.values()
    ]


def reading(logs: Sequence[Log]) -> list[str]:
    """How the input was read. Where runs read theirs differently, each sentence names its runs."""
    readers: dict[str, list[str]] = {}
    for log in logs:
        for sentence in dict.fromkeys(log.manifest.get("reading") or []):
            readers.setdefault(sentence, []).append(log.folder.name)
    return [text if len(names) == len(logs) else f"{listed(names, 3)}: {text}" for text, names in readers.items()]


def kind_of_set(logs: Sequence[Log]) -> list[str]:
    """A few words for each way in which the sets are not plain intervals."""
    phrases = []
    for manifest in (log.manifest for log in logs):
        settings = manifest["settings"]
        phrases += [f"{manifest['side']} bound"] if manifest.get("side") else []
        phrases += [f"{len(manifest['classes']):,} classes"] if manifest.get("classes") else []
        limits = {name: value for name in ("floor", "ceiling") if (value := settings.get(name)) is not None}
        phrases += [
            f"{name} from {each}" if isinstance(each, str) else f"{name} {each:,.12g}" for name, each in limits.items()
        ]
        phrases += ["whole paths"] if settings.get("joint") else []
        phrases += [f"weighted by {settings['weight']}"] if settings.get("weight") else []
        phrases += ["whole numbers"] if settings.get("integer") else []
        if apart := [*(settings.get("groups") or []), *["class"] * bool(settings.get("per_class"))]:
            phrases.append(f"calibrated by {listed(apart)}")
    return list(dict.fromkeys(phrases))


def counts(scenario: ScenarioSets) -> dict[str, int]:
    total: Counter[str] = Counter()
    for source in scenario.sources:
        total.update(source.log.manifest["counts"].get(source.arrival, {}))
    return dict(total)


def accounts(scenarios: Sequence[ScenarioSets]) -> list[str]:
    """For the input's rows, and then for each kind of total: a sentence for each scenario, or one where they agree."""
    named: dict[str, dict[str, list[str]]] = {}
    for scenario in scenarios:
        counted, name = counts(scenario), ", ".join(value for key, value in scenario.key.items() if key != TOTAL)
        for kind in dict.fromkeys([PARTS, scenario.key.get(TOTAL, PARTS)]):
            named.setdefault(kind, {}).setdefault(_account(counted, kind, scenario.sources[0].log.is_open), []).append(
                name
            )
    return [
        text if len(own) == 1 else f"{listed(list(dict.fromkeys(names)), 3)}: {text}"
        for own in named.values()
        for text, names in own.items()
    ]


def _account(every: dict[str, int], kind: str, is_open: bool) -> str:
    def parts(phrases: dict[str, str], always: str) -> str:
        return ", ".join(f"{counted[key]:,} {words}" for key, words in phrases.items() if counted[key] or key == always)

    if kind == PARTS:
        counted = Counter(every)
        text = f"{count(counted['rows_read'], 'row')} read: {parts(_FORECASTS, 'issued')}"
    else:
        counted = Counter({key.removeprefix(f"{kind}: "): n for key, n in every.items() if key.startswith(f"{kind}: ")})
        fates = parts(_FORECASTS | {"no_forecast": "lacked a part"}, "issued")
        text = f"{count(counted['rows_read'], 'total')} of {kind}: {fates}"
    labels = _LABELS | ({"unresolved": "awaiting a label"} if is_open else {})
    text += f" ({parts(labels, 'labelled')})." if counted["issued"] else "."
    extras = [
        f"{count(counted[key], noun)}{words}"
        for key, noun, words in (
            ("dropped", "label", " hidden from the calibrators"),
            ("revised", "revision", ""),
            ("labels_without_forecast", "label", " with no forecast"),
            ("swapped", "band", " with swapped ends"),
            ("replaced", "forecast", " replaced after a failed or diverged fit"),
        )
        if counted[key]
    ]
    return f"{text} Also {listed(extras)}." if extras else text
