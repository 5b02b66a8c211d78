"""What a verdict says around its answer: what is broken now, the present, and the reasons."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from driftline.reports.breakdown import FORECAST_SIZE, SEASONS, SERIES_SIZE
from driftline.reports.scenario import ScenarioSets
from driftline.reports.statistics.comparison import VIRTUES, Contest
from driftline.reports.statistics.coverage import worst_held
from driftline.reports.statistics.standing import Part, RedLight, Standing
from driftline.reports.wording import count, listed, number, percent, rare, ratio, target

MOST_NAMED = 3

_SIZES = {SERIES_SIZE: "series", FORECAST_SIZE: "forecasts within each series"}
_PLURALS = {"series": "series", "horizon": "horizons", "class": "classes"}


def alarms(contest: Contest) -> list[str]:
    """Of the verdict's choice, and of a bound in the red zone whoever made it."""
    rows = contest.best_first()
    sentences = contest.feeding.faults if contest.feeding else []
    sentences += [f"Broken now: {_collapse(row, contest)}" for row in rows[:1] if row.collapses]
    return sentences + [_red_zone(row, contest) for row in rows if row.red_now][:MOST_NAMED]


def present(contest: Contest) -> list[str]:
    if not contest.feeding:
        return []
    lately = [f"{row.name} covered {_of_the_last(row.lately, contest)}." for row in contest.best_first()[:1]]
    return [contest.feeding.state, *lately, *contest.feeding.notes]


def reasons(contest: Contest) -> list[str]:
    topics = (_money, _coverage, _thin, _weighted, _short_parts, _weak_parts, _collapses, _past_red, _sharpness)
    sentences = [each for topic in (*topics, _other_models, _infinite_sets, _straying) for each in topic(contest)]
    return [*sentences, *contest.added]


def named_series(contest: Contest) -> list[str]:
    """As the log spells them, those of the verdict's choice first."""
    names = []
    for row in contest.best_first():
        of_series = ([part for part in own if part.kind == "series"] for own in (row.collapses, row.short_parts))
        model = f"/{row.model}" if row.model else ""
        names += [f"{part.value}{model}" for parts in of_series for part in parts[:MOST_NAMED]]
        names += [light.series for light in (*row.red_now[:MOST_NAMED], *_past_spells(row)[:MOST_NAMED])]
        if row.swing and row.swing.stream is not None:
            names.append(contest.scenario.streams["series"][row.swing.stream])
    if feeding := contest.feeding:
        models = [f"/{model}" for model in contest.scenario.models] or [""]
        quiet = (*feeding.unlabelled[:MOST_NAMED], *feeding.dropped[:MOST_NAMED])
        names += [name + model for name in quiet for model in models]
    return list(dict.fromkeys(names))


def evidence(contest: Contest) -> Iterator[tuple[str, dict[str, Any]]]:
    """The figures of these sentences that the summary lacks, as rows of named tables."""
    if contest.feeding:
        yield "present", asdict(contest.feeding)
    for row in contest.rows:
        own = {"calibrator": row.calibrator, "model": row.model}
        for name, parts in (("weak_parts", row.short_parts + row.weak_parts), ("collapses", row.collapses)):
            for kind in by_kind(parts):
                yield from ((name, own | part._asdict() | {"found": len(kind)}) for part in kind)
        if contest.feeding:
            yield "lately", own | {"n": row.lately.n, "coverage": row.lately.coverage}
        if row.swing:
            yield "swings", own | {"low": row.swing.low, "high": row.swing.high}
        yield from (("red_lights", own | light._asdict()) for light in row.red_lights)


def unit(contest: Contest) -> str:
    return "whole path" if contest.of_paths else "label"


def names(rows: Sequence[Standing]) -> str:
    return listed([row.name for row in rows], 3 if rows[0].model else 5)


def covered(row: Standing, name: str | None = None) -> str:
    return f"{name or row.name} ({percent(row.judged.coverage, row.alpha)})"


def by_kind(parts: Sequence[Part]) -> list[list[Part]]:
    kinds: dict[str, list[Part]] = {}
    for part in parts:
        kinds.setdefault(part.kind, []).append(part)
    return list(kinds.values())


