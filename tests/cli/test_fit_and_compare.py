"""`jaxcycles fit` and `jaxcycles compare` on maps. References are from R and SciPy."""

import pytest

approx = pytest.approx


def test_the_summary_of_a_fit(cli, field_data, tmp_path):
    outcome = cli("fit", "chize", "--model", "hassell", "--plot", tmp_path / "fit.png")
    assert outcome.code == 0
    assert "102 pairs; left out: 12 (zero 12)" in outcome.out
    assert "RSS 202.399" in outcome.out
    assert (tmp_path / "fit.png").stat().st_size > 10_000


def test_lynx(cli):
    found = cli("fit", "lynx", "--model", "ar2", "--json").json
    assert found["parameters"]["a1"] == approx(1.384238, abs=1e-6)
    assert (found["n"], found["interval_method"], found["r2_pred"]) == (112, "wald", None)


@pytest.mark.slow
def test_phases_with_every_extra(cli, field_data):
    command = "fit chize --model IP=mss,L=ricker --peak-above 5 --bootstrap 99 --resample years"
    found = cli(*command.split(), "--cv", "--profile", "--forecast", 2, "--json").json
    assert (found["rss"], found["r2_pred"]) == approx((172.258, 0.5537), abs=5e-4)
    low, high = found["intervals"]["gamma_IP"]
    assert low < found["parameters"]["gamma_IP"] < high
    assert (found["bootstrap"]["method"], found["bootstrap"]["replicates"]) == ("years", 99)
    assert found["derived"]["equilibrium_L"]["estimate"] == approx(found["parameters"]["K_L"])
    assert [row["year"] for row in found["forecast"]] == [2011, 2012]


def test_set_holds_a_parameter(cli, field_data):
    command = "fit chize --model hassell --year-effects --set beta=1 --set sigma_year=1.5 --json"
    found = cli(*command.split()).json
    assert found["fixed"] == ["beta", "sigma_year"]
    assert (found["parameters"]["beta"], found["parameters"]["sigma_year"]) == (1, 1.5)


def test_a_covariate_from_a_file(cli, field_data):
    options = ["--abundance", "N", "--covariate", "NAO_djfm", "--model", "ricker", "--json"]
    found = cli("fit", field_data / "soay_sheep.txt", *options).json
    assert found["parameters"]["effect_NAO_djfm"] == approx(-0.074705162, abs=1e-7)


def test_compare_ranks_by_aic(cli, field_data):
    command = ["compare", "chize", "--model", "ricker", "--model", "hassell"]
    found = cli(*command, "--json").json
    assert [(row["model"], row["rss"]) for row in found["models"]] == [
        ("hassell", approx(202.399, abs=5e-4)),
        ("ricker", approx(258.857, abs=5e-4)),
    ]
    assert "All models use the same 102 pairs" in cli(*command).out


@pytest.mark.slow
def test_compare_has_default_models(cli, field_data):
    found = cli("compare", "chize", "--peak-above", 5, "--json").json
    assert (found["n"], len(found["models"])) == (90, 11)
    assert found["models"][0]["model"] == "I=hassell,PL=hassell"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit lynx --model hasel", 'Did you mean "hassell"'),
        ("fit lynx --model ricker --set K=-1", "K must be above 0"),
        ("fit lynx --model ricker --resample years", "goes with --bootstrap"),
        ("fit lynx --model ricker --year-effects", "several sites"),
        ("fit lynx --model vole-ibm", "no formula for the chance of its next state"),
        ("compare lynx --model ricker --peak-above 5", "goes with a model by phase"),
    ],
)
def test_bad_input(cli, command, message):
    outcome = cli(*command.split())
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err
