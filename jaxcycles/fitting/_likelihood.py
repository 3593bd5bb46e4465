"""Maximum likelihood for the fits whose states are hidden: named parameters, search and errors."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxcycles.models._parameters import Range

_NUDGE = 0.05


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
            return 1e10, np.zeros_like(vector)
        return -float(value), -grad

    def descend(start: np.ndarray) -> tuple[float, np.ndarray]:
        if not start.size:
            return cost(start)[0], start
        end = minimize(cost, start, jac=True, method="BFGS", options={"gtol": 1e-4, "maxiter": 200})
        return end.fun, end.x

    lowest, best = min(map(descend, starts), key=lambda end: end[0], default=(math.inf, None))
    if best is None or lowest >= 1e10:
        return None
    grad, step = cost(best)[1], 1e-4
    rows = [cost(best + shift)[1] - cost(best - shift)[1] for shift in step * np.eye(best.size)]
    information = np.reshape(rows, (best.size, best.size)) / (2 * step)
    information = (information + information.T) / 2
    curvatures, axes = np.linalg.eigh(information)
    gain = np.sum((grad @ axes) ** 2 / np.maximum(curvatures, 1e-3)) / 2
    return Optimum(best, -lowest, information, bool(gain < 1e-3))
