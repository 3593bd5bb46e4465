"""A loop over small arrays, compiled as one function."""

import functools
import re
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

_NEEDS_RUNTIME = re.compile(r"custom_call|stablehlo\.(scatter|sort|fft|optimization_barrier)")

COMPILER_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
"""For the outermost `jit`, or XLA hands larger sums to a library that one kernel cannot call."""


def in_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, without XLA's CPU runtime dispatching each operation of its loops.

    That is several times quicker where the arrays are small. Whatever user code it calls must
    pass `fits_one_kernel`.
    """
    result = jax.jit(function)(*arguments)
    return set_xla_metadata(result, xla_cpu_small_call=True, inlineable=False)


def fits_one_kernel(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether a function runs on the CPU with no operation that only the runtime can do."""
    if jax.default_backend() != "cpu":
        return False
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
    lowered = jax.jit(functools.partial(function)).lower(*shapes)  # a partial is always hashable
    return not _NEEDS_RUNTIME.search(lowered.as_text())
