"""One bound works at any alpha, as calibrated quantiles need. The labels are simulated."""

import numpy as np
import pytest
from calibrator_rig import Rig, missed, ordered

from driftline.strategies.calibrators.catalog import RULES

ALPHAS = (0.05, 0.5, 0.95)


@pytest.mark.parametrize("side", ["lower", "upper"])
@pytest.mark.parametrize("spec", [name for name in RULES if name != "raw"])
def test_every_rule_holds_one_bound_in_either_tail(spec, side):
    labels = np.random.default_rng(0).normal(size=1500)
    answers = Rig(spec, alphas=ALPHAS, side=side).play(labels, ordered("late", len(labels), 2))
    rates = [missed(answers, labels, column).mean() for column in range(len(ALPHAS))]
    # `split` rests on its warm-up alone: 20 scores for a tail, and two for the middle.
    tolerances = (0.1, 0.4, 0.1) if spec == "split" else 0.05
    assert (np.abs(np.subtract(rates, ALPHAS)) < tolerances).all(), rates
