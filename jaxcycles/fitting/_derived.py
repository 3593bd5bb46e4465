"""What a fitted map implies: its equilibrium, the slope there, and overcompensation."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcycles._errors import InputError
from jaxcycles.fitting._problem import Problem
from jaxcycles.fitting._uncertainty import critical_values, degrees_of_freedom
from jaxcycles.models._map import AbstractMap
from jaxcycles.models._phases import PhaseDependent

_BEYOND_DATA = 14.0  # on the log scale: a factor of about a million
_GRID, _ZOOMS, _CHUNK = 128, 3, 128


def quantities(problem: Problem, values: np.ndarray) -> pd.DataFrame:
    """A column for each quantity, and a row for each vector of `values`.

    A model by phase gets those of each group's map, as if that applied in every year.
    """
    if not problem.rates.annual:
        raise InputError(f"Growth from {problem.rates.span} alone has no equilibrium.")
    layout, logs = problem.layout, np.log(problem.rates.history[:, 0])
    parts: dict = {"": layout.template}
    if isinstance(layout.template, PhaseDependent):
        parts = {f"_{group}": part for group, part in layout.template.maps.items()}
    padded = np.pad(values, [(0, -len(values) % _CHUNK), (0, 0)], mode="edge")
    table: dict[str, np.ndarray] = {}
    for suffix, part in parts.items():
        own = padded[:, [layout.names.index(name + suffix) for name in part.parameters]]
        chunks = [_analyse(part, each, logs) for each in np.split(own, len(own) // _CHUNK)]
        slopes = ["slope", *(f"slope_lag{lag}" for lag in range(1, part.order))]
        names = [name + suffix for name in ("equilibrium", *slopes, "overcompensates")]
        table |= dict(zip(names, np.concatenate(chunks)[: len(values)].T, strict=True))
    return pd.DataFrame(table)


def delta_method(
    problem: Problem, values: np.ndarray, covariance: np.ndarray, unidentified: np.ndarray
) -> pd.DataFrame:
    """The quantities with 95% intervals, the equilibrium's taken on the log scale."""
    layout, smooth = problem.layout, problem.smooth
    inner = np.nan_to_num(covariance[np.ix_(smooth, smooth)], posinf=0.0)
    variances, directions = np.linalg.eigh(inner)
    nudge = 1e-4
    moves = np.zeros((len(inner), len(values)))
    moves[:, smooth] = nudge * (directions * np.sqrt(np.abs(variances))).T
    free = layout.to_free(values) + np.concatenate([moves, -moves])
    table = quantities(
        problem, np.vstack([values, np.where(smooth, layout.from_free(free), values)])
    )
    logged = table.columns.str.startswith("equilibrium")
    scaled = table.to_numpy(copy=True)
    scaled[:, logged] = np.log(scaled[:, logged])
    up, down = np.split(scaled[1:], 2)
    errors = np.linalg.norm((up - down) / (2 * nudge), axis=0)
    errors[table.columns.str.startswith("overcompensates") | unidentified.any()] = np.nan
    reach = critical_values(degrees_of_freedom(problem, values).min(), 0.95) * errors
    ends = scaled[0] + np.array([[-1.0], [1.0]]) * reach
    with np.errstate(over="ignore"):
        low, high = np.where(logged, np.exp(ends), ends)
    return pd.DataFrame({"estimate": table.iloc[0], "low": low, "high": high}).rename_axis(
        "quantity"
    )


def _analyse(template: AbstractMap, values: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """For each row of `values`: the equilibrium, the slopes there, and overcompensation."""
    rows, typical = np.arange(len(values)), np.median(logs)
    wide = np.linspace(logs.min() - _BEYOND_DATA, logs.max() + _BEYOND_DATA, _GRID)
    grid = np.tile(wide, (len(values), 1))

    def evaluate(now: np.ndarray, earlier: Any) -> tuple[np.ndarray, np.ndarray]:
        points = np.stack(np.broadcast_arrays(now, *[earlier] * (template.order - 1)), axis=-1)
        growth, slopes = _growth_and_slopes(template, values, points)
        # At an equilibrium, dN'/dN = d ln N'/d ln N.
        return np.asarray(growth), np.asarray(slopes) + (np.arange(template.order) == 0)

    falls = (evaluate(grid, typical)[1][..., 0] < -1e-6).any(axis=-1)
    for _ in range(_ZOOMS):
        # Of the densities at which growth turns to decline, take the nearest to the data.
        growth = evaluate(grid, grid)[0]
        turns = (growth[:, :-1] > 0) & ~(growth[:, 1:] > 0)
        at = np.argmin(np.where(turns, np.abs(grid[:, :-1] - typical), np.inf), axis=-1)
        left, right = grid[rows, at], grid[rows, at + 1]
        grid = np.linspace(left, right, _GRID, axis=-1)
    above, below = growth[rows, at], growth[rows, at + 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        # A map that jumps from growth to decline has no equilibrium at the jump.
        exists = turns.any(axis=-1) & (above - below < 0.01)
        root = np.where(exists, left + (right - left) * above / (above - below), np.nan)
    at_root = np.broadcast_to(root[:, None], grid.shape)
    slopes = np.where(exists[:, None], evaluate(at_root, at_root)[1][:, 0], np.nan)
    return np.column_stack(
        [np.exp(root), slopes, np.where(np.isnan(values).any(-1), np.nan, falls)]
    )


@eqx.filter_jit
def _growth_and_slopes(template: AbstractMap, values: Any, logs: Any) -> tuple[Array, Array]:
    def growth(logs: Array, values: Array) -> Array:
        model = template.replace(**dict(zip(template.parameters, values, strict=True)))
        return model.growth(*jnp.exp(logs))

    return jax.vmap(jax.vmap(jax.value_and_grad(growth), (0, None)))(logs, values)
