"""Equations without forcing: telling them from the rest, and running them for any span of time."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxcycles._errors import InputError
from jaxcycles.models._advance import advance, has_within_year, own_step, start_variables
from jaxcycles.models._base import AbstractDensityModel
from jaxcycles.models._flow import AbstractFlow
from jaxcycles.models._parameters import Scalar, parameter
from jaxcycles.solvers._breaks import has_breaks
from jaxcycles.solvers._field import LogDensities, rates_of_change

SPAN = "lap_log_years"
"""The parameter that `timed` adds."""

_TIMES = 2048
_STATES = 8
_LONGEST_DELAYED_SPAN = 1000


def forcing(model: AbstractDensityModel, corners: dict[str, np.ndarray]) -> str | None:
    """Why a model is tied to the year, at some of these parameter values, or None if it is not."""
    if not has_within_year(model) or own_step(model):
        return "moves a whole year at a time"
    if has_breaks(model):
        return "has breaks"
    return "depends on the time of year" if _has_seasons(model, corners) else None


def check_unforced(model: AbstractDensityModel, corners: dict[str, np.ndarray]) -> None:
    """Refuse a model whose cycles cannot have a period of their own."""
    if reason := forcing(model, corners):
        where = f" for some of these values of {' and '.join(corners)}" if corners else ""
        raise InputError(
            f"{type(model).__name__} {reason}{where}, so its cycles last whole years, and it has "
            "no limit cycles. Use find_cycles, or bifurcate with periods."
        )


@eqx.filter_jit
def _has_seasons(model: Any, corners: dict[str, np.ndarray]) -> Array:
    """The equations are tried and not read, as a forcing of strength zero is none."""
    random, size = np.random.default_rng(0), len(start_variables(model))
    lags = 1 if isinstance(model, AbstractFlow) else 2

    def changes(states: Any, shares: Any) -> Array:
        ends = zip(corners.items(), shares, strict=True)
        own = model.replace(**{n: low + u * (high - low) for (n, (low, high)), u in ends})
        densities = states * own.default_start()[:size]
        times = (np.arange(_TIMES) + 0.5) / _TIMES
        rates = jax.vmap(lambda t: jnp.stack(rates_of_change(own, t, *densities)))(times)
        return (jnp.ptp(rates, axis=0) > 1e-12 * jnp.abs(rates).max(axis=0)).any()

    states = np.exp(random.normal(size=(_STATES, lags, size)))
    return jax.vmap(changes)(states, random.random((_STATES, len(corners)))).any()


def timed(model: AbstractDensityModel, direction: float = 1.0) -> AbstractDensityModel:
    """An unforced model, on a clock whose year is exp(lap_log_years) of its own years."""
    if isinstance(model, AbstractFlow):
        tolerance = model.tolerance / 100
        return _TimedFlow(model, lap_direction=direction, tolerance=max(tolerance, 1e-14))
    return _TimedDelay(model)


class _TimedFlow(AbstractFlow):
    inner: Any
    lap_log_years: Scalar = parameter(0.0)
    lap_direction: Scalar = parameter(1.0)

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.inner.variables

    def derivative(self, t: Scalar, densities: Array) -> Array:
        rates = jnp.stack(rates_of_change(self.inner, jnp.asarray(0.5), densities))
        return self.lap_direction * jnp.exp(self.lap_log_years) * rates


class _TimedDelay(AbstractDensityModel):
    inner: Any
    lap_log_years: Scalar = parameter(0.0)

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.inner.variables

    def step(self, state: LogDensities, key: PRNGKeyArray | None = None) -> LogDensities:
        years = jnp.exp(self.lap_log_years)
        feasible = years < _LONGEST_DELAYED_SPAN
        legs = jnp.where(feasible, jnp.ceil(years), 0).astype(int)
        end = jax.lax.fori_loop(
            0, legs, lambda _, x: advance(self.inner, x, 0.0, years / legs), state
        )
        return jnp.where(feasible, end, jnp.nan)