def some(parts: Sequence[Part]) -> str:
    """Parts of one kind, in a few words."""
    kind, values = parts[0].kind, [str(part.value) for part in parts]
    if kind in _SIZES:
        return f"the {listed(values)} {_SIZES[kind]}"
    kind = kind.removeprefix("target_") if kind in SEASONS else kind
    if len(parts) == 1:
        return f"{values[0]}s" if kind == "weekday" and values[0].endswith("day") else f"{kind} {values[0]}"
    return f"{len(parts):,} of {parts[0].of:,} {_PLURALS.get(kind, f'values of {kind}')}"


def suits_auto(scenario: ScenarioSets) -> bool:
    """Classes and an election's forecaster bring scores of their own."""
    return not scenario.shape.classes and not _is_election(scenario)


def _is_election(scenario: ScenarioSets) -> bool:
    return scenario.sources[0].log.manifest.get("job") == "election"


def rival_models(contest: Contest) -> list[Standing]:
    return [row for row in contest.ranked if row.model != contest.ranked[0].model]


def _with_coverage(parts: Sequence[Part], alpha: float) -> str:
    parts = parts[:1] if parts[0].kind in _SIZES else parts
    if len(parts) == 1:
        return f"{some(parts)} ({percent(parts[0].coverage, alpha)})"
    worst = listed([f"{part.value} ({percent(part.coverage, alpha)})" for part in parts[:MOST_NAMED]])
    return f"{some(parts)}{', worst' if len(parts) > MOST_NAMED else ':'} {worst}"


def _collapse(row: Standing, contest: Contest) -> str:
    first, *others = by_kind(row.collapses)[0]
    where = "" if first.value is None else f" on {some([first])}"
    also = f", and it collapsed on {some([first, *others])} in all" if others else ""
    return f"{row.name} covered only {_of_the_last(first, contest)}{where}{also}."


def _of_the_last(part: Part, contest: Contest) -> str:
    return f"{percent(part.coverage, contest.alpha)} of the last {count(part.n, unit(contest))}"


def _collapses(contest: Contest) -> list[str]:
    return [_collapse(row, contest) for row in contest.best_first()[1:] if row.collapses][:MOST_NAMED]


def _red_zone(row: Standing, contest: Contest) -> str:
    worst, *others = row.red_now
    also = f" It is red on {listed([each.series for each in others], MOST_NAMED)} too." if others else ""
    return (
        f"{row.name} is in Basel's red zone{_on(worst, contest)}: {worst.breaches:,} breaches in the last "
        f"{worst.window:,} sets, where red starts at {worst.red_from:,}.{also}"
    )


def _past_spells(row: Standing) -> list[RedLight]:
    return [light for light in row.red_lights if light.ended]


def _past_red(contest: Contest) -> list[str]:
    """Of the best candidate that has had a spell."""
    return [
        f"{row.name} has been in the red zone before: at worst {worst.breaches:,} breaches in {worst.window:,} "
        f"sets{_on(worst, contest)}, in a spell that ended at {worst.ended}."
        for row in contest.best_first()
        for worst in _past_spells(row)[:1]
    ][:1]


def _on(light: RedLight, contest: Contest) -> str:
    return f" on {light.series}" if contest.scenario.streams["subject"].n_unique() > 1 else ""


def _money(contest: Contest) -> list[str]:
    if not contest.yardstick.is_cost or not contest.ranked:
        return []
    row = contest.safest_first[0]
    sentences = [f"The {contest.yardstick.name} of {row.name} is {number(contest.figure(row))} a forecast."]
    if row.name != row.baseline and row.saving is not None and row.total_saving is not None and row.common_n:
        verb = "saves" if row.saving >= 0 else "loses"
        in_all = f"{number(abs(row.total_saving))} over the {count(row.common_n, 'forecast')} compared"
        if row.weighted_cost is not None:
            in_all += f", each times its {contest.scenario.setting('weight')}"
        sentences.append(f"Against {row.baseline} it {verb} {number(abs(row.saving))} a forecast, or {in_all}.")
    return sentences + ([] if row.fill_rate is None else [f"Its fill rate is {percent(row.fill_rate)}."])


