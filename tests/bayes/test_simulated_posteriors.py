"""Particle MCMC, and posteriors from a synthetic likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcycles as jc
from jaxcycles.models import Gompertz, Ricker
from jaxcycles.observations import Lognormal

from ..hidden_counts import Wood, as_wood_has_it

KEY = jax.random.key(0)
QUIET = {"key": KEY, "progress": False}
LOGS = np.array([0.1, 0.9, 0.7, 1.6, np.nan, 1.1, 1.9, 1.2])
PANEL = jc.Panel.from_array(np.exp(LOGS))
# x' = r0 + x / 2 + noise from x = 0, seen with error: all is normal, so the posterior is known.
LINEAR = {
    "fixed": {"alpha": -0.5, "sigma": 0.3, "sigma_obs": 0.4},
    "observation": Lognormal(),
    "first_state": 1.0,
    "priors": {"r0": "Normal(0, 0.25)"},
}

pytestmark = pytest.mark.filterwarnings("ignore:Do not trust this posterior")


def exact_posterior():
    """The mean and SD of r0, and of the log density at each census and the next."""
    lags = np.arange(9)[:, None] - np.arange(1, 9)
    memory = np.where(lags >= 0, 0.5**lags, 0)
    root = np.vstack([np.eye(9)[0] * 0.25, np.c_[0.25 * memory.sum(axis=1), 0.3 * memory]])
    prior, seen = root @ root.T, 1 + np.flatnonzero(np.isfinite(LOGS))
    gain = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + 0.16 * np.eye(len(seen)))
    return gain @ LOGS[seen - 1], np.sqrt(np.diag(prior - gain @ prior[seen]))


@pytest.fixture(scope="module")
def posterior():
    # So few particles give a poor likelihood, and must give the exact posterior all the same.
    return jc.infer(Gompertz(), PANEL, likelihood=jc.ParticleFilter(12), **LINEAR, **QUIET)


def test_particle_mcmc_is_exact(posterior):
    mean, sd = exact_posterior()
    draws = np.dstack([posterior["r0"], np.log(posterior["density"][..., 0])])
    assert posterior.converged
    assert np.allclose(draws.mean(axis=(0, 1)), mean[:-1], atol=0.15 * sd[:-1] + 1e-4)
    assert np.allclose(draws.std(axis=(0, 1)), sd[:-1], rtol=0.1, atol=1e-4)
    assert "accepted" in repr(posterior) and "(ESS) is" in " ".join(posterior.notes)


def test_a_saved_posterior_predicts_and_forecasts(posterior, tmp_path):
    posterior.save(tmp_path / "saved.nc")
    loaded, (mean, sd) = jc.load_posterior(tmp_path / "saved.nc"), exact_posterior()
    ahead = np.log(loaded.forecast(1, key=KEY).draws)
    assert (ahead.mean(), ahead.std()) == pytest.approx((mean[-1], sd[-1]), abs=0.05)
    seen = np.isfinite(LOGS)
    made = np.log(loaded.posterior_predictive(key=KEY)["abundance"].to_numpy())
    assert np.allclose(made.std(axis=(0, 1)), np.hypot(sd[1:-1][seen], 0.4), rtol=0.1)
    terms = stats.lognorm.pdf(np.exp(LOGS), 0.4, scale=loaded["density"][0, 0, :, 0])[seen]
    assert np.allclose(loaded.to_xarray()["log_likelihood"]["abundance"][0, 0], np.log(terms))


@pytest.mark.slow
def test_normal_statistics_give_the_exact_posterior(tmp_path):
    engine = jc.Synthetic(lambda index: jnp.log(index)[np.isfinite(LOGS)], simulations=500)
    found = jc.infer(Gompertz(), PANEL, likelihood=engine, draws=400, **LINEAR, **QUIET)
    mean, sd = (x[0] for x in exact_posterior())
    assert float(found["r0"].mean()) == pytest.approx(mean, abs=0.15 * sd)
    assert float(found["r0"].std()) == pytest.approx(sd, rel=0.1)
    found.save(tmp_path / "saved.nc")
    loaded = jc.load_posterior(tmp_path / "saved.nc")
    assert loaded.to_xarray()["log_likelihood"]["abundance"].isnull().all()
    made = np.log(loaded.posterior_predictive(key=KEY)["abundance"].to_numpy())
    assert made[..., 1].mean() == pytest.approx(mean, abs=0.06)


def test_what_is_refused():
    with pytest.raises(jc.InputError, match='takes likelihood="particle"'):
        jc.infer(Gompertz(), PANEL, likelihood="laplace", **LINEAR, **QUIET)
    with pytest.raises(jc.InputError, match="target_accept tunes NUTS"):
        jc.infer(Gompertz(), PANEL, likelihood="particle", target_accept=0.9, **LINEAR, **QUIET)
    with pytest.raises(jc.InputError, match="seen exactly"):
        jc.infer(Gompertz(), PANEL, likelihood="particle", observation="exact", **QUIET)
    with pytest.raises(jc.InputError, match="makes no NumPyro model"):
        jc.numpyro_model(Gompertz(), PANEL, likelihood="particle", **LINEAR)()


@pytest.mark.slow
def test_wood_s_posterior():
    """The reference is by quadrature."""
    priors = {
        "log_r": "Uniform(2, 5)",
        "sigma": f"LogUniform({np.exp(-3)}, {np.exp(-0.22)})",
        "scale": f"LogUniform({np.exp(1.61)}, {np.exp(3)})",
    }
    options = {"observation": "poisson", "first_state": 7, "likelihood": "particle"}
    found = jc.infer(Wood(), as_wood_has_it(), priors=priors, **options, **QUIET)
    draws = np.stack([found["log_r"], np.log(found["sigma"]), np.log(found["scale"])])
    sds = np.array([0.120, 0.292, 0.038])
    assert np.allclose(draws.mean(axis=(1, 2)), [3.765, -1.228, 2.358], rtol=0, atol=0.15 * sds)
    assert np.allclose(draws.std(axis=(1, 2)), sds, rtol=0.12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Do not trust")  # The chains are short.
def test_statistics_recover_the_chaotic_ricker_map():
    """One series may miss, so intervals are counted over several."""
    truth, rng, tables = {"r": 3.8, "K": 38, "sigma": 0.3}, np.random.default_rng(0), []
    for _ in range(12):
        logs = [np.log(7.0)]
        for shock in rng.normal(0, 0.3, 50):
            logs.append(logs[-1] + 3.8 * (1 - np.exp(logs[-1]) / 38) + shock)
        counts = jc.Panel.from_array(rng.poisson(np.exp(logs[1:])))
        options = {"observation": "poisson", "likelihood": "synthetic", "draws": 200}
        tables.append(jc.infer(Ricker(), counts, **options, **QUIET).to_pandas())
    for name, true in truth.items():
        rows = pd.DataFrame([table.loc[name] for table in tables])
        # Intervals of 95% would miss more than three times in 0.2% of such trials.
        assert ((rows["2.5%"] < true) & (true < rows["97.5%"])).sum() >= 9
        assert abs(rows["mean"].mean() - true) < 3.5 * rows["mean"].sem()
        assert rows["sd"].median() < {"r": 0.25, "K": 4, "sigma": 0.2}[name]
