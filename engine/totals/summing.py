"""Adds up the forecasts of issues that are over, and tells which totals lack a part."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from driftline.engine.agents import State
from driftline.engine.errors import InputError
from driftline.engine.events import Flags, Ints
from driftline.engine.numbered import END
from driftline.engine.ordering.clock import Clock
from driftline.engine.ordering.index import KeyIndex
from driftline.engine.totals.grouping import Parts
from driftline.engine.totals.spec import ALL, TotalSpec

_SUMMED = ("value", "bounds", "bands", "own_bands", "quantiles", "floor", "ceiling")
_ISSUE = dict.fromkeys(("group", "time", "step", "length", "horizon"), pl.Int64)
_MEMBER = dict.fromkeys(("group", "time", "step", "series", "rows"), pl.Int64)

# Counts what happened, and names the last case: its group, its issue time, and a series or some words.
Noting = Callable[[str, int, int, int, int | str], None]


@dataclass
class Sums:
    """`totals` has a row for each total, whose `size` parts lie in `parts` from `start` on."""

    totals: Parts
    parts: Parts
    start: Ints
    size: Ints
    step: Ints
    span: Ints  # [total, first or last]: target times, or else horizons


class Summing:
    def __init__(self, spec: TotalSpec, clock: Clock, averaged: Sequence[str], note: Noting) -> None:
        self._spec, self._clock, self._averaged, self._note = spec, clock, averaged, note
        # Each group's last issue, and its series.
        self._issues, self.members = pl.DataFrame(schema=_ISSUE), pl.DataFrame(schema=_MEMBER)
        self._known = np.empty(0, np.int64)  # the horizons so far, ascending

    @property
    def horizons(self) -> int:
        return max(1, len(self._known))

    @property
    def has_gaps(self) -> bool:
        """Whether it sums horizons that are unevenly spaced, and so leaves out the periods between."""
        return self._spec.horizons is not None and len(np.unique(np.diff(self._known))) > 1

    def is_late(self, parts: Parts) -> Flags:
        ended = np.full(int(max(parts.group.max(), self._issues["group"].to_numpy().max(initial=0))) + 1, -(2**63))
        ended[self._issues["group"].to_numpy()] = self._issues["time"].to_numpy()
        return np.asarray(parts.known_at <= ended[parts.group])

    def sum(self, parts: Parts, names: Sequence[str] | None) -> Sums:
        """`parts` are whole issues, in order of position. With the series' `names`, an impossible lead is an error."""
        spec, rank = self._spec, self._ranks(parts)
        issue, first = _numbered(parts.group, parts.known_at)
        member, leader = _numbered(issue, parts.series) if spec.over_series else (issue, first)
        length = np.zeros(len(first), np.int64)
        np.maximum.at(length, issue, rank + 1)
        step, horizon, is_broken = self._follow(parts, issue, first, length)
        is_broken |= self._has_lost_series(parts.take(leader), np.bincount(member), issue[leader], step)

        if spec.horizons is None:
            total, needed = _numbered(issue, parts.horizon)[0], np.bincount(issue[leader])
            is_summed = np.ones(len(parts), np.bool_)
        else:
            lead = length[issue] if spec.horizons == ALL else self._leads(parts, names)[leader][member]
            total, needed = issue, np.bincount(issue[leader], lead[leader]).astype(np.int64)
            is_summed = rank < lead
            is_broken[issue[lead == 0]] = True
            is_broken |= (is_empty := np.bincount(issue, is_summed) == 0)
            is_summed[first[is_empty]] = True  # so that it is still counted
            if spec.horizons != ALL:
                horizon = np.ones(len(first), np.int64)
                np.maximum.at(horizon, issue, lead)

        rows = np.flatnonzero(is_summed)
        rows = rows[np.argsort(total[rows], kind="stable")]
        size = np.bincount(total[rows])
        start, parts = np.cumsum(size) - size, parts.take(rows)
        issue, totals = issue[rows[start]], self._added_up(parts, start, size)
        if spec.horizons is not None:
            totals.horizon = horizon[issue]
        made = np.add.reduceat(~np.isnan(parts.value), start, dtype=np.int64)
        is_short = is_broken[issue] | (made < needed[issue])
        totals.value[is_short], totals.bounds[is_short] = np.nan, np.nan
        if len(short := np.flatnonzero(is_short & (made > 0))):
            at, lacks = short[-1], needed[issue[short[-1]]] - made[short[-1]]
            words = f"lacks {lacks:,} of {lacks + made[at]:,} forecasts" if lacks > 0 else ""
            self._note("incomplete", len(short), totals.group[at], totals.known_at[at], words)
        ends = parts.horizon if parts.target is None else parts.target
        span = np.column_stack([np.minimum.reduceat(ends, start), np.maximum.reduceat(ends, start)])
        totals.target = None if parts.target is None else span[:, 1].copy()
        return Sums(totals, parts, start, size, step[issue], span)

    def save(self) -> State:
        frames = {"issues": self._issues.to_numpy(), "members": self.members.to_numpy()}
        return frames | {"horizons": self._known}

    def load(self, state: State) -> None:
        self._issues = pl.DataFrame(state["issues"], _ISSUE, orient="row")
        self.members = pl.DataFrame(state["members"], _MEMBER, orient="row")
        self._known = state["horizons"]

    def _ranks(self, parts: Parts) -> Ints:
        """Each horizon's place among all that the run has had up to its instant. They need not be evenly spaced."""
        rank, unknown = (
            np.searchsorted(self._known, parts.horizon),
            np.flatnonzero(~np.isin(parts.horizon, self._known)),
        )
        firsts = unknown[np.unique(parts.horizon[unknown], return_index=True)[1]]
        for position in np.unique(parts.position[firsts]):
            new = firsts[parts.position[firsts] == position]
            if len(gaps := new[parts.horizon[new] < self._known.max(initial=-END)]):
                words = f"has horizon {parts.horizon[gaps[0]]}"
                self._note("horizon", len(gaps), parts.group[gaps[0]], parts.known_at[gaps[0]], words)
            self._known, start = np.union1d(self._known, parts.horizon[new]), np.searchsorted(parts.position, position)
            rank[start:] = np.searchsorted(self._known, parts.horizon[start:])
        return rank

    def _leads(self, parts: Parts, names: Sequence[str] | None) -> Ints:
        """0 where there is none."""
        lead, spec = parts.lead, self._spec
        is_whole = (lead >= 1) & (lead < 2**31) & (lead == np.floor(lead))
        if names is not None and (is_bad := ~np.isnan(lead) & (~is_whole | (lead > self.horizons))).any():
            at = int(is_bad.argmax())
            whose = f"the '{spec.lead_column}' of series '{names[parts.series[at]]}'" if spec.lead_column else "it"
            if not is_whole[at]:
                raise InputError(f"--total {spec.text}: {whose} must be a whole number of horizons, from 1 up.")
            raise InputError(
                f"--total {spec.text}: {whose} asks for {lead[at]:,.0f} horizons, and the forecasts have "
                f"{self.horizons:,}. Forecast further ahead, or sum fewer."
            )
        return np.where(is_whole, lead, 0).astype(np.int64)

    def _follow(self, parts: Parts, issue: Ints, first: Ints, length: Ints) -> tuple[Ints, Ints, Flags]:
        """Each issue's step in its group, the horizon of a total over all of it, and whether it was cut short."""
        is_all = self._spec.horizons == ALL
        is_period = self._are_periods(parts, issue, length) if is_all else np.zeros(len(first), np.bool_)
        new = pl.DataFrame({"group": parts.group[first], "time": parts.known_at[first], "length": length})
        step, size = pl.col("step"), pl.col("length")
        both = pl.concat([self._issues, new.with_columns(is_period=is_period)], how="diagonal")
        both = both.with_columns(step=(step.first().fill_null(0) + pl.int_range(pl.len())).over("group"))
        is_like_last = pl.col("is_period") & (step > 0)  # so that months of any length are one stream
        horizon = pl.col("horizon").fill_null(pl.when(~is_like_last).then(size))
        both = both.with_columns(horizon=horizon, is_cut=False)
        if is_all:
            longest = size.cum_max().over("group")
            is_cut = (size < longest) & ~pl.col("is_period")
            both = both.with_columns(pl.col("horizon").forward_fill().over("group"), longest, is_cut=is_cut)
        self._issues = both.select(*_ISSUE).unique("group", keep="last", maintain_order=True)
        own = both.tail(len(new))
        return own["step"].to_numpy(), own["horizon"].to_numpy(), own["is_cut"].to_numpy().copy()

    def _are_periods(self, parts: Parts, issue: Ints, length: Ints) -> Flags:
        """Whether each issue covers one calendar day or month, whose length may differ from the others'."""
        is_period = np.zeros(len(length), np.bool_)
        if parts.target is None or not self._clock.is_calendar:
            return is_period
        first, last = np.full(len(length), 2**63 - 1), np.full(len(length), -(2**63))
        np.minimum.at(first, issue, parts.target)
        np.maximum.at(last, issue, parts.target)
        gap = (last - first) // np.maximum(length - 1, 1)
        # Hours may be named by their ends.
        for period, start in (("1mo", first), ("1d", first), ("1d", first - gap)):
            length_off = self._clock.period_ends(start, period) - start - (last + gap - first)
            is_period |= (self._clock.period_ends(start - 1, period) == start) & (np.abs(length_off) < gap // 2)
        return is_period

    def _has_lost_series(self, leaders: Parts, rows: Ints, issue: Ints, step: Ints) -> Flags:
        """By issue: whether a series of its group's last issue is absent. `leaders` has a row of each series."""
        columns = leaders.group, leaders.known_at, step[issue], leaders.series, rows
        new = pl.DataFrame(dict(zip(_MEMBER, columns, strict=True)))
        both, has_lost = pl.concat([self.members, new]), np.zeros(len(step), np.bool_)
        self.members = both.join(self._issues, on=["group", "step"], how="semi", maintain_order="left")
        if not self._spec.over_series:
            return has_lost
        issues = new.select("group", "step", "time", issue=issue).unique("issue")
        awaited = both.select("group", "series", pl.col("step") + 1).join(issues, on=["group", "step"])
        keys = ["group", "step", "series"]
        left = awaited.join(new, on=keys, how="anti")
        joined = new.filter(pl.col("step") > 0).join(awaited, on=keys, how="anti")
        for what, found in (("left", left), ("joined", joined)):
            if len(found):
                self._note(what, len(found), *found.sort("time", "series").select("group", "time", "series").row(-1))
        has_lost[left["issue"].to_numpy()] = True
        return has_lost

    def _added_up(self, parts: Parts, start: Ints, size: Ints) -> Parts:
        columns: dict[str, Any] = {name: each[start] for name, each in vars(parts).items() if each is not None}
        with np.errstate(invalid="ignore"):
            columns |= {name: np.add.reduceat(getattr(parts, name), start) for name in columns.keys() & _SUMMED}
        columns["scale"] = np.add.reduceat(parts.scale, start) / size
        if parts.carried is not None:
            columns["carried"] = pl.DataFrame([self._shared(each, start, size) for each in parts.carried])
        return Parts(**columns)

    def _shared(self, cells: pl.Series, start: Ints, size: Ints) -> pl.Series:
        """A total's value of a carried column is the one that all of its parts have, or else none."""
        if cells.name in self._averaged:
            return pl.Series(cells.name, np.add.reduceat(cells.cast(pl.Float64).to_numpy(), start) / size).fill_nan(
                None
            )
        differs = cells.ne_missing(cells.shift()).to_numpy().copy()
        differs[start] = False
        rows = pl.Series(start).scatter(np.flatnonzero(np.logical_or.reduceat(differs, start)), None)
        return cells.gather(rows)


def _numbered(first: Ints, second: Ints) -> tuple[Ints, Ints]:
    """Numbers the distinct pairs as they appear. Returns each row's number, and each number's first row."""
    numbers = KeyIndex().intern(first, second)
    return numbers, np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))
