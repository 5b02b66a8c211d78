"""The compiled loop that takes a block's forecasts and labels past every calibrator."""

import math

import numpy as np

from driftline.engine.calibration.pending import (
    NONE,
    Table,
    acquire_copy,
    acquire_slot,
    find_slot,
    release_copy,
    release_slot,
)
from driftline.engine.calibration.rule import ABOVE, BELOW, BOUND, ISSUE, LEARN, REVISE, SCORE, START, band
from driftline.engine.calibration.tables import (
    BANDS,
    DROPPED,
    ISSUED,
    LABELLED,
    LIMITS,
    MISSING,
    NO_FORECAST,
    SCORE_NUMBERS,
    TICKET_HEAD,
    TO_NEAREST,
    WARM_UP,
    Batch,
    LoopState,
)
from driftline.engine.calibration.window import GROWTH, correct, move, next_room, push
from driftline.engine.compiling.arrays import arrays_at
from driftline.engine.compiling.kernels import kernel
from driftline.engine.compiling.pointers import (
    address_of,
    after_floats,
    call_step,
    floats_at,
    move_floats,
    places_at,
    record_at,
)
from driftline.engine.events import Ints

# What the loop returns, if not the number of a lane that failed. Set lanes are numbered after the others.
DONE, NEEDS_ROOM, SCORE_FAILED = -1, -2, -3

_STATE, _BATCH = LoopState.numba_type, Batch.numba_type
_HEAD_BYTES = TICKET_HEAD.itemsize


@kernel
def calibrate(state_at: int, batch_at: int) -> int:
    """Goes on from `progress.done`. It stops between events if a table may run out, since it cannot allocate."""
    state, batch = arrays_at(state_at, _STATE), arrays_at(batch_at, _BATCH)
    progress, usage = batch.progress[0], state.usage[0]
    while progress.done < len(batch.order):
        entry = batch.order[progress.done]
        if usage.is_full or usage.heap + 2 * GROWTH * len(state.window_kinds) * usage.widest_window > len(state.heap):
            return NEEDS_ROOM
        if entry < 0:
            outcome = _on_label(state, batch, ~entry)
        elif usage.held == len(state.slots) or usage.copies == len(state.next_copy):
            return NEEDS_ROOM
        else:
            outcome = _on_forecast(state, batch, entry)
        if outcome != DONE:
            return outcome
        progress.done += 1
    return DONE


@kernel
def sort_by_pool(state_at: int, batch_at: int, pools: Ints, starts: Ints, ordered: Ints) -> None:
    """Fills `ordered` with the batch's order, stably sorted by pool. `pools` and `starts` are zeroed scratch."""
    state, batch = arrays_at(state_at, _STATE), arrays_at(batch_at, _BATCH)
    first_id = batch.progress[0].first_id
    for at in range(len(ordered)):
        row = batch.order[at] if batch.order[at] >= 0 else batch.label_id[~batch.order[at]] - first_id
        if 0 <= row < len(batch.pool):
            pools[at] = batch.pool[row]
        else:
            slot = find_slot(state, row + first_id)
            pools[at] = 0 if slot == NONE else state.slots[slot].pool
        starts[pools[at] + 1] += 1
    for pool in range(1, len(starts)):
        starts[pool] += starts[pool - 1]
    for at in range(len(ordered)):
        ordered[starts[pools[at]]] = batch.order[at]
        starts[pools[at]] += 1


@kernel(inline="always")
def _on_forecast(state: LoopState, batch: Batch, row: int) -> int:
    slot, event = _admit(state, batch, row), state.event[0]
    lowers, uppers, levels = batch.lower, batch.upper, batch.level
    for column in range(lowers.shape[1]):
        lowers[row, column] = uppers[row, column] = levels[row, column] = math.nan
    if math.isnan(batch.value[row]):
        state.tallies[NO_FORECAST] += 1
        return DONE

    floor, ceiling = _describe(state, slot)
    for number in range(len(state.lanes)):
        outcome = _issue(state, batch, row, slot, number)
        if outcome != DONE:
            return outcome
    for number in range(len(state.set_lanes)):
        event.action = ISSUE
        if not _set_step(state, slot, number):
            return len(state.lanes) + number
        bounds, first = floats_at(event.bounds_at, 2 * event.alphas), state.set_lanes[number].column
        for alpha in range(event.alphas):
            lower, upper = bounds[2 * alpha], bounds[2 * alpha + 1]
            if math.isnan(lower) != math.isnan(upper):
                return len(state.lanes) + number
            lowers[row, first + alpha], uppers[row, first + alpha] = lower, upper

    plan, usage, issued = state.plan[0], state.usage[0], 0
    for column in range(lowers.shape[1]):
        if not math.isnan(lowers[row, column]):
            lower, upper = shaped(plan, lowers[row, column], uppers[row, column], floor, ceiling)
            lowers[row, column], uppers[row, column], issued = lower, upper, 1
            usage.sets += 1
            usage.negative_bounds += -math.inf < lower < 0
    state.slots[slot].issued = issued
    state.tallies[ISSUED if issued else WARM_UP] += 1
    return DONE


