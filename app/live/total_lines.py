"""The JSON lines of totals, which follow the answer to the line that completed them."""

import json
import math
from collections.abc import Callable, Iterator, Sequence

from driftline.engine.ordering.clock import Clock
from driftline.engine.pipeline import Outcome
from driftline.engine.totals.spec import TOTAL
from driftline.live.memory import NO_FORECAST, STATUSES, Sets


def total_lines(
    outcomes: Sequence[Outcome], clock: Clock, worded: Callable[[Sets], list[str]]
) -> Iterator[tuple[int, str]]:
    """Each with the turn of that line. `outcomes` are one block's, and `worded` spells each row's sets."""
    for scenarios in zip(*(each.kinds for each in outcomes), strict=True):
        rows, names, carried = scenarios[0].numbered, scenarios[0].names, scenarios[0].carried
        if names is None or carried is None or rows.row is None:
            continue
        sets = Sets.of([scenarios], 0)
        times = {"time": rows.known_at} | ({} if rows.target is None else {"target_time": rows.target})
        columns = {
            TOTAL: carried[TOTAL].to_list(),
            "series": [names[code] for code in rows.series.tolist()],
            "horizon": rows.horizon.tolist(),
            **{name: clock.times(ticks).to_list() for name, ticks in times.items()},
            "forecast": [None if math.isnan(each) else each for each in rows.value.tolist()],
            "status": ["part_missing" if each == NO_FORECAST else STATUSES[each] for each in sets.status.tolist()],
        }
        for turn, cells, own in zip(rows.row.tolist(), zip(*columns.values(), strict=True), worded(sets), strict=True):
            head = json.dumps(dict(zip(columns, cells, strict=True)), default=lambda time: time.isoformat())
            yield turn, f'{head[:-1]}, "sets": [{own}]}}'
