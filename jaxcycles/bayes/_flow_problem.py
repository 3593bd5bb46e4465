"""A flow as a NumPyro model: one trajectory, or a state at every census with process noise."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from jaxcycles.bayes._observation import Observations
from jaxcycles.bayes._problem import AbstractProblem, Draw
from jaxcycles.fitting._flow_future import Future, run_censuses
from jaxcycles.fitting._flow_setup import SIGMA_PROCESS, start_names
from jaxcycles.models import AbstractFlow


@dataclass(frozen=True)
class Search:
    """The search for the mode. All are equal, so that it is no part of compiled code's key."""

    run: Callable[[], Mapping[str, Any]] = field(compare=False)


class FlowProblem(AbstractProblem):
    """Observations of some of a flow's variables, each through its scale.

    Attributes:
        flow: `model` with the solver's tolerance for fitting.
        clock: the time of each census, as the flow has it.
        census, variable, series: for each observation, its index in `clock`, in the flow's
            variables and in `scales`.
        scales: the variable that each panel observes, and the name of its scale.
    """

    flow: AbstractFlow
    seen: Observations
    clock: np.ndarray
    census: np.ndarray
    variable: np.ndarray
    series: np.ndarray
    future: Future
    scales: tuple[tuple[int, str], ...] = eqx.field(static=True)
    search: Search = eqx.field(static=True)

    # A shot through many cycles loses its phase, and so its mode, if it starts far from the fit.
    jitter: ClassVar[float] = 0.01
    rank: ClassVar[int] = 256

    def __call__(self) -> None:
        values = self.sample_priors()
        flow, first = self._flow_at(values), self._first_state(values)[None]
        if SIGMA_PROCESS in values:
            shape = (len(self.clock) - 1, first.shape[1])
            later = numpyro.sample("_states", dist.Normal().expand(shape).to_event(2).mask(False))
            states = jnp.concatenate([first, later])
            # Each piece starts from its own state, so all are solved at once.
            ends = jax.vmap(lambda state, t0, t1: flow.evolve(state, t1[None], t0)[0])(
                states[:-1], self.clock[:-1], self.clock[1:]
            )
            sd = values[SIGMA_PROCESS] * jnp.sqrt(jnp.diff(self.clock))[:, None]
            numpyro.factor("_process", dist.Normal(0.0, sd).log_prob(later - ends).sum())
        else:
            states = jnp.concatenate([first, flow.evolve(first[0], self.clock[1:], self.clock[0])])
        numpyro.deterministic("density", jnp.exp(states))
        observed = self.seen.distribution(self._expected(states, values), values)
        numpyro.sample("abundance", observed, obs=self.seen.abundance)

    def start(self) -> Mapping[str, Any]:
        return self.search.run()

    def log_likelihood(self, draw: Draw) -> Array:
        values = self.fixed | draw
        expected = self._expected(jnp.log(draw["density"]), values)
        return jnp.asarray(self.seen.distribution(expected, values).log_prob(self.seen.abundance))

    def replicate(self, draw: Draw, key: PRNGKeyArray) -> Array:
        values = self.fixed | draw
        return self.seen.replicate(self._expected(jnp.log(draw["density"]), values), values, key)

    def prior_draw(self, key: PRNGKeyArray) -> Draw:
        values_key, run_key = jax.random.split(key)
        values = super().prior_draw(values_key)
        flow, noise = self._flow_at(values), values.get(SIGMA_PROCESS, 0.0)
        states = run_censuses(flow, self._first_state(values), self.clock, noise, run_key)
        return values | {"density": jnp.exp(states)}

    def forecast(self, draw: Draw, key: PRNGKeyArray, years: int) -> Array:
        values, (variable, scale) = self.fixed | draw, self.scales[0]
        last, noise = jnp.log(draw["density"][-1]), values.get(SIGMA_PROCESS, 0.0)
        logs = self.future.draw(self._flow_at(values), last, noise, key, years)
        return values[scale] * jnp.exp(logs[:, variable, None])

    def _flow_at(self, values: Mapping[str, Any]) -> AbstractFlow:
        return self.flow.replace(**{name: values[name] for name in self.flow.parameters})

    def _first_state(self, values: Mapping[str, Any]) -> Array:
        return jnp.log(jnp.stack([values[name] for name in start_names(self.flow)]))

    def _expected(self, states: Array, values: Mapping[str, Any]) -> Array:
        scales = jnp.log(jnp.stack([values[name] for _, name in self.scales]))
        return states[self.census, self.variable] + scales[self.series]
