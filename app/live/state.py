"""An open run in memory: a replay's pipeline, which is never told that the input has ended."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from driftline.engine.agents import State
from driftline.engine.errors import InputError, RunError
from driftline.engine.events import Events, Forecasts, Ints, Labels
from driftline.engine.numbered import Matched, Numbered
from driftline.engine.ordering.clock import NEVER
from driftline.engine.ordering.matching import Matcher
from driftline.engine.pipeline import Outcome
from driftline.feeds.records.dialect import Dialect
from driftline.jobs.job import open_job_of
from driftline.live.leaps import Leaps
from driftline.live.memory import ForecastMemory, Sets
from driftline.live.tally import Tally
from driftline.running.assembly import assemble
from driftline.settings.declared import MOST_PENDING
from driftline.settings.experiment import Experiment

_MOST_LOGGED = 10_000

Done = list[Sequence[Outcome]]


class RunState:
    def __init__(self, experiment: Experiment, dialect: Dialect, most_pending: int) -> None:
        job = open_job_of(dialect)
        job.matcher = self.matcher = Matcher(memory=most_pending, refuses_repeats=False)
        try:
            self.assembly = assemble(experiment, job)
        except InputError as error:
            raise RunError(str(error)) from error
        self.dialect, self.schema, self.pipeline = dialect, dialect.schema, self.assembly.pipeline
        self.names = self.pipeline.numbering.names
        columns = sum(each.calibrators.columns for each in self.pipeline.scenarios)
        self.memory = ForecastMemory(columns, len(dialect.schema.classes or ()))
        self.tally, self.leaps = Tally(self.assembly, self.matcher, self.memory), Leaps(dialect.schema.clock)
        self.limit(most_pending)
        self.forecasts = self.abandoned = 0
        self.now = self._latest_label = -NEVER  # `now` is the last forecast's time

    def limit(self, most_pending: int) -> None:
        """Of the forecasts that may await a label, of the labels that can be revised, and of the sets remembered."""
        self.most_pending = self.matcher.memory = self._most_remembered = most_pending

    @property
    def forecasts_to_next_check(self) -> int:
        """Checks fall by the count of forecasts, so that it cannot matter which lines were taken together."""
        stride = max(1, self.most_pending // 100)
        return stride - self.forecasts % stride

    @property
    def has_forgotten(self) -> bool:
        return self.forecasts > len(self.memory) or self.matcher.has_forgotten

    def take_block(self, events: Events, until: int, refills: bool = False, issued: Sets | None = None) -> Done:
        """Events in order of time. The limits are raised before they are reached.

        With `refills`, some forecasts replace empty ones. `issued` are their sets, if the block is being taken again.
        """
        if forecasts := events.forecasts:
            forecasts = replace(forecasts, carried=self.dialect.fitted(forecasts.carried, len(forecasts)))
            times, counts = np.unique(forecasts.known_at, return_counts=True)
            self.leaps.follow(times.tolist())
            # Twice an issue, so that the labels which came last can still be revised.
            self.matcher.memory = max(self.matcher.memory, min(2 * int(counts.max()), MOST_PENDING))
            if refills:
                self.pipeline.numbering.reopen(forecasts)
        assert forecasts is None or isinstance(forecasts, Forecasts)
        done = self._process(forecasts, events.labels, until)
        if issued:
            self.memory.reissue(issued)
        self.most_pending = max(self.most_pending, self.matcher.memory, min(2 * self.matcher.unanswered, MOST_PENDING))
        # A call can look a forecast up in the log, so a long run need not load many.
        is_logged = not (self.assembly.experiment.total or self.assembly.experiment.partitions or self.schema.has_ids)
        return done + self._give_up_on_oldest(_MOST_LOGGED if is_logged else self._most_remembered)

    def take(self, forecasts: Forecasts | None, labels: Labels | None, until: int | Ints) -> Done:
        """`until` is how far time has got: in all, or at each turn. The first of the outcomes has the sets."""
        is_check_due = forecasts is not None and len(forecasts.series) >= self.forecasts_to_next_check
        done = self._process(forecasts, labels, until)
        return done + self._give_up_on_oldest(self._most_remembered) if is_check_due else done

    def catch_up(self) -> None:
        self.matcher.catch_up()

    def deliver_waiting(self) -> Done:
        """Delivers the labels that wait only for time to move on. That can change the sets that follow."""
        until = min(max(self.now, self._latest_label) + 1, NEVER - 1)
        return [self.pipeline.dispatch(None, Numbered.none(), Matched.none(), until)]

    def save(self) -> State:
        """The pipeline and the tally are saved apart."""
        counts = {"forecasts": self.forecasts, "abandoned": self.abandoned, "most_pending": self.most_pending}
        times = {"now": self.now, "latest_label": self._latest_label}
        counts |= {"most_revisable": self.matcher.memory, "most_remembered": self._most_remembered}
        return counts | times | {"memory": self.memory.save(), "leaps": self.leaps.save()}

    def load(self, state: State) -> None:
        self.forecasts, self.abandoned = state["forecasts"], state["abandoned"]
        self.now, self._latest_label = state["now"], state["latest_label"]
        if "memory" in state:
            self.limit(state["most_pending"])
            if "most_revisable" in state:
                self.matcher.memory, self._most_remembered = state["most_revisable"], state["most_remembered"]
            self.memory.load(state["memory"], self.matcher)
            self.leaps.load(state["leaps"])
        elif self.forecasts:
            self.leaps.follow([max(state["series_times"])])

    def _process(self, forecasts: Forecasts | None, labels: Labels | None, until: int | Ints) -> Done:
        self.matcher.in_turns = not isinstance(until, int)
        outcomes = self.pipeline.process(Events(forecasts, labels), until)
        if labels is not None:
            self._latest_label = max(self._latest_label, labels.known_at.item(labels.known_at.argmax()))
        if forecasts is not None:
            self.forecasts, self.now = self.forecasts + len(forecasts.series), forecasts.known_at.item(-1)
            self.memory.add(forecasts, outcomes)
        return [outcomes]

    def _give_up_on_oldest(self, most_logged: int) -> Done:
        self.tally.count_labels()
        given_up = self.matcher.keep_newest_unanswered(self.most_pending, self.now)
        self.abandoned += len(given_up)
        self.memory.forget(self._most_remembered, self.matcher, most_logged)
        return [self.pipeline.dispatch(None, Numbered.none(), given_up, self.now)] if given_up else []
