from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import jaxcycles as jc
from jaxcycles.inference._bayes import _sampler
from jaxcycles.models import Hassell, PhaseDependent, Scalar, parameter, positive

KEY = jax.random.key(0)
LECTURE = {"r": "Normal(0, 1)"} | dict.fromkeys(["alpha", "beta", "sigma"], "Exponential(10)")


def infer(model, panel, **options):
    return jc.infer(model, panel, key=KEY, progress=False, **options)


@pytest.fixture(scope="module")
def chize(field_data):
    return jc.datasets.chize()


@pytest.fixture(scope="module")
def with_years(chize):
    return infer(Hassell(), chize, year_effects=True)


@pytest.fixture(scope="module")
def lecture_series():
    truth = Hassell(r=2.5, alpha=1.0, beta=2.0, sigma=1.0)
    return jc.simulate(truth, 100, start=1.0, key=KEY).to_panel()


# Means and SDs by importance sampling, with the year effects integrated out.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("means", "sds"),
    [
        ([1.957, 0.641, 1.869, 1.379], [0.278, 0.182, 0.228, 0.094]),
        ([1.430, 0.755, 1.341, 0.817, 1.055], [0.381, 0.226, 0.209, 0.062, 0.163]),
    ],
)
def test_chize_under_the_lectures_priors(chize, means, sds):
    year_effects = len(means) == 5
    priors = LECTURE | ({"sigma_year": "Exponential(10)"} if year_effects else {})
    table = infer(Hassell(), chize, priors=priors, year_effects=year_effects).to_pandas()
    # Four Monte Carlo errors, and the rounding of the reference.
    error = 4 * np.array(sds)
    assert (abs(table["mean"] - means) < error / np.sqrt(table["ess_bulk"]) + 5e-4).all()
    assert (abs(table["sd"] - sds) < error / np.sqrt(2 * table["ess_tail"]) + 5e-4).all()


def test_chize_with_year_effects_converges_by_default(with_years):
    table = with_years.to_pandas(latent=True)
    assert with_years.divergences == 0
    assert table["r_hat"].max() < 1.01 and table["ess_bulk"].min() > 400
    assert "year_effect[1996]" in table.index
    assert "Pairs left out: 12 (zero 12)" in str(with_years)
    assert "HalfNormal" in str(with_years)


def test_overcompensation_is_hassells_beta_above_one(with_years):
    alpha, beta = with_years["alpha"].to_numpy(), with_years["beta"].to_numpy()
    assert with_years.probability_of_overcompensation() == np.mean(beta > 1)
    at_two = np.mean(beta * 2 * alpha / (1 + 2 * alpha) > 1)
    assert with_years.probability_of_overcompensation(density=2) == at_two
    with pytest.raises(jc.InputError, match="no phases"):
        with_years.probability_of_overcompensation(phase="L")


@pytest.mark.slow
def test_a_forecast_has_the_moments_of_the_map(with_years, chize):
    forecast = with_years.forecast(2, key=KEY)
    assert list(forecast.years) == [2011, 2012] and np.isfinite(forecast.draws).all()
    site = chize.sites.index("V")
    n = chize.density[-1, site, 0]
    r, alpha, beta, sigma, sigma_year = (
        with_years[p].to_numpy().ravel() for p in with_years.priors
    )
    error = np.log(forecast.draws[:, 0, site] / n) - r + beta * np.log1p(alpha * n)
    assert stats.kstest(error / np.hypot(sigma, sigma_year), "norm").pvalue > 0.001


def test_predictive_draws_have_the_spread_of_the_data_or_of_the_prior(with_years):
    observed = with_years.to_xarray()["observed_data"]["growth"]
    made = with_years.posterior_predictive(key=KEY, draws=100)["growth"]
    assert made.shape == (4, 100, 102) and (made["site"] == observed["site"]).all()
    assert 0.05 < (made.std("observation") > observed.std()).mean() < 0.95
    prior = with_years.prior_predictive(key=KEY)
    assert stats.kstest(prior["r"].to_numpy().ravel(), stats.norm(0, 5).cdf).pvalue > 0.001
    assert prior["growth"].std() > 2 * made.std()


def test_the_lectures_example_is_recovered_with_the_default_priors(lecture_series):
    posterior = infer(Hassell(), lecture_series)
    table, truth = posterior.to_pandas(), [2.5, 1.0, 2.0, 1.0]
    assert posterior.converged
    assert ((table["2.5%"] < truth) & (table["97.5%"] > truth)).all()
    assert posterior.model.beta == table["50%"]["beta"]


