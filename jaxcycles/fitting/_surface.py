"""`rss_surface`: the residual sum of squares over two parameters."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from jaxcycles._errors import InputError, check_count, unknown_name
from jaxcycles.fitting._problem import Problem
from jaxcycles.fitting._profile import choose_parameters
from jaxcycles.fitting._result import Fit, refittable
from jaxcycles.fitting._uncertainty import degrees_of_freedom

if TYPE_CHECKING:
    import xarray as xr


def rss_surface(
    fit: Fit, x: str, y: str, *, values: Mapping[str, Any] | None = None, points: int = 41
) -> "xr.Dataset":
    """Hold two parameters at each point of a grid, and refit the others.

    Args:
        fit: the result of `fit`.
        x, y: the two parameters.
        values: the grid for either or both. The default reaches four standard errors each way.
        points: the length of a default grid.

    Returns:
        Over the dimensions `y` and `x`: `rss`; `statistic`, the rise in RSS over sigma^2, or in
        the deviance; and `converged`. The joint 95% region is where the statistic is below
        `attrs["cutoff"]`. Draw it with `jaxcycles.plot.rss_surface`.
    """
    import xarray as xr

    problem, points = refittable(fit, "rss_surface"), check_count("points", points, minimum=2)
    layout, rates, estimates = problem.layout, problem.rates, fit._values
    if x == y:
        raise InputError(f"A surface needs two different parameters, not {x} twice.")
    allowed = problem.estimated & (layout.by_likelihood | ~layout.is_noise)
    column, row = choose_parameters(problem, [x, y], allowed)
    for name in values or {}:
        if name not in (x, y):
            raise unknown_name("axis", name, (x, y))
    xs, ys = (_axis(problem, fit, index, values or {}, points) for index in (column, row))
    starts = np.tile([estimates, *problem.spare_starts[:1]], (len(ys), len(xs), 1, 1))
    starts[..., column], starts[..., row] = xs[None, :, None], ys[:, None, None]
    starts = starts.reshape(-1, *starts.shape[2:])
    held = np.isin(np.arange(len(estimates)), [column, row])
    variance = np.array([fit.parameters[name] for name in layout.noise]) ** 2
    at_best = (fit.residuals["residual"] ** 2 / variance[problem.groups(estimates)[: fit.n]]).sum()
    pieces = []
    for batch in problem.batches(len(starts)):
        found = problem.solve(starts[batch], held=held)
        squares = (rates.growth - found.mean[:, : fit.n]) ** 2
        if layout.by_likelihood:
            worse = found.loss + 2 * fit.log_likelihood
        else:
            worse = (squares / variance[problem.groups(found.values)[:, : fit.n]]).sum(-1) - at_best
        pieces.append((squares.sum(axis=-1), worse, found.converged))
    surfaces = [
        np.concatenate(each).reshape(len(ys), len(xs)) for each in zip(*pieces, strict=True)
    ]
    freedom = min(degrees_of_freedom(problem, estimates)[[column, row]].min(), 1e9)
    return xr.Dataset(
        {
            name: ((y, x), each)
            for name, each in zip(("rss", "statistic", "converged"), surfaces, strict=True)
        },
        {
            layout.names[index]: (layout.names[index], axis, _about(problem, fit, index))
            for index, axis in ((column, xs), (row, ys))
        },
        {"cutoff": 2 * float(special.fdtri(2, freedom, 0.95))},
    )


def _axis(
    problem: Problem, fit: Fit, index: int, given: Mapping[str, Any], points: int
) -> np.ndarray:
    layout = problem.layout
    name = layout.names[index]
    if name in given:
        axis = np.asarray(given[name], float)
        if axis.ndim != 1 or len(axis) < 2:
            raise InputError(f"The grid for {name} must be a list of at least two values.")
        layout.ranges[index].check(axis, name, "rss_surface")
        return axis
    if index in problem.thresholds:
        return np.geomspace(problem.thresholds[index][0], problem.thresholds[index][-1], points)
    centre = layout.to_free(fit._values)
    widest = 5.0 if layout.bounded[index] else 2 * (1 + abs(centre[index]))
    reach = min(4 * np.sqrt(fit._covariance[index, index]), widest)
    return layout.from_free(centre + np.linspace(-reach, reach, points)[:, None])[:, index]


def _about(problem: Problem, fit: Fit, index: int) -> dict[str, Any]:
    return {"estimate": fit._values[index], "scale": problem.layout.axis_scale(index)}
