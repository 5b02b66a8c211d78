"""Gives names to the calibrators' state in checkpoints of versions 1 and 2, which held bare floats.

Version 1 gave each pool and slot a row of fixed width. Version 2 had one heap, and tables of places on it.
"""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from driftline.engine.agents import State
from driftline.engine.calibration.lanes import Kind, LaneLayout
from driftline.engine.calibration.pending import NONE, POOL, SLOT
from driftline.engine.calibration.records import Fields, Table, check_fit, columns_of, record_type, table_of
from driftline.engine.calibration.saving import rule_names, saved_store, store_name
from driftline.engine.calibration.tables import COUNTS, TALLIES
from driftline.engine.calibration.window import rings_of
from driftline.engine.events import Floats, Ints

# The fields of each rule's state and ticket in those versions. A shape is today's, unless it is given as `name:2:6`.
_TRACKING, _EXPERTS, _ANALOGUES = (
    "tracked span excess labels mean",
    "level gammas levels weights",
    "splits has_bands noted",
)
_FIELDS = {
    "python": ("level", ""),
    "raw": ("", ""),
    "split": ("level threshold", ""),
    "fixed": ("level", ""),
    "aci": ("level gamma momentum misses weight", ""),
    "dtaci": (f"{_EXPERTS} eta sigma", "level levels thresholds"),
    "agaci": (f"{_EXPERTS} target endpoints symmetric squares largest sums rates", "level levels thresholds ends"),
    "sfogd": ("max_scale floor threshold squares", ""),
    "saocp": (
        "max_scale floor threshold squares lifetime noise births seats alive rival value born expires prior "
        "gradients age gains winnings stake weights by_age",
        "births rival value",
    ),
    "tracker": ("rate decay step threshold span labels", "step"),
    "pid": (f"rate gain saturation {_TRACKING} scorecaster fit", "step sample"),
    "nexcp": ("level threshold weights", ""),
    "spci": (f"{_ANALOGUES} known lags trees min_leaf refit seed due placed node_lags node_cuts leaves", "known"),
    "rescp": (f"{_ANALOGUES} known temperature radius leak input_scale fed reservoir directions", "known"),
    "eci": ("rate steepness tracked nudge span", ""),
    "acmcp": (f"rate gain saturation {_TRACKING} errors fit", "shorter sample"),
    "multiqt": ("rate bands alphas largest", "step"),
    "steady": ("debt lag labels low high", "labels credit"),
}
_AUTO_MODEL = (
    "tails:{alphas} targets:{alphas} warmups:{alphas} by_tail one_sided has_bands streams labels negative_labels "
    "account:{account} seasons:217:5 bias_fit:18:16 smallest_step raw_size log_factors:3 factors:3 factor_count "
    "scale_fit:18:16 fitted regrets:2:6 regret_squares:2 weights:2:6 ends:2:6 shares:6:128 counts:6 squares:6 floats"
)
_AUTO = {
    "stream": "labels negative_labels false_negatives forecasts answered last_centre mean_centre spread move "
    "earlier_move churn:3 half_width errors:5 earlier_error last_label usual_size long_size peak peak_level "
    "residual_sizes:4 usual_level usual_churn weekday_errors:7 weekday_counts:7 account:{account}",
    "history": _AUTO_MODEL,
    "panel": _AUTO_MODEL,
    "ticket": "known is_mature prior floor least_width stream_sets panel_sets label number centre unit height churn "
    "staleness bias bias_features:16 usual level limit scales:6 scale_features:16 ends:2:6",
}

Finder = Callable[[Kind], tuple[Floats, Ints]]  # floats, and each owner's place or 0


