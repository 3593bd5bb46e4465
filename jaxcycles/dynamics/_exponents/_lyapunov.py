"""Lyapunov exponents, as a measure for sweeps."""

import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcycles._errors import InputError, check_count
from jaxcycles.checks import check_model
from jaxcycles.dynamics._exponents._stretching import (
    Perturbed,
    begin,
    is_followed_within_years,
    stretch,
)
from jaxcycles.models import (
    AbstractDensityModel,
    AbstractFlow,
    AbstractModel,
    check_bound,
    has_within_year,
)
from jaxcycles.runs import log_starts, require_key
from jaxcycles.runtime import check_memory, small_work
from jaxcycles.solvers import LogDensities, warn_of_switches

_PARTS = 8
_YEARS_AT_ONCE = 500
# A perturbation that shrinks by more than e to this power in one solve is lost in its error.
_RESOLVED = 15


class Lyapunov(eqx.Module):
    """How fast nearby runs of a map or flow draw apart, per year. With noise, they share it.

    Call it as `Lyapunov()(model, key)`, or give it to `sweep`. The results are:

    - `lyapunov`: the largest exponent. It is negative on a stable cycle, zero on a quasi-periodic
      run and positive in chaos.
    - `lyapunov_error`: its rough standard error, from the scatter between stretches of the run.
    - `lyapunov_settled`: False if the run was still on its way, when the error is raised to the
      size of the exponent.
    - `lyapunov_spectrum`: the largest few by "exponent", if `exponents` is more than 1.
    - `failed`: whether the run failed, in which case the others are NaN.

    Attributes:
        years: how many years to average over.
        burn_in: years to run first.
        exponents: how many exponents to estimate, at most one for each variable.
        start: the starting densities. By default they are drawn at random if there is a key.
    """

    years: int = eqx.field(default=2000, static=True)
    burn_in: int = eqx.field(default=500, static=True, kw_only=True)
    exponents: int = eqx.field(default=1, static=True, kw_only=True)
    start: Any = eqx.field(default=None, kw_only=True)

    dims: ClassVar[Mapping[str, tuple[str, ...]]] = {"lyapunov_spectrum": ("exponent",)}
    # The runs of a flow wait for each other's adaptive steps, so few go together.
    lanes: ClassVar[int] = 32

    def __check_init__(self) -> None:
        check_count("years", self.years, minimum=20)
        check_count("burn_in", self.burn_in, minimum=0)
        check_count("exponents", self.exponents)

    @property
    def _calls_lapack(self) -> bool:
        return self.exponents > 1

    @small_work
    def __call__(self, model: AbstractModel, key: PRNGKeyArray | None = None) -> dict[str, Array]:
        checked: Any = require_key(self._checked(model), key)
        start_key, run_key = (None, None) if key is None else jax.random.split(key)
        if not (isinstance(noisy := checked.stochastic, jax.core.Tracer) or noisy):
            run_key = None
        run, years = begin(self._start(checked, start_key), self.exponents), self.years
        stretches, path = _follow(
            checked, run, run_key, self.burn_in + years, self.start is not None
        )
        stretches, settled = stretches[-years:], _has_settled(path[-years:])
        spectrum = _smooth_mean(stretches)
        parts = stretches[: years // _PARTS * _PARTS, 0].reshape(_PARTS, -1)
        error = _smooth_mean(parts.T).std(ddof=1) / np.sqrt(_PARTS)
        # Neighbouring neutral cycles drift apart in proportion to time, at a rate of 1/t.
        error = jnp.maximum(error, jnp.minimum(spectrum[0], 1 / (self.burn_in + years / 2)))
        failed = jnp.isnan(spectrum[0])
        if _is_solved(checked) and not is_followed_within_years(checked, run_key):
            spectrum = jnp.where(
                spectrum < jnp.maximum(spectrum[0], 0) - _RESOLVED, jnp.nan, spectrum
            )
        result = {
            "lyapunov": spectrum[0],
            "lyapunov_error": jnp.where(settled, error, jnp.maximum(error, jnp.abs(spectrum[0]))),
            "lyapunov_settled": settled & ~failed,
            "failed": failed,
        }
        if not isinstance(failed, jax.core.Tracer) and not failed:
            self._warn(settled, spectrum)
        return result | ({"lyapunov_spectrum": spectrum} if self.exponents > 1 else {})

    def _warn(self, settled: Array, spectrum: Array) -> None:
        if not settled:
            warnings.warn(
                f"The run had not settled after burn_in={self.burn_in} years, so its exponent is "
                "that of a transient. Raise burn_in, or start nearer to the attractor.",
                stacklevel=5,
            )
        if lost := int(jnp.isnan(spectrum).sum()):
            warnings.warn(
                f"{lost} exponent(s) are NaN: a year's step resolves no rate of shrinking beyond "
                f"{_RESOLVED}. A flow with no noise, switch or step of its own has no such limit.",
                stacklevel=5,
            )

    def _checked(self, model: AbstractModel) -> AbstractDensityModel:
        check_model(model)
        check_bound(model)
        owner = type(model).__name__
        if not isinstance(model, AbstractDensityModel):
            raise InputError(
                f"Lyapunov needs a map or a flow, whose state is densities. {owner} is neither."
            )
        if self.exponents > len(model.variables):
            raise InputError(
                f"{owner} has {len(model.variables)} variable(s), so it cannot have "
                f"{self.exponents} exponents."
            )
        if any(np.ndim(value) for value in model.parameters.values()):
            raise InputError("Lyapunov takes one model at a time. For many, give it to sweep.")
        warn_of_switches(model)
        years = self.burn_in + self.years
        size = 32 * years * (len(model.variables) + self.exponents + 1)
        check_memory(f"A run of {years:,} years", size, "Lower years or burn_in.")
        return model

    def _start(self, model: AbstractDensityModel, key: PRNGKeyArray | None) -> LogDensities:
        if self.start is None:
            return jnp.log(ordinary_start(model) if key is None else model.random_start(key))
        state = log_starts(model, self.start)
        if state.ndim != 1:
            raise InputError("Lyapunov takes one start. For many, leave it out and use replicates.")
        return state


def ordinary_start(model: AbstractDensityModel) -> Array:
    """Densities near the default start, whose round numbers may lie on a special orbit."""
    return model.default_start() * 0.9371 ** np.linspace(1, 1.5, len(model.variables))


def _follow(
    model: AbstractDensityModel,
    run: Perturbed,
    key: PRNGKeyArray | None,
    years: int,
    may_be_empty: bool,
) -> tuple[Array, Array]:
    """Each year's log stretches and log densities. It pauses now and then, to let Ctrl-C in."""
    keys = None if key is None else jax.random.split(key, years)
    at_once = _YEARS_AT_ONCE if _is_solved(model) else 1000 * _YEARS_AT_ONCE
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((model, run, keys))):
        return stretch(model, run, keys, years, may_be_empty)[1]
    count = -(-years // at_once)
    size, pieces = -(-years // count), []
    for first in range(0, years, size):
        own = None if keys is None else keys[np.arange(first, first + size) % years]
        run, piece = jax.block_until_ready(stretch(model, run, own, size, may_be_empty))
        pieces.append(piece)
    stretches, path = (jnp.concatenate(each)[:years] for each in zip(*pieces, strict=True))
    return stretches, path


def _is_solved(model: AbstractDensityModel) -> bool:
    """Whether a year is the work of a solver, and so is slow, and only so accurate."""
    return isinstance(model, AbstractFlow) or has_within_year(model)


@jax.jit
def _has_settled(path: Float[Array, "years variables"]) -> Array:
    """Whether the two halves of a run look alike, in the level and the swing of each variable.

    Steady decline or growth counts as settled, as its rate is an exponent.
    """
    half = len(path) // 2
    halves = jnp.stack([path[:half], path[-half:]])
    level, swing = halves.mean(axis=1), halves.std(axis=1)
    # Short stretches of a settled run differ more.
    allowed = 1.5 + 10 / np.sqrt(half)
    shifts = jnp.abs(level[1] - level[0]) > allowed * swing.mean(axis=0)
    fades = swing.max(axis=0) > 2 * allowed * swing.min(axis=0)
    rates = _smooth_mean(jnp.diff(halves, axis=1).swapaxes(0, 1))
    steady = jnp.abs(rates[1] - rates[0]) < 0.02 * jnp.abs(rates[0])
    gone = (level[1] < -50) & (level[1] < level[0])
    return ~((shifts | fades) & (jnp.ptp(path, axis=0) > 0.02) & ~steady & ~gone).any()


def _smooth_mean(values: Array) -> Array:
    """A mean over the first axis whose weights fade out at both ends (a weighted Birkhoff average).

    A plain mean over a regular orbit is off by about 1/years, which would hide weak chaos.
    """
    t = (np.arange(len(values)) + 0.5) / len(values)
    weights = np.exp(-1 / (t * (1 - t)))
    return jnp.tensordot((weights / weights.sum()).astype(values.dtype), values, 1)
