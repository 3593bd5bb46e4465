"""The search for the best fit: starts that the data suggest, and thresholds to try."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jaxcycles._errors import InputError
from jaxcycles.fitting._layout import PEAK_ABOVE
from jaxcycles.fitting._problem import EXACT, Problem
from jaxcycles.fitting._solver import Solution
from jaxcycles.models._parameters import Declaration

_SCREENED_PER_START = 6
_SCREENING_STEPS = 4
_MOST_THRESHOLDS = 120
_SMALLEST_REGIME = 0.1


def search(problem: Problem, count: int) -> tuple[Problem, Solution]:
    """The best fit from `count` starts, and the problem with what refits need to know."""
    candidates = _candidates(problem, count * _SCREENED_PER_START)
    screened = _in_batches(
        problem, candidates, lambda some: problem.run(some, steps=_SCREENING_STEPS)
    )
    feasible = np.isfinite(screened.loss)
    if not feasible.any():
        raise InputError(
            f"{type(problem.layout.template).__name__} has no finite growth rate for these "
            "densities at any start. Check the fixed values, or give the model workable ones."
        )
    problem = dataclasses.replace(problem, thresholds=_thresholds(problem, screened))
    # The model's own values always get a full run, so a user's start is never overlooked.
    ranking = np.where(feasible & (np.arange(len(candidates)) == 0), -np.inf, screened.loss)
    starts = candidates[np.argsort(ranking, kind="stable")[: min(count, feasible.sum())]]
    if problem.thresholds:
        starts = starts[: math.ceil(count / 4)]
    ends = _in_batches(problem, starts, lambda some: problem.solve(some[:, None]))
    order = np.argsort(ends.loss, kind="stable")
    problem = dataclasses.replace(problem, spare_starts=tuple(starts[order[:3]]))
    best = np.where(problem.layout.is_noise & np.isnan(ends.values), starts, ends.values)[order[0]]
    return problem, problem.solve(best[None, None], tolerance=EXACT)


def _in_batches(
    problem: Problem, starts: np.ndarray, solve: Callable[[np.ndarray], Solution]
) -> Solution:
    """The end from each start, without its fitted values, which for a large panel fill memory."""
    ends = [solve(starts[batch])[:-1] for batch in problem.batches(len(starts))]
    values, loss, curvature, converged = map(np.concatenate, zip(*ends, strict=True))
    return Solution(values, loss, curvature, converged, mean=None)


def _candidates(problem: Problem, count: int) -> np.ndarray:
    """The model's own values, then the same on the data's scale, then a Latin hypercube."""
    layout, rates = problem.layout, problem.rates
    shape = (count, len(layout.names))
    ranks = np.random.default_rng(0).random(shape).argsort(axis=0)
    spread = 2 * (ranks + 0.5) / count - 1
    spread[1] = 0.0
    logs = np.log(rates.history[:, 0])
    columns = []
    for name, declared, given, u in zip(
        layout.names, layout.declared, problem.given, spread.T, strict=True
    ):
        if name in layout.effects:
            columns.append(0 * u)
        elif layout.is_noise[len(columns)]:
            columns.append(max(rates.growth.std(), 1e-3) * np.exp(u - 1))
        elif name == PEAK_ABOVE:
            columns.append(np.quantile(rates.regional[:, 0], 0.65 + 0.2 * u))
        else:
            columns.append(_around(declared, given, u, logs))
    candidates = np.stack(columns, axis=-1)
    # A value on its limit has no place on the free scale.
    usable = np.isfinite(layout.to_free(problem.given))
    candidates[0] = np.where(usable, problem.given, candidates[1])
    return np.where(problem.estimated, candidates, problem.given)


def _around(declared: Declaration, given: float, u: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Values of one parameter for `u` between -1 and 1."""
    low, high = declared.range.low, declared.range.high
    if math.isfinite(low) and math.isfinite(high):
        return low + (high - low) * (0.5 + 0.48 * u)
    if declared.units:
        # From well below the smallest density to well above the largest.
        middle, reach = (logs.max() + logs.min()) / 2, np.ptp(logs) / 2 + 1.5
        size = np.exp((middle + reach * u) * (1 if declared.units == "density" else -1))
    elif math.isfinite(low) or math.isfinite(high):
        # A parameter may depend on the data's scale without saying so: some starts go that far.
        reach = 2 * u + np.abs(logs).max() * u**9
        size = (min(given - low, high - given) or 1.0) * np.exp(reach)
    else:
        return given + (abs(given) + 1) * u
    if math.isfinite(high):
        return high - size
    return low + size if math.isfinite(low) else size


def _thresholds(problem: Problem, screened: Solution) -> dict[int, np.ndarray]:
    """The values to try for `peak_above`, and for any density on which the loss has no slope."""
    layout, rates = problem.layout, problem.rates
    slopes = np.diagonal(screened.curvature[np.isfinite(screened.loss)], axis1=1, axis2=2)
    flat = np.ones(len(layout.names), bool)
    flat[layout.moving] = (slopes == 0).all(axis=0)
    is_density = [declared.units == "density" for declared in layout.declared]
    indices = np.flatnonzero(flat & problem.estimated & is_density).tolist()
    thresholds = {}
    for index in indices:
        if layout.names[index] == PEAK_ABOVE:
            tried = _peak_thresholds(problem, index)
        else:
            tried = _midpoints(rates.history)
            share = np.searchsorted(np.sort(rates.history[:, 0]), tried) / len(rates)
            tried = tried[np.minimum(share, 1 - share) >= _SMALLEST_REGIME]
        if not len(tried):
            raise InputError(
                f"No value of {layout.names[index]} leaves enough pairs on both sides of it. "
                "Give its value, or fit a simpler model."
            )
        most = math.ceil(_MOST_THRESHOLDS ** (1 / len(indices)))
        kept = np.linspace(0, len(tried) - 1, min(most, len(tried))).round().astype(int)
        thresholds[index] = tried[kept]
    return thresholds


def _peak_thresholds(problem: Problem, index: int) -> np.ndarray:
    """The distinct thresholds that leave each group of phases enough pairs."""
    tried, n = _midpoints(problem.rates.regional), len(problem.rates)
    fewest = np.maximum(problem.curve_sizes + 2, _SMALLEST_REGIME * n)
    values, kept = problem.given.copy(), []
    for threshold in tried:
        values[index] = threshold
        if (np.bincount(problem.groups(values)[:n], minlength=len(fewest)) >= fewest).all():
            kept.append(threshold)
    return np.array(kept)


def _midpoints(densities: np.ndarray) -> np.ndarray:
    distinct = np.unique(densities[densities > 0])
    return np.sqrt(distinct[1:] * distinct[:-1])
