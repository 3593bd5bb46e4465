"""The draws for users' models, against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcycles import InputError, random

DRAWS = 300_000
KEY = jax.random.key(0)


def assert_follows(draws, exact):
    """A chi-squared test on up to 200 bins of like chance, and finer ones in the tails."""
    levels = np.r_[1e-4, 1e-3, np.linspace(0.005, 0.995, 199), 1 - 1e-3, 1 - 1e-4]
    edges = np.unique(exact.ppf(levels))
    edges = edges[exact.sf(edges) > 2e-5]
    expected = len(draws) * np.diff(np.r_[0, exact.cdf(edges), 1])
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert stats.chisquare(counts, expected).pvalue > 1e-4


@pytest.mark.parametrize("mean", [1e-3, 0.7, 9.999, 10.0, 14.3, 33.0, 2500.5, 1e9])
def test_poisson(mean):
    assert_follows(random.poisson(KEY, mean, DRAWS), stats.poisson(mean))


@pytest.mark.parametrize("a", [0.02, 0.5, 1.0, 1.7, 40.0, 1e14])
def test_gamma(a):
    assert_follows(random.gamma(KEY, a, DRAWS), stats.gamma(a))


@pytest.mark.parametrize(
    ("n", "p"),
    [
        *[(1, 0.3), (19, 0.5), (20, 0.5), (21, 0.52), (60, 0.97), (100, 0.1), (1000, 0.77)],
        *[(10**12, 2e-12), (10**15, 3e-14), (10**9, 0.4), (10**9, 1 - 2.0**-25)],
    ],
)
def test_binomial(n, p):
    exact = stats.poisson(n * p) if p < 1e-11 else stats.binom(n, p)
    assert_follows(random.binomial(KEY, n, p, DRAWS), exact)


def test_huge_counts_are_normal():
    counts = np.asarray(random.poisson(KEY, 1e17, DRAWS))
    assert_follows((counts - 10**17) / 1e17**0.5, stats.norm())
    successes = np.asarray(random.binomial(KEY, 1e18, 0.25, DRAWS))
    assert_follows((successes - 2.5e17) / (3e18 / 16) ** 0.5, stats.norm())


def all_three(key, x):
    first, second, third = jax.random.split(key, 3)
    draws = random.poisson(first, x), random.gamma(second, x), random.binomial(third, 5 * x, 0.7)
    return jnp.stack(draws)


@pytest.mark.slow
def test_a_draw_is_the_same_alone_in_a_batch_and_on_the_plain_path(monkeypatch):
    keys, x = jax.random.split(KEY, (20, 3)), np.geomspace(0.1, 1e4, 20)
    batched = jax.vmap(jax.vmap(all_three, (0, None)))
    quick = jax.jit(batched)(keys, x)
    np.testing.assert_allclose(quick[13, 1], jax.jit(all_three)(keys[13, 1], x[13]), rtol=1e-12)
    monkeypatch.setenv("JAXCYCLES_FAST_PATHS", "0")
    keys, x = keys[1:], x[1:]  # a new shape, which is traced afresh
    plain = jax.jit(batched).lower(keys, x)
    assert "small_call" not in plain.as_text()
    np.testing.assert_allclose(plain.compile()(keys, x), quick[1:], rtol=1e-12)


def test_neighbouring_keys_and_cells_are_independent():
    keys = jax.vmap(jax.random.key)(jnp.arange(DRAWS // 2))
    ranks = stats.gamma(2).cdf(jax.vmap(lambda key: random.gamma(key, 2.0, 2))(keys))
    for first, second in [ranks.T, ranks[:, 0].reshape(-1, 2).T]:
        cells = np.histogram2d(first, second, 24, [(0, 1)] * 2)[0]
        assert stats.chisquare(cells.ravel()).pvalue > 1e-4


def test_certain_and_impossible_outcomes():
    odd = jnp.array([0.0, -1.0, jnp.nan, jnp.inf])
    counts, gammas, successes = jax.jit(lambda x: all_three(KEY, x))(odd)
    np.testing.assert_array_equal(counts, [0, -1, -1, -1])
    np.testing.assert_array_equal(gammas, [0, np.nan, np.nan, np.inf])
    np.testing.assert_array_equal(successes, [0, np.nan, np.nan, np.nan])
    assert random.binomial(KEY, 7.9, [0.0, 1.0]).tolist() == [0, 7]
    assert random.poisson(KEY, 1.0, (0, 2)).shape == (0, 2)


@pytest.mark.slow
def test_a_gamma_draw_moves_with_its_quantile_and_a_count_has_no_slope():
    draws, slopes = jax.jvp(lambda a: random.gamma(KEY, a, DRAWS), (2.5,), (1.0,))
    ranks = stats.gamma(2.5).cdf(draws[:50])
    moved = (stats.gamma(2.5001).ppf(ranks) - stats.gamma(2.4999).ppf(ranks)) / 2e-4
    np.testing.assert_allclose(slopes[:50], moved, rtol=1e-6)
    assert jax.grad(lambda p: p + random.binomial(KEY, 7.9, jnp.array([p, p])).sum())(0.5) == 1


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: random.poisson(KEY, -1.0), "mean must be from 0"),
        (lambda: random.binomial(KEY, 3, [0.5, 1.5]), "from 0 to 1, not 1.5"),
        (lambda: random.gamma(0, 1.0), "one JAX key"),
        (lambda: random.gamma(KEY, np.ones(3), (2,)), "do not broadcast"),
        (lambda: random.poisson(KEY, 1.0, (10**6, 10**6)), "at most"),
    ],
)
def test_bad_input(draw, message):
    with pytest.raises(InputError, match=message):
        draw()
