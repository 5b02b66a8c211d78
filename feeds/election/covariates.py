"""Which columns of a table of units may be covariates, and which would give the outcome away."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.events import Floats
from driftline.feeds.tables import Table

MAX_COVARIATES = 100

_RESULT_WORDS = re.compile(
    r"\w*(votes?|ballots?|turnout)|dems?|democrat\w*|gop|reps?|republicans?|margin|swing|diff|winner|won"
    r"|outcome|results?|label|target|actual"
)
_IDENTIFIER_WORDS = re.compile(r"\w*fips|(state|county)fp|(geo|unit|county|row|u)?id|code|zip|zipcode|postcode|unnamed")
_IDENTIFIER_NAMES = {"", "index", "row", "key", "no", "number"}
# Words that say how a thing is measured: `share_dem` does not make a sibling of `share_black`.
_MEASURE_WORDS = {"share", "pct", "percent", "per", "total", "n", "num", "count", "rate", "mean", "median", "of", "in"}

_FEWEST_TO_COMPARE = 20
_NEAR_COPY = 0.98
_NEAR_COPY_OF_RATIO = 0.9
_EXACT_COPY = 1 - 1e-9


def year_in(name: str) -> int | None:
    years = [int(word) for word in _words(name) if re.fullmatch(r"(19|20)\d\d", word)]
    return max(years, default=None)


@dataclass(frozen=True)
class ForecastColumn:
    """The column to be forecast and its baseline, against which would-be covariates are screened."""

    name: str
    values: Floats
    baseline_name: str
    baseline: Floats

    def objection(self, name: str, values: Floats) -> str | None:
        """Why the column should not be a covariate unless the user asks for it."""
        if objection := self.objection_to_name(name):
            return objection
        if len(values) >= _FEWEST_TO_COMPARE and (np.diff(np.sort(values)) == 1).all():
            return "serial numbers"
        if np.isfinite(values).mean() < 0.5:
            return "mostly empty"
        if self._is_same_count(values):
            return "other counts of the outcome, judged by likeness to the baseline"
        return "copies or near-copies of the outcome" if self._likeness(values) else None

    def objection_to_name(self, name: str) -> str | None:
        if self._is_sibling(name):
            return "outcomes or later data, judged by name"
        words = _words(name)
        is_identifier = "_".join(words) in _IDENTIFIER_NAMES or any(map(_IDENTIFIER_WORDS.fullmatch, words))
        return "identifiers" if is_identifier else None

    def is_given_away_by(self, name: str, values: Floats) -> bool:
        """Whether the column is beyond doubt: the outcome, a function of it, or the same count in a later year."""
        year, own_year = year_in(name), year_in(self.name)
        is_later = year and own_year and year > own_year and name.replace(str(year), str(own_year)) == self.name
        return name == self.name or bool(is_later) or self._likeness(values) >= _EXACT_COPY

    def _is_sibling(self, name: str) -> bool:
        words = _words(name)
        own_words, baseline_words = _words(self.name), _words(self.baseline_name)
        subject = {word for word in own_words if word.isalpha() and len(word) > 1} - _MEASURE_WORDS
        if any(word in subject or _RESULT_WORDS.fullmatch(word) for word in words):
            return True
        if _letters(words) == _letters(own_words) == _letters(baseline_words):
            return True
        year, own_year = year_in(name), year_in(self.name)
        if year and own_year:
            return year >= own_year
        # A short year, as in `biden20`. One number only, so that `age_15_20` passes.
        numbers = [word for word in words if word.isdigit()]
        short_years = {word[-2:] for word in own_words if word.isdigit() and len(word) in (2, 4)}
        return len(numbers) == 1 and numbers[0] == words[-1] and numbers[0][-2:] in short_years

    def _is_same_count(self, values: Floats) -> bool:
        """Another election's votes, under any name, rank the units as the baseline does and are of its size."""
        usable = np.isfinite(values) & (self.baseline > 0)
        if usable.sum() < _FEWEST_TO_COMPARE:
            return False
        column, baseline = values[usable], self.baseline[usable]
        return bool(0.5 <= np.median(column / baseline) <= 2) and _rank_correlation(column, baseline) >= _NEAR_COPY

    def _likeness(self, values: Floats) -> float:
        """The rank correlation with the form of the outcome that the column copies, or 0 if it copies none.

        Anything that grows with a unit's size correlates closely with the outcome, so a copy must also leave
        far less unexplained than the baseline does. Ranks see through changes of unit, sign and logarithms.
        """
        usable = np.isfinite(values) & np.isfinite(self.values) & (self.baseline > 0)
        if usable.sum() < _FEWEST_TO_COMPARE:
            return 0.0
        column, outcome, baseline = values[usable], self.values[usable], self.baseline[usable]
        change = outcome / baseline
        found = [0.0]
        for target in (outcome, change, outcome - baseline):
            likeness = _rank_correlation(column, target)
            if likeness >= _NEAR_COPY and _far_closer(likeness, _rank_correlation(baseline, target)):
                found.append(likeness)
        likeness = _rank_correlation(column / baseline, change)
        rival = max(_rank_correlation(column, change), _rank_correlation(baseline, change))
        if likeness >= _NEAR_COPY_OF_RATIO and _far_closer(likeness, rival):
            found.append(likeness)
        return 1.0 if np.array_equal(column, outcome) else max(found)


