"""Well-known tests that a report lists for reference. The verdict rests on none of them."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from driftline.reports.scenario import take
from driftline.reports.statistics.distributions import Floats
from driftline.reports.statistics.relative import Scores, rows_of
from driftline.reports.statistics.standing import Candidate, CoverageTests
from driftline.reports.statistics.uncertainty import FEWEST_BATCHES, SIGNIFICANCE, batches

_Counts = tuple[ArrayLike, ArrayLike]  # misses, and trials


def coverage_tests(scores: Scores, candidate: Candidate) -> CoverageTests:
    scenario, answered = scores.scenario, scores.scenario.loaded.answered[candidate.lane]
    rows = scores.common & answered & rows_of(scenario, candidate.model)
    miss = take(scenario.lane_sets(candidate.lane)["miss"].to_numpy(), rows[answered])
    n, misses = len(miss), int(np.count_nonzero(miss))
    if not n:
        return CoverageTests(0)
    stream = take(scenario.column("stream"), rows)
    follows = stream[1:] == stream[:-1]
    after = [
        (np.count_nonzero(earlier & miss[1:]), np.count_nonzero(earlier))
        for earlier in (follows & ~miss[:-1], follows & miss[:-1])
    ]
    tests = likelihood_ratios(scenario.lanes["alpha"][candidate.lane], (misses, n), *after)
    return CoverageTests(n, 1 - misses / n, *(None if np.isnan(each) else float(each) for each in tests.values()))


def likelihood_ratios(alpha: ArrayLike, whole: _Counts, after_hit: _Counts, after_miss: _Counts) -> dict[str, Floats]:
    """The p-values of Kupiec 1995 and Christoffersen 1998, which neither arch nor statsmodels has."""
    misses, pairs = map(np.add, after_hit, after_miss)
    rate = _log_likelihood(*whole) - _log_likelihood(*whole, alpha)
    apart = _log_likelihood(*after_hit) + _log_likelihood(*after_miss)
    independence = np.where(pairs > 0, apart - _log_likelihood(misses, pairs), np.nan)
    # Twice the log of a likelihood ratio is chi-squared: with one degree of freedom, and for both together with two.
    one = np.vectorize(lambda ratio: math.erfc(math.sqrt(abs(ratio))), otypes=[np.float64])
    both = np.exp(-np.abs(rate + independence))
    return {"kupiec_p": one(rate), "independence_p": one(independence), "christoffersen_p": both}


def confidence_set(scores: Scores, candidates: Sequence[Candidate]) -> dict[str, float]:
    """The p-values of Hansen, Lunde and Nason's model confidence set, from arch, on the batches' scores."""
    pairs = [scores.paired(scores.baseline, each, scores.stakes) for each in candidates]
    shared = np.logical_and.reduce([rows for rows, _, _ in pairs])
    if not shared.any():
        return {}
    each = batches(scores.scenario, shared, ())
    sums = np.concatenate([each.sums(take(losses, shared[rows])) for rows, _, losses in pairs])
    means = sums.sum(axis=1, keepdims=True) / each.n
    # arch divides by the spread of each difference, so candidates with the same losses go in once.
    distinct, column = np.unique(means + (sums - each.counts * means) / each.counts.mean(), axis=0, return_inverse=True)
    if len(distinct) == 1:
        return {each.name: 1.0 for each in candidates}
    if distinct.shape[1] < FEWEST_BATCHES or not each.enough[0]:
        return {}
    from arch.bootstrap import MCS

    block = math.ceil(2 * each.memory[0] * distinct.shape[1] / each.periods[0])
    test = MCS(distinct.T, size=SIGNIFICANCE, reps=1000, block_size=min(block, distinct.shape[1] // 2), seed=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        test.compute()
    return {each.name: float(test.pvalues["Pvalue"].loc[at]) for each, at in zip(candidates, column, strict=True)}


def _log_likelihood(misses: ArrayLike, trials: ArrayLike, chance: ArrayLike | None = None) -> Floats:
    """Of independent misses with the given chance, or else the likeliest."""
    rate = np.divide(misses, np.maximum(trials, 1)) if chance is None else np.asarray(chance)
    of_miss, of_hit = (np.log(np.maximum(each, 1e-300)) for each in (rate, 1 - rate))
    return np.asarray(np.multiply(misses, of_miss) + np.subtract(trials, misses) * of_hit)
