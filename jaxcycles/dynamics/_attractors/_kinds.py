"""What kind of motion a run has, which its period alone does not tell.

A run with no period goes on beside a twin. The gap between them grows in chaos, holds in
quasi-periodic motion, and closes on the way to a cycle. Unlike `Lyapunov`, a twin needs no
derivatives, so it runs on the kernels that the sweep has compiled already.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcycles.dynamics._attractors._periods import LONGEST_PERIOD
from jaxcycles.dynamics._attractors._stepper import Stepper
from jaxcycles.models import AbstractDensityModel, AbstractFlow, advance, has_within_year

_LEG, _LEGS = 8, 128
_BYTES_AT_ONCE = 2**26
# By the size of a float: the twin's gap, the solver's tolerance, and states that are the same.
_PRECISIONS = {8: (1e-6, 1e-9, 1e-4), 4: (3e-3, 1e-6, 3e-3)}
# In e-folds over half of the years, which makes an exponent of 0.006 a year.
_CLEAR_STRETCH = 3.0
# Over whole turns of a run that repeats, the swelling of the gap cancels, and less is clear.
_CLEAR_IN_TURNS = 0.1
_DRIFT = 0.05
# For a while, the kind of a run that now has a short period and does not draw in its twin.
_STEADY = "steady"
# Three parts of a year, of one length, that no usual season maps on to each other.
_PART, _BEGINNINGS = 0.371, (0.0, 0.293, 0.629)


def kinds_of(
    stepper: Stepper, runs: np.ndarray, period: np.ndarray, ends: np.ndarray, living: np.ndarray
) -> np.ndarray:
    """The kinds of runs that ended in these log densities. Only `living` variables count."""
    same = _PRECISIONS[stepper.dtype.itemsize][2]
    kinds = np.where(period < 0, "failed", "multi-year cycle").astype(object)
    living = living & np.isfinite(ends)
    none = np.flatnonzero(period == 0)
    at_once = max(1, _BYTES_AT_ONCE // (8 * _LEG * _LEGS * ends.shape[1]))
    for some in (none[first : first + at_once] for first in range(0, len(none), at_once)):
        kinds[some] = _aperiodic_kinds(stepper, runs[some], ends[some], living[some])
    if not has_within_year(stepper.model):
        # What a flow's own step does within the year is not known.
        kinds[period == 1] = "annual cycle" if _is_flow(stepper) else "equilibrium"
        return kinds
    # A limit cycle may happen to last a whole number of years.
    rows = np.flatnonzero((period > 0) | np.isin(kinds, ["long cycle", "limit cycle", _STEADY]))
    if rows.size:
        moved = stepper.apply(parts_of_a_year, runs[rows], ends[rows])
        change = np.where(living[rows, None], moved - ends[rows, None], 0)
        still = np.abs(change).max(axis=(1, 2)) < same
        unforced = np.ptp(change, axis=1).max(axis=1) < same
        kinds[rows] = np.select(
            [
                unforced & ~still,
                kinds[rows] == _STEADY,
                still,
                period[rows] == 1,
                kinds[rows] == "limit cycle",
            ],
            ["limit cycle", "transient", "equilibrium", "annual cycle", "quasi-periodic"],
            kinds[rows],
        )
    return kinds


def parts_of_a_year(model: AbstractDensityModel, values: dict[str, Array], states: Array) -> Array:
    """The kernel that takes each state through some parts of a year: (runs, parts, variables)."""

    def one_run(values: dict[str, Array], state: Array) -> Array:
        own, times = model.replace(**values), jnp.array(_BEGINNINGS, state.dtype)
        return jax.lax.map(lambda t: advance(own, state, t, t + _PART), times)

    return jax.vmap(one_run)(values, states)


def _is_flow(stepper: Stepper) -> bool:
    return isinstance(stepper.model, AbstractFlow)


def _aperiodic_kinds(
    stepper: Stepper, runs: np.ndarray, states: np.ndarray, living: np.ndarray
) -> np.ndarray:
    same = _PRECISIONS[stepper.dtype.itemsize][2]
    path, apart = _beside_a_twin(stepper, runs, states, living)
    # Means of halves, as the gap also swells and shrinks along the orbit.
    early, late = (part.mean(axis=1) for part in np.split(apart, 2, axis=1))
    first, last = (np.ptp(part, axis=1).max(axis=1) for part in np.split(path, 2, axis=1))
    lags = np.arange(1, path.shape[1] // 4)
    gaps = [np.abs(path[:, -back, None] - path[:, -back - lags]) for back in (1, 1 + lags.size)]
    # Relative to its swing, or any small spiral would repeat.
    repeats = np.maximum(*gaps).max(axis=2) < same * np.minimum(last, 1)[:, None]
    at_once = np.abs(path[:, -1, None] - path[:, -1 - lags[:LONGEST_PERIOD]]).max(axis=2) < same
    on_its_way = ~np.isfinite(path).all(axis=(1, 2)) | at_once.any(axis=1)
    closing = late - early < -_CLEAR_STRETCH
    for row in np.flatnonzero(repeats.any(axis=1) & ~closing):
        closing[row] = _closes_by_turns(path[row], apart[row], lags[repeats[row].argmax()], same)
    kinds = np.select(
        [
            on_its_way,
            closing & repeats.any(axis=1),
            late - early > _CLEAR_STRETCH,
            closing | (np.abs(last / first - 1) > _DRIFT),
        ],
        ["transient", "long cycle", "chaotic", "transient"],
        "quasi-periodic",
    ).astype(object)
    if has_within_year(stepper.model):
        # A closed curve is a limit cycle unless the flow turns out to have seasons.
        for row in np.flatnonzero(kinds == "quasi-periodic"):
            if living[row].sum() <= 2 or _is_a_curve(path[row]):
                kinds[row] = "limit cycle"
        steady = at_once.any(axis=1) & ~closing & (np.abs(last - first) < _DRIFT * first + same)
        kinds[steady] = _STEADY
    return kinds


def _closes_by_turns(path: np.ndarray, apart: np.ndarray, turn: int, same: float) -> bool:
    """Whether a run that nearly repeats draws in its twin, and comes ever nearer to repeating.

    A quasi-periodic run may nearly repeat by chance, but it misses by as much at every turn.
    """
    span = (len(path) - turn) // (2 * turn) * turn
    misses = np.abs(path[turn:] - path[:-turn]).max(axis=1)
    (gap, later_gap), (miss, later_miss) = (
        x[-2 * span :].reshape(2, span).mean(axis=1) for x in (apart, misses)
    )
    nearer = later_miss < max(miss * np.exp(-_CLEAR_IN_TURNS), same / 100)
    return nearer and later_gap < gap - _CLEAR_IN_TURNS


def _beside_a_twin(
    stepper: Stepper, runs: np.ndarray, states: np.ndarray, living: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The living variables in more years, and the log of how far the gap has grown by each."""
    size, tolerance, _ = _PRECISIONS[stepper.dtype.itemsize]
    count = len(runs)
    arbitrary = living * np.cos(1 + np.arange(states.shape[1]))
    gap, paths, apart = arbitrary, [], [np.zeros((count, 1))]
    for _ in range(_LEGS):
        gap = size * gap / np.linalg.norm(gap, axis=1, keepdims=True)
        both = stepper.advance(np.tile(runs, 2), np.vstack([states, states + gap]), _LEG, tolerance)
        path, states = both[:count], both[:count, -1]
        gaps = np.nan_to_num(both[count:] - path, posinf=0, neginf=0) * living[:, None]
        lengths = np.linalg.norm(gaps, axis=2)
        gap = np.where(lengths[:, -1:] == 0, arbitrary, gaps[:, -1])
        stretches = np.log(np.maximum(lengths, np.finfo(path.dtype).eps) / size)
        apart.append(apart[-1][:, -1:] + stretches)
        paths.append(np.where(living[:, None] & ~np.isneginf(path), path, 0))
    return np.concatenate(paths, axis=1), np.concatenate(apart[1:], axis=1)


def _is_a_curve(path: np.ndarray) -> bool:
    """Four times the neighbours reach four times as far on a curve, and twice on a surface."""
    from scipy.spatial import KDTree

    distances = KDTree(path).query(path[::_LEG], [16, 64])[0]
    near, far = np.median(distances, axis=0)
    return far > 2.8 * near
