"""Finding the bifurcations between the solutions of a branch, and refining them."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from jaxcycles.dynamics._bifurcation._equations import Equations, Node, length
from jaxcycles.dynamics._bifurcation._multipliers import (
    BRANCH_POINT,
    FOLD,
    KINDS,
    NEIMARK_SACKER,
    NEUTRAL,
    critical,
    distance_to,
    indicator,
    kind_of,
    saddle_indicator,
)
from jaxcycles.dynamics._bifurcation._track import Arc

_MAX_HALVINGS = 10
# Off the middle, which is apt to be a round number and so the bifurcation itself.
_HALFWAY = 0.4871
# Where a model has a kink, an indicator jumps across zero and no multiplier reaches the circle.
_ON_THE_CIRCLE = 1e-3
_ZERO = 1e-8


class _NoSolution(Exception):
    """Newton's method failed between two solutions."""


def with_bifurcations(equations: Equations, nodes: list[Node]) -> list[Node]:
    """The nodes, with one more at each bifurcation, and one between any two of those."""
    # A solution that is on a bifurcation already gives no sign to go by; its neighbours will.
    undecided = [False, *(_signs(nodes) == 0).any(axis=1)[1:-1], False]
    lone = [now and not (before or after) for before, now, after in _triples([0, *undecided, 0])]
    nodes = [node for node, dropped in zip(nodes, lone, strict=False) if not dropped]
    nodes = _separate_crossings(equations, nodes)
    for kind in KINDS:
        nodes = _split_dips(equations, nodes, kind)
    signs, outside = _signs(nodes), _outside(nodes)
    result = nodes[:1]
    for place, pair in enumerate(itertools.pairwise(nodes)):
        changed = [k for k, x in zip(KINDS, signs[place] * signs[place + 1], strict=True) if x < 0]
        found = _refine(equations, Arc(*pair), changed) if changed else []
        if not found and outside[place] != outside[place + 1]:
            found = _crossing_together(equations, Arc(*pair), min(outside[place : place + 2]))
        result += [*found, pair[1]]
    return result


def is_undecided(node: Node) -> bool:
    """Whether a solution is too near to a bifurcation to tell which side it is on."""
    return not _signs([node]).all()


def locate(
    solve: Callable[[float], Node | None], function: Callable[[np.ndarray], Any]
) -> tuple[float, Node] | None:
    """The s from 0 to 1 at which a function of the multipliers is zero, and the solution there."""
    solved: dict[float, Node] = {}

    def value(s: float) -> float:
        solved[s] = solved.get(s) or _required(solve(s))
        level = function(solved[s].multipliers)
        # Brent's method stops at an exact zero, and would spend two more solves on bracketing it.
        # A repeated multiplier makes the level small long before it is on the circle.
        if 0 < s < 1 and np.abs(np.abs(solved[s].multipliers) - 1).min() < _ZERO:
            return level * (abs(level) >= _ZERO * min(abs(value(1.0) - value(0.0)), 1))
        return level

    try:
        if not value(0.0) * value(1.0) < 0:
            return None
        s = brentq(value, 0.0, 1.0, xtol=1e-7, disp=False)
    except _NoSolution:
        return None
    return s, solved[s]


def _required(node: Node | None) -> Node:
    if node is None:
        raise _NoSolution
    return node


def _triples(items: list) -> Iterator[tuple]:
    return zip(items, items[1:], items[2:], strict=False)


def _signs(nodes: list[Node]) -> np.ndarray:
    """Each indicator's sign at each node, or 0 where that is only noise."""
    multipliers = np.array([node.multipliers for node in nodes])
    columns = [
        np.sign(indicator(kind, multipliers)) * (distance_to(kind, multipliers) >= NEUTRAL)
        for kind in KINDS
    ]
    return np.stack(columns, axis=-1)


def _outside(nodes: list[Node]) -> np.ndarray:
    """How many multipliers are outside the unit circle at each node."""
    return (np.abs([node.multipliers for node in nodes]) > 1 + NEUTRAL).sum(axis=1)


def _separate_crossings(equations: Equations, nodes: list[Node], depth: int = 0) -> list[Node]:
    """Halve any step in which more multipliers cross the circle than the indicators show."""
    signs = _signs(nodes)
    explained = (signs[:-1] * signs[1:] <= 0) @ [1, 1, 2 * (len(nodes[0].multipliers) > 1)]
    nodes = list(nodes)
    for place in np.flatnonzero(np.abs(np.diff(_outside(nodes))) > explained)[::-1]:
        start, end = nodes[place : place + 2]
        if depth < _MAX_HALVINGS and (middle := Arc(start, end).solver(equations)(_HALFWAY)):
            halves = _separate_crossings(equations, [start, middle, end], depth + 1)
            nodes[place : place + 2] = halves
    return nodes


