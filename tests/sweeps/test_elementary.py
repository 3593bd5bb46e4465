import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcycles.runs._sweeps import _noise
from jaxcycles.runtime import _elementary
from jaxcycles.runtime._bits import key_words, threefry
from jaxcycles.runtime._lanes import tracing_with_tricks
from jaxcycles.structure._vectorise import vectorisable

RNG = np.random.default_rng(0)
SPECIAL = np.array([0.0, 1.0, -1.0, -2.5, np.inf, -np.inf, np.nan, 800, -800])


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("exp", RNG.uniform(-300, 300, 5000)),
        ("log", np.exp(RNG.uniform(-700, 700, 5000))),
        ("log", 1 + RNG.normal(0, 1e-6, 5000)),
        ("log1p", np.exp(RNG.uniform(-60, 60, 5000))),
        ("log1p", RNG.uniform(-1, 1, 5000)),
    ],
)
def test_exponentials_and_logarithms_match_numpy(name, x):
    x = np.r_[x, SPECIAL]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    np.testing.assert_allclose(jax.jit(getattr(_elementary, name))(x), expected, rtol=2e-13)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sines_match_numpy(name):
    x = RNG.uniform(-100, 100, 5000)
    np.testing.assert_allclose(getattr(_elementary, name)(x), getattr(np, name)(x), atol=2e-13)


def test_powers_match_numpy_for_every_sign():
    base, exponent = np.meshgrid([-2.5, -1, 0, 1e-9, 0.3, 1, 7], [-3, -0.5, 0, 1, 2, 2.7, 3])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(_elementary.power(base, exponent), base**exponent, rtol=2e-13)


def test_values_that_models_lean_on_are_exact():
    tiny = 10.0 ** RNG.uniform(-20, -8, 5000)
    assert _elementary.exp(jnp.zeros(1)) == 1
    np.testing.assert_allclose(_elementary.exp(-tiny), np.exp(-tiny), rtol=2e-16)
    assert (_elementary.exp(-tiny) <= 1).all()
    assert (_elementary.cos(np.r_[0, tiny]) == 1).all()
    assert (_elementary.sin(1.5 * np.pi + tiny) == -1).all()


@tracing_with_tricks()
def test_a_rewritten_function_gives_the_same_answer_without_library_calls():
    def awkward(x):
        looped = jax.lax.fori_loop(0, 3, lambda _, y: y * x, x)
        season = jnp.where(jnp.cos(x) > 0, jnp.sin(x) ** x, jax.nn.softplus(x))
        return {"a": season + looped, "b": jnp.array([1.0, 2.0]) * jnp.log(x), "c": 1.5}

    x = RNG.uniform(0.1, 3, 50)
    rewritten = jax.vmap(vectorisable(awkward))
    for name, expected in jax.vmap(awkward)(x).items():
        np.testing.assert_allclose(rewritten(x)[name], expected, rtol=1e-12)
    program = jax.jit(rewritten).lower(x).as_text()
    assert not any(f"stablehlo.{call}" in program for call in ("sine", "cosine", "log", "power"))


def test_the_unrolled_cipher_is_jaxs_threefry():
    key, counters = jax.random.key(2**40 + 17), jnp.arange(100, dtype="uint32")
    expected = jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, counters))
    np.testing.assert_array_equal(threefry(key_words(key), counters), expected.T)


@tracing_with_tricks()
def test_the_draws_are_independent_standard_normals():
    pairs = _noise.normals(key_words(jax.random.key(0)), jnp.arange(100_000))
    draws = np.column_stack(pairs).ravel()
    assert stats.kstest(draws, "norm").pvalue > 0.001
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 4 / np.sqrt(len(draws))
