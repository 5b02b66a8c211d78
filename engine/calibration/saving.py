"""The loop's memory as tables with named fields, and back again.

A rule's records are saved with its version, and go through its `migrate` if that has since been raised.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from driftline.engine.agents import State
from driftline.engine.calibration import window
from driftline.engine.calibration.lanes import Kind, LaneLayout
from driftline.engine.calibration.memory import Memory
from driftline.engine.calibration.pending import NONE, POOL, SLOT
from driftline.engine.calibration.records import Saved, Table, check_fit, columns_of, conformed, table_of
from driftline.engine.calibration.tables import COUNTS, TALLIES
from driftline.engine.errors import InputError
from driftline.engine.events import Flags

SAVED_WINDOW = np.dtype([(name, np.int64) for name in ("count", "total", "head", "size")])


def store_name(kind: Kind) -> str:
    return kind.name if kind.lane == NONE else f"{kind.name} {kind.lane}"


def rule_names(layout: LaneLayout) -> list[str]:
    return [chosen.rule.name for chosen in layout.chosen]


def saved_store(records: Table, is_kept: Flags) -> State:
    """`records` are those of the owners that have one, in order."""
    return {"places": (is_kept.cumsum() * is_kept).astype(np.int32), "records": records}


def saved_memory(memory: Memory) -> State:
    state, layout = memory.state, memory.layout
    slots, windows = state.slots[: memory.count("slot")], state.windows[: memory.count("pool")]
    # Leaving out the free slots takes a copy of every ticket, which a few of them are not worth.
    held = slots["id"] != NONE if 4 * memory.pending < 3 * len(slots) else None
    stores = {}
    for number, kind in enumerate(layout.kinds):
        places, records = memory.places[number][: memory.count(kind.owner)], memory.records[number]
        if kind.owner == "slot" and held is not None:
            places = places[held]
            store = saved_store(records[places[places > 0] - 1], places > 0)
        else:
            store = {"places": places, "records": records[: state.stores["used"][number]]}
        if len(store["records"]) or kind.lane != NONE:  # a migration needs the fields even of no records
            stores[store_name(kind)] = store
    return {
        "rules": rule_names(layout),
        "versions": [chosen.rule.version for chosen in layout.chosen],
        "owners": dict(memory.owners),
        "counts": {name: state.usage[name].item() for name in COUNTS},
        "tallies": dict(zip(TALLIES, state.tallies.tolist(), strict=True)),
        "pools": state.pools[: len(windows)],
        "windows": conformed(windows.ravel(), np.zeros(1, SAVED_WINDOW)).reshape(windows.shape),
        "scores": window.rings_of(windows, state.heap, state.heap.ctypes.data),
        "next_copy": state.next_copy[: memory.count("copy")],
        "slots": slots if held is None else slots[held],
        "stores": stores,
    }


def load_memory(memory: Memory, saved: State) -> None:
    state, layout, (usage,) = memory.state, memory.layout, memory.state.usage
    check_fit(saved["rules"] == rule_names(layout) and saved["windows"].shape[1] == len(layout.windows))
    counts = saved["owners"] | {"slot": len(saved["slots"]), "copy": len(saved["next_copy"])}
    lanes = itertools.groupby(layout.kinds, lambda kind: kind.lane)
    stores = [store for lane, kinds in lanes for store in _lane_stores(layout, lane, list(kinds), saved, counts)]

    memory.owners = dict(saved["owners"])
    for number, (places, records) in enumerate(stores):
        memory.places[number], memory.records[number], state.stores["used"][number] = places, records, len(records)
        memory.locate(number)
    state.tallies = [saved["tallies"].get(name, 0) for name in TALLIES]
    state.pools, state.next_copy = conformed(saved["pools"], np.zeros(1, POOL)), saved["next_copy"]
    state.slots = conformed(saved["slots"], np.zeros(1, SLOT))
    windows = conformed(saved["windows"].ravel(), np.zeros(1, window.SCORES))
    windows["correction"] = layout.setup.conformal
    state.heap, state.windows = window.heap_for(windows, saved["scores"]), windows.reshape(saved["windows"].shape)
    for name in COUNTS:
        usage[name] = saved["counts"].get(name, 0)
    usage["widest_window"] = windows["room"].max(initial=window.FIRST_ROOM, where=windows["room"] < windows["size"])
    # The tables grow only when the loop next runs, by when the caller has let go of them.
    usage["slots"], usage["heap"], usage["is_full"] = len(state.slots), len(state.heap), 1
    memory.index_slots()
    if (series := int(state.slots["series"].max(initial=-1)) + 1) > memory.owners["series"]:
        memory.reach("series", series)  # A rule may have gained a record for each since, which a label will ask for.


def _lane_stores(
    layout: LaneLayout, lane: int, kinds: Sequence[Kind], saved: State, counts: dict[str, int]
) -> list[tuple[Table, Table]]:
    """The places and records of each of a lane's stores, as its rule now has them."""
    stores = []
    for kind in kinds:
        empty = {"places": np.zeros(counts[kind.owner], np.int32), "records": kind.initial[:0]}
        store = saved["stores"].get(store_name(kind), empty)
        places, records = store["places"], store["records"]
        check_fit(len(places) == counts[kind.owner] and places.min(initial=0) >= 0)
        check_fit(places.max(initial=0) <= len(records))
        stores.append((kind, np.require(places, np.int32, ["C", "W"]), np.require(records, None, ["C", "W"])))
    if lane == NONE or (version := saved["versions"][lane]) == (rule := layout.chosen[lane].rule).version:
        return [(places, conformed(records, kind.initial)) for kind, places, records in stores]
    if version > rule.version:
        raise InputError(f"The state of '{rule.name}' was written by a newer Driftline. Upgrade this one.")

    migrating = Saved()
    for kind, places, records in stores:
        migrating[kind.name], migrating.places[kind.name] = columns_of(records), places
        if kind.owner != "slot":
            migrating.slot_owners[kind.name] = saved["slots"][kind.owner]
    for earlier in range(version, rule.version):
        rule.migrate(earlier, migrating, layout.setup)
    return [(places, table_of(migrating[kind.name], len(records), kind.initial)) for kind, places, records in stores]
