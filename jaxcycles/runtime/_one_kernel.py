"""A loop over small arrays, compiled as one function.

XLA aborts the process if such a kernel has no use for one of its arguments, as when the model
ignores it or it turns out to be a constant. So the arguments are packed into one vector of each
type, which ends in a mark that XLA cannot foresee and that every result depends on.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Array

from jaxcycles.runtime._xla import fast_paths, supported

COMPILER_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
"""Without these, XLA hands larger sums to a library that one kernel cannot call."""

# On larger arrays dispatch costs nothing, and the runtime's threads and libraries are quicker.
_LARGEST_ARRAY = 2**15

# What is known to compile without the runtime. Anything else takes the plain path.
_OPERATIONS = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos cosh
    cummax cummin cumprod cumsum custom_jvp_call custom_vjp_call digamma div dot_general
    dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg not or pad pow
    reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt
    scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split
    sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
"""
_KNOWN = frozenset(_OPERATIONS.split())


def kernel_options() -> dict[str, Any]:
    """The `compiler_options` of the outermost `jit` around any call of `in_one_kernel`."""
    return supported(COMPILER_OPTIONS) if fast_paths() else {}


def in_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, without XLA's CPU runtime dispatching each operation of its loops.

    That is several times quicker where the arrays are small. Any function of arrays will do: one
    that cannot be one kernel, or is under `vmap` or a derivative, is compiled in the plain way.
    """
    if not kernel_options():
        return function(*arguments)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    inputs = [*traced.consts, *jax.tree.leaves(arguments)]

    def plain(*inputs: Array) -> list[Array]:
        count = len(traced.consts)
        return jax.core.eval_jaxpr(traced.jaxpr, inputs[:count], *inputs[count:])

    has_work = all(any(map(np.size, each)) for each in (inputs, traced.out_avals))
    run = _as_kernel(plain) if has_work and _fits(traced.jaxpr) else plain
    return jax.tree.unflatten(jax.tree.structure(shapes), run(*inputs))


def _fits(jaxpr: Jaxpr) -> bool:
    made = (variable for equation in jaxpr.eqns for variable in equation.outvars)
    return all(map(_is_small, [*jaxpr.constvars, *jaxpr.invars, *made])) and all(
        equation.primitive.name in _KNOWN
        and not equation.ctx.xla_metadata
        and all(map(_fits, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _is_small(variable: Any) -> bool:
    array = variable.aval
    is_real = hasattr(array, "dtype") and getattr(array.dtype, "kind", "c") in "biuf"
    return is_real and array.size <= _LARGEST_ARRAY


def _as_kernel(plain: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    @jax.custom_batching.custom_vmap
    def single(*inputs: Array) -> list[Array]:
        return _call(plain, inputs)

    @single.def_vmap
    def batched(size: int, has_axis: list[bool], *inputs: Array) -> tuple[list, list[bool]]:
        axes = tuple(0 if each else None for each in has_axis)
        results = jax.vmap(plain, axes, axis_size=size)(*inputs)
        return results, [True] * len(results)

    kernel = jax.custom_jvp(single)
    kernel.defjvp(functools.partial(jax.jvp, plain))
    return kernel


def _call(plain: Callable[..., list[Array]], inputs: Sequence[Array]) -> list[Array]:
    types = [jax.typeof(each) for each in inputs]
    groups: dict[Any, list[int]] = {}
    for place, each in enumerate(types):
        groups.setdefault(each.dtype, []).append(place)

    def kernel(vectors: list[Array]) -> list[Array]:
        unpacked = {}
        for vector, places in zip(vectors, groups.values(), strict=True):
            ends = itertools.accumulate(types[place].size for place in places)
            for place, end in zip(places, ends, strict=True):
                unpacked[place] = vector[end - types[place].size : end].reshape(types[place].shape)
        marks = jnp.stack([vector[-1].astype(jnp.float32) for vector in vectors]).sum()
        results = plain(*(unpacked[place] for place in range(len(types))))
        return [jnp.where(marks > 0, each, marks.astype(each.dtype)) for each in results]

    # XLA does not run loops as it compiles, so it cannot know that this one ends above zero.
    mark = jax.lax.while_loop(lambda x: x * x < 9, lambda x: x * x + 1, jnp.float32(1))[None]
    vectors = [
        jnp.concatenate([*(jnp.ravel(inputs[place]) for place in places), mark.astype(dtype)])
        for dtype, places in groups.items()
    ]
    return set_xla_metadata(jax.jit(kernel)(vectors), xla_cpu_small_call=True, inlineable=False)
