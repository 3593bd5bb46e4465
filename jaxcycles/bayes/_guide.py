"""Coordinates in which a latent normal variable is easy to sample, however well it is observed.

Sampling x ~ Normal(mean, sd) directly makes a funnel when the data say little about x, and sampling
(x - mean) / sd makes one when they say much. Here x is standardised by the mean and SD that it
would have after a rough, normal summary of its data, which moves between those two as the data
and `sd` demand. It is an exact change of variables: a poor summary costs speed, not accuracy.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcycles.bayes._observation import Observations


class Rough(NamedTuple):
    """A normal summary of what each group's observations say about its log mean.

    Attributes:
        variance: the part that no parameter scales.
        count: the number of observations.
    """

    value: Any
    variance: Any
    count: Any

    def precision(self, values: Mapping[str, Any]) -> Array:
        """One over the whole variance, with the observation error; 0 for a group with no data."""
        error = values.get("sigma_obs", 0.0) ** 2 + 1 / values.get("dispersion", np.inf)
        return self.count / (jnp.maximum(self.count, 1) * self.variance + error)


def summarise(seen: Observations, group: np.ndarray, size: int, offset: Any = 0.0) -> Rough:
    """The rough log mean of each of `size` groups, less each observation's known `offset`."""

    def total(x: np.ndarray) -> np.ndarray:
        return np.bincount(group, x, size)

    count, offset = total(np.ones(len(group))), offset + seen.log_effort
    some = np.maximum(count, 1)
    if seen.kind == "lognormal":
        zero = seen.abundance == 0
        logs = np.log(np.where(zero, (seen.limit or 1.0) / 2, seen.abundance))
        return Rough(total(logs - offset) / some, total(zero) / some**2, count)
    caught = total(seen.abundance) + 0.5
    exposure = np.where(count > 0, total(np.exp(offset)), caught)
    return Rough(np.log(caught / exposure), 1 / caught, count)


def deviation(z: Array, sd: Any, precision: Any, gap: Any) -> tuple[Array, Array]:
    """A Normal(0, sd) variable at the coordinate `z`, and the log prior density of those `z`.

    The data put the variable at `gap`, with this `precision`.
    """
    kept = 1 / (1 + sd**2 * precision)
    standard = sd * kept * precision * gap + jnp.sqrt(kept) * z
    return sd * standard, jnp.sum(jnp.log(kept / (2 * np.pi)) - standard**2) / 2
