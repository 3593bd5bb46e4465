"""Differential equations with one delay, and Hutchinson's as an instance."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcycles._errors import InputError, check_count
from jaxcycles.models._advance import no_state_within_year
from jaxcycles.models._base import AbstractDensityModel, Record
from jaxcycles.models._covariates import check_bound
from jaxcycles.models._flow import PerVariable
from jaxcycles.models._parameters import Range, Scalar, parameter, positive
from jaxcycles.solvers import HOOKS, LogDensities, check_tolerance, defines, delayed_path

_MOST_NODES = 512


class AbstractDelayEquation(AbstractDensityModel):
    """A differential equation that also depends on the densities one delay ago.

    Name its `variables`, declare the delay as the parameter `tau`, and write `derivative`:

        class Blowflies(AbstractDelayEquation):
            variables = ("adults",)
            eggs: Scalar = parameter(20.0, positive)
            tau: Scalar = parameter(2.0, positive)

            def derivative(self, t, densities, delayed):
                return self.eggs * delayed * jnp.exp(-delayed) - densities

    The state is the log densities over the last delay at `nodes` Chebyshev points, newest first,
    and an instance's `variables` name them all. A start of one density for each species is a
    constant history. A run fails if its history becomes too sharp for its nodes.
    """

    nodes: int = eqx.field(default=32, static=True, kw_only=True)
    tolerance: float = eqx.field(default=1e-10, static=True, kw_only=True)

    _species: ClassVar[tuple[str, ...]] = ("density",)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if isinstance(named := vars(cls).get("variables"), tuple | list | str):
            cls._species = (named,) if isinstance(named, str) else tuple(named)
            cls.variables = vars(AbstractDelayEquation)["variables"]  # type: ignore[method-assign]
        for name in {"default_start", "random_start"} & vars(cls).keys():
            setattr(cls, name, _as_history(getattr(cls, name)))

    def __check_init__(self) -> None:
        check_count("nodes", self.nodes, minimum=4, maximum=_MOST_NODES)
        check_tolerance(self.tolerance)
        if added := [hook for hook in HOOKS if defines(self, hook)]:
            raise InputError(
                f"{type(self).__name__} has {added[0]}, but a delay equation can have neither "
                "breaks nor noise: its history must be smooth."
            )

    @abc.abstractmethod
    def derivative(self, t: Scalar, densities: Array, delayed: Array) -> PerVariable:
        """Each density's rate of change per year, from the densities now and one delay ago."""

    def delay(self) -> Scalar:
        """The delay in years. By default it is the parameter `tau`."""
        if not hasattr(self, "tau"):
            raise InputError(
                f"{type(self).__name__} has no delay. Declare `tau: Scalar = parameter(1.0, "
                "positive)`, or write a method `delay(self)` that returns it."
            )
        return self.tau

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        older = (f"{name}_node{node}" for node in range(1, self.nodes) for name in self._species)
        return (*self._species, *older)

    def random_start(self, key: PRNGKeyArray) -> Float[Array, " variables"]:
        """A constant history, between zero and twice the default start."""
        return jnp.tile(super().random_start(key)[: len(self._species)], self.nodes)

    def step(self, state: LogDensities, key: PRNGKeyArray | None = None) -> LogDensities:
        return self._within_year(state, 0.0, 1.0, key)

    def record(self, state: LogDensities) -> Record:
        return dict(zip(self._species, jnp.exp(state[: len(self._species)]), strict=True))

    def record_year(
        self, state: LogDensities, key: PRNGKeyArray | None, per_year: int
    ) -> tuple[LogDensities, Record]:
        if self._replaces_step() and per_year > 1:
            raise no_state_within_year(self)
        path = self._path(state, 0.0, jnp.arange(1, per_year + 1) / per_year)
        return path[per_year:].ravel(), jax.vmap(self.record)(path[:per_year])

    def _within_year(
        self, state: LogDensities, t0: ArrayLike, t1: ArrayLike, key: PRNGKeyArray | None
    ) -> LogDensities:
        return self._path(state, t0, jnp.reshape(t1, 1))[1:].ravel()

    def _path(self, state: LogDensities, t0: ArrayLike, times: Array) -> Array:
        check_bound(self)
        history = state.reshape(self.nodes, -1)
        return delayed_path(self, history, jnp.asarray(t0, state.dtype), times.astype(state.dtype))

    def _past_sets_growth(self) -> bool:
        """Whether growth per head depends on the past alone, so that a step is a mere integral."""
        return False

    def _replaces_step(self) -> bool:
        return type(self).step is not AbstractDelayEquation.step


def _as_history(start: Callable[..., Any]) -> Callable[..., Array]:
    @functools.wraps(start)
    def history(self: AbstractDelayEquation, *key: Any, **named: Any) -> Array:
        densities = jnp.atleast_1d(jnp.asarray(start(self, *key, **named), float))
        return (
            jnp.tile(densities, self.nodes) if densities.size == len(self._species) else densities
        )

    return history


class DelayedLogistic(AbstractDelayEquation):
    """dN/dt = r N(t) (1 - N(t - tau)/K). It cycles once r tau passes pi/2, with period 4 tau."""

    r: Scalar = parameter(1.8, positive)
    K: Scalar = parameter(1.0, positive, units="density")
    tau: Scalar = parameter(1.0, Range(0.05))

    def derivative(self, t: Scalar, densities: Array, delayed: Array) -> Array:
        return self.r * densities * (1 - delayed / self.K)

    def default_start(self) -> Float[Array, " variables"]:
        return 0.5 * self.K

    def _past_sets_growth(self) -> bool:
        return type(self).derivative is DelayedLogistic.derivative
