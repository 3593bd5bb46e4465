"""Differential equations with yearly forcing, solved on log densities."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcycles._errors import InputError, check_count
from jaxcycles.models._base import AbstractDensityModel, LogDensities, Record
from jaxcycles.models._field import log_field as _log_field
from jaxcycles.models._field import log_floor, rates_of_change
from jaxcycles.models._flow_solves import adaptive_path, even_path
from jaxcycles.models._parameters import Scalar
from jaxcycles.models._solver import LONGEST_STEP
from jaxcycles.models._variants import recast, variant

__all__ = ["LONGEST_STEP", "AbstractFlow", "_log_field", "log_floor", "rates_of_change"]

PerVariable = Sequence[Scalar] | Float[Array, " variables"]


class AbstractFlow(AbstractDensityModel):
    """d(densities)/dt = derivative(t, densities), with t in years.

    To add a flow, name its variables, declare its parameters and write `derivative`:

        class Harvested(AbstractFlow):
            variables = ("stock",)
            r: Scalar = parameter(1.0, positive)
            h: Scalar = parameter(0.2, non_negative)

            def derivative(self, t, densities):
                (n,) = densities
                return [self.r * n * (1 - n) - self.h * n * jnp.sin(jnp.pi * t) ** 2]

    Densities cannot be negative, and `t` is the time of year, from 0 to 1. What differs from year
    to year is a covariate: a keyword-only argument. `tolerance` is the solver's relative error in
    each density, per step.
    """

    tolerance: float = eqx.field(default=1e-10, static=True, kw_only=True)

    _even_steps: ClassVar[int | None] = None

    def __check_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, not {self.tolerance!r}.")

    @abc.abstractmethod
    def derivative(self, t: Scalar, densities: Float[Array, " variables"]) -> PerVariable:
        """The rate of change of each density, in the order of `variables`."""

    def break_times(self) -> Sequence[Scalar]:
        """The times of year, in (0, 1], at which `derivative` switches or the densities jump."""
        return ()

    def after_break(self, t: Scalar, densities: Float[Array, " variables"]) -> PerVariable:
        """The densities just after the break at `t`, from those just before it."""
        return densities

    def evolve(
        self, state: LogDensities, times: Float[ArrayLike, " times"], t0: ArrayLike = 0.0
    ) -> Float[Array, "times variables"]:
        """Log densities at increasing `times`, from `state` at `t0`; NaN if the solver fails.

        It has no noise, and can be differentiated in forward and reverse mode.
        """
        problem = (self, state, jnp.asarray(t0, state.dtype), jnp.asarray(times, state.dtype))
        if self._even_steps is None:
            return adaptive_path(*problem)
        return even_path(*problem, self._even_steps)

    def step(self, state: LogDensities, key: PRNGKeyArray | None = None) -> LogDensities:
        return self._within_year(state, 0.0, 1.0, key)

    def record_year(
        self, state: LogDensities, key: PRNGKeyArray | None, per_year: int
    ) -> tuple[LogDensities, Record]:
        path = self.evolve(state, jnp.arange(1, per_year + 1) / per_year)
        return path[-1], jax.vmap(self.record)(path)

    def _within_year(
        self, state: LogDensities, t0: ArrayLike, t1: ArrayLike, key: PRNGKeyArray | None
    ) -> LogDensities:
        return self.evolve(state, jnp.reshape(t1, 1), t0)[0]

    def _replaces_step(self) -> bool:
        return type(self).step is not AbstractFlow.step

    def _has_own_dynamics(self) -> bool:
        return self._replaces_step() or type(self).evolve is not AbstractFlow.evolve

    def _in_even_steps(self, per_year: int) -> Self:
        return recast(self, variant(type(self), _even, check_count("per_year", per_year)))


def _even(kind: type, per_year: int) -> dict[str, Any]:
    return {"_even_steps": per_year}
