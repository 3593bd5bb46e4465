"""Arrays whose last axis is the run, which is the axis that a CPU vectorises.

`vmap` would put the runs first, and leave the vector unit an axis of six patches.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxcycles.runtime import works_on_cpu

CPU_BLOCK = 128
"""Runs advanced together on a CPU. Their arrays stay in its cache, and loops wait for fewer."""
_VECTOR = 16


def total(x: Array, axis: int = 0) -> Array:
    """A sum of counts, kept in 32 bits so that a vector holds twice as many."""
    return x.sum(axis, dtype=jnp.int32)


def running_total(x: Array, axis: int) -> Array:
    """The cumulative sum along a short axis."""
    size = x.shape[axis]
    up_to = np.tri(size, dtype=np.int32).reshape(size, size, *[1] * (x.ndim - axis - 1))
    return total(jnp.expand_dims(x, axis) * up_to, axis + 1)


def anywhere(x: Array) -> Array:
    """Whether any cell is true."""
    by_run = x.sum(tuple(range(x.ndim - 1)), dtype=jnp.int32)
    return total(by_run) > 0


def for_one_run(advance: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`advance`, which takes many runs, as a function of one. `vmap` then adds to its runs."""

    @jax.custom_batching.custom_vmap
    def many(inputs: PyTree) -> PyTree:
        return _in_blocks(advance, inputs)

    @many.def_vmap
    def more(size: int, batched: list[PyTree], inputs: PyTree) -> tuple[PyTree, PyTree]:
        def merge(x: Array, has_axis: bool) -> Array:
            x = x if has_axis else jnp.broadcast_to(x, (size, *x.shape))
            return _join(x)

        outputs = many(jax.tree.map(merge, inputs, batched[0]))
        parted = jax.tree.map(lambda x: _part(x, size), outputs)
        return parted, jax.tree.map(lambda _: True, parted)

    def one(inputs: PyTree) -> PyTree:
        outputs = many(jax.tree.map(lambda x: jnp.asarray(x)[..., None], inputs))
        return jax.tree.map(lambda x: x[..., 0], outputs)

    return one


def _in_blocks(advance: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    runs = jax.tree.leaves(inputs)[0].shape[-1]
    if runs <= CPU_BLOCK or not works_on_cpu():
        return advance(inputs)
    blocks = math.ceil(runs / CPU_BLOCK)
    width = _VECTOR * math.ceil(runs / blocks / _VECTOR)

    def padded(x: Array) -> Array:
        widths = [(0, 0)] * (x.ndim - 1) + [(0, blocks * width - runs)]
        return _part(jnp.pad(x, widths, mode="edge"), blocks)

    outputs = jax.lax.map(advance, jax.tree.map(padded, inputs))
    return jax.tree.map(lambda x: _join(x)[..., :runs], outputs)


def _part(x: Array, parts: int) -> Array:
    """(..., parts * runs) as (parts, ..., runs)."""
    return jnp.moveaxis(x.reshape(*x.shape[:-1], parts, -1), -2, 0)


def _join(x: Array) -> Array:
    """The inverse of `_part`."""
    return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)
