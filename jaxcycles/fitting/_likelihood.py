"""Maximum likelihood for the fits whose states are hidden: named parameters, search and errors."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.fitting._setup import Fixed
from jaxcycles.models import AbstractModel
from jaxcycles.models._parameters import Range, as_parameter

_NUDGE = 0.05
_FINALISTS = 3
_WALL = 1e10


class Coordinates(eqx.Module):
    """The estimated parameters, and their places in a vector that may take any real values."""

    names: tuple[str, ...] = eqx.field(static=True)
    ranges: tuple[Range, ...] = eqx.field(static=True)

    def __init__(self, ranges: Mapping[str, Range]) -> None:
        self.names, self.ranges = tuple(ranges), tuple(ranges.values())

    def constrain(self, vector: Any) -> dict[str, Array]:
        """The parameters by name, from the last axis of `vector`."""
        pairs = enumerate(zip(self.names, self.ranges, strict=True))
        return {name: range_.constrain(vector[..., index]) for index, (name, range_) in pairs}

    def unconstrain(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """The vector for these values. One at a limit, or past it, is moved just inside."""
        pairs = zip(self.names, self.ranges, strict=True)
        return np.array([r.unconstrain(_inside(r, float(np.asarray(values[n])))) for n, r in pairs])


def _inside(range_: Range, value: float) -> float:
    if range_.low < value < range_.high:
        return value
    margin = _NUDGE * min(1.0, range_.high - range_.low)
    return range_.low + margin if value <= range_.low else range_.high - margin


def held_values(
    fixed: Fixed, model: AbstractModel, ranges: Mapping[str, Range]
) -> dict[str, float]:
    """The values that `fixed` holds, checked. A bare name takes the model's own value."""
    held = {}
    for name in [fixed] if isinstance(fixed, str) else fixed or ():
        if name not in ranges:
            raise unknown_name("parameter", name, ranges, f"of this fit of {type(model).__name__}")
        if not isinstance(fixed, Mapping) and name not in model.parameters:
            raise InputError(
                f'The model has no value of {name}, so give one: fixed={{"{name}": 1}}.'
            )
        value = as_parameter(fixed[name] if isinstance(fixed, Mapping) else model.parameters[name])
        ranges[name].check(value, name, "fixed")
        if value.ndim:
            raise InputError(f"fixed: {name} must be one number, not an array.")
        held[name] = float(value)
    return held


class Optimum(NamedTuple):
    """The best vector found, and the information (minus the log-likelihood's Hessian) there."""

    vector: np.ndarray
    log_likelihood: float
    information: np.ndarray
    converged: bool


def maximise(
    value_and_grad: Callable[[np.ndarray], tuple[Any, Any]], starts: Iterable[np.ndarray]
) -> Optimum | None:
    """The highest log-likelihood that BFGS reaches from `starts`; None if none is feasible."""
    from scipy.optimize import minimize

    def cost(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = (np.asarray(x, float) for x in value_and_grad(vector))
        if not np.isfinite(value + grad.sum()):
            # A finite wall lets the line search back away, where NaN would end it.
            return _WALL, np.zeros_like(vector)
        return -float(value), -grad

    def descend(start: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
        if not start.size:
            return cost(start)[0], start
        options = {"gtol": 1e-4, "maxiter": steps}
        end = minimize(cost, start, jac=True, method="BFGS", options=options)
        return end.fun, end.x

    starts = list(starts)
    if len(starts) > _FINALISTS:
        screened = sorted((descend(start, 25) for start in starts), key=lambda end: end[0])
        starts = [vector for _, vector in screened[:_FINALISTS]]
    lowest, best = min((descend(start, 200) for start in starts), key=lambda end: end[0])
    if lowest >= _WALL:
        return None
    grad, step = cost(best)[1], 1e-4
    rows = [cost(best + shift)[1] - cost(best - shift)[1] for shift in step * np.eye(best.size)]
    information = np.reshape(rows, (best.size, best.size)) / (2 * step)
    information = (information + information.T) / 2
    curvatures, axes = np.linalg.eigh(information)
    gain = np.sum((grad @ axes) ** 2 / np.maximum(curvatures, 1e-3)) / 2
    return Optimum(best, -lowest, information, bool(gain < 1e-3))


class Filtered(NamedTuple):
    """What a Gaussian filter knows of the state at each time, which is the first axis.

    `predicted` is before that time's observations, and `updated` after. `link` is the covariance
    of the previous time's updated state with this time's predicted one.
    """

    predicted: Any
    predicted_cov: Any
    updated: Any
    updated_cov: Any
    link: Any


def smooth(filtered: Filtered) -> tuple[np.ndarray, np.ndarray]:
    """Each state's mean and variance given all observations (Rauch, Tung & Striebel 1965)."""
    predicted, predicted_cov, mean, cov, link = (np.array(x, float) for x in filtered)
    gains = link @ np.linalg.pinv(predicted_cov, hermitian=True)
    for t in range(len(mean) - 1, 0, -1):
        mean[t - 1] += (gains[t] @ (mean[t] - predicted[t])[..., None])[..., 0]
        cov[t - 1] += gains[t] @ (cov[t] - predicted_cov[t]) @ gains[t].swapaxes(-1, -2)
    return mean, np.diagonal(cov, axis1=-2, axis2=-1)
