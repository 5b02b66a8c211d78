"""What to use, and why, in plain words. Each claim is the outcome of a test."""

from collections.abc import Sequence
from dataclasses import dataclass

from driftline.engine.totals.spec import PARTS
from driftline.reports.statistics import findings
from driftline.reports.statistics.comparison import VIRTUES, Contest
from driftline.reports.statistics.standing import Part, Standing
from driftline.reports.wording import listed, percent, rare, target

_SAFER_BECAUSE = {
    "sound": "it is not failing at present",
    "even": "nothing that was promised is shown to fall short under it",
    "tight": "it is not too wide",
    "held": "its coverage is shown to hold",
    "near": "its coverage is within the tolerance",
    "finite": "its sets are all finite",
    "level": "no weak part was found under it",
    "steady": "its coverage does not swing over time",
    "adapts": "it adapts if the errors change",
}


@dataclass(frozen=True)
class Verdict:
    heading: str  # what tells this contest from the report's others; empty if there are none
    alarms: list[str]  # what is broken now
    present: list[str]  # how an open run stands
    answer: str
    reasons: list[str]
    series: list[str]  # those that it names

    def __str__(self) -> str:
        heading = [f"{self.heading}:"] if self.heading else []
        return " ".join([*heading, *self.alarms, *self.present, self.answer, *self.reasons])


def verdicts(contests: Sequence[Contest]) -> list[Verdict]:
    return [
        Verdict(
            heading(each, contests),
            findings.alarms(each),
            findings.present(each),
            _answer(each),
            findings.reasons(each),
            findings.named_series(each),
        )
        for each in contests
    ]


def heading(contest: Contest, contests: Sequence[Contest]) -> str:
    parts = [
        value
        for name, value in contest.scenario.key.items()
        if (name == "total" and value != PARTS) or any(each.scenario.key[name] != value for each in contests)
    ]
    if any(each.alpha != contest.alpha for each in contests):
        parts.append(f"{target(contest.alpha)} target")
    return ", ".join(parts)


def _answer(contest: Contest) -> str:
    scored, goal = [row for row in contest.rows if not row.thin], _goal(contest)
    if not scored:
        return _nothing_to_judge(contest)
    if len(scored) == 1:
        return _answer_for_one(contest, scored[0])
    if not contest.ranked:
        closest = findings.covered(contest.best_first()[0])
        none = "No calibrator" if len(scored) == len(contest.rows) else "No calibrator that could be compared"
        return f"{none} held {goal}. {closest} came closest. {_remedy(contest, scored)}"
    if contest.ranked[0].infinite_share >= 0.5 and all(row.infinite_share for row in contest.ranked):
        remedy = "Give them more labels to learn from, or a larger --alpha."
        return f"Every calibrator that held {goal} issued infinite sets. {remedy}"
    best, safest = contest.ranked[0], contest.safest_first[0]
    if contest.yardstick.is_cost:
        return f"Use {best.name}: it costs least{_caveat(best)}."
    if safest not in contest.tied:
        return f"Use {safest.name}: {best.name} is a little sharper{_caveat(best)}."
    if len(contest.tied) > 1:
        return _answer_for_ties(contest) + _if_all_static(contest, scored)
    if best.promise == "held":
        why = "only it held" if len(contest.ranked) == 1 else "it is the sharpest that held"
    else:
        why = f"it is the {'only one' if len(contest.ranked) == 1 else 'sharpest'} that is not shown to miss"
    return f"Use {best.name}: {why} {goal}{_caveat(best)}.{_if_all_static(contest, scored)}"


def _goal(contest: Contest) -> str:
    return f"{target(contest.alpha)} coverage{' of whole paths' if contest.of_paths else ''}"


def _if_all_static(contest: Contest, rows: Sequence[Standing]) -> str:
    untried = _caveat(contest.safest_first[0]) and not any(row.adapts for row in rows)
    return f" {_remedy(contest, rows)}" if untried else ""


