import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

MODELS = """
    import controlsim as cs

    def tank(cells=1):
        m = cs.Model("[bold]tank")
        h = m.state("h", [2.0] * cells, unit="m", bounds=(0, 3))
        m.derivative(h, -h)
        m.output("volume", 7 * h[0], unit="m3")
        return m
"""


def row(output, name):
    return next(line.split() for line in output.splitlines() if line.split()[:1] == [name])


def test_a_new_scenario_runs_and_is_never_overwritten(cli):
    assert cli("new", "my-heater").exit_code == 0
    assert row(cli("describe", "my-heater.py").stdout, "power")[1:6] == ["input", "60", "kW", "0", "150"]
    result = cli("run", "my-heater.py")
    assert result.exit_code == 0 and not result.stderr
    for name in ("MPC", "PI"):
        assert pd.read_csv(f"output/my-heater/{name}.csv")["temperature"].iloc[-1] == pytest.approx(
            60, abs=0.5
        )
    Path("my-heater.py").write_text("mine")
    assert "exists already" in cli("new", "my-heater.py").stderr
    assert Path("my-heater.py").read_text() == "mine"


@pytest.mark.parametrize("name", ['a"""b', "..", "con", "random", "controlsim", "x" * 300])
def test_a_name_that_would_not_work_is_refused(cli, name):
    assert cli("new", name).exit_code == 2
    assert not list(Path().iterdir())


def test_describe_finds_the_model_in_a_file(cli, script):
    output = cli("describe", script(MODELS), "--set", "cells=4").stdout
    assert "[bold]tank: 4 differential" in output
    assert row(output, "h[4]") == ["h[4]", "state", "2", "m", "0", "3"]
    assert row(output, "volume") == ["volume", "output", "14", "m3"]


def test_describe_asks_which_of_several_models(cli, script):
    name = script(MODELS + "\n    small, large = tank(), tank(9)")
    assert "'small', 'large'" in cli("describe", name).stderr
    assert "9 differential" in cli("describe", f"{name}:large").stdout
    assert "Did you mean 'large'" in cli("describe", f"{name}:larg").stderr
    assert "has no model" in cli("describe", script("x = 1")).stderr


def test_describe_knows_the_plants_and_the_settings_of_scenarios(cli, script):
    assert "wood-berry" in cli("describe").stdout
    assert "steam 3 min" in cli("describe", "wood_berry").stdout
    assert "Did you mean 'wood-berry'" in cli("describe", "woodberry").stderr
    assert row(cli("describe", script("def run(*, gain=0.5): ...")).stdout, "gain") == ["gain", "0.5"]


def test_a_closed_pipe_is_no_error():
    command = [sys.executable, "-m", "controlsim", "list"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0


def test_settings_given_to_describe_a_scenario_are_not_passed_over(cli):
    result = cli("describe", "cstr-saddle", "--set", "drift=1")
    assert result.exit_code == 2 and "Give it to `controlsim run`" in result.output
