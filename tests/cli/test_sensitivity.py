import pandas as pd
import pytest


def test_a_table_a_csv_and_a_picture(cli, tmp_path):
    out, plot = tmp_path / "indices.csv", tmp_path / "indices.png"
    done = cli("sensitivity", "ricker", "--burn-in", 200, "--out", out, "--plot", plot)
    assert done.code == 0, done.err
    assert "50 trajectories on 5 levels, 150 runs" in done.out
    table = pd.read_csv(out, index_col=["output", "parameter"])
    # The mean is K, which runs from 0.75 to 1.25.
    assert table.loc[("mean", "K"), "mu_star"] == pytest.approx(0.5)
    assert plot.stat().st_size > 5000


def test_a_parameter_that_is_set_is_not_varied(cli):
    found = cli("sensitivity", "ricker", "--set", "r=1", "--trajectories", 3, "--json").json
    assert found["ranges"] == {"K": [0.75, 1.25]}
    assert found["points"] == 6


def test_a_warning_is_printed_once(cli, tmp_path):
    script = tmp_path / "stock.py"
    script.write_text(
        "from jaxcycles.models import AbstractMap, Scalar, parameter\n"
        "class Stock(AbstractMap):\n"
        "    r: Scalar = parameter(1.0)\n"
        "    K: float = 2\n"
        "    def growth(self, n):\n"
        "        return self.r * (1 - n / self.K)\n"
    )
    done = cli("sensitivity", f"{script}:Stock", "--trajectories", 3)
    assert done.code == 0, done.err
    assert done.err.count("Stock.K is not a parameter") == 1


def test_sobol_on_a_users_measure(cli, tmp_path):
    script = tmp_path / "measures.py"
    script.write_text("def total(model, key):\n    return {'total': model.r + model.K}\n")
    varied = ("--vary", "r=1:2", "--vary", "K=1:3", "--measure", f"{script}:total")
    found = cli("sensitivity", "ricker", "--method", "sobol", *varied, "--json").json
    shares = {name: row["S1"] for name, row in found["indices"]["total"].items()}
    assert shares == pytest.approx({"K": 0.8, "r": 0.2}, abs=0.01)
    assert list(shares) == ["K", "r"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("ricker", "--vary", "r=2:1"), "must be below"),
        (("ricker", "--vary", "r", "--vary", "r=1:2"), "twice"),
        (("ricker", "--measure", "statistic"), 'Did you mean "statistics"'),
        (("ricker", "--measure", "attractors", "--burn-in", 9), "--burn-in is not an option"),
        (("ricker", "--plot", "indices.txt"), "Cannot draw"),
        (("vole-ibm", "--vary", "ssum=0.9:1.1"), "ssum must be"),
        (("vole-ibm", "--set", "kill_rule=linear"), "printed, type2"),
    ],
)
def test_bad_input(cli, arguments, message):
    done = cli("sensitivity", *arguments)
    assert done.code == 2
    assert message in done.err
