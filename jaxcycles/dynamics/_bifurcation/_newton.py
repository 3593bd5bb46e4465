"""Newton's method on the equations of a cycle, in compiled code.

The period, the kind of bifurcation and the ranges are data, so one compilation serves all the
branches and curves of a model. Years beyond the period, and parameters that are held, are unknowns
that stay at zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcycles.dynamics._bifurcation._multipliers import KINDS, indicator, saddle_indicator

CONVERGED = 1e-8
MAX_ITERATIONS = 8

Unknowns = Float[Array, " unknowns"]
Jets = Float[Array, "years 1+variables+values variables"]


_NUDGE = 2e-8
# A solution this near to where a gradient was taken may keep that gradient.
_NEAR = 1e-5


class System(NamedTuple):
    """One set of equations, as arrays.

    Attributes:
        period: how many of the years are in use.
        scale: the log density that an unknown of 1 stands for.
        low: the parameter values at which their unknowns are 0.
        span: what an unknown of 1 adds to each.
        linear: the terms that are linear in the unknowns.
        rows: marks the row of the further condition, and that of the normal.
        kind: the bifurcation's place in `KINDS`, or -1.
    """

    period: Array
    scale: Array
    low: Float[Array, " values"]
    span: Float[Array, " values"]
    linear: Float[Array, "unknowns unknowns"]
    rows: Float[Array, "2 unknowns"]
    kind: Array


class Aim(NamedTuple):
    """Where to look for a solution, and how hard.

    Attributes:
        guess: where to begin.
        normal: the solution lies in the plane normal to this. Zero means across the branch.
        gradient: an earlier one of the bifurcation's indicator, or zero.
        precision: the size of update at which to stop.
        rough: whether a rough solve will do for the first iteration.
        iterations: the most to take.
    """

    guess: Unknowns
    normal: Unknowns
    gradient: Unknowns
    precision: Array
    rough: Bool[Array, ""]
    iterations: Array


class Solution(NamedTuple):
    """The last iterate. `saddle` says that the critical pair of multipliers is real."""

    z: Unknowns
    tangent: Unknowns
    jets: Jets
    gradient: Unknowns
    saddle: Bool[Array, ""]
    change: Array
    found: Bool[Array, ""]


class Newton(NamedTuple):
    """The solver for a model's `jet(state, values, rough)`.

    Attributes:
        shape: the most years, and the variables.
        condition: "bifurcation" if the system may have a `kind`, "phase" for a lap, or None.
    """

    jet: Callable[[Array, Array, Array], Array]
    system: System
    shape: tuple[int, int]
    condition: str | None

    def __call__(self, aim: Aim) -> Solution:
        def iterate(carry: tuple) -> tuple:
            count, last, moved, _ = carry
            rough = aim.rough & (count == 0)
            renew = (self.system.kind >= 0) & ~rough & (moved > _NEAR)
            jets = self._jets(last.z, renew, rough)
            value, gradient, saddle = self._further(jets, renew, last.gradient)
            update, tangent = self._solve(last.z, jets[0], value, gradient, aim.normal)
            change = jnp.linalg.norm(update)
            # The error of a rough solve may hide from one update and show in the next.
            shrinks = change < jnp.maximum(2 * last.change, 1e-4 * (aim.rough & (count == 1)))
            found = shrinks & (change < aim.precision) & ~rough
            now = Solution(last.z - update, tangent, jets[0], gradient, saddle, change, found)
            on = shrinks & ~found & (count + 1 < aim.iterations)
            slow = change > 0.05 * last.change
            return count + 1, now, jnp.where(renew, 0, moved) + change + slow, on

        years, size = self.shape
        jets, no = jnp.zeros((years, 1 + size + len(self.system.low), size)), jnp.array(False)
        first = Solution(aim.guess, aim.normal, jets, aim.gradient, no, jnp.array(0.5), no)
        return jax.lax.while_loop(lambda carry: carry[-1], iterate, (0, first, 1.0, ~no))[1]

    def _jets(self, z: Unknowns, nudged: Array, rough: Array) -> Array:
        """Each year's jet, and if they are wanted those with each variable nudged in turn."""
        system, (years, size) = self.system, self.shape
        states = (z[: years * size] * system.scale).reshape(years, size)
        values = system.low + z[years * size :] * system.span
        copies = 1 + size if self.condition == "bifurcation" else 1

        def fill(lane: Array, jets: Array) -> Array:
            copy, year = jax.lax.div(lane, system.period), jax.lax.rem(lane, system.period)
            state = jax.lax.dynamic_index_in_dim(states, year, keepdims=False)
            jet = self.jet(state + _NUDGE * (np.arange(1, size + 1) == copy), values, rough)
            return jax.lax.dynamic_update_index_in_dim(jets, jet, copy * years + year, 0)

        lanes = system.period * jnp.where(nudged, copies, 1)
        jets = jnp.zeros((copies * years, 1 + size + len(values), size))
        return jax.lax.fori_loop(0, lanes, fill, jets).reshape(copies, years, -1, size)

    def _solve(
        self, z: Unknowns, jets: Jets, value: Array, gradient: Unknowns, normal: Unknowns
    ) -> tuple[Unknowns, Unknowns]:
        """Newton's update, and the unit tangent."""
        system, (years, size) = self.system, self.shape
        count, rest = years * size, len(system.low)
        by_state = (
            jets[:, 1 : 1 + size].transpose(0, 2, 1)[:, :, None] * np.eye(years)[:, None, :, None]
        )
        by_values = jets[:, 1 + size :].transpose(0, 2, 1) * system.span / system.scale
        slopes = jnp.hstack([by_state.reshape(count, count), by_values.reshape(count, rest)])
        # Any normal gives the tangent, and with that the update across the branch.
        across = ~normal.any()
        normal = jnp.where(across, np.cos(np.arange(len(z)) ** 2.0), normal)
        further, last = system.rows
        matrix = jnp.pad(slopes, ((0, rest), (0, 0))) + system.linear
        matrix += further[:, None] * gradient + last[:, None] * normal
        residual = jnp.pad(jets[:, 0].ravel(), (0, rest)) / system.scale + further * value
        sides = jnp.stack([residual + system.linear @ z, last], axis=1)
        update, tangent = _linear_solve(matrix, sides).T
        tangent /= jnp.maximum(jnp.linalg.norm(tangent), 1e-300)
        return update - across * (update @ tangent) * tangent, tangent

    def _further(self, jets: Array, renew: Array, gradient: Unknowns) -> tuple[Array, Array, Array]:
        """The further condition's value and gradient, and whether the cycle is a `saddle`."""
        system, (years, size) = self.system, self.shape
        nothing = (jnp.zeros(()), gradient, jnp.array(False))
        if self.condition == "phase":
            # No update slides along the lap. Each segment starts with the last one's velocity.
            along = jets[0, :, 1 + size].ravel() @ system.linear[: years * size]
            return nothing[0], along / jnp.linalg.norm(along), nothing[2]
        if self.condition is None:
            return nothing
        return jax.lax.cond(
            system.kind < 0, lambda: nothing, lambda: self._indicator(jets, renew, gradient)
        )

    def _indicator(
        self, jets: Array, renew: Array, gradient: Unknowns
    ) -> tuple[Array, Array, Array]:
        """The bifurcation's indicator, and its gradient from the Jacobians at nudged states.

        Mixed derivatives commute, so nudging the states gives those by the parameters too. The
        gradient only steers Newton's method: its error does not reach the solution.
        """
        system, (years, size) = self.system, self.shape
        # changes[year, unknown] is what nudging that unknown adds to that year's Jacobian.
        changes = jnp.where(renew, jets[1:, :, 1:] - jets[0, :, 1:], 0).transpose(1, 2, 3, 0)

        def multiply(year: Array, products: Array) -> Array:
            own = changes[year] @ products[0]
            by_states = (np.arange(years) == year)[:, None, None, None] * own[:size]
            added = [jnp.zeros((1, size, size)), by_states.reshape(-1, size, size), own[size:]]
            return jets[0, year, 1 : 1 + size].T @ products + jnp.concatenate(added)

        identities = jnp.broadcast_to(np.eye(size), (1 + len(gradient), size, size))
        products = jax.lax.fori_loop(0, system.period, multiply, identities)
        # LAPACK on a batch waits for XLA's threads, and two walks at once can hold them all.
        multipliers = jax.lax.map(jnp.linalg.eigvals, products)
        found = jnp.stack([indicator(kind, multipliers) for kind in KINDS])[system.kind]
        units = jnp.concatenate([jnp.full(years * size, system.scale), system.span])
        gradient = jnp.where(renew, (found[1:] - found[0]) / _NUDGE * units, gradient)
        saddle = saddle_indicator(multipliers[0]) > 0 if size > 1 else jnp.array(False)
        return found[0], gradient, saddle


def _linear_solve(matrix: Array, sides: Array) -> Array:
    factors, _, order = jax.lax.linalg.lu(matrix)
    solve = jax.lax.linalg.triangular_solve
    lower = solve(factors, sides[order], left_side=True, lower=True, unit_diagonal=True)
    return solve(factors, lower, left_side=True)
