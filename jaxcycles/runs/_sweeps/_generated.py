"""A kernel of lanes as generated code, in which each lane is a thread.

The kernel is the function that XLA would run, traced for one lane. So there is no second solver.
"""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxcycles._errors import NoKernel
from jaxcycles.runtime import Builder, Launcher, current_device
from jaxcycles.structure import Source, write_kernel

# Chunks begin together, and would each write and compile the same kernel.
_building = threading.Lock()


def run_generated(
    function: Callable[..., PyTree],
    static: Any,
    shared: list[Any],
    rest: tuple,
    *,
    builder: Builder,
    rows: Sequence[int] | None = None,
    between: Callable[[], None] = lambda: None,
) -> PyTree:
    """`function(static, shared, rest)`. The arrays of `rest` have lanes along their first axis.

    It runs on JAX's default device, which must be the builder's. Results are not committed to it,
    or XLA would compile what follows once for each mixture of committed arrays and others.

    `rows` cuts each sheet among the results to as many as the caller knows will be written.
    """
    inputs = [_as_argument(x) for x in (*shared, *jax.tree.leaves(rest))]
    lanes = next(len(x) for x in inputs[len(shared) :] if x.ndim)
    shapes = [
        (x.shape if number < len(shared) or not x.ndim else (1, *x.shape[1:]), x.dtype)
        for number, x in enumerate(inputs)
    ]
    trace = (function, static, len(shared), jax.tree.structure(rest), tuple(shapes))
    with _building:
        source, layout, launch = _built(builder, trace, jax.enable_x64.value)

    results, places, wanted = [], [], iter(rows or ())
    for result, is_sheet in zip(source.results, source.sheets, strict=True):
        if is_sheet:
            shape = (max(1, next(wanted, result.shape[0])), *result.shape[1:-1])
            results.append(jnp.full((*shape, lanes), jnp.nan, result.dtype))
            places += [results[-1], np.int64(math.prod(shape))]
        else:
            results.append(jnp.zeros((lanes, *result.shape[1:]), result.dtype))
            places.append(results[-1])
    launch(lanes, [*inputs, *map(_as_argument, source.tables), *places], between)
    return layout.unflatten(results)


def _as_argument(x: Any) -> Any:
    """A single number goes by value, and any other array by its place on the device."""
    if isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        raise NoKernel("the model or the measure holds a key of its own")
    if np.ndim(x):
        return jax.device_put(x, current_device())
    return np.asarray(x, jax.dtypes.canonicalize_dtype(np.asarray(x).dtype))


@functools.lru_cache(maxsize=32)
def _built(builder: Builder, trace: tuple, x64: bool) -> tuple[Source, Any, Launcher]:
    source, layout = _written(trace, x64)
    return source, layout, Launcher(builder, source.text)


@functools.lru_cache(maxsize=32)
def _written(trace: tuple, x64: bool) -> tuple[Source, Any]:
    function, static, count, structure, shapes = trace

    def flat(*inputs: Any) -> PyTree:
        return function(static, list(inputs[:count]), structure.unflatten(inputs[count:]))

    examples = [jax.ShapeDtypeStruct(*each) for each in shapes]
    program, results = jax.make_jaxpr(flat, return_shape=True)(*examples)
    has_lanes = [number >= count for number in range(len(shapes))]
    try:
        return write_kernel(program, has_lanes), jax.tree.structure(results)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        # A new JAX may give an operation other options. That must cost speed, and not the sweep.
        raise NoKernel(f"its program could not be written out ({error!r})") from error
