"""Sums over groups, and values spread over them, that give the same bits each time.

A GPU scatters additions to one place in no fixed order, and the gradient of indexing is such a
scatter. There a mask takes its place. A CPU scatters in order, and is quicker at that.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxcycles.runtime._devices import works_on_cpu


def sum_by_group(terms: Array, group: ArrayLike, count: int) -> Array:
    """Terms by (member, quantity), as totals by (group, quantity)."""

    def scattered(terms: Array) -> Array:
        return jax.ops.segment_sum(terms, group, count, mode="promise_in_bounds")

    def masked(terms: Array) -> Array:
        return jnp.where(_belongs(group, count)[..., None], terms[:, None], 0).sum(axis=0)

    return jax.lax.platform_dependent(terms, cpu=scattered, default=masked)


def of_group(values: ArrayLike, group: ArrayLike, axis: int = -1) -> Array:
    """The value of one group, or of each in a vector. `axis` counts from the end."""
    values, after = jnp.asarray(values), -1 - axis
    # Not `platform_dependent`, whose branches would keep a fit from being one kernel.
    if works_on_cpu():
        return values[(..., group, *[slice(None)] * after)]
    belongs = _belongs(group, values.shape[axis])
    values = jnp.expand_dims(values, axis - 1) if jnp.ndim(group) else values
    return jnp.where(belongs.reshape(belongs.shape + (1,) * after), values, 0).sum(axis)


def _belongs(group: ArrayLike, count: int) -> Array:
    return jnp.asarray(group)[..., None] == jnp.arange(count)
