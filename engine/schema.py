"""What all forecasts of a run have in common, whichever way they come in."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from driftline.engine.classes import Classes
from driftline.engine.ordering.clock import Clock

ID = "id"  # the carried column that holds each case's id, in a run that has ids
MODEL = "model"


@dataclass(frozen=True)
class Schema:
    """A table's reading, or the first event or line, decides it. Every later forecast must fit."""

    clock: Clock = field(default_factory=Clock)
    has_times: bool = True  # or else each row of a table is a step of its stream
    has_targets: bool = False
    label_wait: int = 0  # ticks from a target time to a label that has no time of its own
    has_ids: bool = False
    has_bands: bool = False
    own_bands: bool = False  # points come with their models' own bands
    lacks_own_bands: bool = False  # the models' quantiles reach none of the run's levels, so raw is left out
    side: str | None = None  # "lower" or "upper", if the forecasts are lone bounds
    levels: tuple[float, ...] = ()  # of the models' own quantiles, ascending
    classes: Classes | None = None
    features: tuple[str, ...] = ()  # of observations, for a forecaster
    carried: tuple[str, ...] = ()  # the columns that go to the log, groups and ids among them
    model_column: str | None = None  # the carried column that tells models apart
    models: tuple[str, ...] = ()

    @property
    def kind(self) -> str:
        if self.classes:
            return "class probabilities"
        return f"{self.side} bounds" if self.side else "bands" if self.has_bands else "points"

    def objection(self, other: "Schema") -> str | None:
        """Why forecasts of the other schema cannot join a run of this one."""
        if other.kind != self.kind:
            return f"the run's forecasts are {self.kind}, and these are {other.kind}"
        if other.classes != self.classes:
            return "the classes, or their order, differ from the run's"
        if self.levels and other.levels != self.levels:
            return "the levels of the quantiles differ from the run's"
        if other.has_targets != self.has_targets:
            return "either every forecast has a target time, or none has"
        if other.clock.is_calendar != self.clock.is_calendar:
            return "either all times are numbers, or none is"
        if other.has_times != self.has_times:
            return "either every forecast has a time, or none has"
        if other.has_ids != self.has_ids:
            return "either every forecast has an id, or none has"
        if bool(other.model_column) != bool(self.model_column):
            return "either every forecast names its model, or none does"
        if set(other.features) != set(self.features):
            return "the features differ from the run's"
        return None

    def stored(self) -> dict[str, Any]:
        """As JSON values."""
        plain = {name: list(value) if isinstance(value, tuple) else value for name, value in vars(self).items()}
        return plain | {"clock": asdict(self.clock), "classes": self.classes.names if self.classes else None}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """What an earlier release did not store is at its default."""
        given = {each.name: stored[each.name] for each in fields(cls) if each.name in stored}
        given |= {name: tuple(value) for name, value in given.items() if isinstance(value, list | dict)}
        classes = Classes(stored["classes"]) if stored.get("classes") else None
        given |= {"clock": Clock(**stored["clock"]), "classes": classes}
        return cls(**given)
