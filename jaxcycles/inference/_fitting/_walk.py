"""The search along one side of a parameter's profile."""

from typing import NamedTuple

import numpy as np

from jaxcycles.engines._problem._problem import Problem
from jaxcycles.inference._fitting._result import Fit
from jaxcycles.inference._fitting._uncertainty import error_variance

_MOST_STEPS, _REFINEMENTS = 60, 12
_STEP = 0.25  # in standard errors at first, and then in the height
_OVERSHOOT = 1.3
# Past these, an interval is open: a factor of 10^13, or so many standard errors.
_FURTHEST_LOG, _FURTHEST_ERRORS = 30.0, 1000.0


class _Stop(NamedTuple):
    """A refit at some distance on the free scale. The height is the root of the statistic."""

    distance: float
    height: float
    free: np.ndarray


class Walk:
    """Out from the estimate until past the cutoff, then back to the crossing.

    It proposes one refit at a time, so that the refits of all walks can run as a batch.

    Attributes:
        points: the value, the statistic and the convergence of each refit so far.
        outside: the nearest stop beyond the cutoff, if there is one.
    """

    def __init__(
        self, problem: Problem, fit: Fit, index: int, direction: int, cutoff: float
    ) -> None:
        self.problem, self.fit, self.index, self.direction = problem, fit, index, direction
        self.goal, self.centre = np.sqrt(cutoff), problem.parameters.to_free(fit._values)
        self.lowest = float(fit._found.loss)
        self.unit = max(error_variance(problem, fit._values)[index], 1e-300)
        bounded, size = problem.parameters.bounded[index], abs(self.centre[index])
        error = np.sqrt(fit._covariance[index, index])
        error = np.clip(error, 1e-12 * (1 + size), 1.0 if bounded else 1 + size)
        self.reach = size + _FURTHEST_LOG if bounded else _FURTHEST_ERRORS * error
        self.stride, self.distance, self.refinements = _STEP * error, 0.0, 0
        self.inside = _Stop(0.0, 0.0, self.centre)
        self.outside: _Stop | None = None
        self.trail = [self.inside, self.inside]
        self.returning = self.finished = False
        self.points: list[tuple[float, float, bool]] = []

    def propose(self) -> np.ndarray:
        """Starts for the next refit: from its neighbours, and afresh in case they are stuck."""
        if self.returning and self.outside:
            # Every third guess halves the bracket, which interpolation alone may not.
            self.distance = self._crossing(halve=self.refinements % 3 == 2)
            near, far = self.inside, self.outside
        else:
            far, near = self.trail[-2:]
            self.distance = min(near.distance + self.stride, self.reach)
        share = (self.distance - near.distance) / ((far.distance - near.distance) or np.inf)
        with np.errstate(invalid="ignore"):
            along = near.free + share * np.nan_to_num(far.free - near.free, posinf=0, neginf=0)
        parameters = self.problem.parameters
        free = np.array(
            [along, near.free, *map(parameters.to_free, self.problem.search.spare_starts[:2])]
        )
        free[:, self.index] = self.centre[self.index] + self.direction * self.distance
        return np.where(self.problem.smooth, parameters.from_free(free), self.fit._values)

    def record(self, values: np.ndarray, loss: float, converged: bool) -> None:
        """Take in the refit from the last proposal."""
        statistic = (float(loss) - self.lowest) / float(self.unit)
        self.points.append((values[self.index], statistic, converged))
        here = _Stop(
            self.distance, max(statistic, 0) ** 0.5, self.problem.parameters.to_free(values)
        )
        if self.returning or not self.outside:
            if here.height < self.goal:
                self.inside = here
            else:
                self.outside = here
        if self.returning:
            self.refinements += 1
            self.finished = abs(here.height - self.goal) < 1e-4 or self.refinements == _REFINEMENTS
            return
        rise = abs(here.height - self.trail[-1].height)
        self.stride *= np.clip(_STEP / max(rise, 1e-12), 0.5, 2.0)
        self.trail.append(here)
        # On a level ridge, another parameter would overflow in the end, and pass for a limit.
        runaway = self.problem.smooth & self.problem.parameters.bounded
        runaway &= np.abs(here.free) > np.abs(self.centre) + _FURTHEST_LOG
        endless = self.distance >= self.reach or (rise < 1e-3 and runaway.any())
        if here.height > _OVERSHOOT * self.goal or endless or len(self.trail) > _MOST_STEPS:
            self.returning = self.outside is not None
            self.finished = not self.returning

    def end(self) -> float:
        """The end of the interval on this side."""
        parameters = self.problem.parameters
        if not self.outside:
            limits = parameters.ranges[self.index]
            rising = self.direction * parameters.slopes(self.fit._values)[self.index] > 0
            return limits.high if rising else limits.low
        free = self.centre.copy()
        free[self.index] += self.direction * self._crossing()
        return float(parameters.from_free(free)[self.index])

    def _crossing(self, halve: bool = False) -> float:
        near, far = self.inside, self.outside
        assert far is not None
        share = (self.goal - near.height) / (far.height - near.height)
        return near.distance + (far.distance - near.distance) * (
            0.5 if halve or not share else share
        )
