"""Whether more animals this year can mean fewer next year, at one draw from a posterior."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcycles._errors import InputError
from jaxcycles.engines._problem._gradients import value_and_grad
from jaxcycles.engines._problem._process import REGIONAL_IN_PHASE
from jaxcycles.inference._bayes._form import AbstractForm, Draw
from jaxcycles.models._phases import PHASES


def lowest_slope(
    form: AbstractForm, draw: Draw, phase: str | None, densities: Array | None
) -> Array:
    """The lowest slope of next year's log density on this year's. None stands for all."""
    process, values = form.problem.process, form.fixed | draw
    if not process.order:
        raise InputError(
            f"Overcompensation is a property of maps of one population; {process.name} is not one."
        )
    if phase is not None and "" in process.maps:
        raise InputError(f"{process.name} has no phases, so leave phase out.")
    if phase is not None and not (phase and set(phase) <= set(PHASES)):
        raise InputError(f'phase must be I, P, L or a group such as IP, not "{phase}".')
    typical = jnp.full(process.order, jnp.exp(form.log_scale))
    points = (
        form.log_scale + jnp.linspace(-20, 20, 161) if densities is None else jnp.log(densities)
    )

    def slopes(letter: str) -> Array:
        def following(x: Array) -> Array:
            history, regional = typical.at[0].set(jnp.exp(x)), jnp.array(REGIONAL_IN_PHASE[letter])
            return x + process.growth(values, history, regional, None, None)[0][0]

        value, slope = jax.vmap(value_and_grad(following))(points)
        return jnp.where(jnp.isfinite(value), slope, jnp.nan)

    return jnp.nanmin(jnp.stack([*map(slopes, "I" if "" in process.maps else phase or PHASES)]))
