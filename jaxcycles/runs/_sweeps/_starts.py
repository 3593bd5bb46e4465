"""Where a measure's one run starts, and a warning where the default start hides something."""

import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxcycles._errors import InputError
from jaxcycles.models import (
    AbstractDensityModel,
    AbstractFlow,
    AbstractLaggedModel,
    AbstractModel,
    own_step,
    start_variables,
)
from jaxcycles.runs._simulation._starts import log_starts
from jaxcycles.solvers import log_field

_POINTS_TRIED = 32
_STEPS_TRIED = 4


def first_state(model: AbstractModel, start: Any) -> PyTree:
    """The state for one set of starting densities, or else the model's own."""
    own = model.initial_state()
    if start is None:
        return own
    state = log_starts(model, start)
    if state.shape != own.shape:
        raise InputError(
            "This measure takes one start. For several, use Attractors, or a sweep for each."
        )
    return state.astype(own.dtype)


def warn_of_synchrony(model: AbstractModel, values: Mapping[str, np.ndarray]) -> None:
    """Warn if like variables, such as two patches, start equal and so stay equal for ever."""
    if not isinstance(model, AbstractDensityModel) or isinstance(model, AbstractLaggedModel):
        return
    plain_flow = isinstance(model, AbstractFlow) and not own_step(model)
    if len(start_variables(model)) < 2:
        return
    tried = {n: x[np.linspace(0, len(x) - 1, _POINTS_TRIED).astype(int)] for n, x in values.items()}
    # Euler's steps are quick to compile, but know nothing of jumps and noise.
    if plain_flow and not _in_synchrony(model, tried, by_euler=True):
        return
    if pair := _in_synchrony(model, tried, by_euler=False):
        warnings.warn(
            f"{' and '.join(pair)} start equal and stay in exact synchrony, which hides whatever "
            "couples them. Give unequal densities with start= (--start).",
            stacklevel=4,
        )


def _in_synchrony(model: Any, values: dict[str, np.ndarray], by_euler: bool) -> tuple[str, ...]:
    courses = np.asarray(_first_steps(model, values, by_euler))
    moving = (courses[:, 1:] != courses[:, :1]).any(axis=1)
    for (i, one), (j, other) in itertools.combinations(enumerate(start_variables(model)), 2):
        alike = np.isclose(courses[..., i], courses[..., j], rtol=1e-13, atol=1e-15).all(axis=1)
        if (alike & moving[:, i]).any():
            return one, other
    return ()


@eqx.filter_jit
def _first_steps(model: Any, values: dict[str, Any], by_euler: bool) -> Array:
    """Some first states, (points, steps, variables). Any solver keeps a symmetry, even Euler's."""

    def course(values: dict[str, Array]) -> Array:
        own = model.replace(**values)

        def step(state: Array, index: Array) -> tuple[Array, Array]:
            if by_euler:
                slopes = log_field((index + 0.3) / (_STEPS_TRIED + 1), state, own)
                return state + jnp.arcsinh(0.01 * slopes), state
            return own.step(state, jax.random.fold_in(jax.random.key(0), index)), state

        return jax.lax.scan(step, own.initial_state(), jnp.arange(_STEPS_TRIED + 1))[1]

    return jax.vmap(course, axis_size=_POINTS_TRIED)(values)
