"""The likelihoods that NumPyro lacks, or has only in a form too slow for a large panel."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import digamma, gammaln, log_ndtr
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, constraints


class SharedYearNormal(Distribution):
    """Normal growth rates that share a normal effect within each year, which is integrated out."""

    support = constraints.real_vector
    pytree_data_fields = ("loc", "scale", "sigma_year", "year")
    pytree_aux_fields = ("years",)

    def __init__(self, loc: Array, scale: Array, sigma_year: Any, year: Any, years: int) -> None:
        self.loc, self.scale, self.sigma_year = loc, scale, sigma_year
        self.year, self.years = year, years
        super().__init__(event_shape=jnp.shape(loc))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if jnp.ndim(value) > 1:
            return jax.vmap(self.log_prob)(value)
        precision, pull = self._by_year(value)
        inflation = 1 + self.sigma_year**2 * precision
        shared = (self.sigma_year * pull) ** 2 / inflation - jnp.log(inflation)
        return _normal_log_prob(value - self.loc, self.scale**2).sum() + shared.sum() / 2

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        shocks = jax.random.normal(key, (*sample_shape, self.years + len(self.year)))
        shared, own = shocks[..., : self.years], shocks[..., self.years :]
        return self.loc + self.sigma_year * shared[..., self.year] + self.scale * own

    def sample_year_effects(self, value: Any, key: PRNGKeyArray) -> Array:
        """The year effects, given the growth rates."""
        mean, variance = self._effect(*self._by_year(value))
        return mean + jnp.sqrt(variance) * jax.random.normal(key, (self.years,))

    def conditional_log_prob(self, value: Any) -> Array:
        """The log density of each growth rate, given all the others."""
        precision, pull = (total[self.year] for total in self._by_year(value))
        error, weight = value - self.loc, self.scale**-2
        mean, variance = self._effect(precision - weight, pull - weight * error)
        return _normal_log_prob(error - mean, self.scale**2 + variance)

    def _by_year(self, value: Any) -> Array:
        weight = self.scale**-2
        terms = jnp.stack([weight, weight * (value - self.loc)], axis=-1)
        return jax.ops.segment_sum(terms, self.year, self.years, mode="promise_in_bounds").T

    def _effect(self, precision: Array, pull: Array) -> tuple[Array, Array]:
        variance = self.sigma_year**2 / (1 + self.sigma_year**2 * precision)
        return variance * pull, variance


class CensoredLogNormal(Distribution):
    """A lognormal value that is recorded as zero when it falls below `limit`."""

    support = constraints.nonnegative
    pytree_data_fields = ("loc", "scale", "limit")

    def __init__(self, loc: Array, scale: Array, limit: Any) -> None:
        self.loc, self.scale, self.limit = loc, scale, limit
        super().__init__(batch_shape=jnp.shape(loc))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        logged = jnp.log(jnp.where(value > 0, value, self.limit))
        z = (logged - self.loc) / self.scale
        seen = -0.5 * z**2 - jnp.log(self.scale * np.sqrt(2 * np.pi)) - logged
        return jnp.where(value > 0, seen, log_ndtr(z))

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        value = jnp.exp(self.loc + self.scale * jax.random.normal(key, self.shape(sample_shape)))
        return jnp.where(value < self.limit, 0.0, value)


class Counts(Distribution):
    """Counts with this log mean: Poisson, or with a dispersion k of variance mean + mean^2 / k.

    Log-gamma functions would take most of the time, so where all counts are below `table` they are
    worked out once for each count. With a `table` of 0 they are worked out for each cell.
    """

    support = constraints.nonnegative_integer
    pytree_data_fields = ("log_mean", "dispersion")
    pytree_aux_fields = ("table",)

    def __init__(self, log_mean: Array, dispersion: Any, table: int) -> None:
        self.log_mean, self.dispersion, self.table = log_mean, dispersion, table
        super().__init__(batch_shape=jnp.shape(log_mean))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        value, k = jnp.asarray(value, float), self.dispersion
        if k is None:
            return (
                value * self.log_mean - jnp.exp(self.log_mean) - _log_factorial(value, self.table)
            )
        log_odds = self.log_mean - jnp.log(k)
        ways = _log_ways(jnp.asarray(k, float), value, self.table)
        return ways + value * log_odds - (value + k) * jnp.log1p(jnp.exp(log_odds))

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        mean = jnp.exp(self.log_mean)
        if self.dispersion is None:
            return dist.Poisson(mean, validate_args=False).sample(key, sample_shape)  # type: ignore[return-value]
        counts = dist.NegativeBinomial2(mean, self.dispersion, validate_args=False)
        return counts.sample(key, sample_shape)  # type: ignore[return-value]


def _running_sum(terms: Array, counts: Array) -> Array:
    """The sum of as many of the first terms as each count says."""
    # XLA would fold any other kind of table into the look-up, and work it out for each cell.
    return jnp.take(jnp.cumsum(jnp.pad(terms, (1, 0))), counts.astype(jnp.int32), mode="fill")


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _log_ways(k: Array, counts: Array, table: int) -> Array:
    """The log of the negative binomial coefficient."""
    if not table:
        return gammaln(counts + k) - gammaln(k) - gammaln(counts + 1)
    return _running_sum(jnp.log((k + jnp.arange(table)) / jnp.arange(1, table + 1)), counts)


@_log_ways.defjvp
def _log_ways_jvp(table: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Looking the slope up too keeps a scatter out of the gradient.
    k, counts = primals
    if table:
        slope = _running_sum(1 / (k + jnp.arange(table)), counts)
    else:
        slope = digamma(counts + k) - digamma(k)
    return _log_ways(k, counts, table), slope * tangents[0]


def _log_factorial(counts: Array, table: int) -> Array:
    if not table:
        return gammaln(counts + 1)
    return _running_sum(np.log(np.arange(1, table + 1)), counts)  # type: ignore[arg-type]


def _normal_log_prob(error: Array, variance: Array) -> Array:
    return -(error**2 / variance + jnp.log(2 * np.pi * variance)) / 2
