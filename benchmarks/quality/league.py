"""Every calibrator on real streams, with prompt, late and batched labels. Prints the tables of docs/league.md.

    python -m benchmarks.quality.league FOLDER --save docs

FOLDER, or $DRIFTLINE_SHARED/data, holds the data that docs/league.md describes.
Only `auto`'s sets change from release to release, so `--reuse docs/league.csv` keeps the others' cells.
"""

from pathlib import Path

import altair as alt
import polars as pl

from benchmarks.quality.streams import (
    GAP,
    MEAN_SCORE,
    Source,
    cells,
    classic_streams,
    labelled_sets,
    long_streams,
    panels,
    parser_with_folder,
    show,
)
from benchmarks.timing import progress

VARIANTS = ["aci:gamma=0.001", "aci:late=interleaved", "agaci:aggregate=endpoints", "tracker:late=interleaved"]
FLOORED = "fixed, floor at zero"
KINDS = {"long": "long streams", "panel": "panels", "classic": "the paper's stocks, and Elec2"}
SCENARIOS = ["prompt", "late", "very late", "batched"]
NOT_SHORT, WITHIN = GAP >= -0.01, GAP.abs() <= 0.01
HIGHEST_DRAWN = 1.3


def revised_flusight(folder: Path) -> Source:
    flu = folder / "flusight"
    return Source("flusight, as revised", "panel", flu / "forecasts.csv", {"labels": flu / "truth_revisions.csv"})


def play(source: Source, earlier: pl.DataFrame | None) -> pl.DataFrame:
    progress(source.name)
    kept = None if earlier is None else earlier.filter(pl.col("calibrator") != "auto", stream=source.name)
    if kept is not None and kept.height:
        sets = labelled_sets(
            source.data, calibrators=["fixed", "auto"], arrivals=[*source.arrivals.values()], **source.settings
        )
        new = cells(source, sets).filter(calibrator="auto")
        return pl.concat([new, kept.with_columns(alpha=new["alpha"][0])], how="diagonal_relaxed")
    found = []
    for arrival in source.arrivals.values():
        sets = labelled_sets(source.data, calibrators=["all", *VARIANTS], arrivals=[arrival], **source.settings)
        floor = 0.0 if sets["label"].min() >= 0 else -float("inf")
        floored = sets.filter(calibrator="fixed").with_columns(
            pl.col("lower", "upper").clip(lower_bound=floor), calibrator=pl.lit(FLOORED, pl.Categorical)
        )
        found.append(cells(source, pl.concat([sets, floored])))
    return pl.concat(found).filter(pl.col("calibrator") != "raw")  # which only forecasts with bands have


def standings(played: pl.DataFrame) -> pl.DataFrame:
    scores = (MEAN_SCORE.alias("all"), *(_score_where(kind=kind).alias(kind) for kind in KINDS))
    counts = {"not short": NOT_SHORT, "within a point": WITHIN, "with an infinite set": pl.col("infinite") > 0}
    table = played.group_by("calibrator").agg(*scores, *(each.sum().alias(name) for name, each in counts.items()))
    return table.sort("all", "within a point", "calibrator", descending=[False, True, False])


def by_scenario(played: pl.DataFrame, calibrators: list[str]) -> list[list[str]]:
    def cell(calibrator: str, scenario: str) -> str:
        own = played.filter(calibrator=calibrator, scenario=scenario)
        score, within = own.select(MEAN_SCORE, WITHIN.sum()).row(0)
        return f"{score:.2f} / {within}".replace("inf", "∞")

    return [[f"`{each}`", *(cell(each, scenario) for scenario in SCENARIOS)] for each in calibrators]


def chart(table: pl.DataFrame, cell_count: int) -> alt.LayerChart:
    drawn = table.filter(pl.col("all") <= HIGHEST_DRAWN).with_columns(share=pl.col("within a point") / cell_count)
    x = alt.X(
        "all", title="Interval score over fixed's (lower is better)", scale=alt.Scale(domain=[0.7, HIGHEST_DRAWN])
    )
    y = alt.Y("share", title="Cells within a point of 90%", axis=alt.Axis(format="%"), scale=alt.Scale(domain=[0, 1]))
    colour = alt.condition(alt.datum.calibrator == "auto", alt.value("#c2410c"), alt.value("#475569"))
    base = alt.Chart(drawn.select("calibrator", "all", "share")).encode(x, y, color=colour)
    left_out = f"Not drawn: {table.height - drawn.height} that issue infinite sets or score above {HIGHEST_DRAWN}."
    title = alt.Title(f"Sharpness and coverage on {cell_count} cells of real data", subtitle=left_out, anchor="start")
    names = base.mark_text(align="left", dx=8, fontSize=12).encode(text="calibrator")
    plain = base.transform_filter(alt.datum.calibrator == FLOORED).mark_text(align="right", dx=-8, fontSize=12)
    layers = base.mark_circle(size=70, opacity=1), names.transform_filter(alt.datum.calibrator != FLOORED)
    return alt.layer(*layers, plain.encode(text="calibrator")).properties(title=title, width=620, height=340)


def _score_where(**which: str) -> pl.Expr:
    return pl.col("score").filter(**which).log().mean().exp()


def main() -> None:
    parser = parser_with_folder(__doc__)
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="where to write league.csv and league.png")
    parser.add_argument("--reuse", type=Path, metavar="CSV", help="an earlier league.csv")
    options = parser.parse_args()
    folder = options.folder
    sources = [*long_streams(folder), *panels(folder), revised_flusight(folder), *classic_streams(folder)]
    earlier = options.reuse and pl.read_csv(options.reuse)
    played = pl.concat([play(source, earlier) for source in sources], how="diagonal_relaxed")
    table, count = standings(played), len(sources) * len(SCENARIOS)
    columns = ["calibrator", "score", *KINDS.values(), *(f"cells {name}" for name in table.columns[-3:])]
    show(f"Standings, of {count} cells", columns, [[f"`{name}`", *rest] for name, *rest in table.rows()])
    leaders = [*table["calibrator"][:4], "steady", "tracker", "aci"]
    show("By scenario", ["calibrator", *SCENARIOS], by_scenario(played, leaders))
    if options.save:
        kept = played.drop("alpha", "largest").sort("kind", "stream", "arrival", "calibrator")
        kept.write_csv(options.save / "league.csv", float_precision=4)
        chart(table, count).save(options.save / "league.png", scale_factor=1.5)


if __name__ == "__main__":
    main()
