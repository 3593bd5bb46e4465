"""The method of steps, on a history that is held at Chebyshev points, newest first."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxcycles.solvers._field import rates_of_change, seen
from jaxcycles.solvers._solver import by_jacobian, integrate
from jaxcycles.solvers._switches import solver_for

History = Float[Array, "nodes species"]
"""Log densities over one delay."""

MOST_DELAYS_IN_A_YEAR = 1000
# A history whose last terms are larger than this is too sharp for its nodes.
_LARGEST_TAIL = 3e-3
# And so is one that loses a term this large. The kink of a constant start must pass.
_LARGEST_DROPPED = 0.02
_SHORTEST_REACH = 1e-3


class _Grid(NamedTuple):
    """Times from 1 down to 0, and matrices from values there to their series and their integral."""

    times: Any
    to_series: Any
    integral: Any


def delay_of(equation: Any) -> Array:
    """The delay, whether it is a method or is itself the parameter."""
    delay = equation.delay
    return jnp.asarray(delay() if callable(delay) else delay, float)


@by_jacobian
def delayed_path(
    equation: Any, history: History, t0: Array, times: Array, *, differentiated: bool
) -> Array:
    """The log densities at `times`, and then the history at the last of them. NaN if it fails."""
    grid = _Grid(*(jnp.asarray(x, history.dtype) for x in _grid(len(history))))
    delay = delay_of(equation).astype(history.dtype)
    usable = delay >= 1 / MOST_DELAYS_IN_A_YEAR
    # Each wanted time in delays since t0. It lies in one piece, of which the history is the 0th.
    since = (times - t0) / delay
    fine = _grid(2 * len(history)).times.astype(history.dtype)
    wanted = jnp.concatenate([since, since[-1] - 1 + fine])
    pieces = jnp.maximum(jnp.ceil(wanted), 0)
    explicit = equation._past_sets_growth()
    reach = 1.0 if explicit else jax.lax.stop_gradient(jnp.clip(since[-1], _SHORTEST_REACH, 1))
    within = (wanted - pieces + 1) / jnp.where(pieces > 0, reach, 1)
    weights = _polynomials(2 * within - 1, len(history)) @ grid.to_series

    def next_piece(carry: tuple) -> tuple:
        done, history, found = carry
        clock = t0 + done * delay, delay
        if explicit:
            piece = _by_quadrature(equation, history, *clock, grid)
        else:
            solver = solver_for(equation, differentiated)
            piece = _by_solver(equation, history, *clock, reach * grid.times, solver)
        resolved = jnp.abs(grid.to_series[-3:] @ piece).max() < _LARGEST_TAIL
        piece = jnp.where(resolved, piece, jnp.nan)
        return done + 1, piece, jnp.where((pieces == done + 1)[:, None], weights @ piece, found)

    start = jnp.zeros((), history.dtype), history, weights @ history
    found = jax.lax.while_loop(lambda carry: usable & (carry[0] < pieces.max()), next_piece, start)
    latest, dropped = _projected(found[2][len(times) :])
    path = jnp.concatenate([found[2][: len(times)], latest])
    return jnp.where(usable & ~(dropped > _LARGEST_DROPPED), path, jnp.nan)


def _projected(fine: Array) -> tuple[History, Array]:
    """The history, from its values at twice as many nodes, and the largest term that it drops.

    Sampling the nodes alone is unstable: over many short steps, a wiggle between them grows.
    """
    nodes = len(fine) // 2
    # Relative to the newest value, which stays exact, so that a constant history does too.
    series = _grid(len(fine)).to_series.astype(fine.dtype) @ (fine - fine[0])
    to_values = chebyshev.chebvander(2 * _grid(nodes).times - 1, nodes - 1).astype(fine.dtype)
    return fine[0] + (to_values @ series[:nodes]).at[0].set(0), jnp.abs(series[nodes:]).max()


def _growth(equation: Any, t: Array, logs: Array, delayed: Array) -> Array:
    densities = seen(logs)
    return jnp.stack(rates_of_change(equation, t, densities, seen(delayed))) / densities


def _by_quadrature(equation: Any, past: History, t0: Array, delay: Array, grid: _Grid) -> History:
    def growth(share: Array, delayed: Array) -> Array:
        return _growth(equation, t0 + share * delay, jnp.zeros_like(delayed), delayed)

    return past[0] + delay * grid.integral @ jax.vmap(growth)(grid.times, past)


def _by_solver(
    equation: Any, past: History, t0: Array, delay: Array, shares: Array, solver: Any
) -> History:
    nodes = _grid(len(past)).times.astype(past.dtype)
    signs = np.resize([1, -1], len(past)).astype(past.dtype)
    signs[[0, -1]] /= 2

    def field(share: Array, logs: Array) -> Array:
        # The barycentric formula.
        weights = signs / jnp.where(share == nodes, 1e-25, share - nodes)
        delayed = (weights[:, None] * past).sum(axis=0) / weights.sum()
        return delay * _growth(equation, t0 + share * delay, logs, delayed)

    return integrate(field, past[0], 0.0, shares[::-1], equation.tolerance, solver, delay)[::-1]


@functools.cache
def _grid(nodes: int) -> _Grid:
    points = np.cos(np.pi * np.arange(nodes) / (nodes - 1))
    to_series = np.linalg.inv(chebyshev.chebvander(points, nodes - 1))
    integrated = chebyshev.chebint(to_series, lbnd=-1, scl=0.5)
    return _Grid((points + 1) / 2, to_series, chebyshev.chebvander(points, nodes) @ integrated)


def _polynomials(x: Float[Array, " rows"], terms: int) -> Float[Array, "rows terms"]:
    """The Chebyshev polynomials at each x, by their recurrence, which is smooth at the ends."""

    def next_term(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * x * pair[1] - pair[0]), pair[0]

    return jax.lax.scan(next_term, (jnp.ones_like(x), x), length=terms)[1].T
