"""What one run tells of its siblings: the other starts at the same point.

A few scouts run to the end first. A sibling that keeps to the orbit of a scout with no period is
on the same attractor, and need go no further. All states are log densities.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

SCOUTS = 5
SCOUTING_YEAR = 150
ORBIT_YEARS = 1024
SHORTEST_ORBIT = 256

_PROBES = 128
_NEIGHBOUR = 4
_LEAST_EXTENT = 1e-3
# These distances are shares of an orbit's extent in each variable.
_FINEST_GRAIN, _COARSEST_GRAIN = 0.002, 0.05
_FURTHEST = 0.15
_IN_STEP = 0.02
_SHADOWED_YEARS = 128


def representatives(
    families: np.ndarray, states: np.ndarray, within: float
) -> tuple[np.ndarray, np.ndarray]:
    """Runs that stand for their siblings in much the same state, and the one for each run."""
    keys = np.column_stack([families, np.round(states / within)])
    order = np.lexsort(keys.T)
    first = np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)]
    inverse = np.empty(len(keys), int)
    inverse[order] = np.cumsum(first) - 1
    return order[first], inverse


def are_scouts(families: np.ndarray) -> np.ndarray:
    """The first few runs of each family. The runs are in order of family."""
    return np.arange(len(families)) - np.searchsorted(families, families) < SCOUTS


class Orbit:
    """The late years of a run, (years, variables), as a set that another run may be on.

    Attributes:
        recurs: whether the run keeps coming back, and so often that the set is well drawn.
        regular: whether two passes that are close stay so, as they do not in chaos.
    """

    def __init__(self, path: np.ndarray) -> None:
        from scipy.spatial import KDTree

        self._extent = np.maximum(np.ptp(_finite(path), axis=0), _LEAST_EXTENT)
        path = self._scaled(path)
        self._tree = KDTree(path, balanced_tree=False, compact_nodes=False)
        years = np.linspace(0, len(path) - 1, _PROBES).astype(int)
        distances, near = self._tree.query(path[years], _NEIGHBOUR + 1, p=np.inf)
        self._grain = max(distances[:, -1].mean(), _FINEST_GRAIN)
        half = len(path) // 2
        returns = _gaps(path[-(_NEIGHBOUR**2) :, None], path[:half]).min(axis=1).mean()
        self.recurs = self._grain < _COARSEST_GRAIN and returns < 2 * self._grain
        pairs = np.stack([years, near[:, 1]])
        pairs = pairs[:, pairs.max(axis=0) + _SHADOWED_YEARS < len(path)]
        later = _gaps(*path[pairs + _SHADOWED_YEARS])
        self.regular = later.size > 0 and np.median(later) < min(_IN_STEP, 3 * self._grain)

    def holds(self, tails: np.ndarray) -> np.ndarray:
        """Which of some runs, (runs, years, variables), are as near it as its own years are."""
        distances = self._tree.query(self._scaled(tails), p=np.inf, distance_upper_bound=_FURTHEST)
        return distances[0].mean(axis=1) < self._grain

    def _scaled(self, states: np.ndarray) -> np.ndarray:
        return _finite(states) / self._extent


class _Scout(NamedTuple):
    run: int
    orbit: Orbit


class Scouts:
    """The orbits of the scouts that found no period, by family."""

    def __init__(self) -> None:
        self._found: dict[int, list[_Scout]] = defaultdict(list)

    def __bool__(self) -> bool:
        return bool(self._found)

    def add(self, family: int, run: int, path: np.ndarray) -> None:
        if (orbit := Orbit(path)).recurs:
            self._found[family].append(_Scout(run, orbit))

    def followed(self, families: np.ndarray, tails: np.ndarray, trusted: np.ndarray) -> np.ndarray:
        """For each run the scout whose fate it shares, or -1.

        Chaos may be a transient that each run leaves in its own time. So it is shared only in the
        `trusted` families, and only once every run that is left keeps to a scout's orbit.
        """
        leaders = np.full(len(families), -1)
        for family, scouts in self._found.items():
            rows = np.arange(*np.searchsorted(families, [family, family + 1]))
            leaders[rows] = _leaders([s for s in scouts if s.orbit.regular], tails[rows])
            if trusted[family] and (rows := rows[leaders[rows] < 0]).size:
                found = _leaders([s for s in scouts if not s.orbit.regular], tails[rows])
                leaders[rows] = found if (found >= 0).all() else -1
        return leaders


def _leaders(scouts: list[_Scout], tails: np.ndarray) -> np.ndarray:
    """The runs try the scouts in different orders, so that all the scouts' statistics are used."""
    leaders, turn = np.full(len(tails), -1), np.arange(len(tails))
    for shift in range(len(scouts)):
        for index, scout in enumerate(scouts):
            rows = np.flatnonzero((leaders < 0) & ((turn + shift) % len(scouts) == index))
            if rows.size:
                leaders[rows[scout.orbit.holds(tails[rows])]] = scout.run
    return leaders


def _finite(states: np.ndarray) -> np.ndarray:
    return np.maximum(states, -1e30)


def _gaps(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.abs(a - b).max(axis=-1)
