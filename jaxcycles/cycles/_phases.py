"""The phase of the cycle in each year of a regional series."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcycles.models._phases import PHASES, classify_phase


def phase_codes(
    regional: Float[ArrayLike, "... years"], peak_above: ArrayLike
) -> Int[Array, "..."]:
    """Each year's phase: 0 for Increase, 1 for Low, 2 for Peak, -1 where a gap hides it.

    The first year is taken not to follow a Peak.
    """
    now = jnp.asarray(regional)
    before = jnp.concatenate([jnp.zeros_like(now[..., :1]), now[..., :-1]], axis=-1)
    codes = classify_phase(now, before, peak_above)
    unknown = jnp.isnan(now) | (jnp.isnan(before) & (codes != PHASES.index("P")))
    return jnp.where(unknown, -1, codes)
