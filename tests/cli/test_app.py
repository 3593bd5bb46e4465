import subprocess
import sys

import pandas as pd
import pytest

from jaxcycles.cli._app import COMMANDS

USER_MODEL = """
from jaxcycles.models import AbstractMap, Scalar, parameter

class Steady(AbstractMap):
    r: Scalar = parameter(0.0)

    def growth(self, n):
        return self.r
"""


def test_help_lists_every_command_without_importing_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxcycles", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"jax", "numpy", "pandas", "matplotlib"}
    assert all(name in done.stdout for name in COMMANDS)


def test_simulate_writes_a_row_for_each_replicate_and_year(cli, tmp_path):
    out, picture = tmp_path / "runs.csv", tmp_path / "runs.png"
    arguments = ["hassell", "--set", "sigma=1", "--years", 9, "--replicates", 2]
    assert cli("simulate", *arguments, "--out", out, "--plot", picture).code == 0
    table = pd.read_csv(out)
    assert list(table) == ["replicate", "year", "density"]
    assert len(table) == 18
    assert picture.stat().st_size > 0
    assert cli("simulate", *arguments).out == out.read_text()
    assert cli("simulate", *arguments, "--seed", 1).out != out.read_text()


def test_a_model_comes_from_a_users_file(cli, tmp_path):
    (tmp_path / "mine.py").write_text(USER_MODEL)
    model = f"{tmp_path / 'mine.py'}:Steady"
    result = cli("simulate", model, "--set", "r=1", "--start", 2, "--years", 1, "--json").json
    assert result["density"] == [[pytest.approx(2 * 2.718281828459045)]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["hasell"], 'Did you mean "hassell"'),
        (["hassell", "--set", "gamma=1"], 'Unknown parameter "gamma"'),
        (["hassell", "--set", "alpha=-1"], "alpha must be above 0"),
        (["hassell", "--set", "alpha=big"], '"big" is not a number'),
        (["hassell", "--set", "alpha"], "NAME=VALUE"),
        (["hassell", "--out", "absent/runs.csv"], 'no folder "absent"'),
        (["absent.py:Model"], 'no file "absent.py"'),
        (["seasonal-predation", "--set", "forced_predator=maybe"], "true or false"),
    ],
)
def test_bad_input_ends_in_one_message(cli, arguments, message):
    outcome = cli("simulate", *arguments)
    assert outcome.code == 2
    assert message in outcome.err
    assert len(outcome.err.splitlines()) == 1
