"""`auto` against its targets. Prints the tables of docs/auto.md.

    python -m benchmarks.quality.auto FOLDER [--further]

FOLDER, or $DRIFTLINE_SHARED/data, holds streams/ and panels/. --further adds the series of streams_further.py.
"""

from collections.abc import Iterable

import numpy as np
import polars as pl

from benchmarks.quality.streams import (
    GAP,
    MEAN_SCORE,
    SET_ASIDE,
    Source,
    cells,
    labelled_sets,
    long_streams,
    panels,
    parser_with_folder,
    scored,
    show,
)

DELAYED = pl.col("scenario") != "batched"


def played(sources: Iterable[Source]) -> pl.DataFrame:
    found = []
    for source in sources:
        run = {"calibrators": ["fixed", "auto"], "arrivals": [*source.arrivals.values()]}
        found.append(cells(source, labelled_sets(source.data, **run, **source.settings)))
    return pl.concat(found).filter(calibrator="auto")


def standing(name: str, found: pl.DataFrame) -> list[object]:
    scores, largest = found.filter(DELAYED), found.filter(scenario="prompt", kind="panel")["largest"]
    by_delay = (scores.filter(scenario=each).select(MEAN_SCORE).item() for each in ("prompt", "late", "very late"))
    worst, gaps = scores.sort("score").row(-1, named=True), 100 * scores.select(GAP).to_series()
    return [
        name,
        scores.select(MEAN_SCORE).item(),
        *by_delay,
        f"{worst['score']:.3f} ({worst['stream']}, {worst['arrival']})",
        f"{gaps.min():+.1f} to {gaps.max():+.1f}",
        f"{largest.mean():.1%}; 88% in {(largest >= 0.88).sum()} of {len(largest)}" if len(largest) else "",
    ]


def show_standings(heading: str, groups: dict[str, pl.DataFrame]) -> None:
    columns = ["", "score", "prompt", "late", "very late", "worst cell", "coverage gaps, points", "largest fifth"]
    show(heading, columns, [standing(name, found) for name, found in groups.items()])


def single_series(sources: Iterable[Source]) -> list[object]:
    """The last 40 cutoffs of up to 25 series of each panel, each alone and at its first horizon."""
    found = []
    for source in sources:
        rows = labelled_sets(source.data, calibrators=["auto"], warmup=1).filter(horizon=pl.col("horizon").min())
        names = rows["series"].cast(pl.String).unique().sort()
        rows = rows.filter(pl.col("series").cast(pl.String).is_in(names.gather_every(-(-len(names) // 25)).implode()))
        rows = rows.sort("time").group_by("series").tail(40).filter(pl.len().over("series") == 40)
        if rows.height:
            table = rows.select("series", "time", "forecast", y="label").drop_nulls().sort("time", "series")
            sets = labelled_sets(table, calibrators=["fixed", "auto:share=false"])
            found += [scored(each).filter(calibrator="auto:share=false") for each in sets.partition_by("series")]
    scores = pl.concat(found).filter(pl.col("score").is_finite(), pl.col("score") > 0)
    return [
        scores.height,
        *scores.select(MEAN_SCORE, bad=(pl.col("score") > 1.2).mean(), held=pl.col("coverage").mean()).row(0),
    ]


def on_own_band(source: Source) -> list[object]:
    found = scored(labelled_sets(source.data, calibrators=["fixed", "raw", "auto"], alphas=[0.2]))
    own, raw = (found.filter(calibrator=name).row(0, named=True) for name in ("auto", "raw"))
    return [source.name, own["coverage"], raw["coverage"], own["score"] / raw["score"]]


def intermittent() -> list[list[object]]:
    """A sale on 4% of days, simulated. The errors never change, so `fixed` is close to the best possible."""
    random, shape = np.random.default_rng(2), (4000, 20)
    y = (random.random(shape) < 0.04) * random.poisson(20, shape)
    keys = dict(zip(("time", "series"), (each.ravel() for each in np.indices(shape)), strict=True))
    settings = {"calibrators": ["fixed", "auto"], "alphas": [0.01], "floor": 0}
    sets = (
        labelled_sets(pl.DataFrame(keys | {"forecast": each, "y": 1.0 * y.ravel()}), **settings) for each in (0.0, 0.8)
    )
    return [
        [name, *scored(each).filter(calibrator="auto").select("coverage", "score").row(0)]
        for name, each in zip(("median", "mean"), sets, strict=True)
    ]


def on_normal_errors() -> list[list[object]]:
    rows = []
    for count in (1000, 5000, 20_000):
        frames = (
            pl.DataFrame({"forecast": 0.0, "y": np.random.default_rng(seed).normal(size=count)}) for seed in range(8)
        )
        found = played(Source(str(seed), "long", frame, {"warmup": 100}) for seed, frame in enumerate(frames))
        rows.append(
            [count, *(found.filter(scenario=each).select(MEAN_SCORE).item() for each in ("prompt", "very late"))]
        )
    return rows


def main() -> None:
    parser = parser_with_folder(__doc__)
    parser.add_argument("--further", action="store_true")
    arguments = parser.parse_args()
    long, short = list(long_streams(arguments.folder)), list(panels(arguments.folder))
    aside, used = ([each for each in short if (each.name in SET_ASIDE) == is_aside] for is_aside in (True, False))
    groups = {"long streams": played(long), "panels": played(used), "panels set aside": played(aside)}
    if arguments.further:
        from benchmarks.quality import streams_further

        for use, sources in (("further", streams_further.for_design()), ("held out", streams_further.held_out())):
            found = played(sources)
            groups |= {f"{use}, {kind}": found.filter(kind=kind) for kind in ("long", "panel")}
    show_standings("At alpha 0.1", groups)
    columns = ["panels", "series", "score", "share above 1.2", "coverage"]
    show("Single series of 40 cutoffs", columns, [["used", *single_series(used)], ["set aside", *single_series(aside)]])
    columns = ["panel", "coverage", "raw's", "score over raw's"]
    show("Chronos' own 80% bands", columns, [on_own_band(each) for each in short if each.name.startswith("chronos")])
    show("Intermittent demand at 99%", ["forecast", "coverage", "score"], intermittent())
    show("Simulated normal errors, 8 seeds", ["forecasts", "delay=0", "delay=250"], on_normal_errors())


if __name__ == "__main__":
    main()