def _coverage(contest: Contest) -> list[str]:
    scored = [row for row in contest.best_first() if not (row.thin and row.promise == "unclear")]
    goal = target(contest.alpha)
    if not scored:
        return []
    best, judged = scored[0], scored[0].judged
    idle = [f"{listed(contest.idle)} had no labelled set."] if contest.idle else []
    if len(scored) == 1:
        share = f"It covered {percent(judged.coverage, best.alpha)} of {count(judged.n, unit(contest))}"
        if judged.note:
            return [f"{share}.", f"There is no 95% interval for its sets: {judged.note}.", *idle]
        return [f"{share} (95% interval: {_interval(best)}).", *idle]
    # With several models, the table has the rest.
    own = [row for row in scored if row.model == best.model]
    own = own if len(own) > 1 else scored
    sentences = []
    for outcome, one, several in (
        ("held", f"held the {goal} target", None),
        ("nearly", f"came in a little under {goal}, but within the tolerance", None),
        ("on bounds", "covered more than was asked, since many labels fall exactly on a bound", None),
        ("too wide", "covered more than was asked, so it is too wide", "covered more than was asked: too wide"),
        ("under", f"came in under {goal}, but that could be chance", None),
        ("unproven", f"covered about {goal} or more, but on too little data to be sure", None),
        ("missed", "fell short", None),
    ):
        rows = [row for row in own if _outcome(row, contest) == outcome]
        ending = several if several and len(rows) > 1 else one
        if len(rows) == len(own) > 3:
            sentences.append(f"{'all' if len(own) < len(scored) else 'All'} of them {ending}.")
        elif rows:
            sentences.append(
                f"{listed([covered(row, None if own is scored else row.calibrator) for row in rows])} {ending}."
            )
    if len(own) < len(scored):
        sentences[0] = f"With {best.model}, {sentences[0]}"
        if missed := [row for row in scored if row.model != best.model and row.promise == "missed"]:
            sentences.append(f"{listed([covered(row) for row in missed], 3)} fell short.")
    if judged.low is None:
        sentences.append(f"There is no 95% interval for the sets of {best.name}: {judged.note}.")
    elif contest.ranked and judged.low < 1 - worst_held(best.alpha):
        sentences.append(f"The evidence is slight: the true coverage of {best.name} could be {_interval(best)}.")
    return (["Coverage here is that of whole paths."] if contest.of_paths else []) + sentences + idle


def _outcome(row: Standing, contest: Contest) -> str:
    if row.too_wide:
        return "too wide"
    if row.generous and not contest.scenario.shape.classes:
        return "on bounds"
    if row.promise == "unclear":
        return "unproven" if VIRTUES["near"](row) else "under"
    return "nearly" if row.promise == "held" and (row.judged.high or 1) < 1 - row.alpha else row.promise


def _interval(row: Standing) -> str:
    return " to ".join(percent(end, row.alpha) for end in (row.judged.low, row.judged.high))


def _thin(contest: Contest) -> list[str]:
    if not (rows := [row for row in contest.best_first() if row.thin]):
        return []
    thin = listed([f"{row.name} ({count(row.n, 'labelled set')})" for row in rows], MOST_NAMED)
    verb = "is thin: it" if len(rows) == 1 else "are thin: they"
    return [f"{thin} {verb} answered too few of the others' forecasts to be compared or recommended."]


def _weighted(contest: Contest) -> list[str]:
    rows, weight = contest.best_first(), contest.scenario.setting("weight")

    def shares(own: Sequence[Standing]) -> str:
        return listed([f"{row.name} ({percent(row.weighted_coverage, row.alpha)})" for row in own], MOST_NAMED)

    if weight and rows and all(row.weighted_coverage is None for row in rows):
        return [f"Nothing is weighted: no labelled set here has a {weight} above zero."]
    if short := [row for row in rows if row.short_weighted]:
        return [f"The weighted promise fails: weighted by {weight}, the coverage of {shares(short)} falls short."]
    best = [row for row in rows[:1] if row.weighted_coverage is not None]
    return [f"Weighted by {weight}, the coverage of {shares(best)} is not shown to fall short."] if best else []


def _short_parts(contest: Contest) -> list[str]:
    rows = [row for row in contest.best_first() if row.short_parts]
    sentences = []
    for row in rows[:MOST_NAMED]:
        places = "; and on ".join(_with_coverage(parts, row.alpha) for parts in by_kind(row.short_parts))
        sentences.append(f"{row.name} falls short on {places}.")
    if rest := rows[MOST_NAMED:]:
        sentences.append(f"Parts fall short under {names(rest)} too: driftline check lists them.")
    return sentences


