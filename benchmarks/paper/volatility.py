"""The volatility job beside a loop that refits arch every day, and the time that the demo takes.

    python -m benchmarks.paper.volatility FOLDER

FOLDER holds stocks/*.csv, the paper's four price files, which `driftline data stocks` downloads.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import polars as pl
from arch import arch_model
from scipy.stats import binom

import driftline
from benchmarks.peers.plain_rules import Floats
from benchmarks.timing import Table, figure, parse_options, progress, require, require_close, run_driftline, seconds_of
from driftline.feeds.prices.reading import read_prices
from driftline.feeds.tables import open_table
from driftline.strategies.forecasters.garch.rolling import rolling_fits

FIT_WINDOW = 1250
MOST_SHORTFALL, MOST_SHARE_SHORT = 0.01, 0.01


def read_returns(file: Path) -> Floats:
    prices = read_prices(open_table(file)).frame["price"].to_numpy()
    return np.diff(prices) / prices[:-1]


def native_fits(returns: dict[str, Floats]) -> dict[str, Floats]:
    """By stock, the [variance, log-likelihood] for each day that has a full window before it."""
    return {name: np.column_stack(rolling_fits(each[:-1]))[FIT_WINDOW - 1 :] for name, each in returns.items()}


def arch_fits(windows: list[Floats]) -> Floats:
    fits = []
    with warnings.catch_warnings(action="ignore"):
        for window in windows:
            fit = arch_model(100 * window, mean="zero", rescale=False).fit(disp="off", show_warning=False)
            variance = fit.forecast(horizon=1).variance.iloc[-1, 0] / 100**2
            fits.append((variance, fit.loglikelihood + FIT_WINDOW * np.log(100)))
    return np.array(fits)


def compare_fits(ours: Floats, theirs: Floats) -> str:
    gains, gap = ours[:, 1] - theirs[:, 1], np.median(np.abs(ours[:, 0] / theirs[:, 0] - 1))
    short, better = np.sum(~(gains >= -MOST_SHORTFALL)), np.sum(gains > MOST_SHORTFALL)
    allowed = int(binom.ppf(0.99, len(gains), MOST_SHARE_SHORT))
    found = (
        f"Driftline's log-likelihood is more than {MOST_SHORTFALL} below arch's in {short} of those windows and as far "
        f"above in {better}; a true share of {MOST_SHARE_SHORT:.0%} would put up to {allowed} below, 99 times in 100. "
        f"The variances differ by {gap:.4%} at the median, and may by 0.1%."
    )
    require(short <= allowed and gap < 0.001, found)
    return found


def checked_command(files: list[Path], out: Path, fits: dict[str, Floats]) -> float:
    seconds = run_driftline("volatility", *files, "--out", out, "--overwrite").seconds
    sets = driftline.open_run(out).sets().filter(pl.col("calibrator") == "aci")
    for name, each in fits.items():
        logged, after_warmup = sets.filter(pl.col("series") == name)["forecast"].to_numpy(), each[100:, 0]
        require_close(f"the logged forecasts of {name}", np.log(logged), np.log(after_warmup))
    return seconds


def add_demo(table: Table, folder: Path, repeats: int, *, first_use: bool) -> None:
    progress("Timing the demo")
    demo = ("demo", "--out", folder / "demo", "--overwrite")
    run_driftline(*demo)
    warm = [run_driftline(*demo).seconds for _ in range(repeats)]
    table.add("`driftline demo`, warm", figure(warm, "s"), "", warm, "s", under=5)
    if first_use:
        expected, cold = driftline.open_run(folder / "demo").sets()["upper"], []
        for repeat in range(repeats):
            cold.append(run_driftline(*demo, environment={"NUMBA_CACHE_DIR": str(folder / f"cache{repeat}")}).seconds)
            require_close("the demo on first use", driftline.open_run(folder / "demo").sets()["upper"], expected)
        table.add("`driftline demo`, with no kernel compiled yet", figure(cold, "s"), "", cold, "s", under=40)


def main() -> None:
    options = parse_options(__doc__, data="stocks/*.csv")
    files, sampled = (options.files[:1], 30) if options.quick else (options.files, 600)
    table, returns = Table("Volatility", "arch loop", options), {file.stem: read_returns(file) for file in files}
    progress("Checking")
    fits = native_fits(returns)
    every = [each[day - FIT_WINDOW : day] for each in returns.values() for day in range(FIT_WINDOW, len(each))]
    chosen = np.linspace(0, len(every) - 1, sampled).astype(int)
    windows = [every[each] for each in chosen]
    agreement = compare_fits(np.concatenate(list(fits.values()))[chosen], arch_fits(windows))
    with tempfile.TemporaryDirectory() as temporary:
        out, command, fit, peer = Path(temporary) / "run", [], [], []
        checked_command(files, out, fits)
        progress("Timing")
        for _ in range(options.repeats):
            command.append(checked_command(files, out, fits))
            fit.append(seconds_of(native_fits, returns))
            peer.append(seconds_of(arch_fits, windows) * len(every) / sampled)
        table.add_speedup(f"`driftline volatility`, {len(every):,} daily fits", command, peer, "s", at_least=30)
        table.add_speedup("the fits alone, on one core", fit, peer, "s", at_least=80)
        add_demo(table, Path(temporary), options.repeats, first_use=not options.quick)
    table.notes += [
        f"The prices are real: {', '.join(returns)}. The command's time includes start-up, the log and the report.",
        f"arch fits and forecasts {sampled} evenly spaced windows, and its time is scaled to all of them.",
        f"The likelihood has several peaks, so the two fits do not always meet. {agreement}",
        "The forecasts in the command's log equal those of the fits alone.",
    ]
    table.print("arch")


if __name__ == "__main__":
    main()
