"""The likelihood of a flow with process noise, by a sigma-point (unscented) Kalman filter.

Between censuses the log densities follow the flow, and then each gets a normal shock of variance
`sigma_process`^2 times the interval. The filter takes the state to be normal given the past. That
is exact for a flow that is linear in the logs, with lognormal error, and approximate otherwise.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array

from jaxcycles.fitting._flow_observation import SPREAD_NAMES, log_density, score_and_information
from jaxcycles.fitting._flow_setup import SIGMA_PROCESS, FlowSetup, start_names
from jaxcycles.fitting._likelihood import Coordinates, Filtered
from jaxcycles.models import AbstractFlow

_NEWTON_STEPS = 12
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


class FlowFilter(eqx.Module):
    """A flow and its observations, the latter by census, panel and site."""

    flow: AbstractFlow
    coordinates: Coordinates
    held: dict[str, np.ndarray]
    clock: np.ndarray
    value: np.ndarray
    log_effort: np.ndarray
    seen: np.ndarray
    observation: str = eqx.field(static=True)
    scales: tuple[tuple[int, str], ...] = eqx.field(static=True)

    def __init__(self, setup: FlowSetup) -> None:
        censuses = setup.censuses
        self.flow, self.coordinates, self.clock = setup.flow, setup.coordinates(), censuses.clock
        self.held = {name: np.asarray(value) for name, value in setup.held.items()}
        self.observation = setup.observation
        self.scales = tuple(zip(setup.observed, censuses.scale_names, strict=True))
        slot = censuses.table.groupby(["time", "variable"]).cumcount().to_numpy()
        shape = (len(censuses.times), len(censuses.panels), slot.max() + 1)
        cell = (censuses.census, censuses.series, slot)
        self.value, self.log_effort, self.seen = (
            np.ones(shape),
            np.zeros(shape),
            np.zeros(shape, bool),
        )
        self.value[cell], self.log_effort[cell] = censuses.value, censuses.log_effort
        self.seen[cell] = True

    @eqx.filter_jit
    def evaluate(self, vector: Any) -> tuple[Array, Array, Filtered]:
        """The log-likelihood, its gradient, and the filtered states."""

        def total(vector: Array) -> tuple[Array, tuple]:
            value, filtered = self._run(self.held | self.coordinates.constrain(vector))
            return value, (value, filtered)

        grad, (value, filtered) = jax.grad(total, has_aux=True)(vector)
        return value, grad, filtered

    def _run(self, values: dict[str, Any]) -> tuple[Array, Filtered]:
        flow = self.flow.replace(
            **{n: values[n] for n in self.coordinates.names if n in self.flow.parameters}
        )
        start = jnp.log(jnp.stack([values[name] for name in start_names(flow)]))
        yearly = values[SIGMA_PROCESS] ** 2 * jnp.eye(len(start))
        spread = values.get(SPREAD_NAMES[self.observation] or "", 1.0)

        def one_census(carry: tuple, data: tuple) -> tuple[tuple, tuple]:
            t0, t1, *observations = data
            predicted, predicted_cov, link = _propagate(flow, carry[0], carry[1], t0, t1)
            predicted_cov += yearly * (t1 - t0)
            mean, cov, total = predicted, predicted_cov, jnp.zeros(())
            for series, (variable, scale) in enumerate(self.scales):
                value, log_effort, seen = (x[series] for x in observations)
                offset = log_effort + jnp.log(values[scale])
                term, mean, cov = _update(
                    self.observation, spread, value, offset, seen, variable, mean, cov
                )
                total += term
            return (mean, cov), (total, Filtered(predicted, predicted_cov, mean, cov, link))

        # The first state is the start plus a year's noise. Were it known exactly, a start placed
        # on the first observation would make the likelihood unbounded.
        before = jnp.concatenate([self.clock[:1], self.clock[:-1]])
        data = (before, self.clock, self.value, self.log_effort, self.seen)
        _, (terms, filtered) = jax.lax.scan(one_census, (start, yearly), data)
        return terms.sum(), filtered


def _propagate(flow: AbstractFlow, mean: Array, cov: Array, t0: Array, t1: Array) -> tuple:
    """The state's mean and covariance at `t1`, and its covariance with the state at `t0`."""
    size = len(mean)
    # A reach of sqrt(3) matches the normal's fourth moment; more variables need positive weights.
    reach = max(3, size)
    weights = np.array([1 - size / reach, *[0.5 / reach] * (2 * size)])
    steps = math.sqrt(reach) * jnp.linalg.cholesky(cov).T
    offsets = jnp.concatenate([jnp.zeros((1, size)), steps, -steps])
    ends = jax.vmap(lambda offset: flow.evolve(mean + offset, t1[None], t0)[0])(offsets)
    centre = weights @ ends
    deviations = ends - centre[None]
    weighted = weights[:, None] * deviations
    return centre, deviations.T @ weighted, offsets.T @ weighted


def _update(
    kind: str,
    spread: Array,
    value: Array,
    offset: Array,
    seen: Array,
    variable: int,
    mean: Array,
    cov: Array,
) -> tuple[Array, Array, Array]:
    """The log-likelihood of one census of one variable, and the state's moments given it.

    The integral over that variable is by Gauss-Hermite quadrature around the integrand's peak.
    """
    prior, variance = mean[variable], cov[variable, variable]
    fixed = jax.lax.stop_gradient((prior, variance, offset, spread))

    def newton(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        prior, variance, offset, spread = fixed
        score, information = score_and_information(kind, value, carry[0] + offset, spread)
        precision = 1 / variance + jnp.where(seen, information, 0.0).sum()
        slope = (prior - carry[0]) / variance + jnp.where(seen, score, 0.0).sum()
        return carry[0] + jnp.clip(slope / precision, -1.5, 1.5), precision

    peak, precision = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (fixed[0], 1 / fixed[1]))
    logs = peak + _NODES / jnp.sqrt(precision)
    each = functools.partial(log_density, kind, value, spread=spread)
    data = jax.vmap(lambda log: jnp.where(seen, each(log + offset), 0.0).sum())(logs)
    log_weights = np.log(_WEIGHTS) + _NODES**2 / 2 + data - (logs - prior) ** 2 / (2 * variance)
    shares = jax.nn.softmax(log_weights)
    centre = shares @ logs
    shrinkage = shares @ (logs - centre) ** 2 - variance
    gain = cov[variable] / variance
    term = logsumexp(log_weights) - jnp.log(2 * math.pi * variance * precision) / 2
    return term, mean + gain * (centre - prior), cov + shrinkage * jnp.outer(gain, gain)
