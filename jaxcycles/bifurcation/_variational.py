"""One year of a flow together with its derivatives, for one orbit at a time.

Continuation asks for a few years at a time, thousands of times in a row, so what counts is the
latency of one solve. This is Dormand and Prince's adaptive method of order 8 on the variational
equations, in a loop small enough for XLA to compile as a single function. That makes it several
times quicker than differentiating `AbstractFlow.step`, both to compile and to run.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import DOP853

from jaxcycles._one_kernel import in_one_kernel
from jaxcycles.models._flow import LONGEST_STEP

Jet = Float[Array, "1+variables+parameters variables"]
"""A state, then its derivative by each starting log density, then by each parameter."""

Field = Callable[[Array, Array, Array], Array]

_STAGES = DOP853.n_stages
# Row i holds stage i's share in each later stage, in the step, and in the two error estimates.
_SHARES = np.vstack([DOP853.A, DOP853.B, DOP853.E5[:_STAGES], DOP853.E3[:_STAGES]]).T
# Derivatives get a share of the error norm, or they would go unchecked at an equilibrium.
_DERIVATIVE_WEIGHT = 0.01


def solve_year(field: Field, state: Array, values: Array, tolerance: Array, max_steps: int) -> Jet:
    """The jet a year on, where d(state)/dt = field(t, state, values); NaN if the solver fails."""
    solve = functools.partial(_integrate, field, max_steps=max_steps)
    return in_one_kernel(solve, state, values, tolerance)


def _integrate(field: Field, state: Array, values: Array, tolerance: Array, max_steps: int) -> Jet:
    seeds = jnp.eye(len(state) + len(values))
    state_seeds, value_seeds = seeds[:, : len(state)], seeds[:, len(state) :]
    shares, offsets = jnp.asarray(_SHARES)[..., None, None], jnp.asarray(DOP853.C)

    def slope(t: Array, jet: Jet) -> Jet:
        rate, linear = jax.linearize(lambda x, p: field(t, x, p), jet[0], values)
        return jnp.concatenate([rate[None], jax.vmap(linear)(jet[1:], value_seeds)])

    def attempt(carry: tuple) -> tuple:
        t, h, jet, count = carry
        h = jnp.minimum(h, 1 - t)

        def stage(i: Array, carry: tuple[Array, Jet]) -> tuple[Array, Jet]:
            # Carrying the slope keeps XLA from computing it again for each of its uses.
            sums = carry[0] + shares[i - 1] * carry[1]
            return sums, slope(t + offsets[i] * h, jet + h * sums[i])

        empty = jnp.zeros((_STAGES + 3, *jet.shape))
        sums, last = jax.lax.fori_loop(0, _STAGES, stage, (empty, empty[0]))
        change, fifth, third = (sums + shares[-1] * last)[_STAGES:]
        weights = jnp.concatenate(
            [jnp.ones_like(jet[:1]), _DERIVATIVE_WEIGHT / (1 + jnp.abs(jet[1:]))]
        )
        fifth, third = (jnp.sum((weights * each) ** 2) for each in (fifth, third))
        error = h * fifth / jnp.sqrt(fifth + 0.01 * third + 1e-300) / tolerance
        factor = jnp.where(jnp.isnan(error), 0.2, jnp.clip(0.9 * error ** (-1 / 8), 0.2, 5.0))
        accepted = error < 1
        return (
            jnp.where(accepted, t + h, t),
            jnp.minimum(h * factor, LONGEST_STEP),
            jnp.where(accepted, jet + h * change, jet),
            count + 1,
        )

    def unfinished(carry: tuple) -> Array:
        t, h, _, count = carry
        return (t < 1) & (h > 1e-14) & (count < max_steps)

    start = (0.0, LONGEST_STEP / 2, jnp.concatenate([state[None], state_seeds]), 0)
    t, _, jet, _ = jax.lax.while_loop(unfinished, attempt, start)
    return jnp.where(t < 1, jnp.nan, jet)
