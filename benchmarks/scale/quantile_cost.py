"""What a grid of 23 quantiles costs beside one interval: a whole `driftline replay` of one simulated stream."""

import tempfile
from pathlib import Path

import driftline
from benchmarks.timing import Table, parse_options, progress, require, run_driftline


def main() -> None:
    options = parse_options(__doc__)
    table = Table("Quantiles", "one interval", options)
    with tempfile.TemporaryDirectory() as scratch:
        data, out = Path(scratch, "data.parquet"), Path(scratch, "run")
        steps = 20_000 if options.quick else 500_000
        driftline.simulate("bursts", steps=steps).select("time", "y", "forecast").write_parquet(data)
        for calibrator in ("auto", "aci"):
            progress(calibrator)
            replay = "replay", data, "-c", calibrator, "--out", out, "--overwrite"
            # The first pair compiles the kernels.
            pairs = [
                (run_driftline(*replay).seconds, run_driftline(*replay, "--quantiles", "hub").seconds)
                for _ in range(options.repeats + 1)
            ][1:]
            last = driftline.open_run(out).quantiles().tail(23)
            require(
                last["time"].n_unique() == 1 and last["value"].is_sorted(), "the last grid is not whole, or crosses"
            )
            intervals, grids = zip(*pairs, strict=True)
            table.add_share(f"`{calibrator}`, {steps:,} rows", grids, intervals, under=4)
    table.print()


if __name__ == "__main__":
    main()
