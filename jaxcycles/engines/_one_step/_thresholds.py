"""The values to try for a parameter in which the loss is a step function."""

import math
from collections.abc import Callable

import numpy as np

from jaxcycles._errors import InputError
from jaxcycles.engines._base import Solution
from jaxcycles.engines._one_step._rates import Rates
from jaxcycles.engines._problem._parameters import PEAK_ABOVE
from jaxcycles.engines._problem._problem import Problem

_MOST_THRESHOLDS = 120
_SMALLEST_REGIME = 0.1


def thresholds(
    problem: Problem, screened: Solution, counts: Callable[[np.ndarray], np.ndarray]
) -> dict[int, np.ndarray]:
    """Those of `peak_above`, and of any density on which the loss has no slope.

    `counts` gives the pairs in each group of phases, for a vector of values.
    """
    parameters, rates = problem.parameters, problem.search.own
    slopes = np.diagonal(screened.curvature[np.isfinite(screened.loss)], axis1=1, axis2=2)
    is_density = [declared.units == "density" for declared in parameters.declared]
    indices = np.flatnonzero((slopes == 0).all(axis=0) & problem.estimated & is_density).tolist()
    found = {}
    for index in indices:
        if parameters.names[index] == PEAK_ABOVE:
            # Each group of phases must keep enough pairs.
            tried, only = _midpoints(rates.regional), np.arange(len(parameters)) == index
            fewest = np.maximum(problem.group_sizes + 2, _SMALLEST_REGIME * len(rates))
            tried = tried[
                [(counts(np.where(only, x, problem.given)) >= fewest).all() for x in tried]
            ]
        else:
            tried = _inner_densities(rates)
        if not len(tried):
            raise InputError(
                f"No value of {parameters.names[index]} leaves enough pairs on both sides of it. "
                "Give its value, or fit a simpler model."
            )
        most = math.ceil(_MOST_THRESHOLDS ** (1 / len(indices)))
        found[index] = tried[
            np.linspace(0, len(tried) - 1, min(most, len(tried))).round().astype(int)
        ]
    return found


def _inner_densities(rates: Rates) -> np.ndarray:
    tried = _midpoints(rates.history)
    share = np.searchsorted(np.sort(rates.history[:, 0]), tried) / len(rates)
    return tried[np.minimum(share, 1 - share) >= _SMALLEST_REGIME]


def _midpoints(densities: np.ndarray) -> np.ndarray:
    distinct = np.unique(densities[densities > 0])
    return np.sqrt(distinct[1:] * distinct[:-1])
