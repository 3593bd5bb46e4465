import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import integrate, stats

import jaxcycles as jc
from jaxcycles.models import AbstractFlow, LotkaVolterra, Scalar, SeasonalPredation, parameter

KEY = jax.random.key(0)
SHORT = {"key": KEY, "chains": 2, "warmup": 100, "draws": 250, "progress": False}
TIMES = (np.arange(5)[:, None] + [0.25, 0.6]).ravel()

# Runs this short fall below the effective sample size that `infer` asks for.
pytestmark = pytest.mark.filterwarnings("ignore:Do not trust this posterior")


class Forced(AbstractFlow):
    """Linear in ln N and in r, so with a normal prior the posterior is normal."""

    r: Scalar = parameter(0.0)

    def derivative(self, t, densities):
        return densities * (self.r + jnp.cos(2 * jnp.pi * t))


def forcing(times):
    return (np.sin(2 * np.pi * (times - 0.1)) - np.sin(2 * np.pi * (TIMES[0] - 0.1))) / (2 * np.pi)


@pytest.fixture(scope="module")
def logs():
    logs = 3 + 0.3 * (TIMES - TIMES[0]) + np.random.default_rng(0).normal(0, 0.4, len(TIMES))
    logs[3] = np.nan
    return logs


@pytest.fixture(scope="module")
def posterior(logs):
    panel = jc.Panel(
        np.exp(logs).reshape(5, 1, 2), np.arange(5), seasons=("a", "b"), season_times=(0.25, 0.6)
    )
    fixed = {"sigma_obs": 0.3, "sigma_process": 0.4, "scale": 10}
    priors = {"r": "Normal(0, 1)", "start_density": "LogNormal(0, 2)"}
    return jc.infer(
        Forced(), panel, process_error=True, year_start=0.1, fixed=fixed, priors=priors, **SHORT
    )


def exact(logs, times):
    """The posterior mean and SD of the log density at `times`, then of r."""
    elapsed, seen = np.append(TIMES, times) - TIMES[0], np.flatnonzero(~np.isnan(logs))
    cov = 4 + np.outer(elapsed, elapsed) + 0.4**2 * np.minimum.outer(elapsed, elapsed)
    of_data = cov[seen][:, seen] + 0.3**2 * np.eye(len(seen))
    across = np.vstack([cov[len(TIMES) :], elapsed])[:, seen]
    weights = across @ np.linalg.inv(of_data)
    mean = np.append(forcing(times), 0) + weights @ (logs - np.log(10) - forcing(TIMES))[seen]
    return mean, np.sqrt(np.append(np.diag(cov)[len(TIMES) :], 1) - (weights * across).sum(axis=1))


@pytest.mark.slow
def test_a_linear_flow_with_process_error_has_the_exact_posterior(posterior, logs):
    mean, sd = exact(logs, TIMES)
    states = np.log(posterior["density"].sel(variable="density")).to_numpy().reshape(500, -1)
    draws = np.column_stack([states, posterior["r"].to_numpy().ravel()])
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - mean), 4 * sd / np.sqrt(250))
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.2)
    np.testing.assert_allclose(posterior["density"]["time"], TIMES)
    assert "Gaps (1)" in repr(posterior)


@pytest.mark.slow
def test_its_forecast_is_of_the_index_at_the_last_season(posterior, logs):
    mean, sd = exact(logs, np.array([5.6, 6.6]))
    ahead = posterior.forecast(2, key=KEY)
    drawn = np.log(ahead.draws[..., 0] / 10)
    assert ahead.years.tolist() == [5, 6]
    np.testing.assert_array_less(np.abs(drawn.mean(axis=0) - mean[:2]), 4 * sd[:2] / np.sqrt(250))
    np.testing.assert_allclose(drawn.std(axis=0), sd[:2], rtol=0.2)


