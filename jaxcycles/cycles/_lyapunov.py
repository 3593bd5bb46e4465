"""Lyapunov exponents, as a measure for sweeps."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcycles._errors import InputError, check_count
from jaxcycles.models._base import AbstractDensityModel, AbstractModel, LogDensities, check_model
from jaxcycles.simulation._simulate import require_key
from jaxcycles.simulation._starts import log_starts

Frame = Float[Array, "variables exponents"]

_PARTS = 8


class Lyapunov(eqx.Module):
    """How fast nearby runs of a map or flow draw apart, per year. With noise, they share it.

    Call it as `Lyapunov()(model, key)`, or give it to `sweep`. The results are:

    - `lyapunov`: the largest exponent. It is negative on a stable cycle, zero on a quasi-periodic
      run and positive in chaos.
    - `lyapunov_error`: its rough standard error, from the scatter between stretches of the run.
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

    def __call__(self, model: AbstractModel, key: PRNGKeyArray | None = None) -> dict[str, Array]:
        checked: Any = require_key(self._checked(model), key)
        start_key, run_key = (None, None) if key is None else jax.random.split(key)
        stretches = _log_stretches(
            checked,
            self._start(checked, start_key),
            run_key,
            self.burn_in + self.years,
            self.exponents,
        )[self.burn_in :]
        spectrum = _smooth_mean(stretches)
        parts = stretches[: self.years // _PARTS * _PARTS, 0].reshape(_PARTS, -1)
        result = {
            "lyapunov": spectrum[0],
            "lyapunov_error": _smooth_mean(parts.T).std(ddof=1) / np.sqrt(_PARTS),
            "failed": jnp.isnan(spectrum[0]),
        }
        return result | ({"lyapunov_spectrum": spectrum} if self.exponents > 1 else {})

    def _checked(self, model: AbstractModel) -> AbstractDensityModel:
        check_model(model)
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


@eqx.filter_jit
def _log_stretches(
    model: AbstractDensityModel,
    state: LogDensities,
    key: PRNGKeyArray | None,
    years: int,
    count: int,
) -> Float[Array, "years exponents"]:
    """How much each year stretches `count` orthogonal perturbations (Benettin's method)."""

    def one_year(carry: tuple[Array, Frame], key: PRNGKeyArray | None) -> tuple[tuple, Array]:
        state, frame = carry
        jacobian, after = jax.jacfwd(lambda x: (model.step(x, key),) * 2, has_aux=True)(state)
        # Perturbations are of densities: in logs, a population that dies out would look neutral.
        rescale = jnp.exp(
            jnp.minimum(after[:, None] - state, np.log(jnp.finfo(state.dtype).max) / 2)
        )
        frame, stretch = _orthonormalise((jacobian * rescale) @ frame, frame)
        logs = jnp.log(jnp.maximum(stretch, jnp.finfo(stretch.dtype).tiny))
        after = jnp.where(model.failed(after), jnp.nan, after)
        return (after, frame), jnp.where(jnp.isnan(after).any(), jnp.nan, logs)

    # A frame in general position, which no invariant direction of the model can hold back.
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(len(state), count)))[0]
    keys = None if key is None else jax.random.split(key, years)
    return jax.lax.scan(one_year, (state, jnp.asarray(frame, state.dtype)), keys, years)[1]


def _orthonormalise(moved: Frame, before: Frame) -> tuple[Frame, Array]:
    if moved.shape[1] > 1:
        frame, triangle = jnp.linalg.qr(moved)
        return frame, jnp.abs(jnp.diagonal(triangle))
    stretch = jnp.linalg.norm(moved, axis=0)
    return jnp.where(stretch > 0, moved / stretch, before), stretch


def _smooth_mean(values: Array) -> Array:
    """A mean over the first axis whose weights fade out at both ends (a weighted Birkhoff average).

    A plain mean over a regular orbit is off by about 1/years, which would hide weak chaos.
    """
    t = (np.arange(len(values)) + 0.5) / len(values)
    weights = np.exp(-1 / (t * (1 - t)))
    return (weights / weights.sum()).astype(values.dtype) @ values
