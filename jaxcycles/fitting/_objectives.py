"""The two losses, each with its gradient and its Gauss-Newton curvature."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcycles.fitting._layout import SIGMA_YEAR, Layout

FEW_RATES = 2048
"""Up to so many rates, the overhead of an operation counts for more than its arithmetic."""


class Sample(NamedTuple):
    """Growth rates as the compiled code takes them. A weight of 0 leaves a rate out.

    The likelihood needs the weights of one year's rates to be equal, apart from such zeros.
    `by_year` has the index of the rate for each year and site, or -1.
    """

    growth: Any
    weight: Any
    history: Any
    regional: Any
    covariates: Any
    year: Any
    by_year: Any


class Evaluation(NamedTuple):
    """A loss and its derivatives. A change in the loss is small if it is small beside `scale`."""

    value: Array
    grad: Array
    curvature: Array
    scale: Array
    mean: Array | None = None


Unpack = Callable[[Array], list[Array]]


def sum_of_squares(layout: Layout, unpack: Unpack, sample: Sample, free: Array) -> Evaluation:
    """The residual sum of squares at `unpack(free)`."""

    def errors(free: Array) -> tuple[Array, tuple[Array, Array]]:
        residual, mean, _ = residuals(layout, unpack(free), sample)
        return residual, (residual, mean)

    jacobian, (residual, mean) = _jacobian(errors, free)
    products = _products(jnp.concatenate([jacobian, residual[None]]), sample.weight)
    value = products[-1, -1]
    # The floor lets a fit to data without noise converge.
    scale = value + 1e3 * jnp.finfo(value.dtype).eps * len(residual)
    return Evaluation(value, 2 * products[-1, :-1], 2 * products[:-1, :-1], scale, mean)


def deviance(layout: Layout, unpack: Unpack, sample: Sample, free: Array) -> Evaluation:
    """Minus twice the log-likelihood at `unpack(free)`, with Fisher's information as curvature."""

    def pieces(free: Array) -> tuple[tuple[Array, ...], tuple]:
        value, mean, years = marginal_deviance(layout, unpack(free), sample)
        return (value, mean, jnp.log(years.within), jnp.log(years.between)), (value, mean, years)

    (grad, slopes, d_within, d_between), (value, mean, years) = _jacobian(pieces, free)
    slopes = jnp.where(sample.weight[None] > 0, slopes, 0.0)
    totals = _yearly_sums(slopes, sample)
    shared = (1 / years.within - 1 / years.between) / jnp.maximum(years.rates, 1)
    curvature = (
        2 * _products(slopes, sample.weight / years.within[sample.year])
        - 2 * _products(totals, years.weight * shared)
        + _products(d_within, years.weight * (years.rates - 1))
        + _products(d_between, years.weight)
    )
    return Evaluation(value, grad, curvature, sample.weight.sum(), mean)


class _Years(NamedTuple):
    rates: Array
    weight: Array
    within: Array
    between: Array


def marginal_deviance(layout: Layout, values: Any, sample: Sample) -> tuple[Array, Array, _Years]:
    """Minus twice the log-likelihood, with the year effects integrated out.

    A year's k residuals split into k - 1 contrasts of variance sigma^2 (`within`), and a scaled
    mean of variance sigma^2 + k sigma_year^2 (`between`). Phases are regional, so a year has one
    sigma.
    """
    residual, mean, sd = residuals(layout, values, sample)
    used = sample.weight > 0
    columns = [used, sample.weight, residual, residual**2, jnp.where(used, sd**2, 0.0)]
    count, weight, total, squares, variance = _yearly_sums(jnp.stack(columns), sample)
    size = jnp.maximum(count, 1)
    sigma_year = dict(zip(layout.names, values, strict=True)).get(SIGMA_YEAR, 0.0)
    within = jnp.where(count > 0, variance / size, 1.0)
    between = within + count * sigma_year**2
    common = total**2 / size
    terms = (count - 1) * jnp.log(within) + jnp.log(between) + count * math.log(2 * math.pi)
    terms += (squares - common) / within + common / between
    return (weight / size * terms).sum(), mean, _Years(count, weight / size, within, between)


def residuals(layout: Layout, values: Any, sample: Sample) -> tuple[Array, Array, Array]:
    """Each rate's residual, which is zero if it is left out, and its mean and SD."""
    mean, sd = layout.moments(values, sample.history, sample.regional, sample.covariates)
    return jnp.where(sample.weight > 0, sample.growth - mean, 0.0), mean, sd


def _yearly_sums(rows: Array, sample: Sample) -> Array:
    return jnp.where(sample.by_year[None] >= 0, rows[:, sample.by_year], 0.0).sum(axis=-1)


def _jacobian(function: Callable, free: Array) -> tuple[Any, Any]:
    """As `jacfwd`, with the parameters first, so that sums run along contiguous rates."""
    push = lambda tangent: jax.jvp(function, (free,), (tangent,), has_aux=True)[1:]  # noqa: E731
    return jax.vmap(push, out_axes=(0, None))(jnp.eye(len(free), dtype=free.dtype))


def _products(rows: Array, weight: Array) -> Array:
    weighted = rows * weight[None]
    if len(weight) > FEW_RATES:
        return weighted @ rows.T
    return (weighted[:, None] * rows[None]).sum(axis=-1)
