"""How an index is spread around the value that a flow expects of it.

`expected` is the log of that value. `spread` is `sigma_obs` or `dispersion`, and Poisson counts
ignore it. The negative binomial's variance is mean + mean^2 / dispersion.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

SPREAD_NAMES = {"lognormal": "sigma_obs", "poisson": None, "negative-binomial": "dispersion"}


def log_density(kind: str, value: Any, expected: Any, spread: Any) -> Array:
    """The log probability of a count, or the log density of the log of a lognormal index."""
    if kind == "lognormal":
        standard = (jnp.log(value) - expected) / spread
        return -(standard**2) / 2 - jnp.log(spread) - math.log(2 * math.pi) / 2
    if kind == "poisson":
        return value * expected - jnp.exp(expected) - gammaln(value + 1)
    ways = gammaln(value + spread) - gammaln(spread) - gammaln(value + 1)
    log_odds = expected - jnp.log(spread)
    return ways + value * log_odds - (value + spread) * jnp.logaddexp(0.0, log_odds)


def score_and_information(kind: str, value: Any, expected: Any, spread: Any) -> tuple[Array, Array]:
    """The slope of `log_density` in `expected`, and minus its curvature, which is positive."""
    if kind == "lognormal":
        return (jnp.log(value) - expected) / spread**2, jnp.ones_like(expected) / spread**2
    mean = jnp.exp(expected)
    if kind == "poisson":
        return value - mean, mean
    share = mean / (mean + spread)
    return value - (value + spread) * share, (value + spread) * share * (1 - share)
