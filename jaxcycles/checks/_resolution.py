"""Whether the grids that do not adapt are fine enough: a delay's nodes, and the kicks of noise."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import expm

from jaxcycles.models import with_any_covariates
from jaxcycles.solvers import delay_of, delayed_path, log_field, noise_sds, seen
from jaxcycles.structure import doubt

# Few enough that chaos has no time to part two runs.
_DELAYS, _MOST_STEPS = 3, 2000
_NOTED_ERROR = 0.02
_NOTED_SD_ERROR = 0.05
_TIMES = (np.arange(12, 36) + 0.382) / 12
# So that 32 kicks are compared, with a thousand times as many.
_DOUBLINGS, _HALVINGS = 5, 10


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


def warn_of_few_kicks(members: list[Any]) -> None:
    """Warn of the first of these flows that forgets a kick of noise before the next one comes."""
    for flow in members:
        with jax.core.eval_context():
            slopes, sds = map(np.asarray, _linearised(flow))
        known = np.isfinite(slopes).all(axis=(1, 2)) & np.isfinite(sds).all(axis=1)
        slopes, sds, kicks = slopes[known], sds[known], flow.noise_steps
        if (error := _sd_error(slopes, sds, kicks)) > _NOTED_SD_ERROR:
            while _sd_error(slopes, sds, kicks) > _NOTED_ERROR:
                kicks *= 2
            what = f"acts {flow.noise_steps} times a year, too seldom for a flow this fast"
            cure = f"An SD is off by about {error:.0%}. Give it noise_steps={kicks}."
            doubt(flow, "log_noise", what, cure)
            return


@eqx.filter_jit
def _linearised(flow: Any) -> tuple[Array, Array]:
    """The Jacobians in logs and the noise, along two years of a run without it."""
    flow = with_any_covariates(flow)
    path = flow.evolve(flow.initial_state(), _TIMES)

    def at(t: Array, state: Array) -> tuple[Array, Array]:
        return jax.jacfwd(log_field, 1)(t, state, flow), jnp.stack(noise_sds(flow, t, seen(state)))

    return jax.vmap(at)(jnp.asarray(_TIMES % 1, path.dtype), path)


def _sd_error(slopes: np.ndarray, sds: np.ndarray, kicks: int) -> float:
    """The relative error in the worst variable's SD, that a quarter of the states exceed."""
    if not (np.abs(slopes).sum(axis=-1) > kicks / 2).any():
        return 0.0

    def spread(step: float, doublings: int) -> np.ndarray:
        half = expm(slopes * step / 2)
        move, cov = half @ half, step * (half * sds[:, None] ** 2) @ half.swapaxes(1, 2)
        for _ in range(doublings):
            move, cov = move @ move, cov + move @ cov @ move.swapaxes(1, 2)
        return np.sqrt(np.diagonal(cov, axis1=1, axis2=2))

    with np.errstate(all="ignore"):
        fine = spread(2.0**-_HALVINGS / kicks, _DOUBLINGS + _HALVINGS)
        errors = np.abs(spread(1 / kicks, _DOUBLINGS) / fine - 1)
    return float(np.quantile(np.nan_to_num(errors, posinf=0).max(axis=1), 0.75))
