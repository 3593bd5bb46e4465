"""The joint density of a map's hidden log densities and their records."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcycles.engines._problem._censuses import Censuses
from jaxcycles.engines._problem._parameters import SIGMA_YEAR, Values
from jaxcycles.engines._problem._problem import Problem
from jaxcycles.engines._problem._process import cholesky
from jaxcycles.engines._problem._slopes import value_and_grad

LEAST_SD = 1e-4
"""Added to all noise, so that the likelihood has a limit as a noise level goes to zero."""


class Step(NamedTuple):
    """What the step to one census depends on, at one place."""

    linked: Any
    first: Any
    place: Any
    covariates: Any
    regional: Any


class Expansion(NamedTuple):
    """Minus the log density by group; and by census and group, its derivatives in each window."""

    cost: Array
    slope: Array
    curvature: Array
    gauss_newton: Array


class Joint:
    """Log densities are by (census, group, block).

    Places that share year effects are one group, whose block holds them all. Otherwise each place
    is a group, whose block holds its species.
    """

    def __init__(self, problem: Problem, values: Values, data: Censuses) -> None:
        process = problem.process
        self.problem, self.values, self.data = problem, values, data
        self.lags, self.species = max(process.order, 1), len(process.species)
        self.together = problem.places if SIGMA_YEAR in values else 1
        self.block = self.together * self.species
        self.membership = (problem.place[:, None] == np.arange(problem.places)).astype(float)
        # The years after a place's last record integrate out exactly, so they are cut loose.
        seen = (data.weight > 0).any(axis=-1) @ self.membership
        linked = problem.first.linked & (jnp.cumsum(seen[::-1], axis=0)[::-1] > 0)
        rough = problem.rough_states(values)
        # A year with no census takes its phase from the years around it.
        regional = jnp.where(
            jnp.isnan(data.regional), jnp.exp(rough[..., 0]).mean(axis=1), data.regional
        )
        recent = jnp.stack([jnp.pad(regional, (lag, 0))[:-lag] for lag in (1, 2)], axis=-1)
        drivers = problem.legs.covariates[:, 0]
        steps = Step(
            linked,
            problem.first_means(values),
            jnp.broadcast_to(np.arange(problem.places), linked.shape),
            jnp.concatenate([drivers[:1], drivers]),
            jnp.broadcast_to(recent[:, None], (*linked.shape, 2)),
        )
        self.rough, self.by_place = rough, steps
        groups = (len(linked), problem.places // self.together, self.together)
        self.steps = jax.tree.map(lambda x: x.reshape(*groups, *x.shape[2:]), steps)

    def guess(self) -> Array:
        """The data, with any species that is not seen following the model from year to year."""
        process, logs = self.problem.process, self.rough
        if not (seen := np.isin(process.species, process.observed)).all():

            def follow(before: Array, given: tuple[Array, Step]) -> tuple[Array, Array]:
                mean = jax.vmap(self.moments)(before, given[1])[0]
                now = jnp.where(seen | ~(jnp.abs(mean - given[0]) < 20), given[0], mean)
                return now, now

            logs = jax.lax.scan(follow, logs[0], (logs, self.by_place))[1]
        return logs.reshape(len(logs), -1, self.block)

    def moments(self, history: Array, step: Step) -> tuple[Array, Array]:
        """The mean and covariance of one place's log densities, from its latest, newest first."""
        process, first = self.problem.process, self.problem.first
        history = jnp.where(step.linked, history, jax.lax.stop_gradient(step.first))
        growth, root = process.growth(
            self.values, jnp.exp(history), step.regional, step.place, step.covariates
        )
        cov = (root[:, None] * root[None]).sum(axis=-1) + LEAST_SD**2 * np.eye(self.species)
        mean = jnp.where(step.linked, history[: self.species] + growth, step.first)
        return mean, jnp.where(step.linked, cov, jnp.diag(first.sd**2))

    def records(self, logs: Array) -> Array:
        """The log-likelihood of the records, by census and group."""
        problem, data, process = self.problem, self.data, self.problem.process
        logs = logs.reshape(len(logs), problem.places, self.species)
        seen = jnp.stack(
            [logs[..., process.species.index(name)] for name in process.observed], axis=-1
        )
        expected = problem.expected(self.values, seen, data.log_effort)
        cells = problem.log_probs(self.values, expected, data.value, data.weight).sum(axis=-1)
        if problem.places < len(problem.place):
            cells = cells @ self.membership
        return cells.reshape(len(logs), -1, self.together).sum(axis=-1)

    def cost(self, logs: Array, slack: Any = 0.0) -> Array:
        """Minus the joint log density of each group, with `slack` more noise in every step."""
        steps = _each(lambda window, step: self._step_cost(window, step, slack))
        return (steps(self.windows(logs), self.steps) - self.records(logs)).sum(axis=0)

    def expand(self, logs: Array, slack: Any = 0.0) -> Expansion:
        """The cost with its derivatives. Gauss-Newton's curvature is never negative."""

        def local(window: Array, step: Step) -> tuple[Array, ...]:
            def slope(window: Array) -> tuple[Array, tuple]:
                cost, slope = value_and_grad(self._step_cost)(window, step, slack)
                return slope, (cost, slope)

            curvature, (cost, own) = jax.jacfwd(slope, has_aux=True)(window)
            jacobian, cov = jax.jacfwd(self._residual, has_aux=True)(window, step)
            jacobian = jacobian.reshape(self.block, -1)
            precision = jax.hessian(
                lambda r: self._normal_cost(r.reshape(self.together, -1), cov, step, slack)
            )
            return cost, own, curvature, jacobian.T @ precision(jnp.zeros(self.block)) @ jacobian

        cost, slope, curvature, gauss_newton = _each(local)(self.windows(logs), self.steps)
        # Each record depends on one log density, so their curvature is diagonal.
        score, bend = jax.jvp(
            jax.grad(lambda x: self.records(x).sum()), (logs,), (jnp.ones_like(logs),)
        )
        score, bend = (
            jnp.pad(x, [(0, 0), (0, 0), (self.lags * self.block, 0)]) for x in (score, bend)
        )
        identity = np.eye(slope.shape[-1])
        return Expansion(
            (cost - self.records(logs)).sum(axis=0),
            slope - score,
            curvature - bend[..., None] * identity,
            gauss_newton + jnp.maximum(-bend, 0.0)[..., None] * identity,
        )

    def along_the_model(self, logs: Array, move: Array) -> Array:
        """The run with the noise that `logs + move` has to first order. Volumes are kept."""

        def noise(logs: Array) -> Array:
            return _each(self._residual)(self.windows(logs), self.steps)[0].reshape(logs.shape)

        def follow(before: Array, given: tuple[Array, Step]) -> tuple[Array, Array]:
            window = jnp.pad(before, [(0, 0), (0, self.block)])
            now = given[0] - jax.vmap(self._residual)(window, given[1])[0].reshape(-1, self.block)
            return jnp.hstack([before[:, self.block :], now]), now

        given = jnp.add(*jax.jvp(noise, (logs,), (move,))), self.steps
        return jax.lax.scan(follow, jnp.zeros((logs.shape[1], self.lags * self.block)), given)[1]

    def windows(self, logs: Array) -> Array:
        """For each census, the blocks that its step joins, oldest first."""
        padded = jnp.pad(logs, [(self.lags, 0), (0, 0), (0, 0)])
        return jnp.concatenate(
            [padded[at : at + len(logs)] for at in range(self.lags + 1)], axis=-1
        )

    def _residual(self, window: Array, step: Step) -> tuple[Array, Array]:
        blocks = window.reshape(self.lags + 1, self.together, self.species)
        history = blocks[-2::-1].swapaxes(0, 1).reshape(self.together, -1)
        mean, cov = jax.vmap(self.moments)(history, step)
        return blocks[-1] - mean, cov

    def _step_cost(self, window: Array, step: Step, slack: Any) -> Array:
        return self._normal_cost(*self._residual(window, step), step, slack)

    def _normal_cost(self, residual: Array, cov: Array, step: Step, slack: Any) -> Array:
        """Minus the log density of one group's residuals, with its year effect integrated out."""
        cov = cov + slack**2 * step.linked[:, None, None] * np.eye(self.species)
        if self.species > 1:
            root = cholesky(cov[0])
            standard: list[Array] = []
            for at in range(self.species):
                explained = sum(root[at, other] * z for other, z in enumerate(standard))
                standard.append((residual[0, at] - explained) / root[at, at])
            twice = (jnp.stack(standard) ** 2 + 2 * jnp.log(jnp.diagonal(root))).sum()
        else:
            residual, variance = residual[:, 0], cov[:, 0, 0]
            twice = (residual**2 / variance + jnp.log(variance)).sum()
            if SIGMA_YEAR in self.values:
                shared, weight = self.values[SIGMA_YEAR] ** 2, step.linked / variance
                inflation = 1 + shared * weight.sum()
                twice += jnp.log(inflation) - shared * (weight * residual).sum() ** 2 / inflation
        return (twice + self.block * math.log(2 * math.pi)) / 2


def _each(function: Any) -> Any:
    """A function of one census of one group, over them all."""
    return jax.vmap(jax.vmap(function))
