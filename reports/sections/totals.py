"""Totals beside the usual answer: the bounds of their parts, added up."""

from driftline.reports.charts.subject import Subject
from driftline.reports.sections.section import Section
from driftline.reports.statistics.added_bounds import added_bounds, is_of_totals
from driftline.reports.text_tables import TextTable, candidate_title, of_each
from driftline.reports.wording import number, percent


def _tables(subject: Subject) -> list[TextTable]:
    contest, shape, rows = subject.contest, subject.scenario.shape, []
    for name, own in of_each(added_bounds(subject.scenario), contest.best_first()):
        row = own.row(0, named=True)
        for way, start in ((name, ""), ("  its parts' bounds added", "added_")):
            size, score = (number(row[start + each]) for each in ("size", "score"))
            rows.append([way, percent(row[f"{start}coverage"], contest.alpha), size, score])
    head = [candidate_title(contest), "coverage", "mean bound" if shape.side else "mean width", shape.score_name]
    note = "Both ways are judged on the same totals: those with a label, for which each gave a bounded set."
    return [TextTable("Totals, and adding the parts' bounds", head, rows, note)] if rows else []


ADDED_BOUNDS = Section("added_bounds", applies=is_of_totals, needs="totals", frame=added_bounds, tables=_tables)
