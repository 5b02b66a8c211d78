"""What --total asks for. It imports nothing heavy, since the settings use it."""

from dataclasses import dataclass

from driftline.engine.errors import InputError, suggestion

TOTAL = "total"  # the log's column, which holds the spec as typed
PARTS = "parts"
ALL = "all"

_FORMS = "horizons=4, horizons=all, horizons=COLUMN, by=COLUMN, all, by=COLUMN,horizons=4, or parts"


@dataclass(frozen=True)
class TotalSpec:
    """Which rows of one issue are summed. With neither `over_series` nor `horizons`, it is `parts`: none are."""

    text: str
    by: tuple[str, ...] = ()  # the columns whose values the summed series share
    over_series: bool = False  # with no `by`, every series is summed
    horizons: int | str | None = None  # a count, ALL, or the column that holds the count

    @property
    def is_parts(self) -> bool:
        return not self.over_series and self.horizons is None

    @property
    def lead_column(self) -> str | None:
        return self.horizons if isinstance(self.horizons, str) and self.horizons != ALL else None

    @property
    def columns(self) -> list[str]:
        return [*self.by, *([self.lead_column] if self.lead_column else [])]


def parse_total(text: str) -> TotalSpec:
    """`by` may come more than once, for series that share several columns.

    >>> parse_total("by=state,horizons=4").columns
    ['state']
    """
    if text.strip() == PARTS:
        return TotalSpec(PARTS)
    by: list[str] = []
    is_all, horizons = False, None
    for term in text.split(","):
        key, has_value, value = (each.strip() for each in term.partition("="))
        if key == ALL and not has_value:
            is_all = True
        elif key == "by" and value:
            by.append(value)
        elif key == "horizons" and value and horizons is None:
            horizons = _horizons(value, text)
        elif has_value and key not in ("by", "horizons"):
            raise InputError(f"--total '{text}' has no key '{key}'. {suggestion(key, ['by', 'horizons'])}")
        else:
            raise InputError(f"--total '{text}' cannot be read at '{term.strip()}'. Write {_FORMS}.")
    if is_all and by:
        raise InputError(f"--total '{text}' asks for all series and for groups of them. Give --total once for each.")
    return TotalSpec(text, tuple(dict.fromkeys(by)), is_all or bool(by), horizons)


def logged_name(column: str) -> str:
    """Of a carried column, in a run with totals."""
    return f"input_{TOTAL}" if column == TOTAL else column


def _horizons(value: str, text: str) -> int | str:
    try:
        count = float(value)
    except ValueError:
        return value
    if not (1 <= count < 2**31 and count.is_integer()):
        raise InputError(f"--total '{text}' must sum a whole number of horizons, from 1 up, or all, or name a column.")
    return int(count)
