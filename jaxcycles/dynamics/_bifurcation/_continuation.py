"""Pseudo-arclength continuation: from one solution to the whole branch through it."""

from dataclasses import dataclass

import numpy as np

from jaxcycles.dynamics._bifurcation._equations import Equations, Node, length
from jaxcycles.dynamics._bifurcation._events import is_undecided, locate, with_bifurcations
from jaxcycles.dynamics._bifurcation._laps import Laps, are_alike
from jaxcycles.dynamics._bifurcation._multipliers import NEIMARK_SACKER, monodromy, saddle_indicator
from jaxcycles.dynamics._bifurcation._track import Arc, End, Guess, Track
from jaxcycles.dynamics._bifurcation._walk import (
    EDGE,
    LARGEST_LOG_DENSITY,
    LEAST_DRIFT,
    MERGING,
    SHORTEST_STEP,
)
from jaxcycles.dynamics._bifurcation._year_map import jacobians_in


@dataclass(frozen=True)
class Stepping:
    """The longest step, as a fraction of the range, and the most steps in each direction.

    Where only a branch's outline matters, its multipliers may be those of a point that is off it by
    the share `slack` of a step.
    """

    step: float
    max_steps: int
    slack: float = 0.0


def settle(equations: Equations, z: np.ndarray, normal: np.ndarray | None = None) -> Node | None:
    """The solution next to z, within the range, if there is one."""
    node = equations.correct(z, normal)
    if node and (edge := _exit(equations, z, node.z)):
        return equations.correct(edge[0], equations.axis(edge[1]))
    return node


def continue_from(equations: Equations, start: Node, stepping: Stepping) -> Track:
    """The branch through `start`, in both directions, with its bifurcations."""
    if start.tangent[-1] < 0:
        start = start.reversed()
    if not equations.kind and is_undecided(start):
        # A bifurcation on the seam of a closed branch would be on neither side of it.
        start = settle(equations, start.z + 1e-4 * start.tangent, start.tangent) or start
    nodes, last = _walk(equations, start, stepping)
    first = last
    if last is not End.CLOSED:
        earlier, first = _walk(equations, start.reversed(), stepping)
        nodes = [node.reversed() for node in earlier[:0:-1]] + nodes
    if not equations.kind:
        nodes = with_bifurcations(equations, nodes)
    ends = (_cause(equations, first, nodes[:4]), _cause(equations, last, nodes[:-5:-1]))
    return Track(equations, nodes, ends)


def _cause(equations: Equations, end: End, nodes: list[Node]) -> End:
    """What an end means for a limit cycle, from the last few nodes, the very last first."""
    if not isinstance(equations, Laps):
        return end
    z = nodes[0].z
    if end is End.MERGED and length(equations.swing(z)) < 2 * length(equations.departure(z)):
        return End.HOPF
    slower = equations.years(z) > 1.01 * equations.years(nodes[-1].z)
    return End.ENDLESS if slower and end in (End.UNBOUNDED, End.DEGENERATE) else end


def double(equations: Equations, cycle: Guess) -> Node | None:
    """A cycle of twice the period next to one that is at a period doubling."""
    jacobians = jacobians_in(equations.year_map(*cycle))
    multipliers, vectors = np.linalg.eig(monodromy(jacobians))
    wobble = [vectors[:, np.abs(multipliers + 1).argmin()].real]
    for jacobian in jacobians[:-1]:
        wobble.append(jacobian @ wobble[-1])
    twice = (np.tile(cycle[0], (2, 1)), cycle[1])
    return branch_off(equations, twice, np.array([*wobble, *(-each for each in wobble)]))


def branch_off(equations: Equations, shorter: Guess, wobble: np.ndarray) -> Node | None:
    """The solution next to a shorter cycle or an equilibrium, from which it differs by a wobble."""
    z = equations.pack(*shorter)
    direction = np.r_[wobble.ravel(), np.zeros(len(z) - wobble.size)] / length(wobble.ravel())
    for distance in (4 * MERGING, 1.2 * MERGING, 0.1 * MERGING):
        node = equations.correct(z + distance * direction, direction)
        if node and not _exit(equations, z, node.z):
            return node
    return None


