"""The compiled walk of one set of equations, as the host calls it."""

import math
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcycles.dynamics._bifurcation._multipliers import KINDS
from jaxcycles.dynamics._bifurcation._newton import MAX_ITERATIONS, Newton, System
from jaxcycles.dynamics._bifurcation._walk import MOST_ATTEMPTS, Place, Route, walk
from jaxcycles.runtime._threads import stop_if_abandoned

if TYPE_CHECKING:
    from jaxcycles.dynamics._bifurcation._equations import Equations

Solved = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The unknowns, the unit tangent, and each year's jet."""

Shapes = tuple[tuple[int, ...], ...]

# Cycles of up to this many years share a compilation, unless their equations are large.
_YEARS = (6, 16, 32, 64)
_MOST_PADDED_UNKNOWNS = 200
# Ctrl-C is heard only between calls.
_SECONDS_IN_A_CALL = 0.5


class Stepper:
    """Pads the unknowns for the kernel, and packs its arrays, as each one adds to a call's cost."""

    def __init__(self, equations: "Equations") -> None:
        period, size = self._shape = equations.shape
        fitting = (y for y in _YEARS if y >= period and y * size <= _MOST_PADDED_UNKNOWNS)
        years, values = next(fitting, period), len(equations.low)
        self._years, self._unknowns = years, years * size + values
        self._slots = np.r_[: period * size, years * size + equations.free]
        ranged = self._padded(np.arange(len(self._slots)) >= equations.size)
        # A lap can start anywhere, so only its parameter shows that it may be home.
        compared = ranged if equations.unbounded else np.ones(self._unknowns)
        fixed = [*self._system(equations), ranged, self._spreads(equations.repeats), compared]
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

    def _spreads(self, repeats: list[int]) -> np.ndarray:
        period = self._shape[0]
        most = sum(self._years >= least for least in (1, 6, 30, 210))  # distinct prime factors
        spreads = np.full((most, self._years, self._years), np.nan)
        for spread, parts in zip(spreads, repeats, strict=False):
            spread[:] = 0
            spread[:period, :period] = np.kron(np.eye(parts) - 1 / parts, np.eye(period // parts))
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
