"""The rows of a report: a candidate's metrics, and what the tests made of them."""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Candidate:
    """A lane with a model."""

    lane: int
    calibrator: str
    model: str | None

    @property
    def name(self) -> str:
        return self.calibrator if self.model is None else f"{self.model} with {self.calibrator}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Metrics:
    """The summary's columns, in order. Those with a default are there only for the runs that they apply to."""

    n: int
    coverage: float
    coverage_low: float | None
    coverage_high: float | None
    seen_share: float
    seen_coverage: float | None
    miss_above: float | None
    miss_below: float | None
    infinite_share: float
    empty_share: float
    median_width: float | None
    mean_width: float | None
    mean_finite_width: float | None
    interval_score: float
    wis: float | None
    baseline: str | None
    relative_score: float | None
    relative_width: float | None
    longest_miss_run: int
    local_window: int
    local_min: float | None
    local_max: float | None
    local_outside: float | None
    local_min_series: str | None
    local_min_horizon: int | None
    local_min_time: str | None
    local_max_series: str | None
    local_max_horizon: int | None
    local_max_time: str | None
    mean_delay: float | None
    max_delay: int | None
    gap: float | None
    bound: float | None
    effective_n: float | None
    coverage_note: str | None
    finite_score: float | None
    relative_score_low: float | None
    relative_score_high: float | None
    mean_bound: float | None
    single_share: float | None
    common_n: int | None = None
    common_score: float | None = None
    paths: int | None = None
    path_coverage: float | None = None
    path_coverage_low: float | None = None
    path_coverage_high: float | None = None
    mean_cost: float | None = None
    saving: float | None = None
    total_saving: float | None = None
    fill_rate: float | None = None
    weighted_coverage: float | None = None
    weighted_coverage_low: float | None = None
    weighted_coverage_high: float | None = None
    weighted_score: float | None = None
    weighted_cost: float | None = None
    pinball: float | None = None
    crps: float | None = None
    brier: float | None = None


class Judged(NamedTuple):
    """The coverage that a promise is judged on: of sets, or of whole paths where those were promised."""

    n: int
    coverage: float
    low: float | None
    high: float | None
    note: str | None  # why there is no interval


class Part(NamedTuple):
    """One of the `of` values of a `kind`, such as a series. With no value, it is the whole."""

    kind: str
    value: str | None
    n: int
    coverage: float
    of: int = 1


class Swing(NamedTuple):
    """The coverage of the lowest and of the highest spell, on one stream or else on all together."""

    low: float
    high: float
    stream: int | None


class RedLight(NamedTuple):
    """A stream in Basel's red zone, now or in its worst past spell."""

    series: str
    breaches: int
    window: int
    red_from: int
    ended: str | None  # None while it lasts


class CoverageTests(NamedTuple):
    """On the common rows."""

    n: int
    coverage: float | None = None
    kupiec_p: float | None = None
    independence_p: float | None = None
    christoffersen_p: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Standing(Metrics):
    """Of a candidate that has labelled sets. A thin one has none of the figures that are compared."""

    lane: int
    calibrator: str
    alpha: float
    model: str | None
    name: str
    adapts: bool
    thin: bool
    judged: Judged
    promise: str  # held, missed or unclear
    generous: bool  # shown to cover more than was asked
    too_wide: bool
    short_weighted: bool
    short_parts: list[Part]  # where coverage was promised; the worst first
    weak_parts: list[Part]  # where it was not, but the verdict looked
    collapses: list[Part]  # each over its latest `n` labels
    lately: Part
    swing: Swing | None
    red_lights: list[RedLight]
    tests: CoverageTests

    @property
    def candidate(self) -> Candidate:
        return Candidate(self.lane, self.calibrator, self.model)

    @property
    def strays(self) -> bool:
        return self.swing is not None

    @property
    def uneven(self) -> bool:
        """Whether its overall coverage is shown to hide a weak part or a weak spell."""
        return bool(self.short_parts or self.short_weighted or self.strays)

    @property
    def red_now(self) -> list[RedLight]:
        return [light for light in self.red_lights if light.ended is None]
