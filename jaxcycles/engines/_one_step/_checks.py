"""Whether the growth rates can bear a fit, and whether they are as independent as it assumes."""

from collections.abc import Callable

import numpy as np

from jaxcycles._errors import InputError
from jaxcycles.engines._base import Solution
from jaxcycles.engines._one_step._rates import Rates
from jaxcycles.engines._problem._censuses import describe_left_out
from jaxcycles.engines._problem._parameters import PEAK_ABOVE, SIGMA_YEAR
from jaxcycles.engines._problem._problem import Problem


def check_enough_pairs(problem: Problem, counts: Callable[[np.ndarray], np.ndarray]) -> None:
    """Refuse data that cannot determine what is to be estimated. `counts` are by group."""
    rates: Rates = problem.search.own
    parameters, n = problem.parameters, rates.growth.size
    if n <= (size := int((problem.estimated & ~problem.is_noise).sum())):
        raise InputError(
            f"Too few pairs: the data give {n} growth rates, and estimating {size} parameters and "
            f"the noise takes at least {size + 1}. Left out: {describe_left_out(rates.left_out)}."
        )
    if PEAK_ABOVE in parameters and not problem.estimated[at := parameters.index(PEAK_ABOVE)]:
        regional, maps = rates.regional[:, 0], problem.process.maps
        for group, count, own in zip(maps, counts(problem.given), problem.group_sizes, strict=True):
            if count <= own:
                raise InputError(
                    f"Too few pairs in phase {group} with peaks above {problem.given[at]:g}: "
                    f"{count}, and its map takes at least {own + 1}. Regional density runs from "
                    f"{regional.min():.4g} to {regional.max():.4g}; choose a threshold between."
                )


def shared_variance(problem: Problem, found: Solution) -> float:
    """The correlation of residuals within a year, if the model does not allow for one."""
    rates: Rates = problem.search.own
    residuals = rates.growth[:, 0] - found.fitted[0, : rates.growth.size : rates.growth.shape[1]]
    count, total = np.bincount(rates.year), np.bincount(rates.year, residuals)
    couples, squares = (count * (count - 1)).sum(), (residuals**2).sum()
    if SIGMA_YEAR in problem.parameters or couples < 50 or squares < 1e-12:
        return 0.0
    return float(((total**2).sum() - squares) / couples / (squares / len(rates)))
