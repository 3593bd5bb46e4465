"""Whether a run has reached a cycle.

That a run nearly repeats is only a hint: so does a damped oscillation, and a pass near a saddle. So
Newton's method finds the cycle itself, whose least period and stability then decide.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcycles.sweeps._extinction import falling_away
from jaxcycles.sweeps._sharing import representatives
from jaxcycles.sweeps._stepper import Stepper

LONGEST_PERIOD = 9
TAIL = 2 * LONGEST_PERIOD + 1
"""The latest years of a run that decide its period."""
_RUNS_IN_A_BATCH = 128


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
        states: log densities (runs, LONGEST_PERIOD, variables), whose last `period` are the cycle.
            The very last goes with the run's last year.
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
    fading = np.zeros((count, size), bool) if fading is None else fading
    open_, tried = np.flatnonzero(~np.isnan(tail[:, -1]).any(axis=1)), np.zeros(count, int)
    while open_.size:
        known = (x[open_] for x in (tail, tried, scarce, fading))
        hint = _hints(*known, is_map=stepper.is_map, repeats=limits.repeats)
        rows, (period, gap, dying) = open_[hint.period > 0], (x[hint.period > 0] for x in hint)
        if not rows.size:
            break
        ends, living, chosen = tail[rows, -1], ~dying, runs[rows]
        alike = stepper.families[chosen] * (LONGEST_PERIOD + 1) + period
        few, each = representatives(alike, ends, limits.same_point / 2)
        refined = _refine(stepper, chosen[few], ends[few], living[few], period[few], limits)
        orbits, attracting = (x[each] for x in refined)
        at_rest = ~attracting & (gap < limits.at_rest)
        orbits[at_rest, -years:] = tail[rows[at_rest], -LONGEST_PERIOD:]
        found = attracting | at_rest
        # If all die out there is no cycle to invade, and their fall need not be steady.
        invaded = found & living.any(axis=1) & (dying & (orbits[:, -1] > ends + 1e-5)).any(axis=1)
        cycles.invaded[rows[invaded]] = True
        good = found & ~invaded
        least = _least_period(orbits[good], period[good], living[good], limits.same_point)
        cycles.period[rows[good]] = least
        cycles.states[rows[good]], cycles.dying[rows[good]] = orbits[good], dying[good]
        # A run that goes on gets another chance, so multiples of its period can wait.
        tried[rows], open_ = period, rows[~found & last_call]
    return cycles


class _Hints(NamedTuple):
    period: np.ndarray
    gap: np.ndarray
    dying: np.ndarray


def _hints(
    tail: np.ndarray,
    tried: np.ndarray,
    scarce: np.ndarray,
    fading: np.ndarray,
    *,
    is_map: bool,
    repeats: float,
) -> _Hints:
    """The least period, past those `tried`, after which each run nearly repeats, or else 0."""
    hints = _Hints(np.zeros(len(tail), int), np.zeros(len(tail)), fading.copy())
    doubtful = np.flatnonzero((tail[:, -1] <= scarce).any(axis=1))
    for period in range(1, min(LONGEST_PERIOD + 1, tail.shape[1])):
        dying = fading.copy()
        dying[doubtful] |= falling_away(tail[doubtful], period, scarce[doubtful], is_map)
        gap = _distance(tail[:, -1], tail[:, -1 - period], ~dying)
        new = (gap < repeats) & (hints.period == 0) & (period > tried)
        hints.period[new], hints.gap[new], hints.dying[new] = period, gap[new], dying[new]
    return hints


def _refine(
    stepper: Stepper,
    runs: np.ndarray,
    starts: np.ndarray,
    living: np.ndarray,
    period: np.ndarray,
    limits: _Thresholds,
) -> tuple[np.ndarray, np.ndarray]:
    """The cycles near `starts`, and which of them were found, are near, and are stable."""
    count, size = starts.shape
    nudges = np.vstack([np.zeros(size), limits.nudge * np.eye(size)])
    states = starts.astype(float)
    orbits = np.full((count, LONGEST_PERIOD, size), np.nan)
    attracting = np.zeros(count, bool)
    active = np.arange(count)
    # A stage that is empty in this year of the cycle has no log to correct.
    living = living & np.isfinite(starts)
    for _ in range(limits.iterations):
        nudged = (states[active, None] + nudges).reshape(-1, size)
        copies = active.repeat(size + 1)
        paths = _turns(stepper, runs[copies], nudged, period[copies], limits.tolerance)
        paths = paths.reshape(len(active), size + 1, LONGEST_PERIOD, size)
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


def _turns(
    stepper: Stepper, runs: np.ndarray, states: np.ndarray, period: np.ndarray, tolerance: float
) -> np.ndarray:
    """Each run through its own period, as the last of `LONGEST_PERIOD` years."""
    paths = np.full((len(runs), LONGEST_PERIOD, states.shape[1]), np.nan)
    # Periods that are too rare to fill a block go together.
    batch = np.where(np.bincount(period)[period] < _RUNS_IN_A_BATCH, 0, period)
    for rows in (np.flatnonzero(batch == each) for each in np.unique(batch)):
        path = stepper.advance(runs[rows], states[rows], int(period[rows].max()), tolerance)
        years = np.maximum(np.arange(-LONGEST_PERIOD, 0) + period[rows, None], 0)
        paths[rows] = np.take_along_axis(path, years[..., None], axis=1)
    return paths


def _least_period(
    orbits: np.ndarray, period: np.ndarray, living: np.ndarray, same_point: float
) -> np.ndarray:
    least = period.copy()
    for divisor in range(LONGEST_PERIOD // 2, 0, -1):
        closes = _distance(orbits[:, -1], orbits[:, -1 - divisor], living) < same_point
        least[closes & (period % divisor == 0) & (divisor < period)] = divisor
    return least


def _distance(a: np.ndarray, b: np.ndarray, living: np.ndarray) -> np.ndarray:
    return np.where(living & (a != b), np.abs(a - b), 0).max(axis=1)
