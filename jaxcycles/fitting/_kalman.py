"""The exact likelihood of a log-linear map seen with lognormal error (Dennis et al. 2006)."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxcycles.fitting._likelihood import Filtered
from jaxcycles.models import AbstractMap
from jaxcycles.models._parameters import Scalar

# Large enough to say nothing about a log density, and small enough to cancel accurately.
_DIFFUSE_VARIANCE = 1e7


def coefficients(model: AbstractMap) -> tuple[Scalar, Float[Array, " order"]]:
    """The intercept and slopes of next year's log density on the latest ones, newest first."""
    intercept, slopes = jax.value_and_grad(_log_growth, 1)(model, jnp.zeros(model.order))
    return intercept, slopes.at[0].add(1.0)


@eqx.filter_jit
def is_log_linear(model: AbstractMap, logs: Float[Array | np.ndarray, "points order"]) -> Array:
    """Whether `coefficients` gives the map's growth at all these log densities."""
    intercept, slopes = coefficients(model)
    growth = jax.vmap(_log_growth, (None, 0))(model, jnp.asarray(logs))
    error = jnp.abs(logs[:, 0] + growth - intercept - logs @ slopes)
    return jnp.all(error <= jnp.finfo(logs.dtype).eps ** 0.55 * (1 + jnp.abs(growth).max()))


def _log_growth(model: AbstractMap, logs: Array) -> Scalar:
    return jnp.asarray(model.growth(*jnp.exp(logs)), logs.dtype)


def kalman_filter(
    model: AbstractMap,
    sigma_obs: Scalar,
    sigma_year: Scalar,
    logs: Float[Array, "years sites"],
    diffuse: bool,
) -> tuple[Scalar, Filtered]:
    """The log-likelihood of log densities, with NaN for a gap, at sites that share year effects.

    The state holds each site's latest log densities. It starts from the stationary distribution,
    and the result is NaN if there is none. With `diffuse`, the start is unknown instead, and the
    likelihood is conditional on each site's first `order` observations.
    """
    order, sites = model.order, logs.shape[1]
    intercept, slopes = coefficients(model)
    companion = jnp.eye(order, k=-1).at[0].set(slopes)
    newest = np.eye(order)[0]
    shocks = model.sigma**2 * jnp.eye(sites) + sigma_year**2
    transition = jnp.kron(jnp.eye(sites), companion)
    noise = jnp.kron(shocks, np.outer(newest, newest))
    seen = ~jnp.isnan(logs)

    if diffuse:
        level, cov = jnp.nanmean(logs), _DIFFUSE_VARIANCE * jnp.eye(sites * order)
        counted = seen & (jnp.cumsum(seen, axis=0) > order)
    else:
        lyapunov = jnp.eye(order**2) - jnp.kron(companion, companion)
        unit = jnp.linalg.solve(lyapunov, np.outer(newest, newest).ravel()).reshape(order, order)
        # The solution is positive definite exactly when the map is stationary.
        root = jnp.linalg.cholesky(unit)
        level, cov, counted = intercept / (1 - slopes.sum()), jnp.kron(shocks, root @ root.T), seen

    def one_year(carry: tuple, data: tuple) -> tuple[tuple, tuple]:
        (mean, cov, link), (observed, seen) = carry, data
        # A gap becomes an observation of nothing, with an innovation of 0 and a variance of 1.
        with_state = jnp.where(seen[:, None], cov[::order], 0.0)
        among = jnp.where(seen[None], with_state[:, ::order], 0.0)
        root = jnp.linalg.cholesky(among + jnp.diag(jnp.where(seen, sigma_obs**2, 1.0)))
        innovation = jnp.where(seen, observed - mean[::order], 0.0)
        solved = solve_triangular(root, jnp.column_stack([innovation, with_state]), lower=True)
        standard, gain = solved[:, 0], solved[:, 1:]
        terms = -(standard**2 + math.log(2 * math.pi)) / 2 - jnp.log(jnp.diagonal(root))
        updated, updated_cov = mean + standard @ gain, cov - gain.T @ gain
        next_link = updated_cov @ transition.T
        next_mean = transition @ updated + intercept * np.tile(newest, sites)
        record = Filtered(mean, cov, updated, updated_cov, link)
        return (next_mean, transition @ next_link + noise, next_link), (terms, record)

    start = (jnp.full(sites * order, level), cov, jnp.zeros_like(cov))
    _, (terms, filtered) = jax.lax.scan(one_year, start, (jnp.nan_to_num(logs), seen))
    return jnp.where(counted, terms, 0.0).sum(), filtered
