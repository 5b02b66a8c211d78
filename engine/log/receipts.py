"""What each call to an open run brought. The manifest holds the latest receipt, and a file those before it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.files import write_from
from driftline.engine.log.names import CALLS

MOST_NAMES = 20
_NAMES_SAID = 5


@dataclass(frozen=True)
class Scored:
    """How one calibrator's sets did on a call's new labels."""

    calibrator: str
    alpha: float
    n: int
    covered: int


@dataclass
class Receipt:
    """docs/daily.md defines each field. A stretch of `live` counts as a call."""

    call: int
    kind: str  # "calibrate" or "live"
    at: str  # when it ended, by the wall clock, in ISO 8601
    time: str | None = None  # the run's latest issue time
    label_time: str | None = None  # the latest time that a matched label is about
    forecasts_new: int = 0
    forecasts_repeated: int = 0
    forecasts_left_out: int = 0
    sets_new: int = 0  # forecasts and totals that got a set
    labels_new: int = 0
    labels_revised: int = 0
    labels_repeated: int = 0
    labels_unmatched: int = 0
    awaiting: int = 0  # forecasts with no label yet
    overdue: int = 0  # those of them that have waited longer than is usual in this run
    series_new: int = 0
    series_quiet: int = 0  # they had forecasts at the issue time before, and have none now
    series_unlabelled: int = 0  # their labels are overdue, and the call brought them none
    new_series: list[str] = field(default_factory=list)  # the first few names of each of those three
    quiet_series: list[str] = field(default_factory=list)
    unlabelled_series: list[str] = field(default_factory=list)
    scored: list[Scored] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    accepted: bool = False  # it would have been refused without --accept

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> Self:
        known = {each.name: stored[each.name] for each in fields(cls) if each.name in stored}
        return replace(cls(**known), scored=[Scored(**each) for each in stored["scored"]])

    @property
    def coverage(self) -> float | None:
        """Of the first calibrator, at the first alpha."""
        return self.scored[0].covered / self.scored[0].n if self.scored and self.scored[0].n else None

    def lines(self) -> list[str]:
        """In words, without the warnings. What is zero is left unsaid."""
        forecasts = {"repeated": self.forecasts_repeated, "left out": self.forecasts_left_out}
        labels = {"revised": self.labels_revised, "repeated": self.labels_repeated, "unmatched": self.labels_unmatched}
        overdue = f", of which {self.overdue:,} overdue" if self.overdue else ""
        lines = [
            f"Call {self.call:,}. Forecasts: {_counted(self.forecasts_new, forecasts)}. "
            f"Labels: {_counted(self.labels_new, labels)}. Awaiting a label: {self.awaiting:,}{overdue}."
        ]
        for what, count, names in (
            ("New series", self.series_new * (self.call > 1), self.new_series),
            ("Series that went quiet", self.series_quiet, self.quiet_series),
            ("Series whose labels are overdue", self.series_unlabelled, self.unlabelled_series),
        ):
            if count:
                more = f" and {count - _NAMES_SAID:,} more" if count > _NAMES_SAID else ""
                lines.append(f"{what}: {', '.join(names[:_NAMES_SAID])}{more}.")
        if scored := [each for each in self.scored if each.n]:
            rates = (
                f"{each.covered / each.n:.1%} of {each.n:,} ({each.calibrator}, target {100 * (1 - each.alpha):.10g}%)"
                for each in scored
            )
            lines.append(f"Coverage on the new labels: {'; '.join(rates)}.")
        return lines


def _counted(new: int, others: Mapping[str, int]) -> str:
    return ", ".join([f"{new:,} new", *(f"{count:,} {what}" for what, count in others.items() if count)])


def read_receipts(folder: Path, manifest: Mapping[str, Any]) -> list[Receipt]:
    """Oldest first. What lies in the file past the manifest's count of bytes was undone, or never committed."""
    if not manifest.get("call"):
        return []
    size = manifest["calls_bytes"]
    try:
        lines = (folder / CALLS).read_bytes()[:size].splitlines() if size else []
        return [*(Receipt.of(json.loads(line)) for line in lines), Receipt.of(manifest["call"])]
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / CALLS} is missing or damaged. Restore it from a copy.") from error


def append_receipt(folder: Path, manifest: Mapping[str, Any]) -> int:
    """Moves the manifest's receipt to the file, to make way for the next. Returns the new count of bytes."""
    if not manifest.get("call"):
        return 0
    return write_from(folder / CALLS, manifest["calls_bytes"], f"{json.dumps(manifest['call'])}\n".encode())


def receipts_frame(receipts: Sequence[Receipt]) -> pl.DataFrame:
    scored = pl.Struct({"calibrator": pl.String, "alpha": pl.Float64, "n": pl.Int64, "covered": pl.Int64})
    types: dict[Any, Any] = {int: pl.Int64, bool: pl.Boolean, list[str]: pl.List(pl.String)}
    types[list[Scored]] = pl.List(scored)
    schema = {each.name: types.get(each.type, pl.String) for each in fields(Receipt)} | {"coverage": pl.Float64}
    frame = pl.DataFrame([asdict(each) | {"coverage": each.coverage} for each in receipts], schema)
    return frame.with_columns(pl.col("at").str.to_datetime("%Y-%m-%dT%H:%M:%S%:z", time_zone="UTC"))
