"""The records that rules keep, and how saved ones are brought up to date."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from driftline.engine.errors import InputError
from driftline.engine.events import Ints

Table = Any  # an array of records
Fields = Mapping[str, Any]  # a number or an array, by name; it is kept as a float64 unless it is a float32
Columns = dict[str, Any]  # an array [record, ...] for each field


def record_type(fields: Fields) -> np.dtype:
    """It fills whole float64s, at least one."""
    kinds = {name: np.float32 if np.asarray(each).dtype == np.float32 else np.float64 for name, each in fields.items()}
    packed = np.dtype([(name, kinds[name], np.shape(each)) for name, each in fields.items()], align=True)
    if packed.itemsize and packed.itemsize % 8 == 0:
        return packed
    return record_type({**fields, "_": np.float32(0) if packed.itemsize else 0.0})


def record_of(fields: Fields) -> Table:
    record = np.zeros(1, record_type(fields))
    for name, value in fields.items():
        record[name] = value
    return record


def columns_of(table: Table) -> Columns:
    return {name: table[name] for name in table.dtype.names}


def table_of(columns: Columns, count: int, initial: Table) -> Table:
    """Records like `initial`. A field that `columns` lacks has its initial value, and one too many is dropped."""
    table = initial.repeat(count)
    for name in columns.keys() & initial.dtype.names:
        check_fit(np.shape(columns[name]) == table[name].shape)
        table[name] = columns[name]
    return table


def conformed(table: Table, initial: Table) -> Table:
    """The table itself, if it has the fields of `initial`."""
    return table if table.dtype == initial.dtype else table_of(columns_of(table), len(table), initial)


def check_fit(fits: Any) -> None:
    if not fits:
        raise InputError("The saved state does not fit these calibrators. Use the settings that it was saved with.")


class Saved(dict[str, Columns]):
    """A lane's saved records, for a migration to change: `saved[kind][field]` is an array [record, ...]."""

    def __init__(self) -> None:
        self.places: dict[str, Ints] = {}  # by kind: for each owner, its row plus one, or 0
        self.slot_owners: dict[str, Ints] = {}  # by kind: for each slot, whose record its forecast uses

    def rows(self, kind: str, other: str) -> Ints:
        """For each record of one kind, the row of the other kind that goes with it, or -1.

        It leads from a ticket to any kind, and between kinds that have one owner, such as a stream and its history.
        """
        places = self.places[kind]
        owners = np.zeros(places.max(initial=0), np.int64)
        owners[places[places > 0] - 1] = np.flatnonzero(places)
        return self.places[other][self.slot_owners[other][owners] if kind == "ticket" else owners] - 1
