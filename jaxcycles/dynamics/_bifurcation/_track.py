"""A branch as continuation holds it: solutions, and the cubic arcs between them."""

import enum
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from jaxcycles.dynamics._bifurcation._equations import Equations, Node, length
from jaxcycles.dynamics._bifurcation._multipliers import critical, is_stable
from jaxcycles.dynamics._bifurcation._walk import cubic

Guess = tuple[np.ndarray, np.ndarray]
"""Log densities (years, variables) near a cycle, and the parameter values that go with them."""

_SAME = 1e-6
_ON_THE_ARC = 2e-5


class End(enum.StrEnum):
    """Why a branch goes no further."""

    BOUNDARY = "reached the end of the range"
    CLOSED = "closed on itself"
    MERGED = "merged with a cycle of a shorter period"
    HOPF = "shrank to an equilibrium, at a Hopf point"
    ENDLESS = "the period tends to infinity, as the cycle nears a saddle"
    RESONANCE = "reached a strong resonance, where the multipliers turn real"
    UNBOUNDED = "a density tends to zero or to infinity"
    DEGENERATE = "the cycles form a continuum at one parameter value"
    NO_SOLUTION = "stalled: no solution nearby, so the model may not be smooth or finite here"
    TOO_LONG = "stalled: out of steps, so raise max_steps or step"


STALLS = (End.NO_SOLUTION, End.TOO_LONG)
LOOSE_ENDS = (*STALLS, End.UNBOUNDED, End.DEGENERATE)


@dataclass(frozen=True)
class Arc:
    """The cubic that joins two solutions along their tangents, as s runs from 0 to 1."""

    start: Node
    end: Node

    @property
    def turns(self) -> bool:
        """Whether the last parameter turns back between the ends."""
        return bool(self.start.tangent[-1] * self.end.tangent[-1] < 0)

    def at(self, s: float | np.ndarray) -> np.ndarray:
        """The point at s, or a row for each s of a column."""
        return cubic(self.start.z, self.start.tangent, self.end.z, self.end.tangent, s)

    def solver(self, equations: Equations) -> Callable[[float], Node | None]:
        """A function from s to the solution there, guided by the nearest one that it has found."""
        # A cubic's error is nearly in proportion to (s (1 - s))^2. These are the factors.
        factors: dict[float, np.ndarray] = {}

        def solve(s: float) -> Node | None:
            if s in (0, 1):
                return self.end if s else self.start
            point, weight = self.at(s), (s * (1 - s)) ** 2 + 1e-3
            nearest = min(factors, key=lambda known: abs(known - s), default=s)
            guess = point + weight * factors.get(nearest, 0)
            if node := equations.correct(guess, self.end.z - self.start.z):
                factors[s] = (node.z - point) / weight
            return node

        return solve

    def estimate(self, equations: Equations, s: float) -> Node:
        """The point at s, taken as a solution."""
        z, heading = self.at(s), self.at(s + 1e-4) - self.at(s - 1e-4)
        jets = equations.year_map(*equations.unpack(z))
        return Node(z, heading / length(heading), equations.jacobians(jets))

    def crossing(self, place: int, level: float) -> float:
        """The s at which one unknown has this level, which must lie between those at the ends."""
        if (self.at(0.0)[place] - level) * (self.at(1.0)[place] - level) >= 0:
            return float(abs(self.end.z[place] - level) < abs(self.start.z[place] - level))
        return brentq(lambda s: self.at(s)[place] - level, 0.0, 1.0)

    def meets(self, equations: Equations, z: np.ndarray) -> Node | None:
        """The solution z as a node of this stretch of the branch, if it lies on it."""
        chord = self.end.z - self.start.z
        s = (z - self.start.z) @ chord / (chord @ chord)
        if not -1e-6 <= s <= 1 + 1e-6:
            return None
        offset = self.at(s) - z
        offset -= chord * (offset @ chord) / (chord @ chord)
        if length(offset) > 0.1 * length(chord) + _SAME:
            return None
        node = equations.correct(z + offset, chord)
        return node if node and length(node.z - z) < _SAME else None


