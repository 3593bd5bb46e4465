"""Every branch along one line in parameter space."""

import numpy as np

from jaxcycles.dynamics._bifurcation._cells import RESOLUTION
from jaxcycles.dynamics._bifurcation._continuation import Stepping, continue_from, double, settle
from jaxcycles.dynamics._bifurcation._cycles import CycleSearch
from jaxcycles.dynamics._bifurcation._equations import Equations, length
from jaxcycles.dynamics._bifurcation._events import is_undecided
from jaxcycles.dynamics._bifurcation._multipliers import PERIOD_DOUBLING
from jaxcycles.dynamics._bifurcation._starts import Scatter
from jaxcycles.dynamics._bifurcation._track import LOOSE_ENDS, Guess, Track
from jaxcycles.dynamics._bifurcation._walk import MERGING
from jaxcycles.dynamics._bifurcation._year_map import YearMap

_STARTS_AT_EACH_VALUE = 8


class Tracks(list[Track]):
    """The branches of one set of equations, with none of them twice."""

    def __init__(self, equations: Equations, stepping: Stepping) -> None:
        super().__init__()
        self.equations, self._stepping = equations, stepping

    def add(self, guess: Guess) -> None:
        """Follow the branch next to a guess, unless there is none or it is known."""
        z = self.equations.pack(*guess)
        if any(track.is_near(z) for track in self):
            return
        node = settle(self.equations, z)
        if node is None or length(self.equations.departure(node.z)) < MERGING:
            return
        if (self.equations.kind or node.isolated) and not any(t.holds(node.z) for t in self):
            self.append(continue_from(self.equations, node, self._stepping))


class Line:
    """The cycles between `low` and `high`, which differ in one parameter."""

    def __init__(
        self,
        year_map: YearMap,
        low: np.ndarray,
        high: np.ndarray,
        stepping: Stepping,
        starts: int,
        scatter: Scatter,
    ) -> None:
        self._year_map, self.low, self.high, self._stepping = year_map, low, high, stepping
        self._search = CycleSearch(
            year_map, _sample(low, high, starts), _STARTS_AT_EACH_VALUE, scatter
        )
        self._tracks: dict[int, Tracks] = {}
        self._doubled: set[Track] = set()

    def tracks(self, period: int) -> Tracks:
        """The branches of a period: those that a search finds, and those born by doubling."""
        if period not in self._tracks:
            equations = Equations(self._year_map, period, self.low, self.high)
            self._tracks[period] = Tracks(equations, self._stepping)
            # Without forcing, a cycle of whole years could be started at any point of its lap.
            for guess in [] if period > 1 and equations.unforced else self._search(period):
                self._tracks[period].add(guess)
        tracks = self._tracks[period]
        for half in (
            self.tracks(period // 2) if period % 2 == 0 and not tracks.equations.unforced else []
        ):
            if half not in self._doubled:
                self._doubled.add(half)
                _add_doubled(tracks, half)
        return tracks

    def count(self, period: int, fraction: float) -> tuple[int, int]:
        """How many cycles there are at this fraction of the line, and how many are stable."""
        stable = [
            track.stable[arc : arc + 2].any()
            for track in self.tracks(period)
            for arc in track.arcs_across(0, fraction)
        ]
        return len(stable), int(sum(stable))

    def loose_ends(self, period: int) -> list[float]:
        """The fractions of the line at which the `count` changes in a way that has no curve."""
        fractions = []
        for track in self.tracks(period):
            fractions += [n.z[-1] for n in track.nodes if n.bifurcation and not n.starts_a_curve]
            # At a kink in the model, a multiplier can jump across the circle.
            for arc in (track.arcs[place] for place in np.flatnonzero(np.diff(track.stable))):
                if not any(n.bifurcation or is_undecided(n) for n in (arc.start, arc.end)):
                    fractions.append(arc.at(0.5)[-1])
            fractions += [track.z[i, -1] for i in (0, -1) if track.ends[i] in LOOSE_ENDS]
        return sorted(u for u in fractions if RESOLUTION < u < 1 - RESOLUTION)


def _sample(low: np.ndarray, high: np.ndarray, starts: int) -> np.ndarray:
    """Where to search. The ends get more than their share, since only a loop avoids both."""
    count = max(starts // _STARTS_AT_EACH_VALUE, 2)
    extra = count // 8
    fractions = np.pad(np.linspace(0, 1, count - 2 * extra), extra, mode="edge")
    return low + fractions[:, None] * (high - low)


def _add_doubled(tracks: Tracks, half: Track) -> None:
    for node in half.nodes:
        if node.bifurcation == PERIOD_DOUBLING and (
            born := double(tracks.equations, half.equations.unpack(node.z))
        ):
            tracks.add(tracks.equations.unpack(born.z))


def families(periods: tuple[int, ...]) -> list[list[int]]:
    """The periods and all that double into them, in rising chains that do not seed each other."""
    chains = {p // (p & -p): p for p in sorted(periods)}
    return [[odd << k for k in range((top // odd).bit_length())] for odd, top in chains.items()]
