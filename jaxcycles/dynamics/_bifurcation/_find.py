"""`find_cycles`: the cycles of one period in one model."""

import numbers

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxcycles._errors import check_count
from jaxcycles.dynamics._bifurcation._checks import (
    MOST_STARTS,
    Covariates,
    check_deterministic,
    check_period,
    search_key,
)
from jaxcycles.dynamics._bifurcation._equations import Equations, Node, length
from jaxcycles.dynamics._bifurcation._orbit import Orbit
from jaxcycles.dynamics._bifurcation._search import Search, solve_from
from jaxcycles.dynamics._bifurcation._starts import Scatter, filled
from jaxcycles.dynamics._bifurcation._year_map import YearMap
from jaxcycles.models._base import AbstractModel
from jaxcycles.runtime import small_work

_SAME = 1e-6


@small_work
def find_cycles(
    model: AbstractModel,
    period: int,
    *,
    starts: int | ArrayLike = 400,
    covariates: Covariates = None,
    key: PRNGKeyArray | None = None,
) -> list[Orbit]:
    """The cycles whose least period is `period` years, each once, the most stable first.

    Args:
        model: a deterministic map or flow.
        period: 1 for equilibria and annual cycles.
        starts: how many starts of Newton's method to try, or your own starting densities.
        covariates: one number for each that the model reads.
        key: places the starts. The default is a fixed key, so a call is repeatable.
    """
    year_map = YearMap(check_deterministic(model, covariates=covariates))
    period, none = check_period(year_map.model, period, "period"), np.empty(0)
    if isinstance(starts, numbers.Number):
        count = check_count("starts", starts, maximum=MOST_STARTS)
        guesses = Search(year_map, none[None], count, Scatter(search_key(key)))(period)
    else:
        states = filled(year_map.model, starts)
        guesses = solve_from(year_map, period, states, states[:, :0], np.full(len(states), np.inf))

    equations = Equations(year_map, period, none, none)
    found: list[Node] = []

    def is_new(z: np.ndarray) -> bool:
        shifts = equations.shifts(z)
        return length(equations.departure(z)) > _SAME and not any(
            np.abs(shifts - node.z).max(axis=1).min() < _SAME for node in found
        )

    for guess in guesses:
        z = equations.pack(*guess)
        if is_new(z) and (node := equations.correct(z)) and node.isolated and is_new(node.z):
            found.append(node)
    orbits = [Orbit(equations, node) for node in found]
    return sorted(orbits, key=lambda orbit: abs(orbit.multipliers[0]))