def choose_covariates(table: Table, candidates: pl.DataFrame, outcome: ForecastColumn) -> tuple[list[str], list[str]]:
    """The columns that draw no objection, and notes that say what became of each candidate."""
    chosen: list[str] = []
    held: dict[str, list[str]] = {}
    for column in candidates:
        if column.dtype.is_numeric() or not column.count():
            objection = outcome.objection(column.name, as_numbers(column))
        else:
            _refuse_stray_text(table, column, outcome)
            objection = "not numbers"
        (held.setdefault(objection, []) if objection else chosen).append(column.name)
        _check_count(table, len(chosen))
    notes = [f"Held back as {objection}: {', '.join(names)}." for objection, names in held.items()]
    return chosen, [_used_note(chosen), *notes]


def vet_covariates(table: Table, named: pl.DataFrame, outcome: ForecastColumn) -> list[str]:
    """Notes on the columns that the user named. Only one that is beyond doubt is refused."""
    _check_count(table, named.width)
    notes = [_used_note(named.columns)]
    for column in named.drop(name for name in named.columns if name == outcome.baseline_name):
        name, values = column.name, as_numbers(column)
        if outcome.is_given_away_by(name, values):
            raise InputError(
                f"In {table.name}, '{name}' would give away the outcome '{outcome.name}'. Remove it from --covariate."
            )
        if objection := outcome.objection(name, values):
            notes.append(f"Used because you named it, though otherwise held back as {objection}: {name}.")
    return notes


def as_numbers(column: pl.Series) -> Floats:
    """NaN stands for whatever is empty or not finite."""
    values = column.cast(pl.Float64).to_numpy()
    return np.where(np.isfinite(values), values, np.nan)


def _check_count(table: Table, count: int) -> None:
    if count > MAX_COVARIATES:
        raise InputError(
            f"{table.name} has more than the limit of {MAX_COVARIATES} covariates. Name fewer with --covariate."
        )


def _used_note(names: list[str]) -> str:
    return f"Covariates used ({len(names)}): {', '.join(names) or 'none'}."


def _refuse_stray_text(table: Table, column: pl.Series, outcome: ForecastColumn) -> None:
    """One mistyped cell makes a covariate look like text. Reading it as numbers raises the error that names the row."""
    if column.dtype != pl.String:
        return
    numeric = column.str.contains(r"^\W*\d[\d\W]*$").sum()
    if 0.9 * column.count() <= numeric < column.count() and not outcome.objection_to_name(column.name):
        table.read({column.name: "number"})


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).casefold())


def _letters(words: list[str]) -> list[str]:
    return [word for word in words if not word.isdigit()]


def _far_closer(correlation: float, rival: float) -> bool:
    return 1 - correlation < (1 - rival) / 5


def _rank_correlation(first: Floats, second: Floats) -> float:
    """Spearman's, without its sign; 0 if either side is constant."""
    correlation = pl.select(pl.corr(pl.lit(pl.Series(first)), pl.lit(pl.Series(second)), method="spearman")).item()
    return abs(correlation) if correlation is not None and np.isfinite(correlation) else 0.0
