"""The equations of a limit cycle: a lap in segments of equal time, whose length is unknown too.

Any point of a lap could be its start. One more equation keeps Newton's method from sliding along
the lap, so a cycle is recognised by its period and its level, and not by its unknowns.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.interpolate import CubicHermiteSpline

from jaxcycles.dynamics._bifurcation._equations import Equations
from jaxcycles.dynamics._bifurcation._repeats import spread
from jaxcycles.dynamics._bifurcation._year_map import YearMap, jacobians_in
from jaxcycles.models import AbstractDensityModel, AbstractFlow, Scalar, advance, parameter
from jaxcycles.solvers import LogDensities, rates_of_change

SEGMENTS = 16
SAMPLES = 256

# Short enough that no oscillation of more than a day is mistaken for a slower one.
_GLIMPSE = 1e-3
_LONGEST_DELAYED_SPAN = 1000


def lap_map(model: AbstractDensityModel, names: tuple[str, ...], direction: float = 1.0) -> YearMap:
    """Jets over any span of time. The first of their values is the log of that span."""
    return YearMap(_timed(model, direction), ("lap_log_years", *names), longest=1.0)


def motions_in(jets: np.ndarray) -> np.ndarray:
    """The velocity at the end of each of a `lap_map`'s jets, times its span."""
    return jets[:, 1 + jets.shape[-1]]


class Laps(Equations):
    """Limit cycles for parameters between `low` and `high`. Their `period` counts segments."""

    unbounded = 1

    def __init__(self, year_map: YearMap, segments: int, low: np.ndarray, high: np.ndarray) -> None:
        # A period that is e^4 times as long is as far away as the other end of a range.
        super().__init__(year_map, segments, np.r_[0.0, low], np.r_[4.0, high])

    @property
    def model(self) -> AbstractDensityModel:
        return self.year_map.model.inner  # type: ignore[attr-defined]

    def doubled(self) -> "Laps":
        return Laps(self.year_map, 2 * self.period, self.low[1:], self.high[1:])

    def years(self, z: np.ndarray) -> float:
        """The true period."""
        return self.period * math.exp(self.unpack(z)[1][0])

    def swing(self, z: np.ndarray) -> np.ndarray:
        """What sets z apart from an equilibrium."""
        return spread(z[: self._count].reshape(self.shape), self.period).ravel()

    def jacobians(self, jets: np.ndarray) -> np.ndarray:
        """Those across the lap, which leaves out the multiplier of 1 along it."""
        ends = np.linalg.svd(np.nan_to_num(motions_in(jets))[:, None])[2][:, 1:]
        return ends @ jacobians_in(jets) @ np.roll(ends, 1, axis=0).transpose(0, 2, 1)

    def course(self, z: np.ndarray) -> CubicHermiteSpline:
        """Log densities by time, through about `SAMPLES` points that are solved for."""
        states, values = self.unpack(z)
        parts = max(SAMPLES // self.period, 4)
        span = math.exp(values[0]) / parts
        values, jets = np.r_[math.log(span), values[1:]], []
        for _ in range(parts):
            jets.append(self.year_map(states, values))
            states = jets[-1][:, 0]
        ends = np.stack(jets, axis=1).reshape(-1, *jets[0].shape[1:])
        ring = np.concatenate([ends[-1:], ends])
        return CubicHermiteSpline(span * np.arange(len(ring)), ring[:, 0], motions_in(ring) / span)

    def extremes(self, z: np.ndarray) -> np.ndarray:
        """The least and the greatest log density of each variable."""
        course = self.course(z)
        states = course(np.linspace(0, course.x[-1], 8 * len(course.x)))
        return np.array([states.min(axis=0), states.max(axis=0)])

    def signature(self, z: np.ndarray) -> np.ndarray:
        """The log period and the mean log densities, which do not depend on where a lap starts."""
        course, years = self.course(z), self.years(z)
        return np.r_[math.log(years), course.integrate(0, years) / years]


def are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two signatures are of one cycle."""
    return bool(abs(first[0] - second[0]) < 1e-5 and np.abs(first - second).max() < 1e-3)


def onset(laps: YearMap, state: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray] | None:
    """At a Hopf point, the period of the cycles that are born and their complex shape."""
    (jacobian,) = jacobians_in(laps(state[None], np.r_[math.log(_GLIMPSE), values]))
    multipliers, vectors = np.linalg.eig(jacobian)
    rates = np.log(multipliers + 1e-300j) / _GLIMPSE
    damping = np.where(multipliers.imag > 1e-9, np.abs(rates.real / (rates.imag + 1e-300)), np.inf)
    least = damping.argmin()
    return (2 * np.pi / rates[least].imag, vectors[:, least]) if damping[least] < 1e-2 else None


def _timed(model: AbstractDensityModel, direction: float = 1.0) -> AbstractDensityModel:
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
