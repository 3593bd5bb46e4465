"""The vole model's samplers, against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcycles.models._vole_ibm import _draws
from jaxcycles.models._vole_ibm._draws import LARGEST_COUNT, Stream

RUNS = 40_000
binomial = jax.jit(_draws.binomial, static_argnames="usually_below")


@pytest.fixture(scope="module")
def stream():
    return Stream(np.random.default_rng(0).integers(0, 2**32, (2, RUNS), dtype=np.uint32))


def full(value, dtype=np.int32):
    return np.full(RUNS, value, dtype)


def assert_follows(draws, cdf):
    """Within the Dvoretzky-Kiefer-Wolfowitz bound, which true draws break once in a million."""
    support = np.arange(-1, draws.max() + 2)
    empirical = np.searchsorted(np.sort(draws), support, side="right") / len(draws)
    assert np.abs(empirical - cdf(support)).max() < np.sqrt(np.log(2e6) / (2 * len(draws)))


@pytest.mark.parametrize(
    ("trials", "chance"),
    [(1, 0.02), (6, 0.62), (30, 0.02), (40, 0.2), (110, 0.97), (LARGEST_COUNT, 0.5)],
)
def test_binomial(stream, trials, chance):
    draws = binomial(stream, full(trials), full(chance, np.float32), usually_below=5)
    assert_follows(np.asarray(draws), stats.binom(trials, chance).cdf)


@pytest.mark.parametrize(("trials", "chance"), [(0, 0.3), (50, 0.0), (50, 1.0)])
def test_binomial_with_a_certain_outcome(stream, trials, chance):
    draws = binomial(stream, full(trials), full(chance, np.float32), usually_below=5)
    assert (draws == trials * chance).all()


def test_the_length_of_the_first_pass_changes_no_draw(stream):
    arguments = (stream, full(25), full(0.2, np.float32))
    assert (binomial(*arguments, usually_below=5) == binomial(*arguments, usually_below=1)).all()


def test_a_sum_that_rounds_short_of_one_does_not_kill_everyone():
    class Highest(Stream):
        def uniform(self, shape):
            return jnp.full(shape, 1 - 2.0**-24, jnp.float32)

    trials, chance = np.full(500, 100, np.int32), np.linspace(0.01, 0.1, 500, dtype=np.float32)
    draws = binomial(Highest(None), trials, chance, usually_below=5)
    assert (np.abs(draws - stats.binom(100, chance).isf(2.0**-24)) <= 4).all()


def test_coin_tosses(stream):
    assert_follows(np.asarray(jax.jit(_draws.heads)(stream, full(12))), stats.binom(12, 0.5).cdf)


def test_clamped_poisson(stream):
    draws = jax.jit(lambda s: _draws.clamped_poisson(s, jnp.float32(3.12), 1, 5, (RUNS,)))(stream)
    cdf = stats.poisson(3.12).cdf
    assert_follows(np.asarray(draws), lambda k: np.select([k < 1, k < 5], [0, cdf(k)], 1))


@pytest.mark.parametrize("wanted", [0, 7, 25, 30])
def test_picking_many_is_hypergeometric(stream, wanted):
    sizes = [10, 0, 1, 19]
    counts = np.stack([full(size) for size in sizes])
    taken = np.asarray(jax.jit(_draws.pick_many)(stream, counts, full(wanted)))
    assert (taken.sum(axis=0) == wanted).all()
    for size, draws in zip(sizes, taken, strict=True):
        assert_follows(draws, stats.hypergeom(30, size, wanted).cdf)


def test_one_runs_numbers_are_uniform_and_unrelated():
    @jax.jit
    def draw(seed):
        return jnp.stack([part.uniform((RUNS, 1))[:, 0] for part in Stream(seed).split(3)])

    uniforms = np.asarray(draw(np.array([[1], [2]], np.uint32)))
    assert stats.kstest(uniforms.ravel(), "uniform").pvalue > 1e-4
    for first, second in [uniforms[:2], uniforms[1:], (uniforms[0, 1:], uniforms[0, :-1])]:
        cells = np.histogram2d(first, second, 16, [(0, 1)] * 2)[0]
        assert stats.chisquare(cells.ravel()).pvalue > 1e-4
