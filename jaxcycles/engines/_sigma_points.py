"""The likelihood of a model with process noise, by a sigma-point (unscented) Kalman filter.

The filter takes the state to be normal given the past. That is exact for a model that is linear in
the logs, with lognormal error, and approximate otherwise. It serves flows with shocks between their
censuses, and maps whose noise reaches only some of their stages.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, PRNGKeyArray

from jaxcycles.engines._base import Account, Solution
from jaxcycles.engines._filter import AbstractFilter, Filtered
from jaxcycles.engines._problem._censuses import Censuses
from jaxcycles.engines._problem._parameters import SIGMA_PROCESS, Values
from jaxcycles.engines._problem._problem import Problem
from jaxcycles.engines._problem._process import Leg
from jaxcycles.engines._problem._transition import step_moments
from jaxcycles.engines._trajectory._search import loose_fits

_NEWTON_STEPS = 12
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_JITTER = 1e-12


class SigmaPoints(AbstractFilter):
    """An estimated first state is the start plus a year's noise.

    Were it known exactly, a start placed on the first observation would make the likelihood
    unbounded.
    """

    forecast_draws: ClassVar[int] = 50

    def lacks(self, problem: Problem) -> str | None:
        process = problem.process
        if process.order or problem.exact or not (process.variables and process.sees_state):
            return "is not a flow or a map of several species, whose variables are seen with error"
        if process.noise == "other" or (
            process.noise == "none" and SIGMA_PROCESS not in problem.parameters
        ):
            return "has no noise that is normal on log densities"
        return None

    def guesses(self, problem: Problem, starts: int) -> np.ndarray:
        if not problem.estimates_start:
            return super().guesses(problem, starts)
        return np.array([shot.values for shot in loose_fits(problem, starts)])

    def log_likelihood(
        self, problem: Problem, values: Values, data: Censuses, key: PRNGKeyArray | None = None
    ) -> tuple[Array, Filtered]:
        process, size = problem.process, len(problem.process.variables)
        yearly = values.get(SIGMA_PROCESS, 0.0) ** 2 * jnp.eye(size)
        linked, shape = problem.first.linked, (*problem.first.linked.shape, size)
        if problem.estimates_start:
            first, first_cov = jnp.broadcast_to(problem.start_state(values), shape), yearly
        else:
            first, first_cov = problem.first_means(values), jnp.diag(problem.first.sd**2)
        # The first census has no leg, so it borrows one, whose end is not used.
        legs = jax.tree.map(lambda x: jnp.concatenate([x[:1], x]), problem.legs)
        offsets = data.log_effort + problem.log_scales(values)

        def one_census(place: Array, carry: tuple, given: tuple) -> tuple[tuple, Filtered]:
            leg, linked, first, value, weight, offset = given
            predicted, cov, link = _propagate(problem, values, place, leg, *carry)
            predicted = jnp.where(linked, predicted, first)
            predicted_cov = jnp.where(linked, cov + yearly * (leg.t1 - leg.t0), first_cov)
            mean, cov, total = predicted, predicted_cov, jnp.zeros(())
            for column, name in enumerate(process.observed):
                own = (
                    weight
                    * (problem.place == place)[:, None]
                    * (np.arange(weight.shape[1]) == column)
                )

                def seen(log: Array, values: Values, offset: Array, own: Array = own) -> Array:
                    return problem.log_probs(values, log + offset, value, own).sum()

                term, mean, cov = update(
                    seen, (values, offset), process.variables.index(name), mean, cov
                )
                total += term
            return (mean, cov), Filtered(total, predicted, predicted_cov, mean, cov, link * linked)

        def one_place(place: Array, linked: Array, first: Array) -> Filtered:
            given = (legs, linked, first, data.value, data.weight, offsets)
            return jax.lax.scan(
                lambda *both: one_census(place, *both), (first[0], 1e-4 * jnp.eye(size)), given
            )[1]

        filtered = jax.vmap(one_place, (0, 1, 1), 1)(jnp.arange(problem.places), linked, first)
        return filtered.terms.sum(), filtered

    def account(self, problem: Problem, found: Solution, covariance: np.ndarray) -> Account:
        more = {"states": self.smoothed(problem, found), "log_likelihood_error": np.nan}
        return self.summarise(problem, found, "sigma-point Kalman likelihood", **more)


def _propagate(
    problem: Problem, values: Values, place: Array, leg: Leg, mean: Array, cov: Array
) -> tuple[Array, Array, Array]:
    """The state's mean and covariance after a leg, and its covariance with the state before."""
    size, process = len(mean), problem.process
    # A reach of sqrt(3) matches the normal's fourth moment; more variables need positive weights.
    reach = max(3, size)
    weights = np.array([1 - size / reach, *[0.5 / reach] * (2 * size)])
    steps = math.sqrt(reach) * jnp.linalg.cholesky(cov + _JITTER * jnp.eye(size)).T
    offsets = jnp.concatenate([jnp.zeros((1, size)), steps, -steps])
    if process.noise == "normal":
        model = process.model_at(values, place, leg.covariates[0, place])
        ends, slopes = jax.vmap(lambda offset: step_moments(model, mean + offset))(offsets)
        noise = jnp.einsum("p,pie,pje->ij", weights, slopes, slopes)
    else:
        ends = jax.vmap(lambda offset: process.move(values, mean + offset, leg, place, None))(
            offsets
        )
        noise = jnp.zeros((size, size))
    centre = weights @ ends
    deviations = ends - centre[None]
    weighted = weights[:, None] * deviations
    return centre, deviations.T @ weighted + noise, offsets.T @ weighted


def update(
    seen: Callable[..., Array], arguments: Any, variable: int, mean: Array, cov: Array
) -> tuple[Array, Array, Array]:
    """The log-likelihood of one census of one variable, and the state's moments given it.

    `seen(log, *arguments)` is that of its records at a log density. The integral over that is by
    Gauss-Hermite quadrature around the integrand's peak.
    """
    prior, variance = mean[variable], cov[variable, variable] + _JITTER
    fixed = jax.lax.stop_gradient((prior, variance, arguments))

    def newton(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        prior, variance, arguments = fixed
        score, bend = jax.jvp(
            jax.grad(lambda log: seen(log, *arguments)), carry[:1], (jnp.ones(()),)
        )
        precision = 1 / variance + jnp.maximum(-bend, 0.0)
        slope = (prior - carry[0]) / variance + score
        return carry[0] + jnp.clip(slope / precision, -1.5, 1.5), precision

    peak, precision = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (fixed[0], 1 / fixed[1]))
    logs = peak + _NODES / jnp.sqrt(precision)
    data = jax.vmap(lambda log: seen(log, *arguments))(logs)
    log_weights = np.log(_WEIGHTS) + _NODES**2 / 2 + data - (logs - prior) ** 2 / (2 * variance)
    shares = jax.nn.softmax(log_weights)
    centre = shares @ logs
    shrinkage = shares @ (logs - centre) ** 2 - variance
    gain = cov[variable] / variance
    term = logsumexp(log_weights) - jnp.log(2 * math.pi * variance * precision) / 2
    return term, mean + gain * (centre - prior), cov + shrinkage * jnp.outer(gain, gain)
