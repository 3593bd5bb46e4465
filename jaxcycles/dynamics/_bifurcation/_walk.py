"""Pseudo-arclength steps along a branch, in compiled code.

A walk goes on until it has made its attempts, or has come to a solution at which the branch may
end. Whether it does is decided on the host.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcycles.dynamics._bifurcation._multipliers import KINDS, NEIMARK_SACKER
from jaxcycles.dynamics._bifurcation._newton import (
    CONVERGED,
    MAX_ITERATIONS,
    Aim,
    Newton,
    Solution,
    Unknowns,
)

MERGING = 5e-4
"""A cycle this near to one of a shorter period has merged with it."""

EDGE = 1e-8
SHORTEST_STEP = 1e-7
LARGEST_LOG_DENSITY = 200.0
LEAST_DRIFT = 1e-7
MOST_ATTEMPTS = 32

_TARGET_TURN, _SHARPEST_TURN = 0.15, 0.35  # radians in one step
_SHORTEST_ROUGH_STEP = 2e-3


class Route(NamedTuple):
    """What a walk must look out for.

    Attributes:
        ranged: 1 for each unknown that must stay between 0 and 1.
        spreads: each gives the years' departure from one shorter period, or is NaN.
        homes: the solutions at which the branch would close.
        compared: 1 for each unknown by which a home is recognised.
        longest: the longest step.
        slack: Newton's method stops at an update that is this share of the step.
    """

    ranged: Unknowns
    spreads: Float[Array, "periods years years"]
    homes: Float[Array, "years unknowns"]
    compared: Unknowns
    longest: Array
    slack: Array


class Place(NamedTuple):
    """How far a walk has come.

    Attributes:
        z, tangent: the last solution.
        before: the z and the tangent of the one before it, or of the same at the start.
        gradient: the last one of the bifurcation's indicator, or zero.
        beyond: a solution that was found outside the range, or NaN.
        step: the length of the next step.
        trusted: whether the last attempt went well.
    """

    z: Unknowns
    tangent: Unknowns
    before: Float[Array, "2 unknowns"]
    gradient: Unknowns
    beyond: Unknowns
    step: Array
    trusted: Array


def walk(newton: Newton, route: Route, place: Place, attempts: Array) -> tuple[Place, Array, Array]:
    """The place after some attempts at a step, and a count and a table of the new solutions.

    Each row has z, the tangent and the jets. With a negative number of `attempts` it only corrects
    the place's z, in that many iterations and normal to its tangent: one compilation serves both.
    """
    only_correct = attempts < 0

    def attempt(carry: tuple) -> tuple:
        place, tried, count, table, _ = carry
        departure = _departure(newton, route, place.z)
        # Stepping over a shorter cycle would lead back along the same branch, years later.
        step = jnp.minimum(jnp.minimum(place.step, route.longest), 0.7 * departure)
        aim, to_edge = _aim(route, place._replace(step=step))
        given = Aim(place.z, place.tangent, place.gradient, CONVERGED, False, -attempts)  # type: ignore[arg-type]
        new = newton(jax.tree.map(lambda a, b: jnp.where(only_correct, a, b), given, aim))
        row = jnp.concatenate([new.z, new.tangent, new.jets.ravel()])
        table = jax.lax.dynamic_update_index_in_dim(table, row, count, 0)

        overshot = new.found & ~to_edge & _outside(route, new.z).any()
        turn = jnp.arccos(jnp.minimum(new.tangent @ place.tangent, 1))
        # A long correction may have landed on another branch.
        taken = new.found & ~overshot & (jnp.linalg.norm(new.z - aim.guess) <= 0.3 * step)
        taken &= (turn <= _SHARPEST_TURN) & (jnp.linalg.norm(new.z - place.z) >= EDGE)
        longer = step * jnp.minimum(_TARGET_TURN / (turn + 1e-9), 2.0)
        beyond = jnp.where(overshot, new.z, jnp.nan)
        on = Place(new.z, new.tangent, jnp.stack(place[:2]), new.gradient, beyond, longer, 1.0)  # type: ignore[arg-type]
        again = place._replace(step=jnp.where(overshot, step, step / 2), beyond=beyond, trusted=0.0)  # type: ignore[arg-type]
        failing = (again.step < SHORTEST_STEP) | (departure < 40 * MERGING)
        pause = jnp.where(taken, to_edge | _may_end(newton, route, place, new), failing)
        place = jax.tree.map(lambda a, b: jnp.where(taken, a, b), on, again)
        count += jnp.where(only_correct, new.found, taken)
        return place, tried + 1, count, table, ~pause & (tried + 1 < attempts)

    (years, size), values = newton.shape, len(newton.system.low)
    table = jnp.zeros((MOST_ATTEMPTS, 2 * len(place.z) + years * (1 + size + values) * size))
    start: tuple = (place, 0, 0, table, True)
    place, _, count, table, _ = jax.lax.while_loop(lambda carry: carry[-1], attempt, start)
    return place, count, table


def _aim(route: Route, place: Place) -> tuple[Aim, Bool[Array, ""]]:
    """The next solution to look for, a step further on or at the edge of the range, and which."""
    last = jnp.linalg.norm(place.z - place.before[0])
    bent = cubic(place.before[0], place.before[1], place.z, place.tangent, 1 + place.step / last)
    guess = jnp.where(place.step < 3 * last, bent, place.z + place.step * place.tangent)
    guess = jnp.where(jnp.isnan(place.beyond), guess, place.beyond)

    outside, edges = _outside(route, guess), 1.0 * (guess > 1)
    shares = jnp.where(outside, (edges - place.z) / (guess - place.z), jnp.inf)
    axis, to_edge = np.arange(len(guess)) == shares.argmin(), outside.any()
    at_edge = jnp.where(axis, edges, place.z + jnp.maximum(shares.min(), 0) * (guess - place.z))
    normal = jnp.where(to_edge, axis * place.tangent, place.tangent)
    rough = (place.trusted > 0) & (place.step > _SHORTEST_ROUGH_STEP)
    precision = jnp.maximum(CONVERGED, rough * route.slack * place.step)
    guess, iterations = jnp.where(to_edge, at_edge, guess), jnp.array(MAX_ITERATIONS)
    return Aim(guess, normal, place.gradient, precision, rough, iterations), to_edge


def cubic(start: Any, leaving: Any, end: Any, arriving: Any, s: Any) -> Any:
    """The point at s of the curve that joins two points along their unit tangents."""
    chord = end - start
    size = (chord @ chord) ** 0.5
    leaving, arriving = size * leaving - chord, size * arriving - chord
    return start + s * (chord + (1 - s) * ((1 - s) * leaving - s * arriving))


def _may_end(newton: Newton, route: Route, place: Place, new: Solution) -> Bool[Array, ""]:
    chord, offsets = (new.z - place.z) * route.compared, (route.homes - new.z) * route.compared
    reach = chord @ chord
    near_home = ((offsets**2).sum(axis=1) < 1.03 * reach) & (offsets @ chord > -0.999999 * reach)
    at_edge = (route.ranged > 0) & (jnp.abs(new.z - 0.5) > 0.5 - 2 * EDGE)
    states = new.z[: newton.shape[0] * newton.shape[1]] * newton.system.scale
    return (
        near_home.any()
        | at_edge.any()
        | (_departure(newton, route, new.z) < MERGING)
        | (new.saddle & (newton.system.kind == KINDS.index(NEIMARK_SACKER)))
        | (jnp.abs(states).max() > LARGEST_LOG_DENSITY)
        | (jnp.linalg.norm(new.tangent * route.ranged) <= LEAST_DRIFT)
    )


def _outside(route: Route, z: Unknowns) -> Bool[Array, " unknowns"]:
    return (route.ranged > 0) & (jnp.abs(z - 0.5) > 0.5 + EDGE)


def _departure(newton: Newton, route: Route, z: Unknowns) -> Array:
    """The distance to the nearest cycle of a shorter period; infinite for an annual one."""
    states = z[: newton.shape[0] * newton.shape[1]].reshape(newton.shape)
    squares = ((route.spreads @ states) ** 2).sum(axis=(1, 2))
    return jnp.sqrt(jnp.where(jnp.isnan(squares), jnp.inf, squares).min())
