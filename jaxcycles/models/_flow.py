"""Differential equations with yearly forcing, solved by Diffrax on log densities."""

import abc
import math
from collections.abc import Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcycles._errors import InputError
from jaxcycles.models._base import AbstractDensityModel, LogDensities, Record
from jaxcycles.models._parameters import Scalar

_MAX_STEPS = 20_000
_FIRST_STEP = 1 / 128
# At rest the steps would grow until they jump over a short season.
LONGEST_STEP = 1 / 12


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

    Densities must stay positive, and any forcing must repeat every year. `tolerance` is the
    solver's relative error in each density, per step.
    """

    tolerance: float = eqx.field(default=1e-10, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, not {self.tolerance!r}.")

    @abc.abstractmethod
    def derivative(
        self, t: Scalar, densities: Float[Array, " variables"]
    ) -> Sequence[Scalar] | Float[Array, " variables"]:
        """The rate of change of each density, in the order of `variables`."""

    def evolve(
        self, state: LogDensities, times: Float[ArrayLike, " times"], t0: ArrayLike = 0.0
    ) -> Float[Array, "times variables"]:
        """Log densities at increasing `times`, from `state` at `t0`; NaN if the solver fails.

        It can be differentiated in forward and reverse mode, to any order.
        """
        return _solve((self, state, jnp.asarray(t0, state.dtype), jnp.asarray(times, state.dtype)))

    def step(self, state: LogDensities, key: PRNGKeyArray | None = None) -> LogDensities:
        return self.evolve(state, jnp.ones(1))[0]

    def record_year(
        self, state: LogDensities, key: PRNGKeyArray | None, per_year: int
    ) -> tuple[LogDensities, Record]:
        path = self.evolve(state, jnp.arange(1, per_year + 1) / per_year)
        return path[-1], jax.vmap(self.record)(path)


def rates_of_change(flow: AbstractFlow, t: Scalar, densities: Array) -> list[Array]:
    """`flow.derivative` as one scalar for each variable, checked."""
    returned = flow.derivative(t, densities)
    rates = list(returned if isinstance(returned, Sequence) else jnp.atleast_1d(returned))
    if len(rates) != len(flow.variables):
        raise InputError(
            f"{type(flow).__name__}.derivative returns {len(rates)} rates, but `variables` names "
            f"{len(flow.variables)}: {', '.join(flow.variables)}."
        )
    return [jnp.asarray(rate, densities.dtype).reshape(()) for rate in rates]


def log_floor(dtype: Any) -> float:
    """The lowest log density that `derivative` is shown.

    A population that dies out goes on falling at its rate there, where it would underflow to 0/0.
    """
    return 0.5 * math.log(jnp.finfo(dtype).tiny)


def _log_field(t: Scalar, state: LogDensities, flow: AbstractFlow) -> LogDensities:
    densities = jnp.exp(jnp.maximum(state, log_floor(state.dtype)))
    return jnp.stack(rates_of_change(flow, t, densities)) / densities


class _Controller(diffrax.PIDController):
    """Sets the first step itself.

    Diffrax checks a given one through a Python callback, which cannot be exported for CUDA or
    kept in the compilation cache.
    """

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *rest: Any) -> Any:  # type: ignore[override]
        return super().init(terms, t0, t1, y0, jnp.asarray(_FIRST_STEP, t0.dtype), *rest)


@eqx.filter_custom_jvp
def _solve(problem: tuple[AbstractFlow, Array, Array, Array]) -> Array:
    return _integrate(problem)


def _integrate(problem: tuple[AbstractFlow, Array, Array, Array]) -> Array:
    flow, state, t0, times = problem
    # A run that has already failed would hold up its whole batch for `_MAX_STEPS`.
    alive = jnp.isfinite(state).all()
    times = jnp.where(alive, times, t0)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_log_field),
        diffrax.Tsit5(),
        t0,
        times[-1],
        dt0=None,
        y0=jnp.where(alive, state, 0.0),
        args=flow,
        saveat=diffrax.SaveAt(t1=True) if len(times) == 1 else diffrax.SaveAt(ts=times),
        stepsize_controller=_Controller(
            rtol=0.0,
            atol=max(flow.tolerance, 10 * float(jnp.finfo(state.dtype).eps)),
            dtmax=LONGEST_STEP,
        ),
        adjoint=diffrax.ForwardMode(),
        max_steps=_MAX_STEPS,
        throw=False,
    )
    solved = alive & (solution.result == diffrax.RESULTS.successful)
    return jnp.where(solved, solution.ys, jnp.nan)


@_solve.def_jvp
def _solve_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Array, Array]:
    # With so few inputs, the whole Jacobian in forward mode is cheaper than checkpointing, and
    # its product with a tangent can be transposed, which gives reverse mode too.
    (problem,), (tangent,) = primals, tangents
    perturbed = jax.tree.map(lambda t: t is not None, tangent, is_leaf=lambda t: t is None)
    varied, held = eqx.partition(problem, perturbed)
    inputs, unravel = ravel_pytree(varied)

    def solve(inputs: Array) -> tuple[Array, Array]:
        path = _integrate(eqx.combine(unravel(inputs), held))
        return path, path

    jacobian, path = jax.jacfwd(solve, has_aux=True)(inputs)
    return path, (jacobian @ ravel_pytree(tangent)[0]).astype(path.dtype)
