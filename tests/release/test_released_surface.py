"""Every released name, option, default and column is still there."""

import pytest
import release_cases as cases
import release_surface as surface

import driftline


@pytest.fixture(scope="module", params=cases.RELEASES, ids=lambda path: path.name)
def released(request):
    return cases.read_json(request.param / "surface.json")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return surface.example_run(tmp_path_factory.mktemp("example"))


@pytest.fixture(scope="module")
def sweep():
    frame = driftline.simulate("iid", steps=40).select("time", "y", "forecast")
    return driftline.sweep(frame, calibrators="aci", grid={"delay": [0, 4]}, workers=1)


@pytest.fixture
def command(cli):
    return cases.checked(cli)


def lost(released, current):
    assert released
    return [
        f"{name}: {fact}" for name, facts in released.items() for fact in facts if fact not in current.get(name, [])
    ]


def test_python_names_and_their_parameters(released, sweep):
    assert lost(released["python"], surface.python_facts(sweep)) == []
    assert issubclass(driftline.InputError, ValueError)


def test_no_parameter_has_become_required(released, sweep):
    now = surface.required_parameters(sweep)
    assert lost({name: now[name] for name in released["required"]}, released["required"]) == []


def test_commands_and_their_options(released, command):
    assert lost(released["options"], surface.option_facts(command, released["options"])) == []


def test_settings_calibrators_and_their_defaults(released):
    assert lost(released["defaults"], surface.default_facts(released["settings"], released["calibrators"])) == []


def test_output_columns(released, command, run, sweep, tmp_path):
    assert lost(released["outputs"], surface.output_facts(command, run, sweep, tmp_path)) == []


def test_columns_of_calibrate_and_of_other_shapes():
    assert lost(cases.read_json(cases.RELEASES[-1] / "surface.json")["shapes"], surface.shape_facts()) == []


def test_charts_and_their_options(released, run):
    choices = surface.chart_choices(run)
    assert choices.keys() <= set(released["charts"])
    for name in released["charts"]:
        assert run.chart(name, **choices.get(name, {})).layer
