"""Sets of classes: how large they are, and how each class is covered."""

from dataclasses import replace
from operator import attrgetter

from driftline.reports.charts.subject import Subject
from driftline.reports.sections.section import Section
from driftline.reports.statistics import classes
from driftline.reports.text_tables import TextTable, candidate_title, lowest_coverage, of_each, parts_of
from driftline.reports.wording import listed, rare


def _sizes(subject: Subject) -> list[TextTable]:
    contest, rivals = subject.contest, subject.contest.best_first()
    rows = []
    for name, own in of_each(classes.set_sizes(contest.scenario), rivals):
        shares = dict(own["size", "share"].rows())
        several = sum(share for size, share in shares.items() if size > 1)
        mean = sum(size * share for size, share in shares.items())
        rows.append(
            [name, f"{mean:,.3f}", *map(rare, (shares.get(0, 0), shares.get(1, 0), several)), f"{max(shares):,}"]
        )
    note = f"A size is the number of classes in a set, of {len(contest.scenario.shape.classes):,}."
    return [
        TextTable(
            "Set sizes", [candidate_title(contest), "mean size", "empty", "single", "several", "largest"], rows, note
        )
    ]


def _by_class(subject: Subject) -> list[TextTable]:
    contest, rivals = subject.contest, subject.contest.best_first()
    scenario, table = contest.scenario, lowest_coverage(contest, rivals, "class")
    notes = [table.note]
    if not all(source.settings.get("per_class") for source in scenario.sources):
        notes.append("Coverage is promised over all classes together; --per-class holds it within each.")
    known = set(scenario.shape.classes)
    if unknown := [name for name in parts_of(scenario, rivals[0], "class")["value"] if name not in known]:
        notes.append(f"No set can hold {listed(unknown)}, for want of a column of probabilities.")
    return [replace(table, title="Coverage by class", note=" ".join(notes))]


_HAS_CLASSES = attrgetter("shape.classes")

SET_SIZES = Section("set_sizes", applies=_HAS_CLASSES, needs="classes", frame=classes.set_sizes, tables=_sizes)
BY_CLASS = Section("by_class", applies=_HAS_CLASSES, needs="classes", frame=classes.by_class, tables=_by_class)
