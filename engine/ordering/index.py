"""A hash index on pairs of integers, which takes a block of them at a time."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from driftline.engine.agents import State
from driftline.engine.compiling.kernels import kernel, read_only
from driftline.engine.events import ANY_HORIZON, Flags, Ints
from driftline.engine.numbered import grown

_SERIES, _KEY, _HORIZON = range(3)
_PIECE = 1 << 16


class _Chains:
    """Links the keys that hash alike, newest first. They are linked only when asked for, and never saved."""

    def __init__(self, by_horizon: bool) -> None:
        self.by_horizon, self.linked = int(by_horizon), 0
        self.next = self.buckets = np.zeros(0, np.int32)

    def unlinked(self, keys: Ints, count: int) -> int:
        """The first place that the caller must link, up to `count`."""
        if len(self.next) < len(keys):
            self.next, self.linked = np.empty(len(keys), np.int32), 0
            self.buckets = np.full(1 << (len(keys) - 1).bit_length(), -1, np.int32)
        first, self.linked = self.linked, count
        return first

    def find(self, keys: Ints, count: int, series: Ints, key: Ints, horizon: Ints | None = None) -> tuple[Ints, Ints]:
        first, series, key = self.unlinked(keys, count), read_only(series), read_only(key)
        horizon = key if horizon is None else read_only(horizon)
        return _find(keys, self.by_horizon, self.next, self.buckets, first, count, series, key, horizon)


class KeyIndex:
    """Records in order of addition, found by (series, key). Several may share a key."""

    _count: int

    def __init__(self, fields: Sequence[tuple[Any, ...]] = ()) -> None:
        self._hold(np.zeros((0, 3), np.int64), np.zeros(0, list(fields)), 0)

    def __len__(self) -> int:
        return self._count

    @property
    def records(self) -> Any:
        return self._records[: self._count]

    def pairs(self) -> tuple[Ints, Ints]:
        """Each record's series and key."""
        return self._keys[: self._count, _SERIES], self._keys[: self._count, _KEY]

    def add(self, series: Ints, key: Ints) -> Any:
        """The new records, zeroed, for the caller to fill in."""
        self._make_room(len(series))
        start, self._count = self._count, self._count + len(series)
        self._keys[start : self._count, _SERIES], self._keys[start : self._count, _KEY] = series, key
        return self._records[start : self._count]

    def intern(self, series: Ints, key: Ints) -> Ints:
        """Each pair's place, with a record added for each one not seen before."""
        self._make_room(len(series))
        chains, places = self._chains, np.empty(len(series), np.int64)
        first = chains.unlinked(self._keys, self._count)
        asked = read_only(series), read_only(key), places
        self._count = chains.linked = _intern(self._keys, chains.next, chains.buckets, first, self._count, *asked)
        return places

    def find(self, series: Ints, key: Ints) -> tuple[Ints, Ints]:
        """Every match as (row asked about, place of the record), by row and then oldest first."""
        if not self._count:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        return self._chains.find(self._keys, self._count, series, key)

    def keep(self, chosen: Flags) -> None:
        """In place and a piece at a time, since a copy would be the peak of a large run's memory."""
        if chosen.all():
            return
        places = np.flatnonzero(chosen)
        for table in (self._keys, self._records):
            for start in range(0, len(places), _PIECE):
                piece = places[start : start + _PIECE]
                table[start : start + len(piece)] = table.take(piece, axis=0)
            table[len(places) : self._count] = np.zeros((), table.dtype)
        self._hold(self._keys, self._records, len(places))

    def save(self) -> State:
        return {"keys": self._keys[: self._count, :_HORIZON], "records": self.records}

    def load(self, state: State) -> None:
        """Records are taken by field name. A field that they lack is zero."""
        keys, records = np.zeros((len(state["keys"]), 3), np.int64), state["records"]
        keys[:, :_HORIZON] = state["keys"][:, :_HORIZON]
        if records.dtype != self._records.dtype:
            saved, records = records, np.zeros(len(keys), self._records.dtype)
            for name in set(saved.dtype.names or ()) & set(records.dtype.names or ()):
                records[name] = saved[name]
        self._hold(keys, records, len(keys))
        self._is_as_loaded = True

    def _hold(self, keys: Ints, records: Any, count: int) -> None:
        self._keys, self._records, self._count = keys, records, count
        self._chains, self._is_as_loaded = _Chains(by_horizon=False), False

    def _make_room(self, more: int) -> None:
        if self._is_as_loaded:  # A day adds little to a long run, so its tables grow a little, and in place.
            self._is_as_loaded, rows = False, self._count + more + self._count // 16
            with contextlib.suppress(ValueError):  # something still refers to them
                self._records.resize(rows)
                self._keys.resize((rows, 3))
        if self._count + more > min(len(self._keys), len(self._records)):
            self._keys, self._records = (grown(t, self._count + more, self._count) for t in (self._keys, self._records))


