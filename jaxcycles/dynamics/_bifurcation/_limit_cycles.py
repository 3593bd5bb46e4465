"""`limit_cycles`, and the branches of limit cycles along a parameter."""

import numbers
import warnings

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxcycles._errors import check_count
from jaxcycles.dynamics._bifurcation._checks import Covariates, check_deterministic, search_key
from jaxcycles.dynamics._bifurcation._continuation import (
    Stepping,
    branch_off,
    continue_from,
    double,
)
from jaxcycles.dynamics._bifurcation._equations import Node, length
from jaxcycles.dynamics._bifurcation._lap_search import Loops, closed, is_neutral
from jaxcycles.dynamics._bifurcation._laps import SEGMENTS, Laps, are_alike, lap_map, onset
from jaxcycles.dynamics._bifurcation._multipliers import PERIOD_DOUBLING
from jaxcycles.dynamics._bifurcation._orbit import LimitCycle
from jaxcycles.dynamics._bifurcation._starts import Scatter, filled
from jaxcycles.dynamics._bifurcation._track import Guess, Track
from jaxcycles.dynamics._bifurcation._unforced import check_unforced
from jaxcycles.dynamics._bifurcation._walk import MERGING
from jaxcycles.models._base import AbstractModel
from jaxcycles.runtime import small_work

_MOST_STARTS = 1000
_VALUES_SEARCHED = 9
_DOUBLINGS = 2


@small_work
def limit_cycles(
    model: AbstractModel,
    *,
    starts: int | ArrayLike = 8,
    covariates: Covariates = None,
    key: PRNGKeyArray | None = None,
) -> list[LimitCycle]:
    """The limit cycles of equations without forcing, each once, the most stable first.

    Args:
        model: a deterministic flow or delay equation that does not depend on the time of year.
        starts: how many runs to search along, or your own starting densities for them.
        covariates: one number for each that the model reads.
        key: places the starts. The default is a fixed key, so a call is repeatable.
    """
    model = check_deterministic(model, covariates=covariates)
    check_unforced(model, {})
    if isinstance(starts, numbers.Number):
        count = check_count("starts", starts, maximum=_MOST_STARTS)
        states = Scatter(search_key(key))(model, (), np.empty((count, 0)))
    else:
        states = filled(model, starts)
        check_count("The number of starts", len(states), maximum=_MOST_STARTS)
    laps = Laps(lap_map(model, ()), SEGMENTS, np.empty(0), np.empty(0))
    found: list[tuple[Node, np.ndarray]] = []
    neutral = False
    loops = Loops(laps, states, states[:, :0])
    for guess in loops:
        z = laps.pack(*guess)
        if (node := closed(laps, z)) and node.isolated:
            signature = laps.signature(node.z)
            if not any(are_alike(signature, other) for _, other in found):
                found.append((node, signature))
        else:
            neutral = neutral or is_neutral(laps, z)
    if neutral and not found:
        warnings.warn(
            f"{type(model).__name__} has neutral cycles, a different one for each start, and those "
            "are no limit cycles. If a total is conserved, leave one variable out.",
            stacklevel=3,
        )
    elif not (found or loops.settled):
        warnings.warn(
            "No limit cycle was found, but the runs had not settled. Give starts that are nearer "
            "to where they end up, or leave out a variable that dies out.",
            stacklevel=3,
        )
    cycles = [LimitCycle(laps, node) for node, _ in found]
    return sorted(cycles, key=lambda cycle: abs(cycle.multipliers[0]))


def from_hopf(laps: Laps, equilibrium: Guess) -> Node | None:
    """A small cycle next to a Hopf point."""
    (state,), values = equilibrium
    if (born := onset(laps.year_map, state, values)) is None:
        return None
    years, shape = born
    turns = np.exp(2j * np.pi * np.arange(laps.period) / laps.period)
    rest = (np.tile(state, (laps.period, 1)), np.r_[np.log(years / laps.period), values])
    return branch_off(laps, rest, (turns[:, None] * shape).real)


def lap_tracks(
    laps: Laps, hopf_points: list[Guess], stepping: Stepping, scatter: Scatter
) -> list[Track]:
    """The branches that are born at Hopf points, that runs find, and that double from those."""
    tracks: list[Track] = []

    def add(equations: Laps, node: Node | None, doublings: int = 0) -> None:
        if node is None or any(_holds(track, equations, node) for track in tracks):
            return
        tracks.append(track := continue_from(equations, node, stepping))
        for point in track.nodes if doublings < _DOUBLINGS else []:
            if point.bifurcation == PERIOD_DOUBLING:
                twice = equations.doubled()
                add(twice, double(twice, equations.unpack(point.z)), doublings + 1)

    for point in hopf_points:
        add(laps, from_hopf(laps, point))
    fractions = np.linspace(0.01, 0.99, _VALUES_SEARCHED)[:, None]
    values = laps.low[1:] + fractions * (laps.high - laps.low)[1:]
    starts = scatter(laps.model, laps.year_map.names[1:], values)
    # Of the countless cycles in chaos, only those that branch from stable ones are followed.
    for guess in Loops(laps, starts, values):
        node = closed(laps, laps.pack(*guess))
        if not (node and node.isolated and length(laps.departure(node.z)) > MERGING):
            continue
        if laps.year_map.size == 2 or abs(node.multipliers[0]) < 1:
            # A lap that nearly repeats itself halfway has doubled already.
            doubled = length(laps.departure(node.z)) < length(laps.swing(node.z)) / 2
            add(laps, laps.correct(node.z), _DOUBLINGS if doubled else 0)
    return tracks


def _holds(track: Track, laps: Laps, node: Node) -> bool:
    """Whether a cycle is on a track, or between its end and the point at which that merges."""
    own, signature = track.equations, laps.signature(node.z)
    assert isinstance(own, Laps)
    for end in track.z[[0, -1]]:
        both_small = max(length(own.departure(end)), length(laps.departure(node.z))) < 50 * MERGING
        alike = np.abs(own.signature(end) - signature).max() < 0.05
        if both_small and alike and abs(end[-1] - node.z[-1]) < 0.01:
            return True
    level = track.solutions_at(0, node.z[-1])
    return any(are_alike(own.signature(other.z), signature) for other in level)
