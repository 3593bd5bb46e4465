"""The likelihoods, diagnostics and metric, each against an independent answer."""

import arviz
import jax
import numpy as np
import pytest
import xarray as xr
from scipy import stats

from jaxcycles.inference._bayes._diagnostics import convergence, reasons_for_doubt
from jaxcycles.inference._bayes._distributions import SharedYearNormal
from jaxcycles.inference._bayes._metric import diagonal_metric, learn_metric
from jaxcycles.inference._bayes._sampler import _windows
from jaxcycles.observations import Lognormal, NegativeBinomial, Poisson

YEAR = np.array([0, 0, 0, 2, 3, 3])
LOC, SCALE, VALUE = np.linspace(-1, 1, 6), np.linspace(0.5, 1.2, 6), np.cos(np.arange(6.0))
LOADINGS = np.eye(4)[YEAR]
COVARIANCE = np.diag(SCALE**2) + 0.9**2 * LOADINGS @ LOADINGS.T
SHARED = SharedYearNormal(LOC, SCALE, 0.9, YEAR, 4)


def joint(keep):
    return stats.multivariate_normal(LOC[keep], COVARIANCE[np.ix_(keep, keep)]).logpdf(VALUE[keep])


def test_integrating_year_effects_out_gives_the_multivariate_normal():
    everything = np.arange(6)
    assert jax.jit(SHARED.log_prob)(VALUE) == pytest.approx(joint(everything))
    left_out = [joint(everything) - joint(np.delete(everything, i)) for i in everything]
    np.testing.assert_allclose(jax.jit(SHARED.conditional_log_prob)(VALUE), left_out)


def test_draws_of_rates_and_of_year_effects_have_the_exact_moments():
    keys = jax.random.split(jax.random.key(0), 40_000)
    both = jax.vmap(lambda key: (SHARED.sample(key), SHARED.sample_year_effects(VALUE, key)))
    rates, effects = map(np.asarray, jax.jit(both)(keys))
    np.testing.assert_allclose(np.cov(rates.T), COVARIANCE, atol=0.06)
    gain = 0.81 * LOADINGS.T @ np.linalg.inv(COVARIANCE)
    np.testing.assert_allclose(effects.mean(axis=0), gain @ (VALUE - LOC), atol=0.02)
    np.testing.assert_allclose(np.cov(effects.T), 0.81 * (np.eye(4) - gain @ LOADINGS), atol=0.02)


@pytest.mark.parametrize("table", [0, 32])
def test_counts_match_scipy(table):
    counts, mean = np.array([0.0, 1, 5, 31]), np.array([0.3, 2, 4, 20])

    def reference(k):
        return stats.nbinom(k, k / (k + mean)).logpmf(counts)

    def ours(k):
        seen = Poisson(_table=table) if k is None else NegativeBinomial(k, _table=table)
        return seen.log_prob(counts, np.log(mean))

    np.testing.assert_allclose(jax.jit(ours)(None), stats.poisson(mean).logpmf(counts))
    value, slope = jax.jit(lambda k: jax.jvp(ours, (k,), (1.0,)))(1.7)
    np.testing.assert_allclose(value, reference(1.7))
    np.testing.assert_allclose(slope, (reference(1.7001) - reference(1.6999)) / 2e-4, rtol=1e-6)


def test_a_zero_is_a_value_below_the_limit():
    reference = stats.lognorm(0.6, scale=np.exp(0.2))
    ours = Lognormal(0.6, 0.5).log_prob(np.array([0.0, 2.0]), np.full(2, 0.2))
    np.testing.assert_allclose(ours, [reference.logcdf(0.5), reference.logpdf(2.0)])


@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_diagnostics_match_arviz(shift):
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    for step in range(1, 1000):
        draws[:, step] += 0.5 * draws[:, step - 1]
    draws[0] += shift
    table, dataset = convergence(draws[..., None]), xr.Dataset({"x": (("chain", "draw"), draws)})
    assert table["r_hat"][0] == pytest.approx(arviz.rhat(dataset)["x"].item())
    # ArviZ 1 moved its default tails from the 5% and 95% of Vehtari et al. (2021).
    for method, options in [("bulk", {}), ("tail", {"prob": (0.05, 0.95)})]:
        reference = arviz.ess(dataset, method=method, **options)["x"].item()
        assert table[f"ess_{method}"][0] == pytest.approx(reference, rel=0.02)
    assert bool(reasons_for_doubt(table, np.zeros(1))) == (shift > 0)
    assert "1 of 2 draws diverged" in reasons_for_doubt(table, np.arange(2))[0]


def test_the_metric_of_a_normal_is_its_covariance():
    rng = np.random.default_rng(1)
    root = rng.normal(size=(5, 5)) * np.geomspace(0.01, 100, 5)[:, None]
    draws = rng.normal(size=(4, 250, 5)) @ root.T
    gradients = draws @ np.linalg.inv(root @ root.T)
    metric = learn_metric(draws, gradients, diagonal_metric(np.ones(5), 32))
    whitened = np.linalg.solve(root, metric.position(np.eye(5)).T)
    np.testing.assert_allclose(whitened @ whitened.T, np.eye(5), atol=0.01)
    round_draws, round_gradients = metric.whiten(draws, gradients)
    np.testing.assert_allclose(metric.position(round_draws), draws)
    np.testing.assert_allclose(metric.gradient(round_gradients), gradients)


def test_warm_up_windows_use_every_block():
    assert all(sum(_windows(blocks)) == blocks for blocks in range(2, 100))
