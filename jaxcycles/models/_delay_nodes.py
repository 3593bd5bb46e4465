"""Whether a delay of many steps has enough nodes, as its history is resampled at every step."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcycles.models._covariates import with_any_covariates
from jaxcycles.models._delay_steps import delay_of, delayed_path
from jaxcycles.models._slips import doubt

# Few enough that chaos has no time to part two runs.
_DELAYS, _MOST_STEPS = 3, 2000
_NOTED_ERROR = 0.02


def warn_of_few_nodes(members: list[Any]) -> None:
    """Warn of the first of these equations whose run changes when its nodes are doubled."""
    for equation in members:
        with jax.core.eval_context():
            if not 1 < (delay := float(delay_of(equation))) < math.inf:
                continue
            steps = jnp.asarray(min(math.ceil(_DELAYS * delay), _MOST_STEPS))
            gap = np.asarray(_gap_to_twice_the_nodes(equation, steps))
        if gap > _NOTED_ERROR:
            harm = "its run fails" if gap == np.inf else f"a log density is off by {gap:.2g}"
            what = f"changes too sharply for {equation.nodes} nodes over a delay of {delay:.3g}"
            cure = f"From the default start, {harm}. Give it nodes={2 * equation.nodes}, or more."
            doubt(equation, "derivative", what, cure)
            return


@eqx.filter_jit
def _gap_to_twice_the_nodes(equation: Any, steps: Array) -> Array:
    """The largest gap in logs, which is infinite if only the run with fewer nodes fails."""
    equation = with_any_covariates(equation)
    start = equation.initial_state()[: len(equation._species)]
    zero, one = jnp.zeros((), start.dtype), jnp.ones(1, start.dtype)

    def step(_: Array, carry: tuple) -> tuple:
        *histories, gap = carry
        few, many = (delayed_path(equation, history, zero, one)[1:] for history in histories)
        apart = jnp.nan_to_num(jnp.abs(few[0] - many[0]), nan=jnp.inf, posinf=jnp.inf).max()
        return few, many, jnp.where(jnp.isfinite(many[0]).all(), jnp.maximum(gap, apart), gap)

    histories = [jnp.tile(start, (times * equation.nodes, 1)) for times in (1, 2)]
    return jax.lax.fori_loop(0, steps, step, (*histories, zero))[2]
