import numpy as np
import pandas as pd
import pytest


def test_one_parameter(cli):
    arguments = ["seasonal-predation", "--set", "l=1", "--vary", "g=0:1", "--period", 3, "--json"]
    result = cli("bifurcate", *arguments).json
    assert [(p["kind"], p["period"], p["parameters"]["g"]) for p in result["points"]] == [
        ("fold", 3, pytest.approx(0.197496, abs=1e-5)),  # AUTO-07p
        ("period-doubling", 3, pytest.approx(0.300110, abs=1e-5)),
        ("period-doubling", 3, pytest.approx(0.446066, abs=1e-5)),
        ("fold", 3, pytest.approx(0.513685, abs=1e-5)),
    ]
    assert [branch["closed"] for branch in result["branches"]] == [True]


@pytest.mark.slow
def test_two_parameters(cli, tmp_path):
    ranges = ["--vary", "r=1:4", "--vary", "beta=3:6", "--period", 1]
    files = ["--out", tmp_path / "curves.csv", "--plot", tmp_path / "map.png"]
    result = cli("bifurcate", "hassell", *ranges, *files, "--json").json
    table = pd.read_csv(tmp_path / "curves.csv")
    np.testing.assert_allclose(table["r"], -table["beta"] * np.log(1 - 2 / table["beta"]))
    assert [point["parameters"]["r"] for point in result["points"]] == pytest.approx(table["r"])
    assert result["regions"][0]["exists"] == pytest.approx(1)
    assert (tmp_path / "map.png").stat().st_size > 1000


@pytest.mark.slow
def test_the_table_and_the_warning_of_a_stall(cli):
    assert "2.52647" in cli("bifurcate", "ricker", "--vary", "r=1:3").out
    short = cli("bifurcate", "ricker", "--vary", "r=1:3", "--period", 1, "--max-steps", 2)
    assert short.code == 0
    assert "stalled" in short.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary", "r=1"], "LOW:HIGH"),
        (["--vary", "x=1:2"], 'Unknown parameter "x"'),
        (["--vary", "r=1:2", "--set", "r=1"], "both --set and --vary"),
        (["--vary", "r=1:2", "--vary", "alpha=1:2", "--vary", "beta=1:2"], "once or twice"),
        (["--vary", "r=1:2", "--period", "0"], "at least 1"),
        (["--vary", "r=1:2", "--set", "sigma=1"], "has noise"),
    ],
)
def test_bad_input(cli, arguments, message):
    result = cli("bifurcate", "hassell", *arguments)
    assert (result.code, result.out) == (2, "")
    assert message in result.err


SNOWY = """
from jaxcycles.models import AbstractMap, Scalar, parameter

class Snowy(AbstractMap):
    r: Scalar = parameter(1.0)

    def growth(self, n, *, snow):
        return self.r - snow - n
"""


def test_a_covariate_is_held_and_a_start_is_taken(cli, tmp_path):
    (tmp_path / "snowy.py").write_text(SNOWY)
    command = ["bifurcate", f"{tmp_path}/snowy.py:Snowy", "--vary", "r=1:3", "--period", 1]
    assert "--covariate snow=VALUE" in cli(*command).err
    assert 'Unknown covariate "snwo"' in cli(*command, "--covariate", "snwo=1").err
    (point,) = cli(*command, "--covariate", "snow=0.5", "--start", 2, "--json").json["points"]
    assert point["parameters"]["r"] == pytest.approx(2.5)


@pytest.mark.slow
def test_limit_cycles(cli, tmp_path):
    files = ["--out", tmp_path / "lap.csv", "--plot", tmp_path / "lap.png"]
    unforced = ["seasonal-predation", "--set", "l=0", "--set", "g=0.1"]
    (cycle,) = cli("limit-cycles", *unforced, "--starts", 2, *files, "--json").json["cycles"]
    lap = pd.read_csv(tmp_path / "lap.csv")
    assert cycle["stable"]
    assert lap["year"][1] * len(lap) == pytest.approx(cycle["period"])
    assert (tmp_path / "lap.png").stat().st_size > 1000
    along = cli("bifurcate", *unforced[:3], "--vary", "g=0.1:1", "--limit-cycles", "--json").json
    assert "hopf" in [point["kind"] for point in along["points"]]
    assert along["branches"][-1]["period"][0] == pytest.approx(cycle["period"], rel=1e-6)
