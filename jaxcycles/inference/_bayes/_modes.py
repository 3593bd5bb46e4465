"""Starts for the chains of a trajectory, which would lose their way from arbitrary ones."""

import dataclasses

import jax
import numpy as np
from numpyro.distributions import Distribution

from jaxcycles.engines._problem._parameters import SIGMA_PROCESS
from jaxcycles.engines._trajectory._search import best_trajectories, loose_fits
from jaxcycles.engines._trajectory._shooting import Shooting
from jaxcycles.inference._bayes._form import AbstractForm
from jaxcycles.inference._bayes._priors import support_of
from jaxcycles.models._parameters import Range

_SEARCHES = 8
# A mode that is so far below the best, in log density, holds no mass and would only trap a chain.
_NEGLIGIBLE = 8.0
_SPREAD, _WIDEST = 1.5, 0.5


def scattered_about_modes(form: AbstractForm, chains: int, rng: np.random.Generator) -> list[dict]:
    """Values for each chain: at each mode that multiple shooting finds, and wider apart than it.

    For that search each prior is taken as normal on the free scale of its own support.
    """
    problem, names = form.problem, form.problem.parameters.names
    declared, quantiles = list(problem.parameters.declared), np.tile(problem.given, (3, 1))
    for name, prior in form.priors.items():
        at = names.index(name)
        declared[at] = dataclasses.replace(declared[at], range=Range(*support_of(prior)))
        quantiles[:, at] = _quantiles(prior)
    parameters = dataclasses.replace(problem.parameters, declared=tuple(declared))
    low, centre, high = (parameters.starting_point(each, problem.estimated) for each in quantiles)
    precision = np.where(problem.estimated, 4 / np.maximum(high - low, 1e-9) ** 2, 0.0)
    inside = np.isfinite(parameters.to_free(problem.given)) | ~problem.estimated
    process = dataclasses.replace(problem.process, by_site=())
    given = np.where(inside, problem.given, quantiles[1])
    problem = problem.replace(parameters=parameters, given=given, process=process)

    noisy = SIGMA_PROCESS in parameters
    modes = (loose_fits if noisy else best_trajectories)(problem, _SEARCHES, (centre, precision))
    modes = [mode for mode in modes if mode.cost < modes[0].cost + _NEGLIGIBLE]
    shooting, starts = Shooting(problem), []
    for chain in range(chains):
        mode = modes[chain % len(modes)]
        information = np.nan_to_num(shooting.information(mode)[0]) + np.diag(
            precision + _WIDEST**-2
        )
        curvatures, axes = np.linalg.eigh((information + information.T) / 2)
        moves = axes @ (rng.standard_normal(len(names)) / np.sqrt(np.maximum(curvatures, 1.0)))
        values = parameters.from_free(shooting.free(mode.values) + _SPREAD * moves)
        found = problem.estimated & ~parameters.having("shock", "layer")
        starts.append({names[at]: values[at] for at in np.flatnonzero(found)})
    return starts


def _quantiles(prior: Distribution) -> np.ndarray:
    """The median, and what would be one SD either side of it for a normal."""
    # Not every distribution has an inverse CDF. The key only shapes a start, not the draws.
    return np.quantile(np.asarray(prior.sample(jax.random.key(0), (2000,))), [0.16, 0.5, 0.84])
