"""A fitted map run on from observed densities, with its own parameters in each run."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxcycles._keys import check_key
from jaxcycles.fitting._layout import PEAK_ABOVE, SIGMA_YEAR, Layout


def generator(key: PRNGKeyArray, stream: int = 0) -> np.random.Generator:
    """NumPy's generator, seeded by a key: resampling on the host compiles nothing."""
    return np.random.default_rng(
        [*np.asarray(jax.random.key_data(check_key(key))).tolist(), stream]
    )


def moments(
    layout: Layout,
    values: np.ndarray,
    history: np.ndarray,
    regional: np.ndarray,
    covariates: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and SD of growth, of shape (runs, sites).

    `values` has the shape (runs, parameters), and the others broadcast to (runs, sites, ...).
    """
    cells = (len(values), history.shape[-2])
    history, regional, covariates = (
        np.broadcast_to(each, (*cells, each.shape[-1])) for each in (history, regional, covariates)
    )
    phased = PEAK_ABOVE in layout.names
    mean, sd = _moments(layout, values, history, regional if phased else None, covariates)
    return np.asarray(mean), np.asarray(sd)


def draw_growth(
    layout: Layout,
    values: np.ndarray,
    history: np.ndarray,
    regional: np.ndarray,
    covariates: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """One year's growth rates with their noise, and any effect that the sites share."""
    mean, sd = moments(layout, values, history, regional, covariates)
    return mean + sd * rng.standard_normal(mean.shape) + year_shocks(layout, values, 1, rng)


def year_shocks(
    layout: Layout, values: np.ndarray, years: int, rng: np.random.Generator
) -> np.ndarray:
    """Year effects of shape (runs, years); zeros for a model that has none."""
    if SIGMA_YEAR not in layout.names:
        return np.zeros((len(values), years))
    return values[:, [layout.names.index(SIGMA_YEAR)]] * rng.standard_normal((len(values), years))


@eqx.filter_jit
def _moments(layout: Layout, *arguments: Any) -> tuple[Array, Array]:
    return jax.vmap(layout.moments)(*arguments)
