"""Whether a run has reached a cycle.

That a run nearly repeats is only a hint: so does a damped oscillation, and a pass near a saddle. So
Newton's method finds the cycle itself, whose least period and stability then decide.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcycles.sweeps._extinction import falling_away
from jaxcycles.sweeps._stepper import Stepper

LONGEST_PERIOD = 9
TAIL = 2 * LONGEST_PERIOD + 1
"""The latest years of a run that decide its period."""


@dataclass(frozen=True)
class _Thresholds:
    """Distances between log densities, and Newton's budget."""

    repeats: float  # a run this close to where it was is worth testing
    reach: float  # the cycle must be this near for the run to be bound for it
    iterations: int
    nudge: float  # for finite differences
    converged: float
    same_point: float
    tolerance: float  # of a flow's solver
    at_rest: float  # a run that moves less is taken at its word, stable or not


# By the size of a float, and by whether the run has used up its years.
_THRESHOLDS = {
    (8, False): _Thresholds(1e-5, 1e-4, 3, 1e-6, 1e-6, 1e-4, 1e-9, 0.0),
    (8, True): _Thresholds(1e-3, 0.1, 20, 1e-6, 1e-6, 1e-4, 1e-9, 1e-10),
    (4, False): _Thresholds(1e-4, 1e-3, 3, 3e-3, 3e-4, 3e-3, 1e-6, 0.0),
    (4, True): _Thresholds(1e-3, 0.1, 20, 3e-3, 1e-3, 1e-2, 1e-6, 1e-6),
}


class Cycles(NamedTuple):
    """The cycles that some runs are bound for.

    Attributes:
        period: 0 where there is none.
        states: log densities (runs, LONGEST_PERIOD, variables), padded in front with NaN. The last
            goes with the run's last year.
        dying: the variables that die out on the cycle, which is that of the others.
        invaded: where the others have a cycle, but a variable that seemed to be dying grows on it.
    """

    period: np.ndarray
    states: np.ndarray
    dying: np.ndarray
    invaded: np.ndarray


def find_cycles(
    stepper: Stepper,
    runs: np.ndarray,
    tail: np.ndarray,
    scarce: np.ndarray,
    fading: np.ndarray | None = None,
) -> Cycles:
    """The cycles of runs whose latest years are `tail`.

    `fading` marks the variables that fell throughout the run, and comes only with its last year.
    """
    last_call = fading is not None
    limits = _THRESHOLDS[stepper.dtype.itemsize, last_call]
    count, years, size = tail.shape
    cycles = Cycles(
        np.zeros(count, int),
        np.full((count, LONGEST_PERIOD, size), np.nan),
        np.zeros((count, size), bool),
        np.zeros(count, bool),
    )
    open_ = ~np.isnan(tail[:, -1]).any(axis=1)
    doubtful = np.flatnonzero((tail[:, -1] <= scarce).any(axis=1))
    for period in range(1, min(LONGEST_PERIOD + 1, years)):
        dying = np.zeros((count, size), bool) if fading is None else fading.copy()
        dying[doubtful] |= falling_away(tail[doubtful], period, scarce[doubtful], stepper.is_map)
        gap = _distance(tail[:, -1], tail[:, -1 - period], ~dying)
        candidates = np.flatnonzero((gap < limits.repeats) & open_)
        if not candidates.size:
            continue
        # A run that goes on gets another chance, so multiples of this period can wait.
        open_[candidates] = last_call
        ends, living = tail[candidates, -1], ~dying[candidates]
        orbits, attracting = _refine(stepper, runs[candidates], ends, living, period, limits)
        at_rest = ~attracting & (gap[candidates] < limits.at_rest)
        orbits[at_rest] = tail[candidates[at_rest], -period:]
        found = attracting | at_rest
        # If all die out there is no cycle to invade, and their fall need not be steady.
        invaded = found & living.any(axis=1) & (~living & (orbits[:, -1] > ends + 1e-5)).any(axis=1)
        cycles.invaded[candidates[invaded]] = True
        open_[candidates[found]] = False
        found &= ~invaded
        settled, orbits = candidates[found], orbits[found]
        cycles.period[settled] = _least_period(orbits, living[found], limits.same_point)
        cycles.states[settled, -period:] = orbits
        cycles.dying[settled] = dying[settled]
    return cycles


def _refine(
    stepper: Stepper,
    runs: np.ndarray,
    starts: np.ndarray,
    living: np.ndarray,
    period: int,
    limits: _Thresholds,
) -> tuple[np.ndarray, np.ndarray]:
    """The cycles near `starts`, and which of them were found, are near, and are stable."""
    count, size = starts.shape
    nudges = np.vstack([np.zeros(size), limits.nudge * np.eye(size)])
    states = starts.astype(float)
    orbits = np.full((count, period, size), np.nan)
    attracting = np.zeros(count, bool)
    active = np.arange(count)
    # A stage that is empty in this year of the cycle has no log to correct.
    living = living & np.isfinite(starts)
    for _ in range(limits.iterations):
        nudged = (states[active, None] + nudges).reshape(-1, size)
        paths = stepper.advance(runs[active].repeat(size + 1), nudged, period, limits.tolerance)
        paths = paths.reshape(len(active), size + 1, period, size)
        ends, counts = paths[:, :, -1].astype(float), living[active]
        residual = np.where(counts, ends[:, 0] - states[active], 0)
        jacobian = (ends[:, 1:] - ends[:, :1]).transpose(0, 2, 1) / limits.nudge
        jacobian = np.where(counts[:, :, None] & counts[:, None], jacobian, 0)
        usable = np.isfinite(jacobian).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
        jacobian[~usable] = 0
        usable &= np.linalg.det(np.eye(size) - jacobian) != 0
        jacobian[~usable] = 0
        correction = np.linalg.solve(np.eye(size) - jacobian, residual[..., None])[..., 0]
        states[active] += correction
        usable &= _distance(states[active], starts[active], counts) < limits.reach
        converged = usable & (np.abs(correction).max(axis=1) < limits.converged)
        radius = np.abs(np.linalg.eigvals(jacobian[converged])).max(axis=1)
        attracting[active[converged]] = radius < 1
        orbits[active[converged]] = paths[converged, 0]
        active = active[usable & ~converged]
        if not active.size:
            break
    return orbits, attracting


def _least_period(orbits: np.ndarray, living: np.ndarray, same_point: float) -> np.ndarray:
    period = orbits.shape[1]
    least = np.full(len(orbits), period)
    for divisor in range(period // 2, 0, -1):
        if period % divisor == 0:
            least[_distance(orbits[:, -1], orbits[:, -1 - divisor], living) < same_point] = divisor
    return least


def _distance(a: np.ndarray, b: np.ndarray, living: np.ndarray) -> np.ndarray:
    return np.where(living & (a != b), np.abs(a - b), 0).max(axis=1)
