"""The compiled `auto` gives the sets of the plain one, on simulated streams and panels."""

from types import SimpleNamespace

import numpy as np
import pytest
from calibrator_rig import Rig, order_of
from numpy.testing import assert_allclose
from plain_auto import PlainAuto

# Round alphas would put a rank exactly between two errors, where either answer is right.
CASES = {
    "one stream by the hour, with a wild start": ({"series": 1, "horizons": 1, "steps": 330, "every": 3600}, {}),
    "a panel of counts by the month": ({"series": 12, "steps": 14, "every": 2629746, "counts": True}, {}),
    "streams that leave their panel": ({"series": 2, "horizons": 1, "steps": 300}, {"two_sided": True}),
    "bands at two alphas": ({"series": 6, "steps": 20}, {"alphas": (0.103, 0.417), "bands": True}),
    "a grid of quantiles": (
        {"series": 6, "steps": 20},
        {"alphas": (0.103, 0.517, 0.811), "side": "upper", "bands": True},
    ),
    "a lower bound among sure zeros": ({"series": 1, "steps": 90, "nights": True}, {"side": "lower"}),
}


def simulated(series, steps, horizons=2, every=np.nan, counts=False, nights=False):
    random = np.random.default_rng(steps)
    step, name, lead = (each.ravel() for each in np.indices((steps, series, horizons)))
    value = random.lognormal(1, 1.5, series)[name] * random.uniform(0.7, 1.3, len(name))
    labels = random.poisson(value).astype(float) if counts else value * (1.05 + 0.2 * random.standard_t(4, len(name)))
    labels[0] += 1e4 * (every == 3600)
    if nights:
        value[step % 3 > 0] = labels[step % 3 > 0] = 0
    stream = name * horizons + lead
    columns = {"series": name, "horizon": lead + 1, "panel": lead, "stream": stream, "pool": stream, "value": value}
    arrivals = np.minimum(step + lead + 1, steps) * series * horizons - 1
    return labels, order_of(arrivals), columns | {"wall_time": (step + lead) * float(every)}


@pytest.mark.parametrize("case", CASES)
def test_the_plain_version_gives_the_same_sets(case):
    shape, setup = CASES[case]
    setup = {"alphas": (0.1,)} | setup
    labels, order, columns = simulated(**shape)
    if setup.get("bands"):
        reach = np.array(setup["alphas"])[:, None] - 0.5
        columns["bands"] = columns["value"][:, None, None] * (1 + reach * ([-1, -1] if "side" in setup else [1, -1.5]))
    answers, plain, tickets = Rig("auto", **setup).play(labels, order, **columns), PlainAuto(**setup), {}
    expected = np.full((len(labels), len(setup["alphas"]), 2), np.nan)
    for entry in order:
        at = max(entry, ~entry)
        row = SimpleNamespace(**{"bands": None} | {name: each[at] for name, each in columns.items()})
        row.time, row.band = row.wall_time, row.bands
        if entry < 0:
            plain.learn(row, tickets[at], labels[at])
            continue
        tickets[at] = plain.issue(row)
        expected[at] = np.nan if tickets[at].bounds is None else tickets[at].bounds
    assert np.isfinite(expected).mean() > 0.7
    for end, (name, bounds) in enumerate({"lower": answers.lower, "upper": answers.upper}.items()):
        if setup.get("side") in (None, name):
            assert_allclose(bounds, expected[..., end], rtol=1e-4, atol=1e-5)
