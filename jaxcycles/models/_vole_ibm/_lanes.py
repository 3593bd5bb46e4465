"""Arrays whose last axis is the run, which is the axis that a CPU vectorises.

`vmap` would put the runs first, and leave the vector unit an axis of six patches.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

CPU_BLOCK = 128
"""Runs advanced together on a CPU. Their arrays stay in its cache, and loops wait for fewer."""


def total(x: Array, axis: int = 0) -> Array:
    """The sum along a short axis. XLA vectorises added slices, and not a reduction."""
    return functools.reduce(operator.add, _slices(x, axis))


def running_total(x: Array, axis: int) -> Array:
    """The cumulative sum along a short axis."""
    place = np.arange(x.shape[axis]).reshape(-1, *[1] * (x.ndim - axis - 1))
    parts = (jnp.expand_dims(part, axis) * (place >= i) for i, part in enumerate(_slices(x, axis)))
    return functools.reduce(operator.add, parts)


def anywhere(x: Array) -> Array:
    """Whether any cell is true."""
    return jnp.any(x)


def _slices(x: Array, axis: int) -> list[Array]:
    return [jax.lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis])]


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
    if runs <= CPU_BLOCK or jax.default_backend() != "cpu":
        return advance(inputs)
    blocks = -(-runs // CPU_BLOCK)

    def padded(x: Array) -> Array:
        widths = [(0, 0)] * (x.ndim - 1) + [(0, blocks * CPU_BLOCK - runs)]
        return _part(jnp.pad(x, widths, mode="edge"), blocks)

    outputs = jax.lax.map(advance, jax.tree.map(padded, inputs))
    return jax.tree.map(lambda x: _join(x)[..., :runs], outputs)


def _part(x: Array, parts: int) -> Array:
    """(..., parts * runs) as (parts, ..., runs)."""
    return jnp.moveaxis(x.reshape(*x.shape[:-1], parts, -1), -2, 0)


def _join(x: Array) -> Array:
    """The inverse of `_part`."""
    return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)
