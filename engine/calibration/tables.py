"""The tables that the compiled loop works on.

A *pool* is the forecasts that share a rule's state: a stream or, when pooling, all series of a model at a horizon.
A *store* holds the records of one kind, such as one lane's tickets. Each *owner* (a pool, a slot, a stream...) gets a
record there when it first needs one, so memory follows the labels seen. Its *place* is that row plus one, or else 0.
"""

import numpy as np

from driftline.engine.calibration.pending import POOL, SLOT
from driftline.engine.calibration.rule import EVENT
from driftline.engine.calibration.window import SCORES
from driftline.engine.compiling.arrays import Arrays, column

TALLIES = ("no_forecast", "warm_up", "issued", "labelled", "missing", "dropped")
NO_FORECAST, WARM_UP, ISSUED, LABELLED, MISSING, DROPPED = range(len(TALLIES))

# The last stores are the loop's own. For a slot they hold the band at each alpha, the row's floor and ceiling, and the
# score's number in each window.
BANDS, LIMITS, SCORE_NUMBERS = range(-3, 0)


def _record(integers: str, floats: str = "") -> np.dtype:
    return np.dtype([(name, np.int64) for name in integers.split()] + [(name, np.float64) for name in floats.split()])


# A lane's ticket starts with this. The threshold is NaN if the lane issued nothing.
TICKET_HEAD = _record("", "_threshold _lower _upper _missed")

STORE = _record("records_at width used room initial_at places_at owners")  # a record's width is in floats
# `state`, `ticket`, `shared` and their like are the numbers of stores, or NONE.
LANE = _record(
    "function column alpha_index side window warmup interleaved is_second shows_own_band level "
    "state ticket shared by_series",
    "alpha",
)
SET_LANE = _record("function column shares history_from stream history series panel ticket")
WINDOW = _record("alpha_index side")
TO_NEAREST = 2  # as a plan's `integer`; with 1, bounds are rounded inward
PLAN = _record(
    "score_function alphas interleaves fills_windows keeps_tickets opens_lower opens_upper integer", "floor ceiling"
)
COUNTS = ("copies", "labels", "negative_labels", "sets", "negative_bounds")  # those of USAGE that are saved
USAGE = _record(" ".join(("is_full slots first_free_slot held heap widest_window", *COUNTS)))
PROGRESS = _record("first_id done")


class LoopState(Arrays):
    plan = column(PLAN)
    lanes = column(LANE)
    set_lanes = column(SET_LANE)
    window_kinds = column(WINDOW)
    event = column(EVENT)

    usage = column(USAGE)
    tallies = column(np.int64)
    stores = column(STORE)
    pools = column(POOL)
    windows = column(SCORES, 2)  # [pool, kind]
    heap = column(np.float64)  # the windows' scores
    next_copy = column(np.int64)
    slots = column(SLOT)
    buckets = column(np.int32)


class Batch(Arrays):
    """A block's forecasts and labels, and the arrays that take the answers. An input that the run lacks is empty."""

    progress = column(PROGRESS)
    order = column(np.int64)  # a forecast by its row, and a label by the complement of its row
    pool = column(np.int64)
    stream = column(np.int64)
    panel = column(np.int64)
    series = column(np.int64)
    horizon = column(np.int64)
    step = column(np.int64)
    wall_time = column(np.float64)
    value = column(np.float64)
    scale = column(np.float64)
    floor = column(np.float64)  # NaN where a row has none
    ceiling = column(np.float64)
    bands = column(np.float64, 2)  # [forecast, 2 * alpha + end]
    own_bands = column(np.float64, 2)
    label_id = column(np.int64)
    label = column(np.float64)
    revision = column(np.int64)
    seen = column(np.bool_)
    lower = column(np.float64, 2)  # [forecast, column], NaN where no set was issued
    upper = column(np.float64, 2)
    level = column(np.float64, 2)
    pending = column(np.int64)  # by label
