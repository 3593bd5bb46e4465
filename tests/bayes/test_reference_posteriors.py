"""Published and exact posteriors, each mean to within four of its Monte Carlo errors."""

import jax
import numpy as np
import pytest

import jaxcycles as jc

from ..hidden_counts import Wood, as_wood_has_it

pytestmark = pytest.mark.slow
RUN = {"key": jax.random.key(0), "progress": False}


def check(draws, mean, sd):
    """An ESS of 400, which `converged` vouches for, gives a mean to a twentieth of its SD."""
    assert float(draws.mean()) == pytest.approx(mean, abs=0.2 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.15)


def test_wood_s_chaotic_ricker():
    priors = {
        "log_r": "Uniform(2, 5)",
        "sigma": f"LogUniform({np.exp(-3)}, {np.exp(-0.22)})",
        "scale": f"LogUniform({np.exp(1.61)}, {np.exp(3)})",
    }
    posterior = jc.infer(
        Wood(), as_wood_has_it(), observation="poisson", first_state=7.0, priors=priors, **RUN
    )
    assert posterior.converged
    check(posterior["log_r"], 3.765, 0.120)
    check(np.log(posterior["sigma"]), -1.228, 0.292)
    check(np.log(posterior["scale"]), 2.358, 0.038)


def test_hare_and_lynx_as_in_posteriordb(field_data, tmp_path):
    path = field_data / "hudson_bay_lynx_hare.csv"
    pelts = jc.read_panels(path, {"prey": "Hare", "predator": "Lynx"})
    start = f"LogNormal({np.log(10)}, 1)"
    reference = {
        "a": ("Normal(1, 0.5)", 0.5469, 0.0631),
        "b": ("Normal(0.05, 0.05)", 0.02775, 0.00415),
        "c": ("Normal(1, 0.5)", 0.8001, 0.0894),
        "d": ("Normal(0.05, 0.05)", 0.02409, 0.00353),
        "start_prey": (start, 34.04, 2.92),
        "start_predator": (start, 5.936, 0.531),
        "sigma_obs_prey": ("LogNormal(-1, 1)", 0.2481, 0.0433),
        "sigma_obs_predator": ("LogNormal(-1, 1)", 0.2510, 0.0436),
    }
    priors = {name: row[0] for name, row in reference.items()}
    errors = dict.fromkeys(pelts, "lognormal")
    posterior = jc.infer(jc.models.LotkaVolterra(), pelts, observation=errors, priors=priors, **RUN)
    assert posterior.converged
    for name, (_, mean, sd) in reference.items():
        check(posterior[name], mean, sd)
    posterior.save(tmp_path / "pelts.nc")
    both = (posterior, jc.load_posterior(tmp_path / "pelts.nc"))
    np.testing.assert_array_equal(*(each.forecast(2, key=RUN["key"]).draws for each in both))
