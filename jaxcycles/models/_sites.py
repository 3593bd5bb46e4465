"""One map at many sites that share their good and bad years."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcycles._errors import InputError, check_count
from jaxcycles.models._base import AbstractModel, Record
from jaxcycles.models._map import AbstractLaggedModel
from jaxcycles.models._parameters import Scalar, non_negative, parameter

SiteStates = Float[Array, "sites variables"]


class MultiSite(AbstractModel):
    """`local` at each of `sites`, with a year effect of SD `sigma_year` on all their growth rates.

    Phases follow the mean density over sites. It records that mean as `density`, and each site's
    own as `site_density`.
    """

    local: AbstractLaggedModel
    sites: int = eqx.field(static=True)
    sigma_year: Scalar = parameter(0.0, non_negative)

    def __check_init__(self) -> None:
        check_count("sites", self.sites)
        if not isinstance(self.local, AbstractLaggedModel):
            raise InputError(f"MultiSite needs a map, such as Hassell(), not {self.local!r}.")

    @property
    def stochastic(self) -> ArrayLike:
        return (self.sigma_year != 0).any() | self.local.stochastic

    def initial_state(self) -> SiteStates:
        return jnp.tile(self.local.initial_state(), (self.sites, 1))

    def step(self, state: SiteStates, key: PRNGKeyArray | None = None) -> SiteStates:
        shape = (self.sites + 1,)
        shocks = jnp.zeros(shape, state.dtype)
        if key is not None:
            shocks = jax.random.normal(key, shape, state.dtype)
        if self.local._replaces_step():
            keys = None if key is None else jax.random.split(key, self.sites + 1)[1:]
            moved = jax.vmap(self.local.step)(state, keys)
        else:
            phase = self.local.phase(jnp.exp(state).mean(axis=0))
            moved = jax.vmap(self.local._advance, (0, 0, None))(state, shocks[1:], phase)
        return moved.at[:, 0].add(self.sigma_year * shocks[0])

    def record(self, state: SiteStates) -> Record:
        densities = jnp.exp(state[:, 0])
        return {"density": densities.mean(), "site_density": densities}

    def failed(self, state: SiteStates) -> Bool[Array, ""]:
        return self.local.failed(state)

    def _noise_levels(self) -> tuple[str, ...]:
        return (*self.local._noise_levels(), "sigma_year")