@kernel(inline="always")
def _admit(state: LoopState, batch: Batch, row: int) -> int:
    slot = acquire_slot(state, batch.progress[0].first_id + row)
    held, pool = state.slots[slot], state.pools[batch.pool[row]]
    held.pool, held.series, held.horizon = batch.pool[row], batch.series[row], batch.horizon[row]
    held.step, held.issued, held.learnt = batch.step[row], 0, 0
    held.value, held.scale = batch.value[row], batch.scale[row] if len(batch.scale) else 1.0
    if len(batch.panel):
        held.stream, held.panel = batch.stream[row], batch.panel[row]
        held.time = batch.wall_time[row] if len(batch.wall_time) else math.nan
    pool.pending += 1
    held.has_band, held.has_limits = len(batch.bands) > 0, len(batch.floor) + len(batch.ceiling) > 0
    if held.has_band:
        ends = floats_at(_claim(state, BANDS, slot), 2 * state.plan[0].alphas)
        for end in range(len(ends)):
            ends[end] = batch.bands[row, end]
    if held.has_limits:
        limits = floats_at(_claim(state, LIMITS, slot), 2)
        limits[0] = batch.floor[row] if len(batch.floor) else math.nan
        limits[1] = batch.ceiling[row] if len(batch.ceiling) else math.nan
    if state.plan[0].interleaves:
        held.copy = acquire_copy(state, pool)
    return slot


@kernel(inline="always")
def _issue(state: LoopState, batch: Batch, row: int, slot: int, number: int) -> int:
    lane, held, event = state.lanes[number], state.slots[slot], state.event[0]
    low, high = band(event, lane.alpha_index)
    if lane.shows_own_band:
        low = high = math.nan
        if len(batch.own_bands):
            low, high = batch.own_bands[row, 2 * lane.alpha_index], batch.own_bands[row, 2 * lane.alpha_index + 1]
    if state.windows[held.pool, lane.window].total < lane.warmup or math.isnan(low) or math.isnan(high):
        earlier_ticket = _find(state, lane.ticket, slot)
        if earlier_ticket:
            record_at(earlier_ticket, TICKET_HEAD)._threshold = math.nan
        return DONE

    owner, ticket = (
        held.copy if lane.interleaved else held.pool,
        record_at(_claim(state, lane.ticket, slot), TICKET_HEAD),
    )
    own = _find(state, lane.state, owner)
    if not own:
        own, event.action = _claim(state, lane.state, owner), START
        if math.isnan(_step(state, held, lane, own, ticket)):
            return number
    event.action = ISSUE
    threshold = ticket._threshold = _step(state, held, lane, own, ticket)
    if math.isnan(threshold):
        return number

    if state.plan[0].score_function and math.isfinite(threshold):
        event.action, event.threshold, event.answer = BOUND, threshold, math.nan
        call_step(state.plan[0].score_function, 0, after_floats(address_of(ticket), 1), 0, address_of(event))
        if math.isnan(event.answer):
            return SCORE_FAILED
    else:
        ticket._lower = -math.inf if lane.side == ABOVE else low - threshold * event.scale
        ticket._upper = math.inf if lane.side == BELOW else high + threshold * event.scale

    level = floats_at(own, lane.level + 1)[lane.level] if lane.level >= 0 else math.nan
    if lane.is_second:
        batch.level[row, lane.column] += level
    else:
        batch.lower[row, lane.column], batch.level[row, lane.column] = ticket._lower, level
    batch.upper[row, lane.column] = ticket._upper
    return DONE