def _split_dips(equations: Equations, nodes: list[Node], kind: str) -> list[Node]:
    """Add a node wherever an indicator crosses zero and comes back within one step.

    A parabola through three nodes shows where it may, and a search for its minimum settles it.
    """
    signs = _signs(nodes)[:, KINDS.index(kind)]
    sizes = np.abs(indicator(kind, np.array([node.multipliers for node in nodes])))
    steps = [length(b.z - a.z) for a, b in itertools.pairwise(nodes)]
    suspects = set()
    for place in np.flatnonzero(np.abs(signs[:-2] + signs[1:-1] + signs[2:]) >= 1):
        before, here, after = sizes[place : place + 3] * signs[place : place + 3] * signs[place + 1]
        back, on = steps[place : place + 2]
        bend = ((after - here) / on - (here - before) / back) / (back + on)
        if bend > 0:
            slope = (after - here) / on - bend * on
            vertex = -slope / (2 * bend)
            if -back < vertex < on and here + slope * vertex / 2 < 0.25 * max(before, after):
                sides = [0, 1] if abs(vertex) < 0.25 * min(back, on) else [int(vertex > 0)]
                suspects |= {place + side for side in sides}
    nodes = list(nodes)
    for place in sorted(suspects, reverse=True):
        if signs[place] == signs[place + 1] != 0:
            nodes[place + 1 : place + 1] = _beyond_zero(
                equations, Arc(*nodes[place : place + 2]), kind, signs[place]
            )
    return nodes


def _beyond_zero(equations: Equations, arc: Arc, kind: str, sign: float) -> list[Node]:
    solve = arc.solver(equations)

    def height(s: float) -> float:
        return sign * float(indicator(kind, _required(solve(s)).multipliers))

    try:
        lowest = minimize_scalar(height, bounds=(0, 1), method="bounded", options={"xatol": 1e-3})
        return [_required(solve(lowest.x))] if lowest.fun < 0 else []
    except _NoSolution:
        return []


def _refine(equations: Equations, arc: Arc, kinds: list[str]) -> list[Node]:
    """The bifurcations of these kinds on an arc, with an ordinary solution between any two."""
    found: dict[float, Node | None] = {}
    solve = arc.solver(equations)
    for kind in kinds:
        if kind == NEIMARK_SACKER and _stays_real(equations, arc):
            continue
        label = BRANCH_POINT if kind == FOLD and not arc.turns else kind
        # Where two branches cross the equations are singular, so the arc itself has to do.
        solution = functools.partial(arc.estimate, equations) if label == BRANCH_POINT else solve
        root = locate(solution, functools.partial(indicator, kind))
        if root is None or not 0 < root[0] < 1:
            continue
        s, node = root
        nearest = node.multipliers[critical(kind, node.multipliers)[0]]
        if kind_of(nearest) == kind and distance_to(kind, node.multipliers) < _ON_THE_CIRCLE:
            node.bifurcation, found[s] = label, node
    middles = [(first + second) / 2 for first, second in itertools.pairwise(sorted(found))]
    found |= {s: solve(s) for s in middles}
    return list(filter(None, (found[s] for s in sorted(found))))


def _crossing_together(equations: Equations, arc: Arc, rank: int) -> list[Node]:
    """The bifurcation at which the multiplier of this rank by modulus crosses the circle.

    When two cross together, no indicator changes its sign.
    """

    def excess(multipliers: np.ndarray) -> float:
        return abs(multipliers[rank]) - 1

    if min(abs(excess(node.multipliers)) for node in (arc.start, arc.end)) < NEUTRAL:
        return []
    root = locate(arc.solver(equations), excess)
    root = root or locate(functools.partial(arc.estimate, equations), excess)
    if root is None or not 0 < root[0] < 1 or abs(excess(root[1].multipliers)) > _ON_THE_CIRCLE:
        return []
    kind = kind_of(root[1].multipliers[rank])
    root[1].bifurcation = BRANCH_POINT if kind == FOLD and not arc.turns else kind
    return [root[1]]


def _stays_real(equations: Equations, arc: Arc) -> bool:
    """Whether two multipliers are clearly real all along, so that there is nothing to refine."""
    ends = [saddle_indicator(node.multipliers) for node in (arc.start, arc.end)]
    if min(ends) <= 0 or len(arc.start.multipliers) > 2:
        return False
    same_side = (arc.start.multipliers.sum() * arc.end.multipliers.sum()).real > 0
    return same_side and saddle_indicator(arc.estimate(equations, 0.5).multipliers) > max(ends) / 4
