"""`basins`: which attractor each starting state leads to."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.models._base import AbstractDensityModel, check_model
from jaxcycles.sweeps._attractors import Attractors
from jaxcycles.sweeps._designs import Design
from jaxcycles.sweeps._sweep import sweep

if TYPE_CHECKING:
    import xarray as xr

_SAME_CYCLE = 1e-4


def basins(
    model: AbstractDensityModel, design: Design, *, years: int = 2000, **options: Any
) -> "xr.Dataset":
    """Where a model ends up from each starting state of a design.

        basins(SeasonalPredation(g=0.5), grid(prey=xs, predator=ys))

    The design's names are the model's variables; one that it leaves out has its default start.
    The result is that of `Attractors`, with one start, and `attractor`: cycles are numbered from 1
    in order of period, runs with no period are 0, and failed ones -1. `options` go to `sweep`.
    """
    check_model(model)
    owner = type(model).__name__
    if not isinstance(model, AbstractDensityModel):
        raise InputError(f"basins needs a map or a flow, and {owner} is neither.")
    for name in getattr(design, "values", ()):
        if name not in model.variables:
            raise unknown_name("variable", name, model.variables, f"of {owner}")
    measure = Attractors(np.asarray(model.default_start())[None], years)
    result = sweep(model, design, measure, **options).drop_dims("outcome").squeeze("start")
    period = result["period"]
    labels = _number_cycles(period.values, result["mean"].values, result["extinct"].values)
    return result.assign(attractor=(period.dims, labels.reshape(period.shape)))


def _number_cycles(period: np.ndarray, mean: np.ndarray, extinct: np.ndarray) -> np.ndarray:
    """Cycles of one period are told apart by their mean, which does not depend on their phase."""
    labels = np.minimum(period, 0).astype(np.int32).ravel()
    cycling = np.flatnonzero(period.ravel() > 0)
    period, mean, extinct = (x.ravel()[cycling] for x in (period, mean, extinct))
    order = np.lexsort((mean, extinct, period))
    period, mean, extinct = period[order], mean[order], extinct[order]
    same_mean = np.diff(mean) <= max(_SAME_CYCLE, 1e5 * np.finfo(mean.dtype).eps) * mean[1:]
    same = same_mean & (np.diff(period) == 0) & (extinct[1:] == extinct[:-1])
    labels[cycling[order]] = np.cumsum(np.r_[True, ~same])[: len(order)]
    return labels
