"""Pseudo-arclength steps along a branch, in compiled code, and the `Walker` that calls it.

A walk goes on until it has made its attempts, or has come to a solution at which the branch may
end. Whether it does is decided on the host.
"""

import math
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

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
    System,
    Unknowns,
)
from jaxcycles.dynamics._bifurcation._repeats import repeats, spread
from jaxcycles.runtime import stop_if_abandoned

if TYPE_CHECKING:
    from jaxcycles.dynamics._bifurcation._equations import Equations

MERGING = 5e-4
"""A cycle this near to one of a shorter period has merged with it."""

EDGE = 1e-8
SHORTEST_STEP = 1e-7
LARGEST_LOG_DENSITY = 200.0
LEAST_DRIFT = 1e-7
MOST_ATTEMPTS = 32

_TARGET_TURN, _SHARPEST_TURN = 0.15, 0.35  # radians in one step
_SHORTEST_ROUGH_STEP = 2e-3

Solved = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The unknowns, the unit tangent, and each year's jet."""

Shapes = tuple[tuple[int, ...], ...]

# Cycles of up to this many years share a compilation, unless their equations are large.
_YEARS = (6, 16, 32, 64)
_MOST_PADDED_UNKNOWNS = 200
# Ctrl-C is heard only between calls.
_SECONDS_IN_A_CALL = 0.5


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


class Walker:
    """The compiled `walk` of one set of equations, as the host calls it.

    It pads the unknowns for the kernel, and packs its arrays, as each one adds to a call's cost.
    """

    def __init__(self, equations: "Equations") -> None:
        period, size = self._shape = equations.shape
        fitting = (y for y in _YEARS if y >= period and y * size <= _MOST_PADDED_UNKNOWNS)
        years, values = next(fitting, period), len(equations.low)
        self._years, self._unknowns = years, years * size + values
        self._slots = np.r_[: period * size, years * size + equations.free]
        ranged = self._padded(np.arange(len(self._slots)) >= equations.size)
        # A lap can start anywhere, so only its parameter shows that it may be home.
        compared = ranged if equations.unbounded else np.ones(self._unknowns)
        fixed = [*self._system(equations), ranged, self._spreads(), compared]
        self._fixed = jax.device_put(_packed(fixed))
        self._no_route = np.zeros(years * self._unknowns + 2)
        condition = "phase" if equations.unbounded else "bifurcation" if values == 2 else None
        self._kernel = equations.year_map.compile(
            _unpacked_walk, (years, size), condition, tuple(map(np.shape, fixed))
        )

    def correct(
        self, guess: np.ndarray, normal: np.ndarray | None, iterations: int = MAX_ITERATIONS
    ) -> tuple[bool, Solved]:
        """Whether Newton's method converges, and where it ends."""
        place = self._place(guess, 0 if normal is None else normal, 0.0)
        _, count, table = self._call(self._no_route, place, -iterations)
        return count > 0, self._solved(table[0])

    def walk(
        self, z: np.ndarray, tangent: np.ndarray, homes: np.ndarray, longest: float, slack: float
    ) -> Iterator[tuple[list[Solved], float, bool]]:
        """Leg after leg: its solutions, the next step, and whether its last attempt failed."""
        padded = np.full((self._years, self._unknowns), np.nan)
        padded[: len(homes)] = self._padded(homes)
        route, place = _packed([padded, longest, slack]), self._place(z, tangent, longest / 4)
        attempts = 4
        while True:
            begun = time.perf_counter()
            place, count, table = self._call(route, place, attempts)
            quick = time.perf_counter() - begun < _SECONDS_IN_A_CALL / 4
            attempts = min(4 * attempts, MOST_ATTEMPTS) if quick else max(attempts // 2, 1)
            yield list(map(self._solved, table[:count])), place[-2], not place[-1]

    def _call(self, route: np.ndarray, place: np.ndarray, attempts: int) -> tuple[Any, int, Any]:
        stop_if_abandoned()
        result = np.asarray(self._kernel(self._fixed, np.concatenate([route, place, [attempts]])))
        table = result[len(place) + 1 :].reshape(MOST_ATTEMPTS, -1)
        return result[: len(place)], int(result[len(place)]), table

    def _place(self, z: np.ndarray, tangent: Any, step: float) -> np.ndarray:
        place = np.zeros(6 * self._unknowns + 2)
        rows = place[:-2].reshape(6, -1)
        rows[0, self._slots], rows[1, self._slots] = z, tangent
        rows[2], rows[5], place[-2] = rows[0], np.nan, step
        return place

    def _solved(self, row: np.ndarray) -> Solved:
        jets = row[2 * self._unknowns :].reshape(self._years, -1, self._shape[1])
        return row[self._slots], row[self._unknowns + self._slots], jets[: self._shape[0]].copy()

    def _padded(self, z: np.ndarray) -> np.ndarray:
        padded = np.zeros((*z.shape[:-1], self._unknowns))
        padded[..., self._slots] = z
        return padded

    def _system(self, equations: "Equations") -> list[Any]:
        """The fields of a `System`."""
        count = math.prod(self._shape)
        linear = np.diag(1 - self._padded(np.ones(len(self._slots))))
        linear[np.arange(count), np.roll(np.arange(count), -self._shape[1])] = -1
        rows = np.zeros((2, self._unknowns))
        if equations.kind or equations.unbounded:
            rows[0, self._slots[count]] = 1
        if len(self._slots) > equations.size:
            rows[1, self._slots[-1]] = 1
        kind = KINDS.index(equations.kind) if equations.kind else -1
        span = equations.high - equations.low
        return [equations.period, equations.scale, equations.low, span, linear, rows, kind]

    def _spreads(self) -> np.ndarray:
        """The `spreads` of a `Route`."""
        period = self._shape[0]
        most = sum(self._years >= least for least in (1, 6, 30, 210))  # distinct prime factors
        spreads = np.full((most, self._years, self._years), np.nan)
        for matrix, parts in zip(spreads, repeats(period), strict=False):
            matrix[:] = 0
            matrix[:period, :period] = spread(np.eye(period), parts)
        return spreads


def _packed(arrays: Any) -> np.ndarray:
    return np.concatenate([np.ravel(each) for each in arrays])


def _unpacked(packed: Array, shapes: Shapes) -> list[Array]:
    parts = jnp.split(packed, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _unpacked_walk(
    jet: Callable[..., Array],
    shape: tuple[int, int],
    condition: str | None,
    shapes: Shapes,
    fixed: Array,
    changing: Array,
) -> Array:
    period, *system, kind, ranged, spreads, compared = _unpacked(fixed, shapes)
    newton = Newton(jet, System(period.astype(int), *system, kind.astype(int)), shape, condition)  # type: ignore[call-arg]
    z = ranged.shape
    shapes = ((shape[0], *z), (), (), z, z, (2, *z), z, z, (), (), ())
    homes, longest, slack, *place, attempts = _unpacked(changing, shapes)
    route = Route(ranged, spreads, homes, compared, longest, slack)
    reached, count, table = walk(newton, route, Place(*place), attempts.astype(int))
    return jnp.concatenate([jnp.ravel(each) for each in (*reached, count, table)])