def _walk(equations: Equations, start: Node, stepping: Stepping) -> tuple[list[Node], End]:
    nodes, homes = [start], equations.shifts(start.z)
    if _is_leaving(equations, start):
        return nodes, End.BOUNDARY
    legs = equations.walker.walk(start.z, start.tangent, homes, stepping.step, stepping.slack)
    for solutions, step, failed in legs:
        nodes += (equations.node(*solution) for solution in solutions)
        if len(nodes) > stepping.max_steps + 1:
            return nodes[: stepping.max_steps + 1], End.TOO_LONG
        if failed and _is_at_a_tip(nodes[-1], equations.departure(nodes[-1].z), step):
            return nodes, End.MERGED
        if failed and not step >= SHORTEST_STEP:
            # A model is often degenerate at the end of a range, so it cannot quite be reached.
            at_edge = _is_leaving(equations, nodes[-1], margin=1e-3)
            return nodes, End.BOUNDARY if at_edge else End.NO_SOLUTION
        if not failed and (ended := _ending(equations, nodes, homes)):
            return ended
    raise AssertionError("A walk has no last leg.")


def _ending(
    equations: Equations, nodes: list[Node], homes: np.ndarray
) -> tuple[list[Node], End] | None:
    """The whole branch, if it ends at the last of these solutions or just before."""
    node, new = nodes[-2:]
    arc = Arc(node, new)
    if len(nodes) > 2 and (home := _way_home(equations, arc, nodes[0], homes)):
        return [*nodes[:-1], home], End.CLOSED
    if equations.kind == NEIMARK_SACKER and saddle_indicator(new.multipliers) > 0:
        resonance = locate(arc.solver(equations), saddle_indicator)
        return nodes[:-1] + ([resonance[1]] if resonance and resonance[0] else []), End.RESONANCE
    if _edges(equations, new) > _edges(equations, node):
        return nodes, End.BOUNDARY
    if length(equations.departure(new.z)) < min(MERGING, length(equations.departure(node.z))):
        return nodes, End.MERGED
    end = _runaway(equations, nodes) or (End.BOUNDARY if _is_leaving(equations, new) else None)
    return (nodes, end) if end else None


def _exit(equations: Equations, inside: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, int] | None:
    """Where the line to z leaves the range, and by which parameter, if it does."""
    exits = []
    for index, (here, there) in enumerate(
        zip(inside[equations.size :], z[equations.size :], strict=True)
    ):
        if not -EDGE <= there <= 1 + EDGE:
            edge = float(there > 1)
            exits.append(((edge - here) / (there - here) if there != here else 0.0, index, edge))
    if not exits:
        return None
    share, index, edge = min(exits)
    point = inside + max(share, 0.0) * (z - inside)
    point[equations.size + index] = edge
    return point, index


def _is_leaving(equations: Equations, node: Node, margin: float = 2 * EDGE) -> bool:
    places = zip(node.z[equations.size :], node.tangent[equations.size :], strict=True)
    return any((u < margin and du < 0) or (u > 1 - margin and du > 0) for u, du in places)


def _way_home(equations: Equations, arc: Arc, start: Node, homes: np.ndarray) -> Node | None:
    if isinstance(equations, Laps):
        if (arc.start.z[-1] - start.z[-1]) * (arc.end.z[-1] - start.z[-1]) > 0:
            return None
        node = equations.correct(arc.at(arc.crossing(-1, start.z[-1])), equations.axis(0))
        if node is None or not are_alike(*map(equations.signature, (node.z, start.z))):
            return None
        return node if node.tangent @ arc.end.tangent > 0 else node.reversed()
    reach = 1.01 * length(arc.end.z - arc.start.z)
    near = homes[((homes - arc.end.z) ** 2).sum(axis=1) < reach**2]
    return next(filter(None, (arc.meets(equations, home) for home in near)), None)


def _edges(equations: Equations, node: Node) -> int:
    """How many parameters are at an end of their range."""
    return sum(not 2 * EDGE < u < 1 - 2 * EDGE for u in node.z[equations.size :])


def _is_at_a_tip(node: Node, departure: np.ndarray, step: float) -> bool:
    """Whether steps are failing next to a shorter cycle, where the equations turn singular."""
    size = length(departure)
    return (
        size < 40 * MERGING and step < size / 20 and node.tangent[: len(departure)] @ departure < 0
    )


def _runaway(equations: Equations, nodes: list[Node]) -> End | None:
    """Whether the densities go on changing while the parameters no longer do."""
    if np.abs(equations.unpack(nodes[-1].z)[0]).max() > LARGEST_LOG_DENSITY:
        return End.UNBOUNDED

    def drift(node: Node) -> float:
        return length(node.tangent[equations.size :])

    if len(nodes) < 4 or any(drift(node) > LEAST_DRIFT for node in nodes[-4:]):
        return None
    return End.UNBOUNDED if drift(nodes[-4]) > max(drift(nodes[-1]), 1e-10) else End.DEGENERATE
