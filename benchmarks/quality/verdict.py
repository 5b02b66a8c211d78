"""How often a report says each thing of simulated runs whose truth is known.

    python -m benchmarks.quality.verdict

Every trial writes a log and reads its report, so this measures what a user gets. It exits 1 if a rate misses its
target by more than chance allows.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from scipy.stats import binom

from benchmarks.timing import progress

sys.path.insert(0, str(Path(__file__).parents[2] / "tests" / "rigs"))

from known_truths import CASES  # type: ignore[import-not-found]

TRIALS, QUICK_TRIALS = 100, 2


def measure(index: int, trials: int, seed: int) -> tuple[str, bool]:
    """A row of the table, and whether the target is clearly missed."""
    case = CASES[index]
    progress(case.truth)
    given = [each for each in case.outcomes(trials, seed) if each is not None]
    times, n = sum(given), len(given)
    result = f"{times / max(n, 1):.1%}" + f", where given; withheld in {1 - n / trials:.0%}" * (n < trials)
    target, chance = "", 1.0
    if case.at_most is not None:
        target, chance = f"at most {case.at_most:.0%}", binom.sf(times - 1, n, case.at_most)
    if case.at_least is not None:
        target, chance = f"at least {case.at_least:.0%}", binom.cdf(times, n, case.at_least)
    return f"| {case.truth} | {case.claim} | {result} | {target} |", chance < 0.01


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a few trials: shows only that the benchmark works")
    parser.add_argument("--trials", type=int, default=TRIALS, help=f"of each case; default: {TRIALS}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, help="default: one for each core")
    parser.add_argument("--only", default="", metavar="TEXT", help="the cases whose truth has this text")
    options = parser.parse_args()
    trials = QUICK_TRIALS if options.quick else options.trials
    chosen = [index for index, case in enumerate(CASES) if options.only in case.truth]
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        rows = list(pool.map(measure, chosen, [trials] * len(chosen), [options.seed] * len(chosen)))
    print("| simulated truth | the report says | how often | target |", "|---" * 4 + "|", sep="\n")
    print(*(row for row, _ in rows), f"\n{trials:,} trials of each case, with seed {options.seed}.", sep="\n")
    sys.exit(any(missed for _, missed in rows))


if __name__ == "__main__":
    main()
