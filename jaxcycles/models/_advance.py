"""What tools may ask of any model beyond its year map, also under `jit`, `vmap` and `grad`.

These are functions and not methods, so that a user's class is free to use their names.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxcycles._errors import InputError
from jaxcycles.models._base import AbstractDensityModel, AbstractModel
from jaxcycles.models._covariates import check_bound

Model = TypeVar("Model", bound=AbstractModel)


def has_within_year(model: AbstractModel) -> bool:
    """Whether the model can be stopped inside a year, and taken on from there."""
    return hasattr(model, "_within_year") and not model._replaces_step()


def advance(
    model: AbstractModel,
    state: PyTree,
    t0: ArrayLike,
    t1: ArrayLike,
    key: PRNGKeyArray | None = None,
) -> PyTree:
    """The state at time of year `t1`, from that at `t0`, where 0 <= t0 <= t1 <= 1.

    It applies the breaks in (t0, t1], and noise if it is given a key. From 0 to 1 it is `step`,
    and a model with no state within the year can do only that.
    """
    check_bound(model)
    if has_within_year(model):
        return model._within_year(state, t0, t1, key)  # type: ignore[attr-defined]
    if not (_is(t0, 0) and _is(t1, 1)):
        raise no_state_within_year(model)
    return model.step(state, key)


def no_state_within_year(model: AbstractModel) -> InputError:
    """The refusal to stop a model inside a year."""
    owner = type(model).__name__
    if hasattr(model, "_within_year"):
        return InputError(
            f"{owner} has its own step, so it can be stopped only at the end of a year. Write a "
            "harvest or a pulse with break_times and after_break, and noise with log_noise."
        )
    return InputError(f"{owner} has no state within the year: it moves a whole year at a time.")


def own_step(model: AbstractModel) -> bool:
    """Whether a map or flow has dynamics beyond those that its equations describe."""
    return model._has_own_dynamics()


def noise_levels(model: AbstractModel) -> tuple[str, ...]:
    """The parameters that only scale noise."""
    return model._noise_levels()


def with_even_steps(model: Model, per_year: int) -> Model:
    """A flow that is solved in even steps of order 5, with no control of its error.

    Its gradients are much cheaper. Any other model comes back as it is, and so does a flow whose
    derivative switches anywhere but at its breaks.
    """
    in_even_steps = getattr(model, "_in_even_steps", None)
    return model if in_even_steps is None else in_even_steps(per_year)


def start_variables(model: AbstractDensityModel) -> tuple[str, ...]:
    """The densities that a start names. They are the first of `variables`."""
    return getattr(model, "_species", model.variables)


def state_from(model: AbstractDensityModel, log_densities: Array) -> Array:
    """The state for the logs of `start_variables`. A delay equation gets a constant history."""
    repeats = len(model.variables) // len(start_variables(model))
    return log_densities if repeats == 1 else jnp.tile(log_densities, repeats)


def _is(time: Any, value: float) -> bool:
    return not isinstance(time, jax.core.Tracer) and bool(time == value)