@pytest.mark.slow
def test_it_is_saved_with_its_pointwise_likelihood(posterior, logs, tmp_path):
    posterior.save(tmp_path / "flow.nc")
    loaded = jc.load_posterior(tmp_path / "flow.nc", model=Forced())
    seen = ~np.isnan(logs)
    median = 10 * loaded["density"][0, 0, :, 0].to_numpy()[seen]
    pointwise = loaded.to_xarray()["log_likelihood"]["abundance"][0, 0]
    np.testing.assert_allclose(
        pointwise, stats.lognorm(0.3, scale=median).logpdf(np.exp(logs[seen]))
    )
    replicated = np.log(loaded.posterior_predictive(key=KEY)["abundance"]).mean(["chain", "draw"])
    np.testing.assert_allclose(replicated, exact(logs, TIMES)[0][:-1][seen] + np.log(10), atol=0.12)
    with pytest.raises(jc.InputError, match="property of maps"):
        loaded.probability_of_overcompensation()


@pytest.fixture(scope="module")
def pelts(field_data):
    path = field_data / "hudson_bay_lynx_hare.csv"
    columns = {"prey": "Hare", "predator": "Lynx"}
    return {name: jc.read_panel(path, abundance=column) for name, column in columns.items()}


@pytest.mark.slow
def test_the_numpyro_model_of_one_trajectory_has_scipys_likelihood(pelts):
    values = {"a": 0.5, "b": 0.03, "c": 0.8, "d": 0.02, "sigma_obs": 0.3}
    values |= {"start_prey": 30.0, "start_predator": 5.0}
    _, trace = log_density(jc.numpyro_model(LotkaVolterra(), pelts), (), {}, values)
    path = integrate.odeint(
        lambda n, t: [n[0] * (0.5 - 0.03 * n[1]), n[1] * (0.02 * n[0] - 0.8)], [30, 5], range(21)
    )
    data = np.concatenate([panel.abundance.ravel() for panel in pelts.values()])
    expected = stats.lognorm(0.3, scale=path.T.ravel()).logpdf(data)
    np.testing.assert_allclose(trace["abundance"]["fn"].log_prob(data), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"year_effects": True}, "does not apply to a flow"),
        ({"free": "a", "priors": {"b": "LogNormal(0, 1)"}}, "b is fixed and also has a prior"),
        ({"observation": "poisson"}, "whole counts"),
    ],
)
def test_bad_options_are_named(pelts, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.infer(LotkaVolterra(), pelts, key=KEY, **options)


@pytest.mark.slow
def test_the_command_hands_its_options_to_the_flow(cli, field_data):
    command = ["infer", field_data / "hudson_bay_lynx_hare.csv", "--model", "lotka-volterra"]
    command += ["--observe", "prey=Hare", "--observe", "predator=Lynx", "--process-error"]
    command += ["--set", "sigma_process=0.1", "--prior", "sigma_process=LogNormal(0,1)"]
    assert "sigma_process is fixed and also has a prior" in cli(*command).err


@pytest.mark.slow
def test_g_and_l_are_inferred_from_noisy_prey_counts():
    run = jc.simulate(SeasonalPredation(l=2.0, g=0.12), 13, per_year=2, burn_in=5)
    prey = np.asarray(run["prey"])[1:-1].reshape(12, 1, 2)
    counts = np.random.default_rng(0).poisson(150 * prey).astype(float)
    panel = jc.Panel(counts, np.arange(12), seasons=("spring", "autumn"), season_times=(0.0, 0.5))
    options = SHORT | {"draws": 100, "target_accept": 0.8}
    posterior = jc.infer(
        SeasonalPredation(), panel, free=("g", "l"), observation="poisson", **options
    )
    table = posterior.to_pandas()
    for name, true in {"l": 2.0, "g": 0.12, "scale": 150}.items():
        assert abs(table.loc[name, "mean"] - true) < 3 * table.loc[name, "sd"]
    assert table.loc["l", "sd"] < 0.2
    assert table.loc["g", "sd"] < 0.05