@dataclass(frozen=True, eq=False)
class Track:
    """Solutions in order along a branch, and why it stops at its first and at its last."""

    equations: Equations
    nodes: list[Node]
    ends: tuple[End, End]

    @functools.cached_property
    def z(self) -> np.ndarray:
        return np.array([node.z for node in self.nodes])

    @functools.cached_property
    def arcs(self) -> list[Arc]:
        return [Arc(*pair) for pair in itertools.pairwise(self.nodes)]

    @functools.cached_property
    def stable(self) -> np.ndarray:
        """Whether each cycle is stable; for a bifurcation, whether it is so on one side."""
        if kind := self.equations.kind:
            others = [np.delete(n.multipliers, critical(kind, n.multipliers)) for n in self.nodes]
            return np.array([is_stable(each) for each in others])
        return np.array([not n.bifurcation and is_stable(n.multipliers) for n in self.nodes])

    @functools.cached_property
    def outline(self) -> np.ndarray:
        """Points along the arcs, so close together that straight lines will do between them."""
        s = np.linspace(0, 1, 16, endpoint=False)[:, None]
        return np.concatenate([*(arc.at(s) for arc in self.arcs), self.z[-1:]])

    def arcs_across(self, index: int, fraction: float) -> np.ndarray:
        """The places of the arcs on which a varied parameter passes this fraction of its range."""
        along = self.z[:, self.equations.size + index].round(12)
        above = along > fraction if fraction < 0.5 else along >= fraction
        return np.flatnonzero(above[:-1] != above[1:])

    def crossings(self, index: int, fraction: float) -> list[np.ndarray]:
        """The points on the arcs at which a varied parameter is at this fraction of its range."""
        arcs = [self.arcs[place] for place in self.arcs_across(index, fraction)]
        return [arc.at(arc.crossing(self.equations.size + index, fraction)) for arc in arcs]

    def solutions_at(self, index: int, fraction: float) -> list[Node]:
        """The solutions at which a varied parameter is at this fraction of its range."""
        nodes = []
        for place in self.arcs_across(index, fraction):
            arc, unknown = self.arcs[place], self.equations.size + index
            # Fixing the parameter is quickest, but next to a fold only the arc itself will serve.
            s = arc.crossing(unknown, fraction)
            node = self.equations.correct(arc.at(s), self.equations.axis(index))
            nodes.append(node or arc.solver(self.equations)(s) or arc.start)
        return nodes

    def is_near(self, z: np.ndarray) -> bool:
        """Whether z lies on the arcs, started in any of its years. It need not be a solution."""
        return bool(_distances(self.outline, self.equations.shifts(z)).min() < _ON_THE_ARC)

    def passes(self, arc: Arc) -> bool:
        """Whether this track crosses or ends on another's arc, started in any of its years."""
        points = arc.at(np.linspace(0, 1, 17)[:, None])
        shifts = np.concatenate([self.equations.shifts(z) for z in points])
        reach = length(arc.end.z - arc.start.z) / 16 + _ON_THE_ARC
        return bool(_distances(self.outline, shifts).min() < reach)

    def holds(self, z: np.ndarray) -> bool:
        """Whether the solution z is on this branch, started in any of its years."""
        if self.is_near(z):
            return True
        shifts = self.equations.shifts(z)
        reach = 0.2 * np.linalg.norm(np.diff(self.z, axis=0), axis=1)
        near = np.argwhere(_distances(self.z, shifts) < reach)
        return any(self.arcs[arc].meets(self.equations, shifts[shift]) for shift, arc in near)


def _distances(line: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From each point to each segment of a broken line, which may be a single vertex."""
    starts, chords = (line[:-1], np.diff(line, axis=0)) if len(line) > 1 else (line, 0 * line)
    offsets = points[:, None] - starts
    squares = np.einsum("si,si->s", chords, chords) + 1e-300
    s = np.clip(np.einsum("psi,si->ps", offsets, chords) / squares, 0, 1)
    offsets -= s[..., None] * chords
    return np.sqrt(np.einsum("psi,psi->ps", offsets, offsets))