def test_a_key_gives_one_result_however_many_threads(lecture_series, monkeypatch, capsys):
    first = jc.infer(Hassell(), lecture_series, key=KEY)
    assert "draws" in capsys.readouterr().err
    monkeypatch.setattr(_sampler, "ThreadPoolExecutor", lambda _: ThreadPoolExecutor(1))
    assert first["r"].equals(infer(Hassell(), lecture_series)["r"])


def test_a_short_run_warns(lecture_series):
    with pytest.warns(UserWarning, match="Do not trust.*effective sample size"):
        posterior = infer(Hassell(), lecture_series, draws=30, chains=2)
    assert posterior["r"].shape == (2, 30)
    assert not posterior.converged and "Warning:" in str(posterior)


class Ceiling(jc.models.AbstractMap):
    """It has no value above K, which the chains' first guess is far below."""

    r: Scalar = parameter(1.0)
    K: Scalar = parameter(1.0, positive, units="density")

    def growth(self, n):
        return self.r + jnp.log1p(-n / self.K)


@pytest.mark.slow
def test_a_users_map_is_inferred_saved_and_loaded(tmp_path):
    panel = jc.simulate(Ceiling(r=1.1, K=500.0, sigma=0.04), 60, start=100.0, key=KEY).to_panel()
    posterior = infer(Ceiling(), panel)
    table = posterior.to_pandas()
    assert (abs(table["mean"] - [1.1, 500, 0.04]) < 3 * table["sd"]).all()
    posterior.save(tmp_path / "own.nc")
    without = jc.load_posterior(tmp_path / "own.nc")
    assert str(without) == str(posterior)
    with pytest.raises(jc.InputError, match="model=YourModel"):
        without.forecast(1, key=KEY)
    loaded = jc.load_posterior(tmp_path / "own.nc", model=Ceiling())
    np.testing.assert_array_equal(
        loaded.forecast(2, key=KEY).draws, posterior.forecast(2, key=KEY).draws
    )
    with pytest.raises(jc.InputError, match="no finite likelihood"):
        infer(Ceiling(), panel, fixed={"K": 10.0})


def test_phases_sites_covariates_and_year_effects_combine():
    rng = np.random.default_rng(0)
    density, rain = np.exp(rng.normal(1, 1, (9, 3))), rng.normal(size=(9, 3))
    panel = jc.Panel.from_array(density, covariates={"rain": rain})
    model = jc.numpyro_model(
        PhaseDependent({"IP": Hassell(), "L": Hassell()}, 4),
        panel,
        shared=["r", "alpha"],
        by_site="alpha",
        covariates="rain",
        year_effects=True,
    )
    z = np.array([-1.0, 0.2, 0.7])
    values = {"r": 2.0, "alpha": 0.7, "beta_IP": 2.0, "beta_L": 1.2, "sigma_IP": 0.5}
    values |= {"sigma_L": 0.9, "sigma_year": 0.6, "sd_alpha": 0.3, "effect_rain": 0.4}

    def likelihood(values):
        site = log_density(model, (), {}, values | {"_alpha_site": z})[1]["growth"]
        return site["fn"].log_prob(site["value"])

    peak = density.mean(axis=1) > 4
    low = ~peak & np.r_[False, peak[:-1]]
    assert low[:-1].any()
    expected = 0.0
    for year in range(8):
        beta, sigma = (1.2, 0.9) if low[year] else (2.0, 0.5)
        mean = 2 - beta * np.log1p(0.7 * np.exp(0.3 * z) * density[year])
        mean += 0.4 * (rain[year] - rain[:-1].mean())
        growth = np.log(density[year + 1] / density[year])
        expected += stats.multivariate_normal(mean, sigma**2 * np.eye(3) + 0.36).logpdf(growth)
    assert jax.jit(likelihood)(values) == pytest.approx(expected)


@pytest.mark.slow
def test_chize_by_phase_converges_by_default(chize):
    model = PhaseDependent({"IP": Hassell(), "L": Hassell()}, peak_above=5)
    posterior = infer(model, chize, year_effects=True)
    assert posterior.converged
    low = posterior.probability_of_overcompensation(phase="L")
    assert low == np.mean(posterior["beta_L"] > 1)
