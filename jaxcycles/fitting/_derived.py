"""What a fitted map implies: its equilibrium, the slope there, and overcompensation."""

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
_GRID, _BISECTIONS, _CHUNK = 256, 50, 128


def quantities(problem: Problem, values: np.ndarray) -> pd.DataFrame:
    """A column for each quantity, and a row for each vector of `values`.

    A model by phase gets those of each group's map, as if that applied in every year.
    """
    if not problem.rates.annual:
        raise InputError(f"Growth from {problem.rates.span} alone has no equilibrium.")
    layout, logs = problem.layout, np.log(problem.rates.history[:, 0])
    grid = np.linspace(logs.min() - _BEYOND_DATA, logs.max() + _BEYOND_DATA, _GRID)
    parts: dict = {"": layout.template}
    if isinstance(layout.template, PhaseDependent):
        parts = {f"_{group}": part for group, part in layout.template.maps.items()}
    padded = np.pad(values, [(0, -len(values) % _CHUNK), (0, 0)], mode="edge")
    table = {}
    for suffix, part in parts.items():
        own = padded[:, [layout.names.index(name + suffix) for name in part.parameters]]
        chunks = [
            _analyse(part, chunk, grid, np.asarray(np.median(logs)))
            for chunk in np.split(own, len(own) // _CHUNK)
        ]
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


@eqx.filter_jit
def _analyse(template: AbstractMap, values: Array, grid: Array, typical: Array) -> Array:
    def one(values: Array) -> Array:
        model = template.replace(**dict(zip(template.parameters, values, strict=True)))

        def growth(logs: Array) -> Array:
            return model.growth(*jnp.exp(logs))

        def steady(log: Array) -> Array:
            return growth(jnp.full(model.order, log))

        # Of the densities at which growth turns to decline, take the nearest to the data.
        grows = jax.vmap(steady)(grid) > 0
        turns = grows[:-1] & ~grows[1:]
        at = jnp.argmin(jnp.where(turns, jnp.abs(grid[:-1] - typical), jnp.inf))

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            rising = steady(middle) > 0
            return jnp.where(rising, middle, ends[0]), jnp.where(rising, ends[1], middle)

        root = jax.lax.fori_loop(0, _BISECTIONS, halve, (grid[at], grid[at + 1]))[0]
        # A map that jumps from growth to decline has no equilibrium at the jump.
        exists = turns.any() & (jnp.abs(steady(root)) < 1e-4)

        # At an equilibrium dN'/dN = d ln N'/d ln N. Elsewhere, earlier years stay typical.
        elsewhere = jnp.full((len(grid), model.order), typical).at[:, 0].set(grid)
        points = jnp.concatenate([jnp.full((1, model.order), root), elsewhere])
        slopes = jax.vmap(jax.grad(growth))(points).at[:, 0].add(1.0)
        falls = (slopes[1:, 0] < -1e-6).any()
        at_root = jnp.where(exists, jnp.append(jnp.exp(root), slopes[0]), jnp.nan)
        return jnp.append(at_root, falls)

    return jax.vmap(one)(values)
