"""Keeps the loop's tables large enough, within stated limits."""

import contextlib
import math
from typing import Any

import numpy as np

from driftline.engine.calibration import window
from driftline.engine.calibration.lanes import LaneLayout
from driftline.engine.calibration.pending import NONE, chain_slots
from driftline.engine.calibration.records import Table
from driftline.engine.calibration.tables import PLAN, STORE, TALLIES, USAGE, LoopState
from driftline.engine.compiling.pointers import FLOAT_BYTES, data_address
from driftline.engine.errors import RunError
from driftline.engine.events import Floats

MOST_PENDING = 100_000_000
MOST_BYTES = 16 * 10**9

_LARGE = 1 << 23  # bytes, beyond which a table grows by an eighth, in place, and no longer doubles
_TABLES = {"pool": ("pools", "windows"), "slot": ("slots",), "copy": ("next_copy",)}  # with a row for each owner


class Memory:
    def __init__(self, layout: LaneLayout, score_function: int) -> None:
        self.layout, self.state = layout, LoopState()
        self.owners = dict.fromkeys(("pool", "series", "stream", "panel"), 0)
        self.records: list[Table] = [kind.initial[:0] for kind in layout.kinds]  # by store
        self.places: list[Table] = [np.zeros(0, np.int32) for _ in layout.kinds]
        state, setup = self.state, layout.setup
        plan = {
            "score_function": score_function,
            "alphas": len(setup.alphas),
            "interleaves": layout.lanes["interleaved"].any(),
            "fills_windows": not setup.supplied_scores,
            "keeps_tickets": setup.learn_revisions,
            "opens_lower": setup.side == "upper",
            "opens_upper": setup.side == "lower",
        }
        state.plan = np.array([(*plan.values(), setup.integer, setup.floor, setup.ceiling)], PLAN)
        state.lanes, state.set_lanes, state.window_kinds = layout.lanes, layout.set_lanes, layout.windows
        state.event, state.usage, state.tallies = layout.event, np.zeros(1, USAGE), np.zeros(len(TALLIES))
        state.usage["widest_window"] = window.FIRST_ROOM
        state.windows = np.zeros((0, len(layout.windows)), window.SCORES)
        state.stores = np.zeros(len(layout.kinds), STORE)
        state.stores["width"] = [kind.initial.itemsize // FLOAT_BYTES for kind in layout.kinds]
        state.stores["initial_at"] = [data_address(kind.initial) for kind in layout.kinds]
        self.make_room()

    @property
    def pending(self) -> int:
        return self.state.usage["held"].item()

    @property
    def nbytes(self) -> int:
        """Of what is in use."""
        state = self.state
        tables = [getattr(state, name)[: self.count(owner)] for owner, names in _TABLES.items() for name in names]
        tables += [
            places[: self.count(kind.owner)] for kind, places in zip(self.layout.kinds, self.places, strict=True)
        ]
        floats = state.usage["heap"].item() + int(state.stores["used"] @ state.stores["width"])
        return sum(table.nbytes for table in tables) + FLOAT_BYTES * floats

    def count(self, owner: str) -> int:
        if owner in self.owners:
            return self.owners[owner]
        return self.state.usage["slots" if owner == "slot" else "copies"].item()

    def reach(self, owner: str, count: int) -> None:
        """Makes room for this many pools, series, streams or panels, which is more than there are."""
        had, state, setup = self.owners[owner], self.state, self.layout.setup
        self._fit_owners(owner, count)
        self.owners[owner] = count
        if owner == "pool":
            state.pools["first_free_copy"][had:count] = NONE
            state.windows["size"][had:count], state.windows["correction"][had:count] = setup.window, setup.conformal

    def make_room(self, floats: int = 0) -> None:
        """For any one event, and for this many floats more in the windows."""
        state, (usage,) = self.state, self.state.usage
        if usage["held"] == len(state.slots):
            self._fit_owners("slot", usage["held"] + 1)
            if len(state.buckets) < len(state.slots):
                self.index_slots()
        if usage["copies"] == len(state.next_copy):
            self._fit_owners("copy", usage["copies"] + 1)
        for number in np.flatnonzero(state.stores["used"] == state.stores["room"]).tolist():
            self._grow(self.records, number, len(self.records[number]) + 1)
            self.locate(number)
        usage["is_full"] = 0
        before, for_one_event = data_address(state.heap), 2 * window.GROWTH * len(state.window_kinds)
        self._grow_table("heap", usage["heap"] + for_one_event * usage["widest_window"] + floats)
        if data_address(state.heap) != before:
            window.shift(state.windows, data_address(state.heap) - before)

    def index_slots(self) -> None:
        state = self.state
        state.buckets = np.full(1 << (len(state.slots) - 1).bit_length(), NONE, np.int32)
        chain_slots(state.slots, state.buckets, state.usage)

    def locate(self, number: int) -> None:
        """Tells the loop where a store's arrays now are."""
        store, records, places = self.state.stores[number], self.records[number], self.places[number]
        store["records_at"], store["room"] = data_address(records), len(records)
        store["places_at"], store["owners"] = data_address(places), len(places)

    def check_pending(self) -> None:
        if self.pending > MOST_PENDING:
            raise RunError(
                f"More than {MOST_PENDING:,} forecasts await labels, which is the limit. "
                "Check that the labels match the forecasts, or replay fewer series at once."
            )

    def replace_window(self, pool: int, kind: int, scores: Floats) -> None:
        state = self.state
        if len(scores) > (room := int(state.windows[pool, kind]["room"])):
            room = max(len(scores), window.GROWTH * room)
            self.make_room(2 * room)
            window.settle(state.windows[pool, kind], state.heap[state.usage[0]["heap"] :], room)
            state.usage["heap"] += 2 * room
        window.refill(state.windows[pool, kind], state.heap, scores)

    def _fit_owners(self, owner: str, count: int) -> None:
        for name in _TABLES.get(owner, ()):
            self._grow_table(name, count)
        if owner in ("slot", "copy"):  # the loop takes these for itself, as far as their table goes
            count = len(getattr(self.state, _TABLES[owner][0]))
        for number, kind in enumerate(self.layout.kinds):
            if kind.owner == owner and count > len(self.places[number]):
                self._grow(self.places, number, count, spare=owner in self.owners)
                self.locate(number)

    def _grow_table(self, name: str, rows: int) -> None:
        self._grow(vars(self.state), name, rows)
        setattr(self.state, name, getattr(self.state, name))

    def _grow(self, tables: Any, key: Any, rows: int, spare: bool = True) -> None:
        """The table is never given a name here, since NumPy resizes in place only what nothing else refers to."""
        had, (_, *row_shape) = len(tables[key]), tables[key].shape
        if rows <= had:
            return
        row_bytes = tables[key].itemsize * math.prod(row_shape)
        if had * row_bytes > MOST_BYTES // 1000 or (rows - had) * row_bytes > MOST_BYTES // 1000:
            self._check_size((rows - had) * row_bytes)
        is_large = had * row_bytes > _LARGE
        if spare:
            rows = max(rows, had + had // 8 if is_large else 2 * had)
        if is_large:
            with contextlib.suppress(ValueError):  # something does refer to it, or it is a view
                return tables[key].resize((rows, *row_shape))
        larger = np.zeros((rows, *row_shape), tables[key].dtype)
        larger[:had].view(np.uint8)[:] = tables[key].view(np.uint8)  # far quicker than field by field
        tables[key] = larger

    def _check_size(self, more: int) -> None:
        if self.nbytes + more > MOST_BYTES:
            raise RunError(
                f"The calibrators' state would pass the limit of {MOST_BYTES / 10**9:g} GB. "
                "Use a smaller --window, fewer calibrators, or fewer series at once."
            )
