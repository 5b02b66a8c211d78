"""A model of the votes still out, whose errors add up as those of neighbouring units do.

A unit's swing, the logarithm of its outcome over its baseline, is a Bayesian ridge regression. Each block of terms has
one prior variance, learnt from the units that are in by MacKay's evidence updates. Doubt about a term is shared by all
the units that have it, so a region that has not begun to report keeps a wide interval however many units it has.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from driftline.engine.events import Floats, Ints

MOST_TERMS = 500  # in a block; a wider block of products is left out

_ROUNDS = 5
_SIZE_STEP = 1 / 3  # in standard deviations of the baseline's logarithm
_MOST_SQUARED_DEVIATIONS = 16  # so that one mistyped result does not set the noise
_SHARED_NOISE = 0.05  # the correlation that is assumed between the noise of a total's units
_HEAVY_TAILS = 1.08  # real errors' are heavier than a normal's; set on the two parties' nights from 2016 to 2020
# Variances, as multiples of that of the swings so far.
_VAGUE, _FIRST_PRIOR, _LEAST_PRIOR, _FIRST_NOISE = 100.0, 0.1, 0.02, 0.25
_LEAST_SPREAD = 1e-8
_HALF_VOTE = 0.5  # gives a result of zero a logarithm


@dataclass(frozen=True)
class Outstanding:
    """The forecast of each unit that is out, and what its error is made of."""

    votes: Floats
    noise: Floats  # the variance of its own swing
    terms: Floats  # [unit, term]
    covariance: Floats  # of the terms' weights

    def summed(self, groups: Ints, count: int) -> tuple[Floats, Floats]:
        """For each group of these units: its votes, and the standard deviation of their logarithm."""
        votes = np.bincount(groups, self.votes, count).astype(np.float64)
        gradient = np.zeros((count, self.terms.shape[1]))
        np.add.at(gradient, groups, self.votes[:, None] * self.terms)
        variance = ((gradient @ self.covariance) * gradient).sum(axis=1)
        variance += np.bincount(groups, self.votes**2 * self.noise, count)
        variance += _SHARED_NOISE * votes * np.bincount(groups, self.votes * self.noise, count)
        return votes, _HEAVY_TAILS * np.sqrt(variance) / np.where(votes > 0, votes, 1)


class SwingModel:
    """`zones` and each of `regions`, such as states, number the units' groups from 0."""

    def __init__(self, baselines: Floats, covariates: Floats, zones: Ints, regions: Sequence[Ints]) -> None:
        self._baselines = baselines
        size = _standardised(np.log(baselines)[:, None])
        # Drawn in, or a unit far outside the others' range, as Hawaii's are, would get a wild forecast.
        tamed = _standardised(np.arcsinh(_standardised(covariates)))
        slopes, zone = np.hstack([tamed, size]), _indicators(zones)
        blocks = {
            "mean": np.ones_like(size),
            "slopes": slopes,
            "slopes by size": slopes[:, :-1] * size,
            "size": (size > np.arange(-2, size.max(), _SIZE_STEP)).astype(np.float64),
            "zone": zone,
        }
        if zone.shape[1] * slopes.shape[1] <= MOST_TERMS:
            blocks["slopes by zone"] = (zone[:, :, None] * slopes[:, None]).reshape(len(size), -1)
        for number, groups in enumerate(map(_indicators, regions)):
            blocks |= {f"region {number}": groups, f"size by region {number}": groups * size}
        self._names = list(blocks)
        self._terms = np.hstack(list(blocks.values()))
        self._block = np.repeat(np.arange(len(blocks)), [each.shape[1] for each in blocks.values()])

    def forecast(self, counted: Ints, results: Floats, out: Ints) -> Outstanding:
        """From the `results` of the units `counted`. It is never shown any other."""
        terms, blocks = self._terms[counted], len(self._names)
        swing = np.log((results.clip(min=0) + _HALF_VOTE) / (self._baselines[counted] + _HALF_VOTE))
        spread = max(swing.var(), _LEAST_SPREAD)
        prior = np.full(blocks, _FIRST_PRIOR * spread)
        prior[0] = _VAGUE * spread + swing.mean() ** 2
        # A unit's noise has a variance of a + b / baseline.
        sources = np.column_stack([np.ones(len(self._baselines)), 1 / self._baselines])
        noise = _FIRST_NOISE * spread * np.array([1, np.median(self._baselines[counted])])
        for _ in range(_ROUNDS):
            variance = sources[counted] @ noise
            weighted = terms / np.sqrt(variance)[:, None]
            covariance = np.linalg.inv(weighted.T @ weighted + np.diag(1 / prior[self._block]))
            weights = covariance @ (terms.T @ (swing / variance))
            learnt = np.bincount(self._block, 1 - np.diag(covariance) / prior[self._block], blocks)
            squares = np.bincount(self._block, weights**2, blocks)
            prior[1:] = ((squares + _LEAST_PRIOR * spread) / (learnt + 1))[1:]
            self._doubt_the_unseen(prior, spread)
            errors = (swing - terms @ weights) ** 2 * len(swing) / max(1.0, len(swing) - learnt.sum())
            errors = errors.clip(_LEAST_SPREAD * spread, _MOST_SQUARED_DEVIATIONS * variance)
            noise *= (sources[counted].T @ (errors / variance**2)) / (sources[counted].T @ (1 / variance))
        variance = sources[out] @ noise
        votes = self._baselines[out] * np.exp(self._terms[out] @ weights + variance / 2)
        return Outstanding(votes, variance, self._terms[out], covariance)

    def _doubt_the_unseen(self, prior: Floats, spread: float) -> None:
        """Sizes and zones report in turn, so those that are in say little of how far the others differ."""
        size, zone = self._names.index("size"), self._names.index("zone")
        regions = [prior[place] for place, name in enumerate(self._names) if name.startswith("region")]
        prior[size] = max(prior[size], _LEAST_PRIOR * spread)
        prior[zone] = max(prior[zone], *regions or [_FIRST_PRIOR * spread])


def _standardised(columns: Floats) -> Floats:
    deviation = columns.std(axis=0)
    return np.asarray((columns - columns.mean(axis=0)) / np.where(deviation > 1e-12, deviation, 1))


def _indicators(groups: Ints) -> Floats:
    return np.eye(groups.max() + 1)[groups]
