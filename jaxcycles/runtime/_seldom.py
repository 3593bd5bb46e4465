"""Work that few runs of a batch need, done for those alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

_FEWEST, _SHARE = 96, 12


def only_if(wanted: Array, change: Callable[[PyTree], PyTree], value: PyTree) -> PyTree:
    """Like `cond`, but under `vmap` it is still skipped when no run wants it."""
    return jax.lax.while_loop(
        lambda carry: carry[0], lambda carry: (jnp.array(False), change(carry[1])), (wanted, value)
    )[1]


def only_where(wanted: Array, change: Callable[[list], list], scalars: list[Array]) -> list[Array]:
    """`only_if`, for which a large batch gathers the runs that want it. It has no derivative."""
    program = jax.make_jaxpr(change)(scalars)

    def closed(scalars: list[Array], known: list) -> list[Array]:
        return jax.core.eval_jaxpr(program.jaxpr, known, *scalars)

    return _gathering(closed)(wanted, scalars, list(program.consts))


def _gathering(change: Callable[[list, list], list]) -> Callable[..., list]:
    """`change` where it is `wanted`, which has the shape of each of the values."""

    @jax.custom_batching.custom_vmap
    def apply(wanted: Array, values: list, known: list) -> list:
        return only_if(wanted.any(), lambda x: _where(wanted, change(x, known), x), values)

    @apply.def_vmap
    def batched(size: int, mapped: Any, wanted: Array, values: list, known: list) -> tuple:
        wanted, *values = (
            x if has_axis else jnp.broadcast_to(x, (size, *x.shape))
            for x, has_axis in zip([wanted, *values], [mapped[0], *mapped[1]], strict=True)
        )
        many = jax.vmap(change, (0, [0 if has_axis else None for has_axis in mapped[2]]))
        if size <= 2 * _FEWEST:
            # A small batch counts as one run, so that a batch around it can still gather.
            return _gathering(many)(wanted, values, known), [True] * len(values)

        def some(carry: tuple) -> tuple:
            left, values = carry
            rows = _first_few(left, max(_FEWEST, size // _SHARE))
            # Spare places repeat the first run, since one that has failed would be slow.
            rows = jnp.where(rows < size, rows, rows[0])
            own = [x[rows] if axis else x for x, axis in zip(known, mapped[2], strict=True)]
            before = [x[rows] for x in values]
            after = _where(wanted[rows], many(before, own), before)
            values = [x.at[rows].set(new) for x, new in zip(values, after, strict=True)]
            return left.at[rows].set(False), values

        first = wanted.reshape(size, -1).any(axis=1), values
        return jax.lax.while_loop(lambda carry: carry[0].any(), some, first)[1], [True] * len(
            values
        )

    return apply


def _first_few(marks: Array, count: int) -> Array:
    """The places of the first marks, and then `len(marks)`. `top_k` would sort."""
    totals = jnp.cumsum(marks, dtype=jnp.int32)
    return jnp.searchsorted(totals, np.arange(1, count + 1), method="scan_unrolled")


def _where(wanted: Array, new: list, old: list) -> list:
    return [jnp.where(wanted, *pair) for pair in zip(new, old, strict=True)]
