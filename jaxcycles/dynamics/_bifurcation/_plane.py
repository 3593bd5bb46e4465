"""Every curve of bifurcations in a rectangle of two parameters, and the cycles between them.

Lines across the rectangle are analysed in one parameter. Their bifurcations start the curves, and
wherever a curve or a branch crosses a line it seeds a branch there, until nothing new turns up.
Where a curve's cycles change stability, another curve meets it, and lines are added to find it.
The number of cycles only changes on a curve, so one line through an area gives its count.
"""

import collections
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from jaxcycles.dynamics._bifurcation._cells import RESOLUTION, Cell, cut, join_up, neighbours
from jaxcycles.dynamics._bifurcation._continuation import Stepping
from jaxcycles.dynamics._bifurcation._equations import Equations
from jaxcycles.dynamics._bifurcation._line import Line, Tracks
from jaxcycles.dynamics._bifurcation._multipliers import KINDS, PERIOD_DOUBLING
from jaxcycles.dynamics._bifurcation._track import LOOSE_ENDS, Track
from jaxcycles.dynamics._bifurcation._year_map import YearMap

Count = tuple[int, int]
"""How many cycles there are, and how many of them are stable."""

Transect = tuple[int, float]
"""A line: which parameter is held on it, and at what fraction of its range."""

# Off the edges, where a model is often degenerate: no forcing, say, or no growth.
_VERTICALS = (0.03, 0.11, 0.23, 0.37, 0.53, 0.73, 0.97)
_HORIZONTALS = (0.02, 0.13, 0.29, 0.47, 0.71, 0.98)
_MAX_EXTRA_LINES = 100
_MANY_LINES = 40


