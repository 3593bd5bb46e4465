"""One exact draw from a seed, by inversion where the mean is small and by rejection elsewhere.

The rejection methods are those of Hörmann (1993) for counts, and of Marsaglia and Tsang (2000).
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcycles.runtime import Words, hashed

_SMALL_MEAN = 10.0
# What Stirling's formula leaves out of ln k!, for the k at which its series is not yet exact.
_STIRLING = [0.0] + [
    math.lgamma(k + 1) - k * math.log(k) + k - math.log(2 * math.pi * k) / 2 for k in range(1, 32)
]


def _uniform(seed: Words, index: Any) -> Array:
    """The number of this index, strictly between 0 and 1, with every bit of a float random."""
    dtype, counter = jnp.result_type(float), 2 * jnp.asarray(index, jnp.uint32)
    rest = jnp.finfo(dtype).nmant - 21
    high, low = hashed(seed, counter) >> 11, hashed(seed, counter + 1) >> (32 - rest)
    high, low = (each.astype(jnp.int32).astype(dtype) for each in (high, low))
    return (high + (low + 0.5) * 2.0**-rest) * 2.0**-21


def poisson(seed: Words, mean: Array) -> Array:
    """A Poisson count."""

    def small() -> Array:
        mu = jnp.minimum(mean, _SMALL_MEAN)
        return _invert(_uniform(seed, 0), jnp.exp(-mu), lambda k: mu / (k + 1))

    def large() -> Array:
        mu = jnp.maximum(mean, _SMALL_MEAN)
        b = 0.931 + 2.53 * jnp.sqrt(mu)
        a, sure = 0.02483 * b - 0.059, 0.9277 - 3.6224 / (b - 2)

        def fits(k: Array, height: Array) -> Array:
            return jnp.log(height * (1.1239 + 1.1328 / (b - 3.4))) <= _log_poisson(k, mu)

        return _transformed_rejection(seed, a, b, mu + 0.43, sure, fits)

    return jax.lax.cond(mean < _SMALL_MEAN, small, large)


def binomial(seed: Words, n: Array, p: Array) -> Array:
    """The successes in a whole number of trials, whose chance is at most a half."""
    is_small = n * p < _SMALL_MEAN

    # Under `vmap` both branches run, so each is given numbers that it can finish on.
    def small() -> Array:
        trials, odds = jnp.where(is_small, n, 0), p / (1 - p)
        none = jnp.exp(trials * jnp.log1p(-p))
        return _invert(_uniform(seed, 0), none, lambda k: (trials - k) * odds / (k + 1))

    def large() -> Array:
        trials, chance = jnp.where(is_small, 1e6, n), jnp.where(is_small, 0.5, p)
        mean = trials * chance
        spread = jnp.sqrt(mean * (1 - chance))
        b = 1.15 + 2.53 * spread
        a, sure = 0.0248 * b + 0.01 * chance - 0.0873, 0.92 - 4.2 / b

        def log_mass(k: Array) -> Array:
            return _log_poisson(k, mean) + _log_poisson(trials - k, trials - mean, mean - k)

        def fits(k: Array, height: Array) -> Array:
            bound = log_mass(k) - log_mass(jnp.floor(mean + chance))
            return (k <= trials) & (jnp.log(height * (2.83 + 5.1 / b) * spread) <= bound)

        return _transformed_rejection(seed, a, b, mean + 0.5, sure, fits)

    return jax.lax.cond(is_small, small, large)


def gamma(seed: Words, a: Array) -> Array:
    """A gamma draw of scale 1."""
    d = jnp.where(a < 1, a + 1, a) - 1 / 3
    c = 1 / (3 * jnp.sqrt(d))

    def attempt(index: Array) -> tuple[Array, Array]:
        radius = jnp.sqrt(-2 * jnp.log(_uniform(seed, index)))
        x = radius * jnp.sin(math.pi * (_uniform(seed, index + 1) - 0.5))
        u, t = _uniform(seed, index + 2), c * x

        def fits() -> Array:
            return jnp.log(u) < x * x / 2 + d * (3 * jnp.log1p(t) - t * (3 + t * (3 + t)))

        return d * (1 + t) ** 3, jax.lax.cond(u < 1 - 0.0331 * x**4, lambda: True, fits)

    draw = _first_accepted(attempt)
    return jax.lax.cond(a < 1, lambda: draw * _uniform(seed, 0) ** (1 / a), lambda: draw)


def _invert(u: Array, first: Array, ratio: Callable[[Array], Array]) -> Array:
    """Where the sum of the masses passes u. `ratio(k)` is the mass of k + 1 over that of k."""
    # Rounding can leave the sum just short of one. Stop where the upper tail has run out.
    least = jnp.finfo(u.dtype).eps / 16

    def add_term(carry: tuple) -> tuple:
        k, mass, rest = carry
        mass = mass * ratio(k)
        return jnp.where(mass > 0, k + 1, k), mass, jnp.where(mass > least, rest - mass, -1.0)

    start = (jnp.zeros_like(u), first, u - first)
    return jax.lax.while_loop(lambda carry: carry[2] > 0, add_term, start)[0]


def _transformed_rejection(
    seed: Words, a: Array, b: Array, centre: Array, sure: Array, fits: Callable[..., Array]
) -> Array:
    """A count from under Hörmann's hat. Most fall in a box that is `sure` to be accepted."""

    def attempt(index: Array) -> tuple[Array, Array]:
        u, v = _uniform(seed, index) - 0.5, _uniform(seed, index + 1)
        edge = 0.5 - jnp.abs(u)
        k = jnp.floor((2 * a / edge + b) * u + centre)
        in_box = (edge >= 0.07) & (v <= sure)
        return k, jax.lax.cond(
            in_box, lambda: True, lambda: (k >= 0) & fits(k, v / (a / edge**2 + b))
        )

    return _first_accepted(attempt)


def _first_accepted(attempt: Callable[[Array], tuple[Array, Array]]) -> Array:
    """Try until a draw is accepted. Each attempt has three uniforms, from its index on."""
    start: tuple = (jnp.uint32(1), jnp.zeros(()), False)
    return jax.lax.while_loop(lambda c: ~c[2], lambda c: (c[0] + 3, *attempt(c[0])), start)[1]


def _log_poisson(k: Array, mean: Array, excess: Array | None = None) -> Array:
    """The log of a Poisson mass, in a form that keeps its precision at any mean.

    `excess` is k less the mean, for when that is known better than either.
    """
    excess = k - mean if excess is None else excess
    place = jnp.clip(k, 0, len(_STIRLING) - 1).astype(jnp.int32)
    tabled = jax.lax.dynamic_index_in_dim(jnp.asarray(_STIRLING), place, keepdims=False)
    x = 1 / k
    series = x * (1 / 12 - x**2 * (1 / 360 - x**2 * (1 / 1260 - x**2 / 1680)))
    correction = jnp.where(k < len(_STIRLING), tabled, series)
    value = excess - k * jnp.log1p(excess / mean) - jnp.log(2 * math.pi * k) / 2 - correction
    return jnp.where(k == 0, -mean, value)
