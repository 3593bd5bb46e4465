"""Which variables are dying out.

To be scarce and falling is not enough: a cycle that crawls past a saddle is both, for centuries.
A variable is extinct only if it cannot come back. All arrays are log densities, with runs first
and variables last unless a function says otherwise.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxcycles.dynamics._attractors._watching import Highs

_BILLIONFOLD = np.log(1e9)
_LEAST_FALL = 1e-5
_STEADY = 1e-3
# Beside the other variables of a map, a density of this many roundings may be nothing else.
_ROUNDINGS = 1000


def scarcity(starts: np.ndarray) -> np.ndarray:
    """The level below which each variable is scarce: a billionth of its start."""
    return np.where(np.isneginf(starts), starts.max(axis=1, keepdims=True), starts) - _BILLIONFOLD


def falling_away(xp: Any, tail: Any, period: int, scarce: Any, is_map: bool) -> Any:
    """Variables that cannot invade if the others keep to a cycle of this period.

    They are scarce, and each turn of the cycle takes as great a share of them as the last. `tail`
    is (years, variables, runs), and NaN before a run began.
    """
    high = tail[-period:].max(axis=0)
    gone = xp.isneginf(tail[-2 * period :]).all(axis=0)
    growth = tail[-1] - tail[-1 - period]
    earlier = tail[-1 - period] - tail[-1 - 2 * period]
    falling = (growth < -_LEAST_FALL) & (growth <= earlier * (1 - _STEADY))
    # 1 - exp(-x) is no smaller than a rounding error until it is zero, so a fall can end there.
    rounding = high.max(axis=0) + np.log(_ROUNDINGS * np.finfo(tail.dtype).eps)
    seen_twice = ~xp.isnan(tail[-1 - 2 * period])
    falling |= is_map & seen_twice & (high < rounding) & (growth <= _LEAST_FALL)
    return gone | (falling & (high < scarce))


def fading(highs: "Highs", tail: np.ndarray, scarce: np.ndarray) -> np.ndarray:
    """Variables that are scarce and fell throughout a long watch, whatever the others did."""
    gone = np.isneginf(highs.last_stretch) | np.isneginf(tail).all(axis=1)
    latest = tail[:, tail.shape[1] // 2 :].max(axis=1)
    falling = (highs.second_half < highs.first_half - 1) & (latest < scarce)
    falling &= highs.last_stretch < highs.stretch_before_last
    # Where another is on its way back from scarcity, the run has not shown its attractor.
    returning = ~(gone | falling) & (highs.lowest_stretch < scarce)
    return gone | (falling & ~returning.any(axis=1, keepdims=True))
