"""How a true density is seen. `fit`, `infer` and `loss` take one of these, or its name."""

import abc
import dataclasses
import functools
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln, log_ndtr
from jaxtyping import Array, PRNGKeyArray

from jaxcycles import random
from jaxcycles._errors import InputError
from jaxcycles.models import Declaration, Scalar, parameter, positive

__all__ = ["AbstractObservation", "Exact", "Lognormal", "NegativeBinomial", "Poisson"]


class AbstractObservation(eqx.Module):
    """The distribution of a record, given the log of scale x density x effort.

    Declare parameters with `parameter`, as in a model, and write two methods that work on arrays
    cell by cell:

        class Binomial(AbstractObservation):
            def log_prob(self, value, log_expected): ...
            def sample(self, key, log_expected): ...

    A gap is never scored, and a zero is scored like any other value.
    """

    _label: ClassVar[str] = ""

    def __check_init__(self) -> None:
        for name, declared in self._declarations().items():
            declared.range.check(getattr(self, name), name, type(self).__name__)

    @abc.abstractmethod
    def log_prob(self, value: Array, log_expected: Array) -> Array:
        """The log probability, or log density, of each value."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, log_expected: Array) -> Array:
        """A value for each of `log_expected`."""

    def _declarations(self) -> dict[str, Declaration]:
        fields = (field for field in dataclasses.fields(self) if "declaration" in field.metadata)
        return {field.name: field.metadata["declaration"] for field in fields}

    def _suited_to(self, records: np.ndarray, years: np.ndarray, sampled: bool) -> Self:
        """Refuse records that cannot be of this kind. `sampled` says that they never change."""
        return self


class Exact(AbstractObservation):
    """The record is the density. A zero has no log, and is left out."""

    def log_prob(self, value: Array, log_expected: Array) -> Array:
        return jnp.where(jnp.isclose(value, jnp.exp(log_expected)), 0.0, -jnp.inf)

    def sample(self, key: PRNGKeyArray, log_expected: Array) -> Array:
        return jnp.exp(log_expected)


class Lognormal(AbstractObservation):
    """An index whose log has normal error of SD `sigma_obs`.

    A zero is a value below `detection_limit`. With no limit, `fit` leaves zeros out and lists them,
    and `infer` takes the lowest value above zero as the limit.
    """

    sigma_obs: Scalar = parameter(0.3, positive)
    detection_limit: float | None = eqx.field(default=None, static=True)

    _label = "lognormal error"

    def log_prob(self, value: Array, log_expected: Array) -> Array:
        logged = jnp.log(jnp.where(value > 0, value, self.detection_limit or 1.0))
        z = (logged - log_expected) / self.sigma_obs
        seen = -(z**2) / 2 - jnp.log(self.sigma_obs * math.sqrt(2 * math.pi)) - logged
        return jnp.where(value > 0, seen, log_ndtr(z) if self.detection_limit else -jnp.inf)

    def sample(self, key: PRNGKeyArray, log_expected: Array) -> Array:
        shocks = jax.random.normal(key, jnp.shape(log_expected))
        value = jnp.exp(log_expected + self.sigma_obs * shocks)
        return jnp.where(value < (self.detection_limit or 0.0), 0.0, value)

    def _suited_to(self, records: np.ndarray, years: np.ndarray, sampled: bool) -> Self:
        limit, lowest = self.detection_limit, float(records[records > 0].min())
        if limit is not None and not 0 < limit <= lowest:
            raise InputError(
                f"detection_limit must be above 0 and at most the lowest abundance that was "
                f"detected, {lowest:g}, not {limit:g}."
            )
        if sampled:
            limit = (limit or lowest) if (records == 0).any() else None
        return dataclasses.replace(self, detection_limit=limit)


class _AbstractCounts(AbstractObservation):
    """Log-gamma functions would take most of a sampler's time on a large panel.

    So where all counts are below `_table`, they are worked out once for each count.
    """

    _table: int = eqx.field(default=0, static=True, kw_only=True, repr=False)

    def _suited_to(self, records: np.ndarray, years: np.ndarray, sampled: bool) -> Self:
        if (fractional := np.flatnonzero(records % 1)).size:
            raise InputError(
                f"{self._label.capitalize()} must be whole numbers. They are whole counts, but "
                f"{years[fractional[0]]} has {records[fractional[0]]:g}. Give the counts and their "
                'effort as separate columns, or use "lognormal".'
            )
        table = 2 ** int(records.max()).bit_length()
        return dataclasses.replace(self, _table=table * (sampled and 2 * table < len(records)))


class Poisson(_AbstractCounts):
    """Counts whose variance is their mean."""

    _label = "Poisson counts"

    def log_prob(self, value: Array, log_expected: Array) -> Array:
        value = jnp.asarray(value, float)
        if self._table:
            log_factorial = _running_sum(np.log(np.arange(1, self._table + 1)), value)
        else:
            log_factorial = gammaln(value + 1)
        return _times(value, log_expected) - jnp.exp(log_expected) - log_factorial

    def sample(self, key: PRNGKeyArray, log_expected: Array) -> Array:
        return random.poisson(key, jnp.exp(log_expected))


class NegativeBinomial(_AbstractCounts):
    """Counts whose variance is mean + mean^2 / `dispersion`."""

    dispersion: Scalar = parameter(10.0, positive)

    _label = "negative binomial counts"

    def log_prob(self, value: Array, log_expected: Array) -> Array:
        value, k = jnp.asarray(value, float), jnp.asarray(self.dispersion, float)
        log_odds = log_expected - jnp.log(k)
        ways = _log_ways(k, value, self._table)
        return ways + _times(value, log_odds) - (value + k) * jnp.log1p(jnp.exp(log_odds))

    def sample(self, key: PRNGKeyArray, log_expected: Array) -> Array:
        gamma_key, count_key = jax.random.split(key)
        luck = random.gamma(gamma_key, self.dispersion, jnp.shape(log_expected)) / self.dispersion
        return random.poisson(count_key, luck * jnp.exp(log_expected))


BY_NAME: dict[str, type[AbstractObservation]] = {
    "exact": Exact,
    "lognormal": Lognormal,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
}


def _times(count: Array, log: Array) -> Array:
    """Their product, which is 0 for no catch from a population that has died out."""
    return count * jnp.where(count > 0, log, 0.0)


def _running_sum(terms: Any, counts: Array) -> Array:
    """The sum of as many of the first terms as each count says."""
    # XLA would fold any other kind of table into the look-up, and work it out for each cell.
    return jnp.take(jnp.cumsum(jnp.pad(terms, (1, 0))), counts.astype(jnp.int32), mode="fill")


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _log_ways(k: Array, counts: Array, table: int) -> Array:
    """The log of the negative binomial coefficient."""
    if table:
        return _running_sum(jnp.log((k + jnp.arange(table)) / jnp.arange(1, table + 1)), counts)
    # Far above the count, the two log-gammas would cancel into noise.
    series = counts * jnp.log(k) + (counts + k - 0.5) * jnp.log1p(counts / k) - counts
    return jnp.where(k > 1e7, series, gammaln(counts + k) - gammaln(k)) - gammaln(counts + 1)


@_log_ways.defjvp
def _log_ways_jvp(table: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Looking the slope up too keeps a scatter out of the gradient.
    k, counts = primals
    if table:
        slope = _running_sum(1 / (k + jnp.arange(table)), counts)
    else:
        series = jnp.log1p(counts / (k - 0.5))
        slope = jnp.where(k > 1e7, series, digamma(counts + k) - digamma(k))
    return _log_ways(k, counts, table), slope * tangents[0]
