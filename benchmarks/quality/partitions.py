"""What `auto` loses on real panels by sharing its errors only within a partition.

python -m benchmarks.quality.partitions DATA
"""

import math

import polars as pl

import driftline
from benchmarks.quality.streams import parser_with_folder
from benchmarks.quality.totals import KEYS, panels
from driftline.reports.scoring import Shape


def main() -> None:
    print("| panel | partitions | series in each | coverage | score over the whole run's |\n|" + "---|" * 5)
    for name, frame in panels(parser_with_folder(__doc__).parse_args().folder):
        runs = {count: driftline.run(frame, calibrators="auto", partitions=count) for count in (None, 2, 8)}
        sets = {count: run.sets().drop_nulls("label").with_columns(score=Shape().score) for count, run in runs.items()}
        whole = sets.pop(None)
        for count, own in sets.items():
            both = own.join(whole, on=KEYS).filter(pl.col("score").is_finite(), pl.col("score_right").is_finite())
            ratios = both.group_by("series").agg(pl.sum("score") / pl.sum("score_right"))["score"].drop_nans()
            score, each = ratios.log().mean(), whole["series"].n_unique() / count
            print(f"| {name} | {count} | {each:.0f} | {own['covered'].mean():.1%} | {math.exp(score):.3f} |")


if __name__ == "__main__":
    main()