def _weak_parts(contest: Contest) -> list[str]:
    """Those of the best candidate that has any, each with what would mend it."""
    rows = [row for row in contest.best_first() if row.weak_parts]
    return [
        f"{row.name} falls short on {_with_coverage(parts, row.alpha)}. {_mend(parts[0].kind, row, contest.scenario)}"
        for row in rows[:1]
        for parts in by_kind(row.weak_parts)[:MOST_NAMED]
    ]


def _mend(kind: str, row: Standing, scenario: ScenarioSets) -> str:
    calibrator = scenario.calibrators[row.calibrator]["name"]
    if _is_election(scenario):
        return "An election's units share one calibrator, so no option holds coverage there."
    if kind in _SIZES:
        if calibrator != "auto":
            return "-c auto allows for size."
        return "Put the size class in a column, and name it with --group."
    calibrate = "with a calibrator, " if calibrator == "raw" else ""
    option = f"--group {kind.removeprefix('target_') if kind in SEASONS else kind}"
    return f"To hold coverage there, {calibrate}add {option}."


def _sharpness(contest: Contest) -> list[str]:
    if len(contest.ranked) < 2:
        return []
    rival, merit = _nearest_rival(contest), "cost" if contest.yardstick.is_cost else "sharpness"
    if len(contest.tied) == 1:
        return [_against_leader(contest, rival)]
    if contest.ranked[0].model and len({row.model for row in contest.tied}) == 1:
        return [f"The data cannot tell {listed([row.calibrator for row in contest.tied])} apart on {merit}."]
    return [f"The data cannot tell {names(contest.tied)} apart on {merit}.", _against_leader(contest, rival)]


def _nearest_rival(contest: Contest) -> Standing:
    rivals = (contest.safest_first[0], *contest.tied, *contest.ranked)
    return next(row for row in rivals if row is not contest.ranked[0])


def _other_models(contest: Contest) -> list[str]:
    others = rival_models(contest)
    if not others or _nearest_rival(contest).model != contest.ranked[0].model:
        return []
    return [f"The next best model is {others[0].model}.", _against_leader(contest, others[0])]


def _against_leader(contest: Contest, rival: Standing) -> str:
    best, score = contest.ranked[0], contest.yardstick.name
    if contest.figure(rival) == contest.figure(best):
        return f"{names([best, rival])} have the same {score}."
    write = ratio if contest.yardstick.column == "relative_score" else number
    chance = "a gap that could be chance" if rival in contest.tied else "too much to be chance"
    if contest.duels[rival.name].dm_p is None:
        chance = "there is too little data to test the gap"
    own, theirs = (write(contest.figure(row)) for row in (best, rival))
    return f"The {score} of {best.name} is {own}, against {theirs} for {rival.name}: {chance}."


def _infinite_sets(contest: Contest) -> list[str]:
    rows = sorted((row for row in contest.rows if row.infinite_share), key=lambda row: row.infinite_share)
    if not rows:
        return []
    shares = listed([f"{row.name} ({rare(row.infinite_share)})" for row in rows])
    counted = "; each counts as a very wide set" if len(contest.rows) > 1 and not contest.yardstick.is_cost else ""
    return [f"{shares} issued infinite sets, which cover for free{counted}."]


def _straying(contest: Contest) -> list[str]:
    """It matters most if it is the verdict's choice that strays."""
    rows, scenario = [row for row in contest.best_first() if row.swing], contest.scenario
    if not rows or not (swing := rows[0].swing):
        return []
    row, ends = rows[0], [swing.low, swing.high]
    sentence = f"From one period to another {row.name} swung"
    if swing.stream is not None:
        sentence = f"On {_stream_name(contest, swing.stream)}, {row.name} swung over time"
    elif scenario.streams.height <= max(1, len(scenario.models)) and row.local_min is not None and row.local_max:
        sentence, ends = f"Over spans of {row.local_window:,} steps {row.name} swung", [row.local_min, row.local_max]
    low, high = (percent(end, row.alpha) for end in ends)
    others = f", and so did {names(rows[1:])}" if rows[1:] else ""
    return [f"{sentence} from {low} to {high}, more than chance allows{others}."]


def _stream_name(contest: Contest, stream: int) -> str:
    streams = contest.scenario.streams
    several = streams["horizon"].n_unique() > 1 and not contest.of_paths
    return f"series {streams['series'][stream]}" + (f" at horizon {streams['horizon'][stream]}" if several else "")
