"""The parts of a report that follow its answer, in the order in which they are shown."""

from driftline.reports.sections import (
    classes,
    coverage,
    details,
    election,
    models,
    quantiles,
    ranks,
    risk,
    sharpness,
    totals,
)
from driftline.reports.sections.section import Section

SECTIONS: tuple[Section, ...] = (
    ranks.RANKS,
    election.ELECTION_TOTALS,
    totals.ADDED_BOUNDS,
    risk.BREACHES,
    risk.BY_YEAR,
    risk.RED_SPELLS,
    classes.SET_SIZES,
    classes.BY_CLASS,
    models.MODELS,
    coverage.BREAKDOWN,
    quantiles.QUANTILES,
    quantiles.CHANCES,
    coverage.WEAKEST,
    coverage.OVER_TIME,
    coverage.EVENNESS,
    sharpness.SHARPNESS,
    sharpness.LATE_LABELS,
    details.DETAILS,
)
