"""The most likely log densities, and Laplace's approximation around them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcycles.engines._laplace._banded import BandedNormal, eliminate
from jaxcycles.engines._laplace._joint import Joint

_MOST_STEPS = 200
_LENGTHS = np.array([1.0, 0.5, 0.2, 0.05, 0.01, 1e-3])
# With little noise the cost is a narrow, curved valley. More noise is added, and then taken away.
_FIRST_SLACK, _LEAST_SLACK = 0.2, 1e-4


class Approximation(NamedTuple):
    """By group: the log-likelihood, NaN where the search failed, and the normal that gives it.

    `covariances` are those of `chain`, and `precision` is of each log density given all others.
    """

    log_likelihood: Array
    mode: Array
    chain: BandedNormal
    covariances: Array
    precision: Array


def approximate(joint: Joint) -> Approximation:
    """Its log-likelihood has the right derivatives in the parameters; nothing else has any."""
    mode = _search(Joint(*jax.lax.stop_gradient((joint.problem, joint.values, joint.data))))
    # One more Newton step moves nothing, but it tells JAX how the mode moves with the parameters.
    near = joint.expand(mode)
    step = _solved(_eliminated(joint, jax.lax.stop_gradient(near.curvature), near.slope))
    mode += step
    at = joint.expand(mode)
    chain = _eliminated(joint, at.curvature, jax.lax.stop_gradient(at.slope))
    size = len(mode) * joint.block
    total = -at.cost + (size * math.log(2 * math.pi) - jax.vmap(lambda x: x.log_det)(chain)) / 2
    found = jnp.abs(_gain(joint, near.slope, step)) < 1e-4
    mode, chain, curvature = jax.lax.stop_gradient((mode, chain, at.curvature))
    # A block is the newest of its own window, and older in each of the next few.
    diagonal = jnp.diagonal(curvature, axis1=-2, axis2=-1).reshape(*mode.shape[:2], -1, joint.block)
    padded = jnp.pad(diagonal, [(0, joint.lags), (0, 0), (0, 0), (0, 0)])
    precision: Any = sum(
        padded[lag : lag + len(mode), :, -1 - lag] for lag in range(joint.lags + 1)
    )
    covariances = jax.vmap(BandedNormal.covariances, out_axes=1)(chain)
    return Approximation(jnp.where(found, total, jnp.nan), mode, chain, covariances, precision)


def _search(joint: Joint) -> Array:
    """Each step is the best of several lengths, along Newton's and Gauss-Newton's directions."""

    def advance(carry: tuple) -> tuple:
        logs, slack, left = carry
        here = joint.expand(logs, slack)
        curvatures = jnp.stack([here.curvature, here.gauss_newton])
        steps = jax.vmap(lambda each: _solved(_eliminated(joint, each, here.slope)))(curvatures)
        tried = (logs + _LENGTHS[:, None, None, None] * steps[:, None]).reshape(-1, *logs.shape)
        costs = jnp.nan_to_num(
            jax.vmap(joint.cost, (0, None))(tried, slack), nan=jnp.inf, posinf=jnp.inf
        )
        better = costs.min(axis=0) < here.cost
        chosen = jnp.take_along_axis(tried, costs.argmin(axis=0)[None, None, :, None], axis=0)[0]
        gain = jnp.abs(_gain(joint, here.slope, steps[0]))
        settled = (~better | (gain < jnp.where(slack > 0, 0.1, 1e-5))).all()
        less = jnp.where(slack > _LEAST_SLACK, slack / 4, 0.0)
        left = jnp.where(settled & (slack == 0), 0, left - 1)
        return jnp.where(better[:, None], chosen, logs), jnp.where(settled, less, slack), left

    logs = joint.guess()
    cov = jax.vmap(jax.vmap(joint._residual))(joint.windows(logs), joint.steps)[1]
    variances = jnp.where(joint.steps.linked[..., None], jnp.diagonal(cov, axis1=-2, axis2=-1), 1.0)
    slack = jnp.where(variances.min() < (_FIRST_SLACK / 2) ** 2, _FIRST_SLACK, 0.0)
    return jax.lax.while_loop(lambda carry: carry[2] > 0, advance, (logs, slack, _MOST_STEPS))[0]


def _eliminated(joint: Joint, curvature: Array, slope: Array) -> BandedNormal:
    return jax.vmap(lambda local, pull: eliminate(local, pull, joint.block), 1)(curvature, -slope)


def _solved(chain: BandedNormal) -> Array:
    return jax.vmap(BandedNormal.solve, out_axes=1)(chain)


def _gain(joint: Joint, slope: Array, step: Array) -> Array:
    """By group, twice the fall in the cost that a step promises."""
    return -(slope * joint.windows(step)).sum(axis=(0, 2))
