"""What this XLA can do, so that a fast path falls back to a plain one and never fails."""

import functools
import os
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from jaxcycles.runtime._devices import current_device, works_on_cpu

Values = TypeVar("Values")

MANY_SMALL_KERNELS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
}
"""A year of the vole IBM is 300 small kernels. These compile them together, and not each alone."""


def fast_paths() -> bool:
    """Whether to use the tricks for XLA's CPU backend. JAXCYCLES_FAST_PATHS=0 turns them off."""
    wanted = os.environ.get("JAXCYCLES_FAST_PATHS", "1").strip().lower()
    return wanted not in ("0", "false", "no", "off") and works_on_cpu()


def supported(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the compiler `options` that XLA accepts for the device that has the work.

    Asking starts JAX's backend, so ask when a kernel is first needed, and not on import.
    """
    accepts = functools.partial(_accepts, current_device())
    if accepts(tuple(options.items())):
        return dict(options)
    return {name: value for name, value in options.items() if accepts(((name, value),))}


def quick_compiling(unpolished: bool = False) -> dict[str, Any]:
    """The `compiler_options` for a large graph of small arrays, which halve its time to compile.

    `unpolished` also skips the passes that only long loops repay.
    """
    options = {"xla_backend_optimization_level": 1} if unpolished else {}
    return supported(options | {"xla_cpu_use_fusion_emitters": False}) if fast_paths() else {}


def on_one_core() -> dict[str, Any]:
    """The `compiler_options` for a program that has a core to itself, beside others like it."""
    return supported({"xla_disable_hlo_passes": "cpu-parallel-task-assigner"})


def wide_vectors(model: Any) -> dict[str, Any]:
    """The `compiler_options` for many runs of a model side by side."""
    options = {"xla_cpu_prefer_vector_width": 512} | model._cpu_options()
    return supported(options) if fast_paths() else {}


def stored(values: Values) -> Values:
    """`values`, computed once. XLA would otherwise work them out anew in each cell that uses them.

    `optimization_barrier` would do, but JAX 0.10 drops it on a CPU before it has had its effect.
    """
    with set_xla_metadata(inlineable="false"):
        return _identity(values)


@jax.jit
def _identity(values: Values) -> Values:
    return values


@functools.cache
def _accepts(device: Any, options: tuple[tuple[str, Any], ...]) -> bool:
    there = jax.sharding.SingleDeviceSharding(device)
    nothing = jax.jit(lambda x: x).lower(jax.ShapeDtypeStruct((), np.float32, sharding=there))
    try:
        nothing.compile(compiler_options=dict(options))
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True
