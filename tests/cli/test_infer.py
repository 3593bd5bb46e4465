import pytest

import jaxcycles as jc

LECTURE = [f"--prior={name}=Exponential(10)" for name in ("alpha", "beta", "sigma", "sigma_year")]
CHIZE = ("infer", "chize", "--model", "hassell", "--year-effects", "--prior", "r=Normal(0,1)")


def test_json_and_the_saved_posterior(cli, field_data, tmp_path):
    saved, picture = tmp_path / "posterior.nc", tmp_path / "posterior.png"
    result = cli(*CHIZE, *LECTURE, "--json", "--out", saved, "--plot", picture).json
    beta = result["parameters"]["beta"]
    # By importance sampling, with the year effects integrated out.
    assert (beta["mean"], beta["sd"]) == pytest.approx((1.341, 0.209), abs=0.02)
    assert beta["r_hat"] < 1.01 and result["divergences"] == 0
    assert result["priors"]["r"] == "Normal(0, 1)"
    assert float(jc.load_posterior(saved)["beta"].mean()) == pytest.approx(beta["mean"])
    assert picture.stat().st_size


def test_the_table_shows_priors_and_doubts(cli, field_data):
    outcome = cli(*CHIZE, *LECTURE, "--draws", 20, "--forecast", 2)
    assert outcome.code == 0
    for expected in ("Exponential(10)", "Do not trust", "Probability of overcompensation", "2012"):
        assert expected in outcome.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--prior", "a0=Normal(0,abs(1))"], "Cannot read the prior"),
        (["--prior", "k=Normal(0,1)"], 'Unknown parameter "k"'),
        (["--set", "sigma_year=1"], 'Unknown parameter "sigma_year"'),
        (["--year-effects"], "at least two sites"),
        (["--chains", "0"], "chains must be"),
    ],
)
def test_bad_options(cli, options, message):
    outcome = cli("infer", "lynx", "--model", "ar2", *options)
    assert outcome.code == 2 and message in outcome.err
