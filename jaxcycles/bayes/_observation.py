"""How a true density is seen: with lognormal error, or as a count."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.bayes._distributions import CensoredLogNormal, Counts
from jaxcycles.models._parameters import Range, positive

KINDS = {
    "lognormal": "lognormal error",
    "poisson": "Poisson counts",
    "negative-binomial": "negative binomial counts",
}


class Observations(eqx.Module):
    """Abundances, none missing, each of which has the mean (if lognormal, median) density * effort.

    Attributes:
        limit: under lognormal error, the abundance below which a zero is recorded. It is None if
            there is no zero.
        table: as in `Counts`.
    """

    kind: str = eqx.field(static=True)
    abundance: Float[np.ndarray, "..."]
    log_effort: Float[np.ndarray, "..."]
    limit: np.ndarray | None
    table: int = eqx.field(static=True, default=0)

    def spread(self, sampled: np.ndarray) -> "Observations":
        """These in the true cells of an array, with an abundance and effort of 1 in the others."""
        abundance, log_effort = np.ones(sampled.shape), np.zeros(sampled.shape)
        abundance[sampled], log_effort[sampled] = self.abundance, self.log_effort
        return Observations(self.kind, abundance, log_effort, self.limit, self.table)

    def distribution(self, log_density: Array, values: Mapping[str, Any]) -> Distribution:
        """The distribution of the abundances, given the true log density behind each."""
        log_mean = log_density + self.log_effort
        if self.kind == "lognormal":
            if self.limit is None:
                return dist.LogNormal(log_mean, values["sigma_obs"])
            return CensoredLogNormal(log_mean, values["sigma_obs"], self.limit)
        return Counts(
            log_mean, None if self.kind == "poisson" else values["dispersion"], self.table
        )

    def replicate(self, log_density: Array, values: Mapping[str, Any], key: PRNGKeyArray) -> Array:
        """New abundances; NaN where a simulated density has failed or is too large to count."""
        usable = log_density + self.log_effort < (np.inf if self.kind == "lognormal" else 30)
        drawn = self.distribution(jnp.where(usable, log_density, 0.0), values).sample(key)
        return jnp.where(usable, drawn, jnp.nan)

    def default_priors(self) -> dict[str, tuple[Distribution, Range]]:
        """The default prior and the range of each parameter of the error."""
        if self.kind == "lognormal":
            # No census is exact, and a series alone can seldom rule that out, so the prior does.
            return {"sigma_obs": (dist.LogNormal(-1.0, 0.75), positive)}
        if self.kind == "poisson":
            return {}
        return {"dispersion": (dist.LogNormal(1.5, 1.5), positive)}

    def notes(self) -> list[str]:
        """What was assumed."""
        if self.limit is None:
            return []
        zeros = int(np.sum(self.abundance == 0))
        return [f"Zeros ({zeros}) are read as abundances below {float(self.limit):.4g}."]


def observe(
    kind: str, abundance: np.ndarray, effort: np.ndarray | None, limit: float | None = None
) -> Observations:
    """Check that the abundances suit this kind of error. `limit` defaults to the lowest above 0."""
    if kind not in KINDS:
        raise unknown_name("observation model", kind, KINDS)
    if not (abundance > 0).any():
        raise InputError("There is no abundance above zero, so there is nothing to infer from.")
    if kind != "lognormal":
        if limit is not None:
            raise InputError('detection_limit goes with observation="lognormal".')
        if (fractional := abundance[abundance % 1 != 0]).size:
            raise InputError(
                f"{KINDS[kind].capitalize()} must be whole numbers, and {fractional[0]:g} is not. "
                "Give the counts and their effort as separate columns, or use lognormal error."
            )
    else:
        lowest = abundance[abundance > 0].min()
        if limit is not None and not 0 < limit <= lowest:
            raise InputError(
                f"detection_limit must be above 0 and at most the lowest abundance that was "
                f"detected, {lowest:g}, not {limit:g}."
            )
        limit = (limit or lowest) if (abundance == 0).any() else None
    log_effort = np.zeros(len(abundance)) if effort is None else np.log(effort)
    table = 2 ** int(abundance.max()).bit_length()
    return Observations(
        kind,
        abundance,
        log_effort,
        limit=None if limit is None else np.asarray(limit),
        table=table if kind != "lognormal" and 2 * table < len(abundance) else 0,
    )
