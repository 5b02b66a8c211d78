"""Forecasts awaiting labels: a slot each, found by forecast id, and the state copies of the interleaved rule.

Slots are reused newest first, so that a run with little delay stays in the processor's cache.
"""

from typing import Any

import numpy as np

from driftline.engine.calibration.records import Table as Table
from driftline.engine.compiling.kernels import kernel
from driftline.engine.events import Ints

NONE = -1

# `next` chains the slots of one bucket, or the free ones.
SLOT = np.dtype(
    [
        *((name, np.int64) for name in ("id", "step")),
        *((name, np.float64) for name in ("time", "value", "scale")),
        *((name, np.int32) for name in ("next", "pool", "stream", "panel", "series", "horizon", "copy")),
        *((name, np.int8) for name in ("issued", "learnt", "has_band", "has_limits")),
    ]
)
POOL = np.dtype([(name, np.int32) for name in ("pending", "first_free_copy", "last_free_copy")])


@kernel
def acquire_slot(state: Any, forecast_id: int) -> int:
    slots, buckets, usage = state.slots, state.buckets, state.usage[0]
    slot = usage.first_free_slot
    if slot == NONE:
        slot = usage.slots
        usage.slots += 1
    else:
        usage.first_free_slot = slots[slot].next
    usage.held += 1
    bucket = forecast_id & (len(buckets) - 1)
    slots[slot].id, slots[slot].next = forecast_id, buckets[bucket]
    buckets[bucket] = slot
    return slot


@kernel
def find_slot(state: Any, forecast_id: int) -> int:
    slot = state.buckets[forecast_id & (len(state.buckets) - 1)]
    while slot != NONE and state.slots[slot].id != forecast_id:
        slot = state.slots[slot].next
    return slot


@kernel
def release_slot(state: Any, slot: int) -> None:
    slots, buckets, usage = state.slots, state.buckets, state.usage[0]
    bucket = slots[slot].id & (len(buckets) - 1)
    if buckets[bucket] == slot:
        buckets[bucket] = slots[slot].next
    else:
        before = buckets[bucket]
        while slots[before].next != slot:
            before = slots[before].next
        slots[before].next = slots[slot].next
    slots[slot].id, slots[slot].next = NONE, usage.first_free_slot
    usage.first_free_slot = slot
    usage.held -= 1


def find_slots(slots: Table, buckets: Table, ids: Ints) -> Ints:
    """`find_slot` for many, from Python."""
    found = buckets[ids & (len(buckets) - 1)]
    while len(slots) and (is_other := (found != NONE) & (slots["id"][found] != ids)).any():
        found[is_other] = slots["next"][found[is_other]]
    return found


@kernel
def chain_slots(slots: Table, buckets: Table, usage: Table) -> None:
    """Puts each slot in use into its bucket, of which there are a power of two, all empty; or else among the free."""
    usage[0].first_free_slot, usage[0].held = NONE, 0
    for slot in range(usage[0].slots - 1, -1, -1):
        if slots[slot].id == NONE:
            slots[slot].next, usage[0].first_free_slot = usage[0].first_free_slot, slot
        else:
            bucket = slots[slot].id & (len(buckets) - 1)
            slots[slot].next, buckets[bucket] = buckets[bucket], slot
            usage[0].held += 1


@kernel
def acquire_copy(state: Any, pool: Table) -> int:
    """The copy that has been free longest, which under a fixed delay makes them take turns; or else a new one."""
    copy = pool.first_free_copy
    if copy == NONE:
        state.usage[0].copies += 1
        return state.usage[0].copies - 1
    pool.first_free_copy = state.next_copy[copy]
    return copy


@kernel
def release_copy(state: Any, pool: Table, copy: int) -> None:
    state.next_copy[copy] = NONE
    if pool.first_free_copy == NONE:
        pool.first_free_copy = copy
    else:
        state.next_copy[pool.last_free_copy] = copy
    pool.last_free_copy = copy
