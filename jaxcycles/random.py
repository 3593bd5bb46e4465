"""Poisson, gamma and binomial draws for models, in place of the slow ones of `jax.random`.

Each is written for one number, with branches and loops as in C. A CPU runs that as one compiled
loop over all the draws, also under `vmap`, so no draw waits for another's rejections.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxcycles import _samplers
from jaxcycles._errors import InputError, check_count
from jaxcycles.runtime import check_key, hashed, in_one_kernel, kernel_options

__all__ = ["binomial", "gamma", "poisson"]

Shape = int | Sequence[int] | None

_BLOCK = 2**14


def poisson(key: PRNGKeyArray, mean: ArrayLike, shape: Shape = None) -> Array:
    """Poisson counts, as integers. The `shape` is by default that of `mean`.

    In compiled code a mean that is negative, not a number or too large for an integer gives -1.
    """
    largest = float(jnp.iinfo(jnp.result_type(int)).max) / 2
    _check("A Poisson mean", mean, 0, largest)
    return _poisson(check_key(key), _floats(mean), _shape(shape, mean), largest)


def gamma(key: PRNGKeyArray, a: ArrayLike, shape: Shape = None) -> Array:
    """Gamma draws of shape parameter `a` and scale 1, which can be differentiated by `a`.

    In compiled code a negative `a` gives NaN.
    """
    _check("A gamma's shape parameter", a, 0, math.inf)
    return _gamma(check_key(key), _floats(a), _shape(shape, a))


def binomial(key: PRNGKeyArray, n: ArrayLike, p: ArrayLike, shape: Shape = None) -> Array:
    """The successes in `n` trials of chance `p`, as floats. A fraction of a trial is dropped.

    In compiled code a negative or infinite `n`, or a `p` outside 0 to 1, gives NaN.
    """
    _check("A binomial's number of trials", n, 0, float(jnp.finfo(jnp.result_type(float)).max))
    _check("A binomial's chance", p, 0, 1)
    return _binomial(check_key(key), _floats(n), _floats(p), _shape(shape, n, p))


def _floats(value: ArrayLike) -> Array:
    return jnp.asarray(value, float)


def _check(what: str, value: Any, low: float, high: float) -> None:
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        values = np.ravel(np.asarray(value, float))
        if (bad := values[~((low <= values) & (values <= high))]).size:
            raise InputError(f"{what} must be from {low:g} to {high:.3g}, not {bad[0]:g}.")


def _shape(shape: Shape, *parameters: Any) -> tuple[int, ...]:
    shapes = [jnp.shape(_floats(each)) for each in parameters]
    if shape is not None:
        lengths = shape if isinstance(shape, Sequence) else [shape]
        shapes.append(tuple(check_count("A length in shape", n, minimum=0) for n in lengths))
    try:
        joint = np.broadcast_shapes(*shapes)
    except ValueError:
        joint = None
    if joint is None or (shape is not None and joint != shapes[-1]):
        raise InputError(f"The shapes {' and '.join(map(str, shapes))} do not broadcast to one.")
    check_count("The number of draws", math.prod(joint), minimum=0)
    return joint


@functools.partial(jax.jit, static_argnums=(2, 3))
def _poisson(key: PRNGKeyArray, mean: Array, shape: tuple[int, ...], largest: float) -> Array:
    valid = (mean >= 0) & (mean <= largest)
    counts = _draw(_samplers.poisson, key, shape, jnp.where(valid, mean, 0))
    return jnp.where(valid, counts, -1).astype(int)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
@functools.partial(jax.jit, static_argnums=2)
def _gamma(key: PRNGKeyArray, a: Array, shape: tuple[int, ...]) -> Array:
    ordinary = (a > 0) & (a < jnp.inf)
    draws = _draw(_samplers.gamma, key, shape, jnp.where(ordinary, a, 1))
    return jnp.where(ordinary, draws, jnp.where(a < 0, jnp.nan, a))


@_gamma.defjvp
def _gamma_jvp(shape: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    key, a = primals
    draws = _gamma(key, a, shape)
    return draws, jax.lax.random_gamma_grad(jnp.broadcast_to(a, shape), draws) * tangents[1]


@functools.partial(jax.jit, static_argnums=3)
def _binomial(key: PRNGKeyArray, n: Array, p: Array, shape: tuple[int, ...]) -> Array:
    valid = (n >= 0) & (n < jnp.inf) & (p >= 0) & (p <= 1)
    n = jnp.where(valid, jnp.floor(n), 0)
    rarer = _draw(_samplers.binomial, key, shape, n, jnp.where(valid, jnp.minimum(p, 1 - p), 0))
    return jnp.where(valid, jnp.where(p > 0.5, n - rarer, rarer), jnp.nan)


def _draw(sampler: Callable, key: PRNGKeyArray, shape: tuple[int, ...], *values: Array) -> Array:
    """One draw for each cell of `shape`, each from a seed of its own."""
    words = jax.random.key_data(key)
    words = words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    counters = 2 * jnp.arange(math.prod(shape), dtype=jnp.uint32)
    seeds = [hashed((words[0], words[1]), counters + np.uint32(i)) for i in (0, 1)]
    columns = [jnp.broadcast_to(jax.lax.stop_gradient(each), shape).ravel() for each in values]
    return _for_each(sampler)(*seeds, *columns).reshape(shape)


@functools.cache
def _for_each(sampler: Callable) -> Callable[..., Array]:
    """`sampler` along vectors of seeds and parameters. `vmap` makes the vectors longer."""

    def one(row: Sequence[Array]) -> Array:
        return sampler((row[0], row[1]), *row[2:])

    def in_turn(columns: Sequence[Array]) -> Array:
        return in_one_kernel(functools.partial(jax.lax.map, one), columns)

    @jax.custom_batching.custom_vmap
    def many(*columns: Array) -> Array:
        count = len(columns[0])
        if not (count and kernel_options()):
            return jax.vmap(one)(columns)
        blocks = -(-count // _BLOCK)
        padded = [jnp.pad(each, (0, -count % blocks), mode="edge") for each in columns]
        return jax.lax.map(in_turn, [each.reshape(blocks, -1) for each in padded]).ravel()[:count]

    @many.def_vmap
    def more(size: int, _: Any, *columns: Array) -> tuple[Array, bool]:
        shape = (size, columns[0].shape[-1])
        return many(*(jnp.broadcast_to(x, shape).ravel() for x in columns)).reshape(shape), True

    return many