def with_names(saved: State, layout: LaneLayout) -> State:
    """What `saved_memory` would have given."""
    check_fit(all(name in _FIELDS or name == "auto" for name in rule_names(layout)))
    fields = {store_name(kind): _fields(kind, layout) for kind in layout.kinds if _was_kept(kind)}
    old, find = _from_2(saved["memory"], layout, fields) if "memory" in saved else _from_1(saved, layout, fields)
    stores = {}
    for kind in filter(_was_kept, layout.kinds):
        dtype = _with_head(kind, fields)
        floats, places = find(kind)
        rows = floats[places[places > 0, None] + np.arange(dtype.itemsize // 8)]
        if kind.name == "stream":  # the count of labels was with the places
            rows[:, 0] = old["stream_places"][places > 0, 3 * (kind.lane - len(layout.lanes)) + 2]
        stores[store_name(kind)] = saved_store(rows.view(dtype)[:, 0], places > 0)

    forecasts, ends = old["forecasts"], 2 + 2 * len(layout.setup.alphas)
    has_band = (forecasts[:, 2:ends] != forecasts[:, :1]).any(axis=1)
    own = {"value": forecasts[:, 0], "scale": forecasts[:, 1], "has_band": has_band}
    has_numbers = np.full(len(forecasts), layout.setup.learn_revisions and len(layout.windows) > 0)
    for name, columns, is_kept in (
        ("bands", slice(2, ends), has_band),
        ("score_numbers", slice(ends, None), has_numbers),
    ):
        if is_kept.any():
            rows = np.ascontiguousarray(forecasts[is_kept, columns])
            stores[name] = saved_store(rows.view(record_type({name: rows[0]}))[:, 0], is_kept)
    owners = {owner: len(old.get(f"{owner}_places", ())) for owner in ("series", "stream", "panel")}
    return {
        "rules": rule_names(layout),
        "versions": [1] * len(layout.chosen),
        "owners": owners | {"pool": len(old["windows"])},
        "counts": {name: old["usage"][name].item() for name in COUNTS},
        "tallies": dict(zip(TALLIES, old["tallies"].tolist(), strict=True)),
        "pools": table_of(columns_of(old["pools"]), len(old["pools"]), np.zeros(1, POOL)),
        "slots": table_of(columns_of(old["slots"]) | own, len(forecasts), np.zeros(1, SLOT)),
        "stores": stores,
    } | {name: old[name] for name in ("windows", "scores", "next_copy")}


def _from_2(old: State, layout: LaneLayout, fields: dict[str, Fields]) -> tuple[State, Finder]:
    lanes, kinds = len(layout.lanes), [kind for kind in layout.kinds if _was_kept(kind) and kind.name != "shared"]
    in_order = sorted(kinds, key=lambda kind: [*layout.lanes["column"], *layout.set_lanes["column"]][kind.lane])
    described = str([record_type(fields[store_name(kind)]).descr for kind in in_order])
    check_fit(old["layout"] == hashlib.sha256(described.encode()).hexdigest()[:16])
    sharing = [kind.lane for kind in layout.kinds if kind.name == "shared"]

    def find(kind: Kind) -> tuple[Floats, Ints]:
        if kind.name == "stream":
            return old["heap"], np.maximum(old["stream_places"][:, 3 * (kind.lane - lanes)] - 1, 0)
        if kind.name == "history":
            return old["heap"], old["stream_places"][:, 3 * (kind.lane - lanes) + 1]
        if kind.name == "panel":
            return old["heap"], old["panel_places" if kind.owner == "panel" else "pool_panel_places"][
                :, kind.lane - lanes
            ]
        table = old["ticket_places" if kind.name == "ticket" else f"{kind.owner}_places"]
        return old["heap"], table[:, lanes + sharing.index(kind.lane) if kind.name == "shared" else kind.lane]

    return old | {"scores": rings_of(old["windows"], old["heap"], 0)}, find


def _from_1(saved: State, layout: LaneLayout, fields: dict[str, Fields]) -> tuple[State, Finder]:
    old, rings, head = saved["tables"], saved["rings"], 2 + 2 * len(layout.setup.alphas)
    widths, offsets = {"states": 0, "series_states": 0, "tickets": head}, {}
    for kind in filter(_was_kept, layout.kinds):
        row = "tickets" if kind.name == "ticket" else "series_states" if kind.owner == "series" else "states"
        offsets[store_name(kind)] = at = widths[row] + (kind.name == "state")  # after a float that says it has started
        widths[row] = at + _with_head(kind, fields).itemsize // 8
    found = (old["states"].shape[1], old["tickets"].shape[1] - len(layout.windows), len(layout.set_lanes))
    check_fit(found == (widths["states"], widths["tickets"], 0))

    def find(kind: Kind) -> tuple[Floats, Ints]:
        table = old[{"pool": "states", "copy": "copies", "series": "series_states", "slot": "tickets"}[kind.owner]]
        at = offsets[store_name(kind)]
        places = 1 + at + table.shape[1] * np.arange(len(table))
        return np.append(math.nan, table), places * (table[:, at - 1] != 0 if kind.name == "state" else 1)

    slots = columns_of(old["slots"]) | {"pool": old["slots"]["group"]}
    slots["learnt"] = layout.setup.learn_revisions & (slots["issued"] == 0)
    # That no label was negative is not known.
    usage = columns_of(old["usage"]) | {"labels": [old["windows"]["total"].sum()], "negative_labels": [1]}
    return old | {
        "usage": table_of(usage, 1, np.zeros(1, [(name, np.int64) for name in COUNTS])),
        "pools": old["groups"],
        "series_places": old["series_states"],
        "scores": rings[np.arange(rings.shape[2]) < old["windows"]["count"][..., None]],
        "slots": table_of(slots, len(old["slots"]), np.zeros(1, SLOT)),
        "forecasts": np.hstack([old["tickets"][:, :head], old["tickets"][:, widths["tickets"] :]]),
    }, find


def _was_kept(kind: Kind) -> bool:
    return kind.lane != NONE and kind.name != "series"


def _fields(kind: Kind, layout: LaneLayout) -> Fields:
    rule, alphas, today = layout.chosen[kind.lane].rule.name, len(layout.setup.alphas), columns_of(kind.initial)
    if rule == "auto":
        listed, today = _AUTO[kind.name].format(alphas=alphas, account=4 + 4 * alphas), {}
    else:
        listed = "shared" if kind.name == "shared" else _FIELDS[rule][kind.name == "ticket"]
    shapes = {name: tuple(map(int, shape)) for name, *shape in (each.split(":") for each in listed.split())}
    return {name: np.zeros(shape or (today[name].shape[1:] if name in today else ())) for name, shape in shapes.items()}


def _with_head(kind: Kind, fields: dict[str, Fields]) -> Any:
    head: Table = {name: each[0] for name, each in columns_of(kind.initial).items() if name[0] == "_" and name != "_"}
    return record_type(head | fields[store_name(kind)])