def _answer_for_one(contest: Contest, row: Standing) -> str:
    name, goal = row.name, _goal(contest)
    if row.promise == "missed":
        return f"{name} did not hold {goal}. {_remedy(contest, [row])}"
    if row.collapses or row.red_now or (contest.feeding and contest.feeding.faults):
        return f"Do not rely on {name} until the cause is found: its longer record does not speak for the present."
    if row.promise == "unclear":
        more = "labels" if row.judged.note is None else "issue times"
        failing = _caveat(row) if row.short_parts or row.short_weighted or row.weak_parts else ""
        return f"The data cannot tell whether {name} holds {goal}{failing}. Judge it on more {more}."
    if row.too_wide and not row.adapts:
        return f"{name} held its {goal}{_caveat(row)}. Try -c {_adaptive(contest)} for narrower ones."
    advice = "Compare it with other calibrators." if _caveat(row) else "Keep it."
    return f"{name} held its {goal}{_caveat(row)}. {advice}"


def _answer_for_ties(contest: Contest) -> str:
    safest, *others = contest.safest_first
    lacking = (virtue for virtue, has in VIRTUES.items() if has(safest) and not all(map(has, others)))
    reasons = [_SAFER_BECAUSE[virtue] for virtue in lacking][:2]
    # A virtue that another has too does not explain the choice between them.
    equals = [row for row in others if all(has(row) == has(safest) for has in VIRTUES.values())]
    if safest is not contest.tied[0]:
        reasons += ["it scores best of those that are as safe"] if equals else []
    elif any(contest.figure(row) == contest.figure(safest) for row in equals):
        reasons.append("none scores better")
    elif equals or not reasons:
        reasons.append("it has the lowest score")
    because = f"because {listed(reasons)}{_caveat(safest)}."
    if safest.model and all(row.model == safest.model for row in contest.tied) and findings.rival_models(contest):
        return (
            f"Use {safest.name}: {safest.model} is the sharpest model. "
            f"Of its calibrators, {safest.calibrator} is the safest, {because}"
        )
    good = [row for row in contest.safest_first if row.promise == "held" and not _caveat(row)]
    if len(good) > 1 and good[0] is safest:
        either = "Either" if len(good) == 2 else "Any"
        return f"{either} of {findings.names(good)} will do; {safest.name} is the safest, {because}"
    return f"There is no clear winner; {safest.name} is the safest choice, {because}"


def _caveat(row: Standing) -> str:
    faults = (
        (row.collapses, "its coverage has collapsed lately"),
        (row.red_now, "it is in the red zone"),
        (row.short_weighted, "its weighted coverage falls short"),
        (row.short_parts, f"it falls short on {_places(row.short_parts)}"),
        (row.infinite_share >= row.alpha / 10, f"{rare(row.infinite_share)} of its sets were infinite"),
        (
            row.promise != "held" and not VIRTUES["near"](row),
            f"it covered only {percent(row.judged.coverage, row.alpha)}",
        ),
        (row.too_wide, "its sets are too wide"),
        (row.weak_parts, f"it falls short on {_places(row.weak_parts, 1)}"),
        (row.strays, "its coverage swings over time"),
    )
    return next((f", but {fault}" for has, fault in faults if has), "")


def _places(parts: Sequence[Part], kinds: int | None = None) -> str:
    return listed([findings.some(own) for own in findings.by_kind(parts)[:kinds]])


def _remedy(contest: Contest, rows: Sequence[Standing]) -> str:
    if not any(row.adapts for row in rows):
        return f"Try a calibrator that adapts, such as -c {_adaptive(contest)}."
    if all(row.short_parts and len(row.short_parts) <= row.short_parts[0].of / 4 for row in rows):
        return "Look first at the parts that fall short."
    return "Ask for a smaller --alpha, or improve the forecasts, before you rely on these sets."


def _adaptive(contest: Contest) -> str:
    return "auto" if findings.suits_auto(contest.scenario) else "aci"


def _nothing_to_judge(contest: Contest) -> str:
    scenario = contest.scenario
    if contest.of_paths and scenario.loaded.forecasts.height:
        return "No path has all its labels, so there is nothing to judge."
    logged = [source.sets() for source in scenario.sources if source.rows]
    at_alpha = (sets.filter(alpha=contest.alpha).head(1).collect().height for sets in logged)
    if logged and (len(scenario.alphas) == 1 or any(at_alpha)):
        return "No set has a label, so there is nothing to judge."
    if not logged and any(source.whole.rows for source in scenario.sources):
        return "No sets were issued in that span."
    return "No sets were issued: its warm-up never ended. Lower --warmup." if logged else "No sets were issued."
