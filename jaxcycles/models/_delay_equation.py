"""Hutchinson's delayed logistic equation, by the method of steps."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.polynomial import chebyshev

from jaxcycles._errors import check_count
from jaxcycles.models._base import AbstractDensityModel, LogDensities, Record
from jaxcycles.models._parameters import Range, Scalar, parameter, positive

_MOST_DELAYS_IN_A_YEAR = 20


class DelayedLogistic(AbstractDensityModel):
    """dN/dt = r N(t) (1 - N(t - tau)/K). It cycles once r tau passes pi/2, with a period of 4 tau.

    The state is ln N over the last `tau` years at `nodes` Chebyshev points, newest first; a start
    of one density is a constant history. Over one delay, ln N is an integral of what is already
    known, and that is taken exactly for the polynomial through the nodes.
    """

    r: Scalar = parameter(1.8, positive)
    K: Scalar = parameter(1.0, positive, units="density")
    tau: Scalar = parameter(1.0, Range(1 / _MOST_DELAYS_IN_A_YEAR))
    nodes: int = eqx.field(default=32, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_count("nodes", self.nodes, minimum=4)

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("density", *(f"density_node{node}" for node in range(1, self.nodes)))

    def default_start(self) -> Float[Array, " variables"]:
        return jnp.full(self.nodes, 0.5 * self.K)

    def random_start(self, key: PRNGKeyArray) -> Float[Array, " variables"]:
        """A constant history, at a density between zero and K."""
        return jnp.full(self.nodes, super().random_start(key)[0])

    def step(self, state: LogDensities, key: PRNGKeyArray | None = None) -> LogDensities:
        return self.record_year(state, key, 1)[0]

    def record(self, state: LogDensities) -> Record:
        return {"density": jnp.exp(state[0])}

    def record_year(
        self, state: LogDensities, key: PRNGKeyArray | None, per_year: int
    ) -> tuple[LogDensities, Record]:
        points, to_series, integral = (jnp.asarray(x, state.dtype) for x in _grid(self.nodes))

        def advance(history: Array) -> Array:
            return history[0] + self.tau * integral @ (self.r * (1 - jnp.exp(history) / self.K))

        def next_delay(history: Array, begun: Array) -> tuple[Array, Array]:
            history = jax.lax.cond(begun <= 1, advance, lambda unused: unused, history)
            return history, history

        beginnings = self.tau * jnp.arange(_MOST_DELAYS_IN_A_YEAR + 1)
        pieces = jnp.concatenate([state[None], jax.lax.scan(next_delay, state, beginnings)[1]])

        def at(times: Array) -> Array:
            piece = jnp.maximum(jnp.ceil(times / self.tau), 0)
            weights = _polynomials(2 * (times / self.tau - piece) + 1, self.nodes) @ to_series
            return (weights * pieces[piece.astype(int)]).sum(axis=1)

        within = at(jnp.arange(1, per_year + 1) / per_year)
        return at(1 + self.tau * (points - 1) / 2), {"density": jnp.exp(within)}


@functools.cache
def _grid(nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points from 1 to -1, and matrices from values there to their series and to their integral.

    The integral runs from the oldest point, in units of the whole interval.
    """
    points = np.cos(np.pi * np.arange(nodes) / (nodes - 1))
    to_series = np.linalg.inv(chebyshev.chebvander(points, nodes - 1))
    integrated = chebyshev.chebint(to_series, lbnd=-1, scl=0.5)
    return points, to_series, chebyshev.chebvander(points, nodes) @ integrated


def _polynomials(x: Float[Array, " rows"], terms: int) -> Float[Array, "rows terms"]:
    """The Chebyshev polynomials at each x, by their recurrence, which is smooth at the ends."""

    def next_term(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * x * pair[1] - pair[0]), pair[0]

    return jax.lax.scan(next_term, (jnp.ones_like(x), x), length=terms)[1].T