class Plane:
    """The rectangle from `low` to `high`. `new_line(low, high)` makes a line within it."""

    def __init__(
        self,
        year_map: YearMap,
        low: np.ndarray,
        high: np.ndarray,
        stepping: Stepping,
        new_line: Callable[[np.ndarray, np.ndarray], Line],
    ) -> None:
        self._year_map, self._low, self._high = year_map, low, high
        self._stepping, self._new_line = stepping, new_line
        self._lines: dict[Transect, Line] = {}
        self._places: dict[int, list[Transect]] = {}
        self._curves: dict[tuple[int, str], Tracks] = {}
        self._done: dict[int, set[tuple[Track, Transect | None]]] = {}

    def curves(self, period: int) -> list[Track]:
        """The curves on which the number or the stability of a period's cycles may change."""
        births = self._curves[period // 2, PERIOD_DOUBLING] if period % 2 == 0 else []
        return self._own_curves(period) + births

    def explore(self, period: int) -> None:
        """Find a period's curves. Those of half the period must have been found already."""
        for kind in KINDS:
            equations = Equations(self._year_map, period, self._low, self._high, kind)
            self._curves[period, kind] = Tracks(equations, self._stepping)
        self._done[period] = set()
        self._places[period] = [(0, x) for x in _VERTICALS] + [(1, y) for y in _HORIZONTALS]
        self._exchange(period)
        for _ in range(_MAX_EXTRA_LINES):
            untried = (p for p in self._round_junctions(period) if p not in self._places[period])
            if (place := next(untried, None)) is None:
                break
            self._add_line(period, place)

    def _own_curves(self, period: int) -> list[Track]:
        return [curve for kind in KINDS for curve in self._curves[period, kind]]

    def _round_junctions(self, period: int) -> Iterator[Transect]:
        """Lines that box in each change of stability on a curve that no known curve explains."""
        curves = self._own_curves(period)
        for curve in curves:
            for change in np.flatnonzero(np.diff(curve.stable)):
                arc = curve.arcs[change]
                if not any(other.passes(arc) for other in curves if other is not curve):
                    ends = curve.z[change : change + 2, -2:].clip(RESOLUTION, 1 - RESOLUTION)
                    yield from ((index, float(u)) for index in (0, 1) for u in ends[:, index])

    def regions(self, period: int) -> dict[Cell, Count]:
        """The count of an explored period's cycles in each cell of the unit square."""
        if self._loose_ends(period, 0) or self._loose_ends(period, 1) or self._stalled(period):
            return self._regions_by_lines(period)
        curves = None
        for _ in range(_MAX_EXTRA_LINES):
            if curves != self.curves(period):
                curves, outlines = self.curves(period), self._outlines(period)
                joined = neighbours(cut(outlines), outlines)
            counts = self._spread(period, joined)
            missing = [cell for cell in joined if cell not in counts and cell.height > RESOLUTION]
            if not missing:
                return counts
            self._add_line(period, (0, _best_column(max(missing, key=lambda cell: cell.area))))
        return self._regions_by_lines(period)

    def _regions_by_lines(self, period: int) -> dict[Cell, Count]:
        """The counts from many lines, for when some of the boundaries are not followed curves."""
        edges = np.linspace(0, 1, _MANY_LINES + 1)
        columns = (edges[:-1] + edges[1:]) / 2
        for x in columns:
            self._add_line(period, (0, x))
        heights = [self._line((0, x)).loose_ends(period) for x in columns]
        outlines = self._outlines(period) + join_up(columns, heights)
        strips = cut(outlines, [*edges, *self._loose_ends(period, 1)])
        counts = {}
        for cell in itertools.chain(*strips):
            if cell.height > RESOLUTION:
                if not self._count_on_a_line(period, cell):
                    self._add_line(period, (0, _best_column(cell)))
                counts[cell] = self._count_on_a_line(period, cell) or (0, 0)
        return counts

    def _outlines(self, period: int) -> list[np.ndarray]:
        return [curve.outline[:, -2:] for curve in self.curves(period)]

    def _stalled(self, period: int) -> bool:
        return any(end in LOOSE_ENDS for curve in self.curves(period) for end in curve.ends)

    def _loose_ends(self, period: int, index: int) -> list[float]:
        """Those of all the lines on which this parameter is held."""
        lines = [self._line(place) for place in self._places[period] if place[0] == index]
        return [fraction for line in lines for fraction in line.loose_ends(period)]

    def _add_line(self, period: int, place: Transect) -> None:
        # The shorter cycles come first, because the longer ones are born from them.
        if period % 2 == 0:
            self._add_line(period // 2, place)
        if place not in self._places[period]:
            self._places[period].append(place)
        self._exchange(period)

    def _line(self, place: Transect) -> Line:
        if place not in self._lines:
            index, fraction = place
            low, high = self._low.copy(), self._high.copy()
            low[index] = high[index] = low[index] + fraction * (high[index] - low[index])
            # Another family of periods may have made it meanwhile.
            self._lines.setdefault(place, self._new_line(low, high))
        return self._lines[place]

    def _exchange(self, period: int) -> None:
        """Let branches and curves seed each other until all of them have been used."""
        places, done, before = self._places[period], self._done[period], -1
        while before != len(done):
            before = len(done)
            for place in places:
                for branch in list(self._line(place).tracks(period)):
                    self._start_curves(branch)
                    for other in places:
                        if other[0] != place[0]:
                            self._seed(other, branch, 0)
                for kind in KINDS:
                    for curve in self._curves[period, kind]:
                        self._seed(place, curve, place[0])

    def _is_new(self, track: Track, place: Transect | None) -> bool:
        """True once, for a track as a seed of this line, or with no line as one of curves."""
        done = self._done[track.equations.period]
        new = (track, place) not in done
        done.add((track, place))
        return new

    def _start_curves(self, branch: Track) -> None:
        if self._is_new(branch, None):
            for node in branch.nodes:
                if node.starts_a_curve:
                    curves = self._curves[branch.equations.period, str(node.bifurcation)]
                    curves.add(branch.equations.unpack(node.z))

    def _seed(self, place: Transect, track: Track, index: int) -> None:
        """Start a branch wherever `track` crosses a line, whose held parameter it varies."""
        if self._is_new(track, place):
            for z in track.crossings(index, place[1]):
                self._line(place).tracks(track.equations.period).add(track.equations.unpack(z))

    def _count_on_a_line(self, period: int, cell: Cell) -> Count | None:
        """The count in a cell, if a vertical line passes through where it is not too thin."""
        verticals = [x for index, x in self._places[period] if index == 0]
        spans = [(*cell.span(x), x) for x in verticals if cell.x[0] <= x <= cell.x[-1]]
        if not spans:
            return None
        low, high, x = max(spans, key=lambda span: span[1] - span[0])
        tall_enough = min(cell.height / 8, 4 * RESOLUTION, np.ptp(cell.span(_best_column(cell))))
        if high - low < tall_enough:
            return None
        return self._line((0, x)).count(period, (low + high) / 2)

    def _spread(self, period: int, joined: dict[Cell, list[Cell]]) -> dict[Cell, Count]:
        """Counts for the cells that a line passes through, and for all that can be reached."""
        counts = {cell: count for cell in joined if (count := self._count_on_a_line(period, cell))}
        queue = collections.deque(counts)
        while queue:
            cell = queue.popleft()
            for neighbour in joined[cell]:
                if neighbour not in counts:
                    counts[neighbour] = counts[cell]
                    queue.append(neighbour)
        return counts


def _best_column(cell: Cell) -> float:
    """An x at which the cell is tall, and far from its sides."""
    weight = (cell.high - cell.low) * np.sqrt((cell.x - cell.x[0]) * (cell.x[-1] - cell.x))
    return float(cell.x[weight.argmax()] if weight.any() else cell.x.mean())
