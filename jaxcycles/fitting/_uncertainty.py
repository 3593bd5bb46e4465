"""What the curvature at an optimum says: standard errors, and what the data do not identify."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcycles._errors import InputError
from jaxcycles.fitting._layout import SIGMA_YEAR
from jaxcycles.fitting._problem import Problem
from jaxcycles.fitting._solver import Solution

_LOOSE_LOG_ERROR = 10.0
_RIDGE_INFLATION = 1e9
_DRAGGED = 100.0


class Uncertainty(NamedTuple):
    """For each optimum of a batch: the covariance on the free scale, and what is not identified."""

    covariance: np.ndarray
    unidentified: np.ndarray


def assess(problem: Problem, found: Solution) -> Uncertainty:
    """Invert the information, and find the parameters that lie on a ridge or at a limit.

    Those are: one whose log or logit has a standard error above 10; one that the others can stand
    in for almost exactly; and an unbounded one whose variance comes nearly all from the former.
    """
    layout, smooth = problem.layout, problem.smooth
    inner = smooth[layout.moving]
    information = np.nan_to_num(found.curvature[:, inner][:, :, inner]) / 2
    inverse = _invert(information)
    unit = error_variance(problem, found.values)[:, smooth]
    variance, bounded = _diagonal(inverse), layout.bounded[smooth]
    with np.errstate(invalid="ignore", over="ignore"):
        loose = bounded & (variance * unit > _LOOSE_LOG_ERROR**2)
        loose |= (variance * _diagonal(information) > _RIDGE_INFLATION) | np.isinf(variance)
        if (some := loose.any(axis=-1)).any():
            rest = ~loose[some]
            without = _diagonal(_invert(information[some] * rest[:, None] * rest[:, :, None]))
            loose[some] |= ~bounded & (variance[some] > _DRAGGED * without)
        scaled = inverse * np.sqrt(unit[:, None] * unit[:, :, None])
    size, at = len(smooth), np.flatnonzero(smooth)
    covariance = np.zeros((len(inverse), size, size))
    covariance[:, at[:, None], at] = scaled
    unidentified = np.zeros((len(inverse), size), bool)
    unidentified[:, at] = loose
    return Uncertainty(covariance, unidentified)


def error_variance(problem: Problem, values: np.ndarray) -> np.ndarray:
    """For each parameter, the rise in the loss that one standard error brings."""
    if problem.layout.by_likelihood:
        return np.ones_like(values)
    sigmas = values[..., [problem.layout.names.index(name) for name in problem.layout.noise]]
    return sigmas[..., problem.members.argmax(axis=0)] ** 2


def degrees_of_freedom(problem: Problem, values: np.ndarray) -> np.ndarray:
    """For each parameter, those of its t distribution; infinite where the normal applies."""
    layout = problem.layout
    if layout.by_likelihood:
        return np.full(len(values), np.inf)
    groups = problem.groups(values)[: len(problem.rates)]
    spare = np.bincount(groups, minlength=len(layout.noise)) - problem.curve_sizes
    known = ~problem.estimated[[layout.names.index(name) for name in layout.noise]]
    return np.where(known, np.inf, spare)[problem.members.argmax(axis=0)]


def critical_values(freedom: np.ndarray, level: float) -> np.ndarray:
    """How many standard errors a two-sided interval reaches."""
    return special.stdtrit(np.minimum(freedom, 1e9), (1 + level) / 2)


def wald(
    problem: Problem, values: np.ndarray, covariance: np.ndarray, unidentified: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Standard errors, and 95% intervals that are symmetric on the free scale."""
    layout, freedom = problem.layout, degrees_of_freedom(problem, values)
    known = problem.smooth & ~unidentified
    free_errors = np.where(known, np.sqrt(np.abs(np.diagonal(covariance))), np.nan)
    reach = np.array([[-1.0], [1.0]]) * critical_values(freedom, 0.95) * free_errors
    intervals = np.sort(layout.from_free(layout.to_free(values) + reach), axis=0).T
    errors = free_errors * np.abs(layout.slopes(values))
    if not layout.by_likelihood:
        for index in np.flatnonzero(layout.is_noise & problem.estimated):
            spare = freedom[index]
            errors[index] = values[index] / np.sqrt(2 * spare)
            intervals[index] = values[index] * np.sqrt(
                spare / special.chdtri(spare, [0.025, 0.975])
            )
    return errors, intervals


def log_likelihood(problem: Problem, found: Solution) -> float:
    """The maximised log-likelihood of the growth rates."""
    layout, n = problem.layout, len(problem.rates)
    if layout.by_likelihood:
        return -float(found.loss[0]) / 2
    values, total = found.values[0], 0.0
    squares, groups = (problem.rates.growth - found.mean[0, :n]) ** 2, problem.groups(values)[:n]
    for group, name in enumerate(layout.noise):
        own, index = squares[groups == group], layout.names.index(name)
        variance = own.mean() if problem.estimated[index] else values[index] ** 2
        if variance == 0:
            return np.inf
        total -= (len(own) * np.log(2 * np.pi * variance) + own.sum() / variance) / 2
    return float(total)


def shared_variance(problem: Problem, residuals: np.ndarray) -> float:
    """The correlation of residuals within a year, if the model does not allow for one."""
    year = problem.rates.year
    count, total = np.bincount(year), np.bincount(year, residuals)
    couples, squares = (count * (count - 1)).sum(), (residuals**2).sum()
    if SIGMA_YEAR in problem.layout.names or couples < 50 or squares < 1e-12:
        return 0.0
    return float(((total**2).sum() - squares) / couples / (squares / len(year)))


def check_level(level: float) -> float:
    """Return the coverage of an interval, if it is a share."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    return level


def _invert(information: np.ndarray) -> np.ndarray:
    """Inverses in which a flat direction has a vast variance, and an absent one an infinite."""
    diagonal = _diagonal(information)
    absent = ~(diagonal > 1e-150)
    scale = np.where(absent, 0.0, 1 / np.sqrt(np.where(absent, 1.0, diagonal)))
    outer, identity = scale[:, None] * scale[:, :, None], np.eye(diagonal.shape[-1])
    jitter = float(np.finfo(information.dtype).eps) ** 0.8 + absent[:, None]
    inverse = np.linalg.inv(information * outer + identity * jitter) * outer
    return np.where(absent[:, None] & (identity > 0), np.inf, inverse)


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=-2, axis2=-1)
