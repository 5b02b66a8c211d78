"""Code that was compiled in one process must never serve another parameter set that was compiled in another."""

import json
import subprocess
import sys

import numpy as np

from driftline.engine.calibration.rule import Setup
from driftline.engine.calibration.set_rule import SetRule
from driftline.strategies.calibrators.catalog import RULES, chosen_rules

# No other test has these shapes, so on a new cache each side is compiled by a process of its own, in the same order.
PAIRS = [
    (["saocp:lifetime=6", {}], ["saocp:lifetime=30", {}]),
    (["dtaci:experts=3", {}], ["dtaci:experts=7", {}]),
    (["agaci:experts=3", {}], ["agaci:experts=7", {}]),
    (["spci:depth=1", {}], ["spci:depth=3", {}]),
    (["rescp", {"window": 2500}], ["rescp", {"window": 9000}]),
    (["multiqt", {"alphas": [0.1]}], ["multiqt", {"alphas": [0.1, 0.2]}]),
    (["auto", {"alphas": [0.1]}], ["auto", {"alphas": [0.1, 0.2]}]),
]
CHILD = """
import hashlib, json, sys
import driftline
frame = driftline.simulate("bursts:calm=60,length=20", steps=400)
for spec, settings in json.loads(sys.argv[1]):
    sets = driftline.run(frame, calibrators=spec, **settings).sets().select("lower", "upper").to_numpy()
    print(hashlib.sha256(sets.tobytes()).hexdigest())
"""


def sets_in_one_process(runs):
    done = subprocess.run([sys.executable, "-c", CHILD, json.dumps(runs)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return dict(zip(map(str, runs), done.stdout.split(), strict=True))


def test_each_parameter_set_gives_together_the_sets_that_it_gives_alone():
    firsts, seconds = ([pair[side] for pair in PAIRS] for side in (0, 1))
    alone = sets_in_one_process(firsts) | sets_in_one_process(seconds)
    assert len(set(alone.values())) > len(PAIRS)
    for together in (firsts + seconds, (firsts + seconds)[::-1]):
        assert sets_in_one_process(together) == alone


def shapes(spec, setup):
    rule = chosen_rules([spec], setup)[0].rule
    records = [rule.stream(setup), rule.panel(setup)] if isinstance(rule, SetRule) else [rule.state(0.1, setup)]
    return [np.shape(value) for fields in records for value in fields.values()]


def test_every_rule_whose_state_changes_shape_takes_part():
    usual, other = Setup(bands=True), Setup((0.1, 0.2), window=9000, bands=True)
    changing = set()
    for name, rule in RULES.items():
        counts = [
            f"{name}:{key}={value - 1}" for key, value in vars(rule()).items() if type(value) is int and value > 2
        ]
        if any(shapes(*each) != shapes(name, usual) for each in [(name, other), *((spec, usual) for spec in counts)]):
            changing.add(name)
    for pair in PAIRS:
        one, other = (shapes(spec, Setup(**settings)) for spec, settings in pair)
        assert one != other, pair
    assert changing == {spec.partition(":")[0] for (spec, _), _ in PAIRS}
