"""Every series of a view with its figures, and the points of as many as a page has room for."""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from driftline.reports.charts.set_charts import outcomes
from driftline.reports.charts.subject import Subject
from driftline.reports.charts.time_axis import as_csv, positions, rounded
from driftline.reports.text_tables import MOST_RIVALS, parts_of

PATTERN_POINTS = 120
_DIGITS = 6


@dataclass(frozen=True)
class Listed:
    subject: Subject
    fitted: list[int]  # the streams that have charts of their own
    table: pl.DataFrame  # `name` and the figures; the fitted streams' series come first, and then the weakest
    columns: list[dict[str, str]]
    total: int

    def entry(self) -> dict[str, Any]:
        figures = [column | {"values": self.table[column["field"]].to_list()} for column in self.columns]
        short = self.table["short"].arg_true().to_list()
        counts = {"total": self.total, "several": self.subject.streams.height > self.total}
        return {"names": self.table["name"].to_list(), "columns": figures, "short": short} | counts

    def places(self, streams: Sequence[int]) -> pl.DataFrame:
        """For each stream, the place of its `series` in the table, and the `name` that tells it from the others."""
        scenario = self.subject.scenario
        own = pl.DataFrame({"stream": streams}, {"stream": pl.UInt32})
        own = own.join(self.subject.streams, on="stream", maintain_order="left")
        own = own.join(self.table.select("name").with_row_index("place"), on="name", maintain_order="left")
        name = pl.format("horizon {}", "horizon")
        if len(scenario.sources) > 1:
            runs = pl.lit(pl.Series([source.run for source in scenario.sources])).gather(pl.col("source"))
            name = pl.format("{}, {}", runs, name)
        return own.select(series="place", name=name)


def listed(subject: Subject, fitted: list[int], every: bool) -> Listed:
    """Unless `every` one is wanted, only the series of the fitted streams."""
    scenario, shape, best = subject.scenario, subject.shape, subject.best
    width, score = pl.col("width"), pl.col("score")
    sums = {"width": width.filter(~pl.col("infinite")), "score": score.filter(score.is_finite())}
    by_stream = scenario.lane_sets(subject.rows[0].lane).lazy().group_by("stream")
    totals = by_stream.agg(*(each.sum() for each in sums.values()), **{f"{k}_n": v.count() for k, v in sums.items()})
    table = subject.streams.join(totals.collect(), on="stream", how="left").group_by("name", maintain_order=True)
    means = ((pl.sum(name) / pl.sum(f"{name}_n")).fill_nan(None).round_sig_figs(4) for name in sums)
    figures = table.agg(*means, turn=pl.col("stream").replace_strict(fitted, range(len(fitted)), default=None).min())

    columns = [{"field": "n", "title": "labels", "kind": "count"}]
    for place, row in enumerate(subject.rows[:MOST_RIVALS]):
        own = parts_of(scenario, row, "series").rename({"value": "name"})
        more = ["n", "short"] if place == 0 else []
        own = own.select("name", *more, pl.col("coverage").round(4).alias(f"coverage{place}"))
        figures = figures.join(own, on="name", how="left", maintain_order="left")
        columns.append({"field": f"coverage{place}", "title": f"coverage, {row.calibrator}", "kind": "share"})
    if not shape.side:
        columns.append({"field": "width", "title": f"mean {subject.width_name}, {best}", "kind": "number"})
    columns.append({"field": "score", "title": f"{shape.score_name}, {best}", "kind": "number"})

    shortfall = (pl.col("coverage0") - 1 + subject.alpha) * pl.col("n").sqrt()
    figures = figures.sort("turn", ~pl.col("short"), shortfall, nulls_last=True, maintain_order=True)
    return Listed(subject, fitted, figures if every else figures.drop_nulls("turn"), columns, figures.height)


def packed(listed: Listed, calibrators: list[str], room: int) -> tuple[dict[str, Any], int] | None:
    """The sets of the other streams, in the list's order until the room is used, as one compressed CSV table.

    The page's script cuts a stream's rows out of it, and draws them with the charts of the longest, which is returned.
    """
    subject, scenario = listed.subject, listed.subject.scenario
    sets = sum(scenario.lengths(scenario.loaded.answered[row.lane]) for row in subject.rows)
    order = listed.table.select("name").join(subject.streams, on="name", maintain_order="left_right")["stream"]
    streams = order.filter(~order.is_in(listed.fitted)).to_numpy()
    sizes = np.asarray(sets)[streams]
    fits = (sizes > 0) & (np.cumsum(sizes + 1) <= room)  # a stream's own entry is about as large as a set
    streams, sizes = streams[fits], sizes[fits]
    if not len(streams):
        return None
    turn = np.full(scenario.streams.height, -1)
    turn[streams] = np.arange(len(streams))
    tables = []
    for row in reversed(subject.rows):  # the best is drawn last, on top
        own = subject.charted_sets(row.lane)
        own = own.filter(turn[own["stream"].to_numpy()] >= 0)
        table = {"turn": turn[own["stream"].to_numpy()], "c": np.full(own.height, calibrators.index(row.calibrator))}
        table |= {"t": positions(own["time"]), "kind": outcomes(own)}
        table |= {"issued": positions(own["issued"])} if "issued" in own else {}
        table |= {name: rounded(own[name].to_numpy(), _DIGITS) for name in ("label", "forecast", "lower", "upper")}
        table["local"] = rounded(1 - own["window_misses"].to_numpy() / scenario.window, 4)
        tables.append(table | {"level": rounded(own["alpha_t"].to_numpy(), 4)})
    rows = np.argsort(np.concatenate([table.pop("turn") for table in tables]), kind="stable")
    text = as_csv({name: np.concatenate([table[name] for table in tables])[rows] for name in tables[0]})
    entry = listed.places(streams.tolist()).with_columns(rows=sizes).to_dict(as_series=False)
    return entry | {"csv": base64.b64encode(zlib.compress(text.encode(), 1)).decode()}, int(streams[sizes.argmax()])
