"""A flow run on from census to census, with its process noise."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcycles.fitting._flow_data import Censuses
from jaxcycles.models import AbstractFlow


def run_censuses(
    flow: AbstractFlow, state: Array, clock: Any, sigma_process: Any, key: PRNGKeyArray
) -> Float[Array, "censuses variables"]:
    """The log densities at each time of `clock`, from `state` at the first."""

    def advance(state: Array, step: tuple) -> tuple[Array, Array]:
        t0, t1, shock = step
        state = flow.evolve(state, t1[None], t0)[0] + sigma_process * jnp.sqrt(t1 - t0) * shock
        return state, state

    shocks = jax.random.normal(key, (len(clock) - 1, len(state)), state.dtype)
    _, path = jax.lax.scan(advance, state, (clock[:-1], clock[1:], shocks))
    return jnp.concatenate([state[None], path])


class Future(eqx.Module):
    """The censuses still to come, on the flow's clock.

    Attributes:
        remaining: the last census, and those left until the panels end.
        next_year: every census of the year after.
        reported: which of them stands for the year: the last season of the first panel.
    """

    remaining: np.ndarray
    next_year: np.ndarray
    reported: int = eqx.field(static=True)

    def __init__(self, censuses: Censuses) -> None:
        last, seasons = censuses.times[-1], np.array(censuses.times_of_year)
        remaining = (np.arange(math.floor(last), censuses.last_year + 1)[:, None] + seasons).ravel()
        self.remaining = censuses.to_clock(remaining[remaining >= last])
        self.next_year = censuses.to_clock(censuses.last_year + 1 + seasons)
        first_panel = next(iter(censuses.panels.values()))
        self.reported = censuses.times_of_year.index(first_panel.season_times[-1])

    def draw(
        self, flow: AbstractFlow, state: Array, sigma_process: Any, key: PRNGKeyArray, years: int
    ) -> Float[Array, "years variables"]:
        """The log densities in each of the next `years`, from `state` at the last census."""
        later = jnp.arange(years)[:, None] + self.next_year[None]
        clock = jnp.concatenate([self.remaining, later.ravel()])
        path = run_censuses(flow, state, clock, sigma_process, key)[len(self.remaining) :]
        return path.reshape(*later.shape, -1)[:, self.reported]