class HorizonIndex(KeyIndex):
    """Its records have a "horizon". A search for one does not walk past the others, which would cost their square."""

    def add_at(self, series: Ints, key: Ints, horizon: Ints) -> Any:
        records = self.add(series, key)
        records["horizon"] = self._keys[self._count - len(series) : self._count, _HORIZON] = horizon
        self._general += int(np.count_nonzero(horizon == ANY_HORIZON))
        return records

    def agreeing(self, series: Ints, key: Ints, horizon: Ints) -> tuple[Ints, Ints]:
        """As `find`, for the records of the same horizon. ANY_HORIZON, on either side, agrees with all."""
        is_general = horizon == ANY_HORIZON
        general = np.count_nonzero(is_general)
        if general == len(horizon) or self._general == self._count:
            return self.find(series, key)
        own = self._by_horizon.find(self._keys, self._count, series, key, horizon)
        if not (general or self._general):
            return own
        found = [own, self._by_horizon.find(self._keys, self._count, series, key, np.full(len(key), ANY_HORIZON))]
        found = [(rows[~is_general[rows]], places[~is_general[rows]]) for rows, places in found]
        if general:
            rows, places = self.find(series[is_general], key[is_general])
            found.append((np.flatnonzero(is_general)[rows], places))
        rows, places = map(np.concatenate, zip(*found, strict=True))
        order = np.lexsort((places, rows))
        return rows[order], places[order]

    def _hold(self, keys: Ints, records: Any, count: int) -> None:
        super()._hold(keys, records, count)
        keys[:count, _HORIZON], self._by_horizon = self.records["horizon"], _Chains(by_horizon=True)
        self._general = int(np.count_nonzero(keys[:count, _HORIZON] == ANY_HORIZON))


@kernel(inline="always")
def _home(buckets: Any, series: int, key: int, horizon: int) -> int:
    mixed = (key + series * 0x2545F4914F6CDD1D + horizon * 0x27BB2EE687B0B0FD) * 0x5851F42D4C957F2D
    return ((mixed ^ (mixed >> 32)) * 0x5851F42D4C957F2D >> 32) & (len(buckets) - 1)


@kernel
def _link(keys: Ints, by_horizon: int, following: Any, buckets: Any, start: int, stop: int) -> None:
    for place in range(start, stop):
        home = _home(buckets, keys[place, _SERIES], keys[place, _KEY], keys[place, _HORIZON] * by_horizon)
        following[place], buckets[home] = buckets[home], place


@kernel
def _intern(
    keys: Ints, following: Any, buckets: Any, first: int, count: int, series: Ints, key: Ints, places: Ints
) -> int:
    _link(keys, 0, following, buckets, first, count)
    for row in range(len(series)):
        home = _home(buckets, series[row], key[row], 0)
        place = buckets[home]
        while place >= 0 and (keys[place, _KEY] != key[row] or keys[place, _SERIES] != series[row]):
            place = following[place]
        places[row] = place
        if place < 0:
            keys[count, _SERIES], keys[count, _KEY], following[count] = series[row], key[row], buckets[home]
            places[row] = buckets[home] = count
            count += 1
    return count


@kernel
def _find(
    keys: Ints,
    by_horizon: int,
    following: Any,
    buckets: Any,
    first: int,
    count: int,
    series: Ints,
    key: Ints,
    horizon: Ints,
) -> tuple[Ints, Ints]:
    _link(keys, by_horizon, following, buckets, first, count)
    rows, places = [], []
    # Chains run newest first, so walk everything backwards and turn the result round.
    for row in range(len(series) - 1, -1, -1):
        place = buckets[_home(buckets, series[row], key[row], horizon[row] * by_horizon)]
        while place >= 0:
            is_same = keys[place, _KEY] == key[row] and keys[place, _SERIES] == series[row]
            if is_same and (not by_horizon or keys[place, _HORIZON] == horizon[row]):
                rows.append(row)
                places.append(np.int64(place))
            place = following[place]
    return np.array(rows)[::-1], np.array(places)[::-1]
