"""The equations of a cycle, or of a bifurcation of one, and Newton's method on them.

Every year of the cycle is an unknown (multiple shooting), so strongly unstable cycles are as well
conditioned as stable ones. The unknowns z are scaled so that lengths mean the same in any model:
first the log densities, then each varied parameter as a fraction of its range.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv

from jaxcycles.bifurcation._multipliers import (
    FOLD,
    KINDS,
    NEUTRAL,
    indicator,
    is_repeated,
    multipliers_of,
)
from jaxcycles.bifurcation._unforced import forcing
from jaxcycles.bifurcation._year_map import YearMap, jacobians_in
from jaxcycles.models._base import AbstractDensityModel

# A root-mean-square change of this size in log density counts as much as a parameter's range.
_LOG_DENSITY_RANGE = 4.0
_CONVERGED = 1e-8
_MAX_ITERATIONS = 8
_NUDGE = 2e-8


@dataclass
class Node:
    """A solution, with the unit tangent of the branch through it."""

    z: np.ndarray
    tangent: np.ndarray
    jacobians: np.ndarray
    bifurcation: str | None = None

    @functools.cached_property
    def multipliers(self) -> np.ndarray:
        return multipliers_of(self.jacobians)

    @property
    def isolated(self) -> bool:
        """Whether no multiplier is 1, as one is throughout a continuum of cycles."""
        return bool(abs(indicator(FOLD, self.multipliers)) > NEUTRAL)

    @property
    def starts_a_curve(self) -> bool:
        """Whether this is a bifurcation that can be followed in two parameters."""
        return self.bifurcation in KINDS and not is_repeated(self.bifurcation, self.multipliers)

    def reversed(self) -> "Node":
        """The same solution, heading the other way."""
        return Node(self.z, -self.tangent, self.jacobians, self.bifurcation)


class Equations:
    """Cycles of one period for parameters between `low` and `high`; equal ends hold one fixed.

    With a `kind`, one more equation holds the cycle at that bifurcation.
    """

    unbounded = 0
    """How many of the first values are unknowns with no range. One more equation fixes each."""

    def __init__(
        self,
        year_map: YearMap,
        period: int,
        low: np.ndarray,
        high: np.ndarray,
        kind: str | None = None,
    ) -> None:
        self.year_map, self.period, self.kind = year_map, period, kind
        self.low, self.high = low, high
        self.free = np.flatnonzero(high > low)
        self.shape = (period, year_map.size)
        self._count = period * year_map.size
        # The place of the first parameter that has a range.
        self.size = self._count + self.unbounded
        self._scale = _LOG_DENSITY_RANGE * math.sqrt(self._count)
        self._spans = np.diag(high - low)[self.free]
        self._places = np.arange(self._count).reshape(self.shape)
        self._next = np.roll(self._places, -1, axis=0).ravel()
        self._blocks = (self._places[:, :, None], self._places[:, None, :])
        unknowns = self._count + len(self.free)
        self._constant = np.zeros((unknowns, unknowns))
        self._constant[self._places.ravel(), self._next] = -1.0
        self._shorter = [d for d in range(1, period) if period % d == 0]

    @property
    def model(self) -> AbstractDensityModel:
        """The user's model."""
        return self.year_map.model

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The (low, high) of each of the model's parameters that has one."""
        ends = zip(self.year_map.names, self.low.tolist(), self.high.tolist(), strict=True)
        return {name: (low, high) for name, low, high in list(ends)[self.unbounded :]}

    @functools.cached_property
    def unforced(self) -> bool:
        """Whether these are the equations of a flow that takes no notice of the year."""
        return not forcing(self.model, {name: np.array(x) for name, x in self.ranges.items()})

    def parameters(self, z: np.ndarray) -> dict[str, float]:
        """The values of those in `ranges`. Rounding takes none past an end, to be refused."""
        values = np.clip(self.unpack(z)[1], self.low, self.high)[self.unbounded :]
        return dict(zip(self.ranges, values.tolist(), strict=True))

    def doubled(self) -> "Equations":
        """Those of twice the period."""
        return Equations(self.year_map, 2 * self.period, self.low, self.high)

    def jacobians(self, jets: np.ndarray) -> np.ndarray:
        """The matrices whose product has the cycle's multipliers."""
        return jacobians_in(jets)

    def pack(self, states: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The unknowns for these log densities and parameter values."""
        fractions = (values - self.low)[self.free] / (self.high - self.low)[self.free]
        return np.concatenate([states.ravel() / self._scale, fractions])

    def unpack(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log densities (years, variables) and the parameter values."""
        states = (z[: self._count] * self._scale).reshape(self.shape)
        return states, self.low + z[self._count :] @ self._spans

    def shifts(self, z: np.ndarray) -> np.ndarray:
        """The same cycle, started in each of its years."""
        copies = np.tile(z, (self.period, 1))
        for year in range(1, self.period):
            copies[year, : self._count] = copies[year - 1, self._next]
        return copies

    def departure(self, z: np.ndarray) -> np.ndarray:
        """What sets z apart from the nearest cycle of a shorter period; infinite if annual."""
        if not self._shorter:
            return np.array([np.inf])
        return min((self._spread(z, self.period // d) for d in self._shorter), key=length)

    def _spread(self, z: np.ndarray, parts: int) -> np.ndarray:
        """How each of some equal parts of the cycle differs from their mean."""
        each = z[: self._count].reshape(parts, -1)
        return (each - each.sum(axis=0) / parts).ravel()

    def axis(self, index: int) -> np.ndarray:
        """The direction of one varied parameter."""
        return np.eye(len(self._constant))[self.size + index]

    def correct(self, guess: np.ndarray, normal: np.ndarray | None = None) -> Node | None:
        """The solution in the plane through `guess` that is normal to `normal`, if one is near.

        By default the plane lies across the branch. With no parameter varied, none is needed.
        """
        z, previous = guess, 1.0
        for _ in range(_MAX_ITERATIONS):
            if (solved := self._solve(z, normal)) is None:
                return None
            update, tangent, normal, jets = solved
            if not (change := length(update)) < previous:
                return None
            z, previous = z - update, 2 * change
            if change < _CONVERGED:
                return Node(z, tangent / (length(tangent) or 1.0), self.jacobians(jets))
        return None

    def newton_step(self, z: np.ndarray, normal: np.ndarray) -> np.ndarray | None:
        """What one iteration of `correct` would take from z."""
        solved = self._solve(z, normal)
        return solved[0] if solved else None

    def _solve(self, z: np.ndarray, normal: np.ndarray | None) -> tuple | None:
        """Newton's update, the tangent, the normal that was used, and the cycle's jets."""
        states, values = self.unpack(z)
        (years, variables), count = self.shape, self._count
        if self.kind:
            nudges = _NUDGE * np.eye(variables + 1, variables, k=-1)
            states = (states + nudges[:, None]).reshape(-1, variables)
        jets = self.year_map(states, values)
        by_values = self._spans @ jets[:years, 1 + variables :] / self._scale
        matrix, sides = self._constant.copy(), np.zeros((len(z), 2))
        matrix[self._blocks] += jacobians_in(jets[:years])
        matrix[:count, count:] = by_values.transpose(0, 2, 1).reshape(count, -1)
        sides[:count, 0] = jets[:years, 0].ravel() / self._scale - z[self._next]
        if self.kind or self.unbounded:
            sides[count, 0], matrix[count] = self._condition(jets)
        if not math.isfinite(matrix.sum() + sides.sum()):
            return None
        if len(z) > self.size:
            normal = np.linalg.svd(matrix)[2][-1] if normal is None else normal
            matrix[-1], sides[-1, 1] = normal, 1.0
        solution, singular = dgesv(matrix, sides)[2:]
        return None if singular else (*solution.T, normal, jets[:years])

    def _condition(self, jets: np.ndarray) -> tuple[float, np.ndarray]:
        """The bifurcation's indicator, and its gradient from the Jacobians at nudged states.

        Mixed derivatives commute, so nudging the states gives those by the parameters too. The
        gradient only steers Newton's method: its error does not reach the solution.
        """
        years, variables = self.shape
        derivatives = jets[:, 1:].reshape(variables + 1, years, -1, variables)
        jacobians = jacobians_in(jets[:years])
        # changes[year, unknown] is what nudging that unknown adds to that year's Jacobian.
        changes = (derivatives[1:] - derivatives[0]).transpose(1, 2, 3, 0)
        product, moved = jacobians[0], changes[0]
        for jacobian, change in zip(jacobians[1:], changes[1:], strict=True):
            moved, own = jacobian @ moved, change @ product
            by_values = moved[-len(self.low) :] + own[variables:]
            moved = np.concatenate([moved[: -len(self.low)], own[:variables], by_values])
            product = jacobian @ product
        products = np.concatenate([product[None], product + moved])
        if not np.isfinite(products).all():
            return math.nan, np.zeros(len(self._constant))
        found = indicator(str(self.kind), np.linalg.eigvals(products))
        slopes = (found[1:] - found[0]) / _NUDGE
        gradient = [slopes[: self.size] * self._scale, self._spans @ slopes[self.size :]]
        return found[0], np.concatenate(gradient)


def length(vector: np.ndarray) -> float:
    """The Euclidean norm, with less overhead than NumPy's."""
    return math.sqrt(vector @ vector)
