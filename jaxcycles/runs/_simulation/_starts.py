"""Starting densities as users give them."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.models import (
    AbstractDensityModel,
    AbstractLaggedModel,
    AbstractModel,
    MultiSite,
    as_parameter,
    non_negative,
    positive,
    start_variables,
    state_from,
)
from jaxcycles.solvers import log_or_empty


def log_starts(model: AbstractModel, start: Any) -> Array:
    """States, with any batch axes in front, from starting densities.

    The last axis of `start` runs over the model's variables. It may be left out if there is one
    variable, and one number fills them all. A mapping gives each variable by name.
    """
    owner = type(model).__name__
    if isinstance(model, MultiSite):
        states = log_starts(model.local, start)
        if states.ndim > 1 and states.shape[-2] not in (1, model.sites):
            raise InputError(f"start has {states.shape[-2]} sites; the model has {model.sites}.")
        return jnp.broadcast_to(states, (*states.shape[:-2], model.sites, states.shape[-1]))
    if not isinstance(model, AbstractDensityModel):
        raise InputError(f"{owner} sets its own initial state, so it takes no start.")
    names = start_variables(model)
    if isinstance(start, Mapping):
        start = _in_order(model, start)
    elif isinstance(start, list | tuple) and any(isinstance(x, Array) for x in start):
        start = jnp.asarray(start)
    densities = as_parameter(start)
    # Nothing can refill a map's one population, and a delay equation interpolates logs.
    may_be_empty = not isinstance(model, AbstractLaggedModel) and not hasattr(model, "_species")
    (non_negative if may_be_empty else positive).check(densities, "a starting density", owner)
    if densities.shape[-1:] == (len(model.variables),):
        return log_or_empty(densities)
    if densities.ndim == 0:
        densities = jnp.full(len(names), densities)
    elif len(names) == 1 and densities.shape[-1] != 1:
        densities = densities[..., None]
    if densities.shape[-1] != len(names):
        raise InputError(
            f"A start for {owner} needs {len(names)} densities ({', '.join(names)}), "
            f"not {densities.shape[-1]}."
        )
    return state_from(model, log_or_empty(densities))


def _in_order(model: AbstractDensityModel, start: Mapping[str, Any]) -> Array:
    for name in start:
        if name not in model.variables:
            raise unknown_name("variable", name, model.variables, f"of {type(model).__name__}")
    if isinstance(model, AbstractLaggedModel) and "density" in start:
        start = dict.fromkeys(model.variables, start["density"]) | dict(start)
    names = start_variables(model)
    if start.keys() - set(names):
        names = model.variables
    if missing := [name for name in names if name not in start]:
        raise InputError(f"start gives no density for {', '.join(missing)}.")
    columns = jnp.broadcast_arrays(*(jnp.asarray(start[name], float) for name in names))
    return jnp.stack(columns, axis=-1)
