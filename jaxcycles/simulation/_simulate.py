"""`simulate`: a model run over batches of parameters, starts and replicates."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxcycles._errors import InputError, check_count
from jaxcycles._keys import check_key
from jaxcycles.models._base import AbstractModel, Record, check_model
from jaxcycles.simulation._result import Simulation
from jaxcycles.simulation._run import record_names, run
from jaxcycles.simulation._starts import log_starts

_NEEDS_KEY = "has noise, so it needs a key: pass key=jax.random.key(0)."


def simulate(
    model: AbstractModel,
    years: int,
    *,
    replicates: int | None = None,
    start: Any = None,
    burn_in: int = 0,
    per_year: int = 1,
    key: PRNGKeyArray | None = None,
) -> Simulation:
    """Run a model, and record it at the end of years 1 to `years`.

    Parameters and starts that are arrays broadcast against each other into batch axes. Each
    recorded quantity has the shape (*batch, replicates, time), less the axes not asked for. It
    works under `jit`, `vmap` and `grad`.

    Args:
        model: any model.
        years: how many years to record.
        replicates: independent runs of each parameter set.
        start: densities at year 0, along the last axis in the order of `model.variables`, or a
            dict by name. The default is the model's own.
        burn_in: years to run before year 0, unrecorded.
        per_year: records in each year, for a model that has a state within the year.
        key: the source of all randomness; a model with noise needs one.
    """
    check_model(model)
    years = check_count("years", years)
    burn_in = check_count("burn_in", burn_in, minimum=0)
    per_year = check_count("per_year", per_year)
    replicate_axis = () if replicates is None else (check_count("replicates", replicates),)
    model = require_key(model, key)

    one = model.replace(**{name: x.ravel()[0] for name, x in model.parameters.items()})
    states = None if start is None else log_starts(one, start)
    shapes = {name: x.shape for name, x in model.parameters.items() if x.ndim}
    if states is not None:
        state_rank = jax.eval_shape(lambda one: one.initial_state(), one).ndim
        shapes["start"] = states.shape[: states.ndim - state_rank]
    try:
        batch = jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"These shapes do not broadcast into one batch: {listing}.") from None

    def flatten(x: Array, name: str) -> Array:
        own = x.shape[len(shapes[name]) :]
        return jnp.broadcast_to(x, batch + own).reshape(-1, *own)

    varied = {name: flatten(x, name) for name, x in model.parameters.items() if x.ndim}
    records, failed = _run_batch(
        one,
        varied,
        None if states is None else flatten(states, "start"),
        key if key is None else check_key(key),
        (math.prod(batch), math.prod(replicate_axis)),
        years,
        burn_in,
        per_year,
    )
    runs = batch + replicate_axis
    in_order = [name for name in record_names(one) if name in records]
    return Simulation(
        values={name: x.reshape(runs + x.shape[2:]) for name, x in records.items()},
        failed=failed.reshape(runs),
        parameters={name: x.reshape(batch) for name, x in varied.items()},
        names=(*in_order, *(name for name in records if name not in in_order)),
        replicated=replicates is not None,
        per_year=per_year,
    )


def require_key(model: AbstractModel, key: PRNGKeyArray | None) -> AbstractModel:
    """Refuse to drop a model's noise for want of a key; under `jit`, when the values are known."""
    if key is not None:
        return model
    stochastic, message = model.stochastic, f"{type(model).__name__} {_NEEDS_KEY}"
    if isinstance(stochastic, jax.core.Tracer):
        return eqx.error_if(model, stochastic, message)
    if stochastic:
        raise InputError(message)
    return model


@eqx.filter_jit
def _run_batch(
    model: AbstractModel,
    varied: dict[str, Array],
    states: Array | None,
    key: PRNGKeyArray | None,
    shape: tuple[int, int],
    years: int,
    burn_in: int,
    per_year: int,
) -> tuple[Record, Array]:
    def one_run(values: dict, state: Any, member: Array, replicate: Array) -> tuple[Record, Array]:
        own = model.replace(**values)
        state = own.initial_state() if state is None else state
        burn_key = run_key = None
        if key is not None:
            # Keys come from indices, so a run is the same however many others there are.
            run_key = jax.random.fold_in(jax.random.fold_in(key, member), replicate)
            burn_key, run_key = jax.random.split(run_key)
        failed = jnp.array(False)
        if burn_in:
            state, _, failed = run(own, state, burn_in, burn_key)
        return run(own, state, years, run_key, per_year, failed)[1:]

    over_replicates = jax.vmap(one_run, (None, None, None, 0))
    members, replicates = (jnp.arange(size) for size in shape)
    return jax.vmap(over_replicates, (0, 0, 0, None))(varied, states, members, replicates)
