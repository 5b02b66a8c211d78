"""Paces a run against the clock, and shows it happening. It only watches: the log is the same without it."""

import asyncio
import contextlib
import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np
from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from driftline.engine.calibration.calibrators import is_empty
from driftline.engine.errors import InputError, printable
from driftline.engine.events import Events, Floats
from driftline.engine.ordering.clock import Clock
from driftline.engine.pipeline import Outcome
from driftline.feeds.arrivals.spec import parse_duration
from driftline.running.assembly import Assembly
from driftline.running.watcher import Watcher

_RECENT = 100
_SHOWN_MARKS = 20
_FRAME_SECONDS = 0.05


@dataclass
class _Line:
    """One calibrator at one alpha in one scenario."""

    name: str
    hits: int = 0
    labelled: int = 0
    recent: deque[bool] = field(default_factory=lambda: deque(maxlen=_RECENT))
    latest: str = "warming up"


class _View(Watcher):
    def __init__(self, live: Live, speed: float | timedelta) -> None:
        self._live, self._speed = live, speed
        self._clock, self._title = Clock(), ""
        self._names: Sequence[str] = []
        self._lines: list[list[_Line]] = []
        self._waiting: list[dict[int, tuple[Floats, Floats]]] = []
        self._origin: tuple[float, float] | None = None  # the data's time and the wall's, at the first set
        self._status, self._forecasts, self._drawn_at = "", 0, 0.0

    def stage(self, doing: str) -> None:
        self._live.update(Text(doing), refresh=True)

    def started(self, assembly: Assembly) -> None:
        self._clock, self._title, self._names = (
            assembly.job.schema.clock,
            assembly.job.title,
            assembly.pipeline.numbering.names.names,
        )
        if isinstance(self._speed, timedelta) and not self._clock.is_calendar:
            raise InputError("This data has no dates, so give --speed as a number of its time units a second.")
        alphas, scenarios = assembly.experiment.alphas, assembly.pipeline.scenarios
        names = [
            chosen.spec + f" at {1 - alpha:.4g}" * (len(alphas) > 1)
            for chosen in assembly.chosen_rules
            for alpha in alphas
        ]
        self._lines = [[_Line(name + f", {each.name}" * (len(scenarios) > 1)) for name in names] for each in scenarios]
        self._waiting = [{} for _ in scenarios]

    async def block(self, events: Events, outcomes: Sequence[Outcome]) -> None:
        if not outcomes:
            return
        ticks = outcomes[0].numbered.known_at
        told = [0] * len(outcomes)
        for row, moment in enumerate(self._moments(ticks)):
            if self._origin is None and any((~np.isnan(each.answers.lower[row])).any() for each in outcomes):
                self._origin = (moment, time.monotonic())
            if self._origin:
                await asyncio.sleep((moment - self._origin[0]) - (time.monotonic() - self._origin[1]))
            for number, outcome in enumerate(outcomes):
                arrived = int(np.searchsorted(outcome.matched.known_at, ticks[row]))
                self._judge(number, outcome, range(told[number], arrived))
                told[number] = max(told[number], arrived)
                self._issue(number, outcome, row)
            self._forecasts += 1
            if time.monotonic() - self._drawn_at > _FRAME_SECONDS or row == len(ticks) - 1:
                self._draw(outcomes[0], row)
        for number, outcome in enumerate(outcomes):
            self._judge(number, outcome, range(told[number], len(outcome.matched)))

    def _moments(self, ticks: np.ndarray) -> list[float]:
        """In seconds of the wall clock."""
        speed = self._speed.total_seconds() if isinstance(self._speed, timedelta) else self._speed
        if self._clock.is_calendar:
            return (ticks / self._clock.ticks_per_second / speed).tolist()
        return (self._clock.times(ticks) / speed).to_list()

    def _issue(self, scenario: int, outcome: Outcome, row: int) -> None:
        lower, upper = outcome.answers.lower[row], outcome.answers.upper[row]
        self._waiting[scenario][int(outcome.numbered.id[row])] = (lower, upper)
        for line, low, high in zip(self._lines[scenario], lower.tolist(), upper.tolist(), strict=True):
            if not math.isnan(low):
                line.latest = "empty" if is_empty(low, high) else f"{_short(low)} to {_short(high)}"

    def _judge(self, scenario: int, outcome: Outcome, rows: range) -> None:
        for row in rows:
            bounds, label = (
                self._waiting[scenario].pop(int(outcome.matched.id[row]), None),
                outcome.matched.value[row],
            )
            if bounds is None or math.isnan(label) or not outcome.matched.seen[row]:
                continue
            for line, low, high in zip(self._lines[scenario], *bounds, strict=True):
                if not math.isnan(low):
                    line.recent.append(bool(low <= label <= high))
                    line.hits, line.labelled = line.hits + line.recent[-1], line.labelled + 1

    def _draw(self, outcome: Outcome, row: int) -> None:
        carried = (
            [] if outcome.carried is None else [each for each in outcome.carried.row(row) if isinstance(each, str)]
        )
        about = ", ".join(carried[:4]) or self._names[outcome.numbered.series[row]]
        moment = self._clock.show(outcome.numbered.known_at[row])
        self._status = f"{moment}   forecast {self._forecasts:,}   {about}"
        self._live.update(self._render(), refresh=True)
        self._drawn_at = time.monotonic()

    def _render(self) -> RenderableType:
        table = Table(
            "calibrator", "covered", f"last {_RECENT}", "misses", "latest set", box=box.SIMPLE_HEAD, pad_edge=False
        )
        for line in (line for scenario in self._lines for line in scenario):
            shares = [f"{line.hits / line.labelled:.1%}", f"{np.mean(line.recent):.0%}"] if line.labelled else ["", ""]
            marks = Text.assemble(
                *((".", "dim") if hit else ("x", "bold red") for hit in list(line.recent)[-_SHOWN_MARKS:])
            )
            table.add_row(Text(printable(line.name)), *shares, marks, line.latest)
        return Group(Text(printable(self._title), "bold"), Text(printable(self._status), no_wrap=True), table)


def _short(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.3g}"


@contextlib.contextmanager
def live_view(speed: str) -> Iterator[Watcher]:
    try:
        pace: float | timedelta = parse_duration(speed) or float(speed)
    except ValueError:
        pace = 0.0
    if isinstance(pace, float) and not pace > 0:
        raise InputError(f"--speed {speed} must be a number above zero, or a duration such as 10min or 30d.")
    with Live(console=Console(stderr=True), auto_refresh=False, redirect_stdout=False) as live:
        yield _View(live, pace)
