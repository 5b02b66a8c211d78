"""A model's columns, and the ways in which tools name the ends of a band."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.quantiles import are_within
from driftline.feeds.tables import ColumnType

_QUANTILE = re.compile(
    r"(?:q|p|quantile)?[ _-]?(?P<share>0?[.,]\d+)|(?:q|p|quantile)[ _-]?(?P<percent>\d\d?(?:\.\d+)?)%?", re.IGNORECASE
)
_NAMED_QUANTILE = re.compile(
    r"(?P<model>.+?)[ _-]+(?:quantile|ql|q|p)[ _-]?(?:(?P<share>0?\.\d+)|(?P<percent>\d\d?(?:\.\d+)?))", re.IGNORECASE
)
_PERCENTILE = re.compile(r"(?P<model>.*?) ?(?<![\d.])(?P<percent>\d\d?(?:\.\d+)?)%")
_END = re.compile(
    r"(?:(?P<model>.*?)[ _.-]+)??(?:(?:obs_ci|ci|pi|conf)[ _.-]?)?(?:(?P<before>[\d.]+%|0\.\d+)[ _.-]*)?"
    r"(?:(?P<lower>lower|lo|lwr|(?<=conf.)low)|upper|hi|upr|(?<=conf.)high)"
    r"(?:[ _.-]?(?:bound|limit|ci|pi))?(?:[ _.-]*(?P<after>\d+(?:\.\d+)?)%?)?",
    re.IGNORECASE,
)


Band = tuple[str, str]
SAMPLE = "sample #"  # how the columns start that a long table's samples become


@dataclass(frozen=True)
class Model:
    name: str
    point: str | None = None
    fallback: str | None = None  # a point to calibrate if there is no band at the run's level
    quantiles: dict[float, str] = field(default_factory=dict)  # columns by level
    band: Band | None = None  # whose level the table does not give
    named: Mapping[float, Band] = field(default_factory=dict)  # the user's own choice of columns, by alpha
    # For a model given as samples or as a distribution: the quantile at any level, from the columns in `inputs`.
    compute: Callable[[float], pl.Expr] | None = None
    inputs: dict[str, ColumnType] = field(default_factory=dict)
    computed_from: str = ""  # in words

    @property
    def has_band(self) -> bool:
        return bool(self.band or self.compute or len(self.quantiles) > 1)

    @property
    def alphas(self) -> list[float]:
        return possible_alphas(self.quantiles)

    @property
    def columns(self) -> list[str]:
        return [
            *self.quantiles.values(),
            *(self.band or ()),
            *(end for band in self.named.values() for end in band),
            *self.inputs,
        ]

    def quantile(self, level: float) -> str | None:
        return next((name for each, name in self.quantiles.items() if is_level(each, level)), None)

    def ends(self, alpha: float, side: str | None) -> Band | None:
        """Columns that give their level come before those that do not, unless those are plainly lower and upper."""
        lower, upper = map(self.quantile, levels_for(alpha, side))
        is_plain = self.band and self.band[0].casefold() == "lower"
        return self.named.get(alpha) or ((lower, upper) if lower and upper and not is_plain else self.band)

    def reaches(self, alpha: float, side: str | None) -> bool:
        """Whether it gives that band, or quantiles on both sides of each end."""
        if self.compute or self.ends(alpha, side):
            return True
        return len(self.quantiles) > 1 and bool(are_within(sorted(self.quantiles), levels_for(alpha, side)).all())

    def with_point(self, point: str | None) -> "Model":
        return replace(self, point=point)


def is_level(one: float, other: float) -> bool:
    return math.isclose(one, other, abs_tol=1e-9)


def possible_alphas(levels: Iterable[float]) -> list[float]:
    levels = list(levels)
    return sorted(2 * low for low in levels if low < 0.5 and any(is_level(1 - low, each) for each in levels))


def levels_for(alpha: float, side: str | None) -> tuple[float, float]:
    """The quantiles of a band. A lone bound takes all of alpha, and stands for both ends."""
    if side is None:
        return alpha / 2, 1 - alpha / 2
    return (alpha, alpha) if side == "lower" else (1 - alpha, 1 - alpha)


def lacks_levels(source: str, levels: tuple[float, float], alphas: Sequence[float]) -> InputError:
    low, high = levels
    if low == high:
        return InputError(f"{source} lacks the quantile {low:g}. Ask for another level, or name a --lower or --upper.")
    choices = ", ".join(f"{each:g}" for each in alphas) or "none"
    return InputError(
        f"{source} lacks the quantiles {low:g} and {high:g} that alpha {2 * low:g} needs. "
        f"The values of --alpha that it allows are: {choices}."
    )


def models_by_name(columns: Sequence[str]) -> dict[str, Model]:
    """From names such as lower, q0.05, p95, Lo 80, yhat_upper, ETS-hi-90 and yhat1 5.0%. No name gives ''."""
    models: dict[str, Model] = {}
    ends: dict[tuple[str, float | None], dict[bool, str]] = {}
    percentiles: dict[str, dict[float, str]] = {}
    for column in columns:
        if match := _QUANTILE.fullmatch(column) or _NAMED_QUANTILE.fullmatch(column):
            name = match.groupdict().get("model", "")
            level = float(match["share"].replace(",", ".")) if match["share"] else float(match["percent"]) / 100
            if level:
                models.setdefault(name, Model(name)).quantiles.setdefault(level, column)
        elif match := _END.fullmatch(column):
            pair = ends.setdefault((match["model"] or "", _coverage(match["before"] or match["after"])), {})
            if len(column) < len(pair.setdefault(bool(match["lower"]), column)) or column.lower() in ("lower", "upper"):
                pair[bool(match["lower"])] = column
        elif (match := _PERCENTILE.fullmatch(column)) and float(match["percent"]):
            percentiles.setdefault(match["model"], {})[float(match["percent"]) / 100] = column
    for name, levels in percentiles.items():
        if min(levels) < 0.5 < max(levels):  # fable's 80% and 95% are whole intervals.
            models.setdefault(name, Model(name)).quantiles.update(levels)
    for (name, coverage), pair in ends.items():
        if len(pair) == 2:
            model = models.setdefault(name, Model(name))
            if coverage is None:
                models[name] = replace(model, band=(pair[True], pair[False]))
            else:
                model.quantiles.update({(1 - coverage) / 2: pair[True], (1 + coverage) / 2: pair[False]})
    return models


def from_samples(name: str, columns: Sequence[str]) -> Model:
    def quantile(level: float) -> pl.Expr:
        return pl.concat_list(columns).list.eval(pl.element().quantile(level, "linear")).list.first()

    return Model(
        name, compute=quantile, inputs=dict.fromkeys(columns, "number"), computed_from=f"{len(columns):,} samples"
    )


def _coverage(text: str | None) -> float | None:
    try:
        number = float((text or "").rstrip("%"))
    except ValueError:
        return None
    return number if number < 1 else number / 100