@kernel(inline="always")
def shaped(plan: Table, lower: float, upper: float, floor: float, ceiling: float) -> tuple[float, float]:
    """A set in the run's shape. One that holds nothing within the limits becomes the nearest label that does."""
    lower, upper = -math.inf if plan.opens_lower else lower, math.inf if plan.opens_upper else upper
    is_empty = lower > upper or lower == math.inf or upper == -math.inf
    if plan.integer:
        floor, ceiling = np.ceil(floor), np.floor(ceiling)
    lower, upper = floor if lower < floor else lower, ceiling if upper > ceiling else upper
    if lower > upper and not is_empty:
        lower = upper = floor if upper < floor else ceiling
    if not plan.integer:
        return lower, upper
    if plan.integer == TO_NEAREST:
        return np.floor(lower + 0.5), np.floor(upper + 0.5)
    if np.ceil(lower) > np.floor(upper) and not is_empty:
        lower = upper = np.rint(lower / 2 + upper / 2)
    return np.ceil(lower) + 0.0, np.floor(upper) + 0.0  # never minus zero


@kernel(inline="always")
def _on_label(state: LoopState, batch: Batch, row: int) -> int:
    slot = find_slot(state, batch.label_id[row])
    batch.pending[row] = 0
    if slot == NONE:
        return DONE
    held, label, is_first = state.slots[slot], batch.label[row], batch.revision[row] == 0
    state.usage[0].negative_labels += label < 0
    is_usable = batch.seen[row] and not math.isnan(label) and not math.isnan(held.value)
    if is_usable and (is_first or held.learnt):  # a revision can overtake the label that it revises
        held.learnt = 1
        outcome = _learn(state, slot, label, is_first)
        if outcome != DONE:
            return outcome
    if is_first:
        pool = state.pools[held.pool]
        batch.pending[row] = pool.pending
        pool.pending -= 1
        state.tallies[MISSING if math.isnan(label) else LABELLED] += held.issued
        state.tallies[DROPPED] += held.issued * (not batch.seen[row] and not math.isnan(label))
        held.issued = 0
        if state.plan[0].interleaves:
            release_copy(state, pool, held.copy)
        if not (state.plan[0].keeps_tickets and is_usable):
            release_slot(state, slot)
    return DONE


@kernel(inline="always")
def _learn(state: LoopState, slot: int, label: float, is_first: bool) -> int:
    event, plan, held, usage = state.event[0], state.plan[0], state.slots[slot], state.usage[0]
    floor, ceiling = _describe(state, slot)
    event.label, is_possible, custom = label, floor <= label <= ceiling, 0.0
    usage.labels += 1
    if plan.score_function:
        event.action, event.answer = SCORE, math.nan
        call_step(plan.score_function, 0, 0, 0, address_of(event))
        custom = event.answer
        if math.isnan(custom):
            return SCORE_FAILED

    event.action = LEARN if is_first else REVISE
    for number in range(len(state.lanes)):
        lane = state.lanes[number]
        ticket = record_at(_find(state, lane.ticket, slot), TICKET_HEAD)
        if not address_of(ticket) or math.isnan(ticket._threshold):
            continue
        event.threshold = ticket._threshold
        event.score = custom if plan.score_function else _score(event, lane.alpha_index, lane.side)
        event.missed = 0.0 if is_possible and ticket._lower <= label <= ticket._upper else 1.0
        event.excess = event.missed - (lane.alpha if is_first else ticket._missed)
        ticket._missed = event.missed
        own = _find(state, lane.state, held.copy if lane.interleaved else held.pool)
        if math.isnan(_step(state, held, lane, own, ticket)):
            return number
    for number in range(len(state.set_lanes)):
        event.missed = not is_possible
        if not _set_step(state, slot, number):
            return len(state.lanes) + number

    for number in range(len(state.window_kinds) * plan.fills_windows):
        kind, scores = state.window_kinds[number], state.windows[held.pool, number]
        score = custom if plan.score_function else _score(event, kind.alpha_index, kind.side)
        if plan.keeps_tickets:
            numbers = floats_at(_claim(state, SCORE_NUMBERS, slot), len(state.window_kinds))
            if not is_first:
                correct(scores, int(numbers[number]), score)
                continue
            numbers[number] = scores.total
        if scores.count == scores.room and scores.room < scores.size:
            room = next_room(scores)
            move(scores, after_floats(address_of(state.heap), usage.heap), room)
            usage.heap += 2 * room
            if room > usage.widest_window and room < scores.size:
                usage.widest_window = room
        push(scores, score)
    return DONE


