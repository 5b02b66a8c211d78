"""One declaration gives a setting its flag, its typed keyword and its checks."""

import doctest
import inspect
import subprocess
import sys

import pytest

import driftline
from driftline.settings.declared import Settings
from driftline.settings.experiment import Experiment


def resolved(**settings):
    return Experiment.of({"data": "table.csv"} | settings)


@pytest.mark.parametrize("name", ["run", "arun", "calibrate", "sweep"])
def test_every_setting_is_a_keyword(name):
    parameters = inspect.signature(getattr(driftline, name)).parameters
    assert [each for each in Settings.settings if each not in parameters] == []
    assert parameters["window"].annotation == int | None


@pytest.mark.parametrize("name", driftline.__all__)
def test_a_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(value := getattr(driftline, name))
    example = doctest.DocTestParser().get_doctest(text, {"driftline": driftline, name: value}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert attempted > failed == 0


def test_help_imports_nothing_heavy():
    program = "import sys, driftline.cli; print(*{'numpy', 'polars', 'pydantic', 'numba'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout.split() == []


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"levels": 95}, {"alphas": [0.05]}),
        ({"level": [99, 0.8], "alpha": 0.1}, {"alphas": [0.01, 0.1, 0.2]}),
        ({"quantiles": "0.95, 0.05,0.5"}, {"quantiles": [0.05, 0.5, 0.95], "alphas": [0.1]}),
        ({"quantiles": "deciles"}, {"quantiles": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9], "alphas": [0.2]}),
        ({"quantiles": 0.5}, {"quantiles": [0.5], "alphas": [0.1]}),
        ({"cost": "under=19,over=1"}, {"side": "upper", "alphas": [0.05]}),
        ({"cost": {"under": 1, "over": 3}, "side": "lower"}, {"alphas": [0.25]}),
        ({"cost": "under=margin, over=2"}, {"row_columns": {"margin": "number"}, "side": "upper"}),
        ({"floor": "-3", "ceiling": "capacity"}, {"floor": -3.0, "row_columns": {"capacity": "number"}}),
        ({"total": "by=state,horizons=lead"}, {"row_columns": {"state": "auto", "lead": "number"}}),
    ],
)
def test_settings_are_resolved_and_then_stay_so(given, expected):
    experiment = resolved(**given)
    assert {name: getattr(experiment, name) for name in expected} == expected
    assert Experiment.of(experiment.recorded()).recorded() == experiment.recorded()


def test_the_hubs_grid_has_23_levels():
    levels = resolved(quantiles="hub").quantiles
    assert (len(levels), levels[:4], levels[-2:]) == (23, [0.01, 0.025, 0.05, 0.1], [0.975, 0.99])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"quantile": "0.5"}, "give --quantiles"),
        ({"quantile": "deciles"}, "give --quantiles"),
        ({"quantiles": "empirical"}, "give --quantile empirical"),
        ({"quantiles": "5,50,95"}, "between 0 and 1"),
        ({"quantiles": [0, 0.5]}, "between 0 and 1"),
        ({"levels": 100}, "in percent"),
        ({"alphas": 95}, "--level"),
        ({"cost": "under=-1,over=1"}, "above 0"),
        ({"cost": "under=19"}, "under=19,over=1"),
        ({"cost": "under=19,over=1", "alphas": 0.1}, "Leave out --alpha"),
        ({"floor": "nan"}, "finite number"),
        ({"window": 0}, "greater than or equal to 1"),
        ({"side": "uper"}, "Did you mean 'upper'"),
        ({"steps": 5}, "only to: simulate"),
    ],
)
def test_a_bad_setting_names_its_cause(given, message):
    with pytest.raises(driftline.InputError, match=message):
        resolved(**given)
