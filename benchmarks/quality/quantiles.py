"""`auto` beyond a model's deciles, and on a whole grid of quantiles.

    python -m benchmarks.quality.quantiles FOLDER

FOLDER, or $DRIFTLINE_SHARED/data, holds streams/ and panels/; docs/league.md describes them.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl
from scipy.special import ndtri

import driftline
from benchmarks.quality.streams import Source, labelled_sets, long_streams, panels, parser_with_folder, show

KEYS = ["series", "horizon", "time"]
LABEL, VALUE, LEVEL = pl.col("label"), pl.col("value"), pl.col("quantile")


def from_deciles(source: Source) -> Iterator[list[object]]:
    """Against the model's 80% band, stretched about its middle as a normal's would be."""
    band = labelled_sets(source.data, calibrators=["raw"], alphas=[0.2])
    band = band.select(
        *KEYS, middle=(pl.col("lower") + pl.col("upper")) / 2, half=(pl.col("upper") - pl.col("lower")) / 2
    )
    for alpha in (0.1, 0.05, 0.01):
        sets = labelled_sets(source.data, calibrators=["auto"], alphas=[alpha]).join(band, on=KEYS)
        reach = pl.col("half") * ndtri(1 - alpha / 2) / ndtri(0.9)
        figures = []
        for lower, upper in ((pl.col("lower"), pl.col("upper")), (pl.col("middle") - reach, pl.col("middle") + reach)):
            outside = pl.max_horizontal(lower - LABEL, LABEL - upper, 0)
            figures += sets.select(held=(outside == 0).mean(), score=(upper - lower + 2 / alpha * outside).mean()).row(
                0
            )
        yield [source.name, f"{1 - alpha:.0%}", f"{figures[0]:.1%}", f"{figures[2]:.1%}", figures[1] / figures[3]]


def on_grid(source: Source, grid: str, peer: str) -> list[object]:
    with tempfile.TemporaryDirectory() as folder:
        settings = {"calibrators": [peer, "auto"], "quantiles": grid, "out": Path(folder) / "run"}
        rows = driftline.run(source.data, **settings, **source.settings).quantiles().drop_nulls(["label", "value"])
    own, other = (rows.filter(pl.col("calibrator") == name) for name in ("auto", peer))
    crossed = own.sort("quantile").select((VALUE.diff().over(KEYS) < 0).sum()).item()
    # Where labels tie with a quantile, any level between the share below it and the share at or below it is right.
    gap = pl.max_horizontal((LABEL < VALUE).mean() - LEVEL.first(), LEVEL.first() - (LABEL <= VALUE).mean(), 0)
    worst = own.group_by(level=LEVEL).agg(gap=gap)["gap"].max()
    pairs = own.join(other.filter(VALUE.is_finite()), on=[*KEYS, "quantile"], suffix="_peer")
    losses = [
        pairs.select(((LABEL - each) * (LEVEL - (each > LABEL))).mean()).item()
        for each in (VALUE, pl.col("value_peer"))
    ]
    return [source.name, grid, crossed, 100 * worst, peer, losses[0] / losses[1]]


def main() -> None:
    folder = parser_with_folder(__doc__).parse_args().folder
    chronos = [each for each in panels(folder) if each.name.startswith("chronos")]
    columns = ["panel", "target", "coverage", "the stretched band's", "score over the stretched band's"]
    show("From deciles", columns, [row for source in chronos for row in from_deciles(source)])
    columns = ["source", "grid", "crossings", "worst level, points off", "peer", "pinball loss over the peer's"]
    flusight = next(each for each in panels(folder) if each.name == "flusight")
    show("Panels", columns, [*(on_grid(each, "deciles", "raw") for each in chronos), on_grid(flusight, "hub", "fixed")])
    rows = [on_grid(source, "hub", "fixed") for source in long_streams(folder)]
    _, _, crossed, worst, _, ratios = (pl.Series(each) for each in zip(*rows, strict=True))
    show(
        "Long streams",
        columns,
        [*rows, ["all", "hub", crossed.sum(), worst.max(), "fixed", ratios.product() ** (1 / len(rows))]],
    )


if __name__ == "__main__":
    main()