@kernel(inline="always")
def _describe(state: LoopState, slot: int) -> tuple[float, float]:
    """Puts a forecast into the event. Returns its floor and ceiling."""
    event, held, floor, ceiling = state.event[0], state.slots[slot], state.plan[0].floor, state.plan[0].ceiling
    event.id, event.series, event.panel = held.id, held.series, held.panel
    event.horizon, event.step, event.time = held.horizon, held.step, held.time
    event.value, event.scale, event.pending = held.value, held.scale, state.pools[held.pool].pending
    event.band_at = _find(state, BANDS, slot) if held.has_band else 0
    if not held.has_limits:
        return floor, ceiling
    own = floats_at(_find(state, LIMITS, slot), 2)
    return own[0] if own[0] > floor else floor, own[1] if own[1] < ceiling else ceiling


@kernel(inline="always")
def _step(state: LoopState, held: Table, lane: Table, own: int, ticket: Table) -> float:
    """Takes the event's action. NaN if the step did not reach its end."""
    event = state.event[0]
    event.side, event.alpha, event.alpha_index, event.answer = lane.side, lane.alpha, lane.alpha_index, math.nan
    event.owner, event.shared_size = held.copy if lane.interleaved else held.pool, 0
    if lane.shared != NONE:
        event.shared_at = _claim(state, lane.shared, np.int64(held.series) if lane.by_series else event.owner)
        event.shared_size = state.stores[lane.shared].width
    scores = state.windows[held.pool, lane.window]
    call_step(lane.function, own, address_of(ticket) + _HEAD_BYTES, address_of(scores), address_of(event))
    return event.answer


@kernel
def _set_step(state: LoopState, slot: int, number: int) -> bool:
    """Takes the event's action. A stream's record starts with its count of labels, and a ticket with its bounds."""
    lane, held, event = state.set_lanes[number], state.slots[slot], state.event[0]
    stream, ticket = _claim(state, lane.stream, held.stream), _claim(state, lane.ticket, slot)
    panel = _claim(state, lane.panel, held.panel if lane.shares else held.pool)
    event.series_at = _claim(state, lane.series, held.series if lane.shares else held.stream)
    labels, bounds = floats_at(stream, 1), floats_at(ticket, 2 * event.alphas)
    labels[0] += event.action == LEARN
    event.has_history = labels[0] >= lane.history_from
    event.history_at = _claim(state, lane.history, held.stream) if event.has_history else 0
    for end in range(len(bounds) * (event.action == ISSUE)):
        bounds[end] = math.nan
    event.answer, event.bounds_at = math.nan, ticket
    call_step(lane.function, after_floats(stream, 1), after_floats(ticket, len(bounds)), panel, address_of(event))
    return not math.isnan(event.answer)


@kernel(inline="always")
def _find(state: LoopState, number: int, owner: int) -> int:
    """The address of an owner's record in a store, or 0."""
    store = state.stores[number]
    place = places_at(store.places_at, store.owners)[owner]
    return after_floats(store.records_at, (place - 1) * store.width) if place else 0


@kernel(inline="always")
def _claim(state: LoopState, number: int, owner: int) -> int:
    """As `_find`, but an owner that has no record gets one. No event takes more than one from a store."""
    store = state.stores[number]
    places = places_at(store.places_at, store.owners)
    if not places[owner]:
        move_floats(after_floats(store.records_at, store.used * store.width), store.initial_at, store.width)
        store.used += 1
        places[owner] = store.used
        state.usage[0].is_full |= store.used == store.room
    return after_floats(store.records_at, (places[owner] - 1) * store.width)


@kernel(inline="always")
def _score(event: Table, alpha_index: int, side: int) -> float:
    """One formula for points (|y - f|), scaled points, and bands (conformalized quantile regression)."""
    low, high = band(event, alpha_index)
    event.below = _overshoot(-low, -event.label, event.scale)
    event.above = _overshoot(high, event.label, event.scale)
    return event.above if side == ABOVE or (side != BELOW and event.above > event.below) else event.below


@kernel(inline="always")
def _overshoot(edge: float, label: float, scale: float) -> float:
    # Rounded up where need be, so that a set whose threshold is this very score contains the label.
    score = (label - edge) / scale
    for _ in range(4):
        if edge + score * scale >= label:
            break
        score = np.nextafter(score, math.inf)
    return score
