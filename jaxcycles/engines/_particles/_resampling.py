"""Which particles go on."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcycles.runtime._one_kernel import in_one_kernel, kernel_options

# The most that one kernel takes, with room for its own mark.
_BLOCK = 2**15 - 8


def resample(weights: Float[Array, " n"], shift: Float[Array, ""]) -> Int[Array, " n"]:
    """Each new particle's parent, by systematic resampling with a `shift` between 0 and 1.

    Counting each parent's children takes linear time, where a search for each child does not.
    """
    count, totals = len(weights), _running_sum(weights)
    # Rounding must not leave the last child to a parent with no weight.
    born = jnp.where(totals < totals[-1], totals * (count / totals[-1]) + shift, count)
    # A child's parent is the number of parents whose children all come before it.
    ends = jnp.zeros(count, jnp.int32).at[born.astype(jnp.int32)].add(1, mode="drop")
    return _running_sum(ends)


def _running_sum(x: Array) -> Array:
    """On a CPU, one number at a time is several times quicker than `cumsum`."""
    if not kernel_options():
        return jnp.cumsum(x, dtype=x.dtype)

    def in_turn(total: Array, block: Array) -> tuple[Array, Array]:
        return jax.lax.scan(lambda total, each: (total + each,) * 2, total, block)

    blocks, zero = -(-len(x) // _BLOCK), jnp.zeros((), x.dtype)
    if blocks == 1:
        return in_one_kernel(lambda x: in_turn(zero, x)[1], x)
    padded = jnp.pad(x, (0, -len(x) % blocks)).reshape(blocks, -1)
    return jax.lax.scan(lambda *both: in_one_kernel(in_turn, *both), zero, padded)[1].ravel()[
        : len(x)
    ]
