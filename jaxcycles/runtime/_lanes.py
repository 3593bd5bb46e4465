"""What a kernel does differently on a CPU and on an accelerator."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcycles.runtime._devices import placed_on
from jaxcycles.runtime._one_kernel import COMPILER_OPTIONS, in_one_kernel
from jaxcycles.runtime._xla import fast_paths, supported

_UNWANTED_CPU_PASSES = (
    "cse_barrier_expander",  # on JAX 0.10 it drops barriers before fusion, which then repeats work
    "small-while-loop-hoisting",  # it cannot compile a loop that has a barrier in it
    "cpu-parallel-task-assigner",  # each core has a block of its own already
)
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": ",".join(_UNWANTED_CPU_PASSES),
} | COMPILER_OPTIONS
_NUMBERS_IN_A_TILE, _WIDEST_TILE = 2**23, 2**14
# Up to here, dispatching a loop's operations takes a CPU longer than doing them.
_FEW_LANES = 32
_keeper: ContextVar[Callable[[Any], Any] | None] = ContextVar("keeper", default=None)


def cpu_options(device: Any, *models: Any) -> dict[str, Any]:
    """The compiler options that the CPU's tricks need. With none, kernels are plain JAX."""
    with placed_on(device):
        if not (fast_paths() and _working_options()):
            return {}
        wanted = {name: x for model in models for name, x in model._cpu_options().items()}
        return _working_options() | (supported(wanted) if wanted else {})


@functools.cache
def _working_options() -> dict[str, Any]:
    options = supported(_CPU_OPTIONS)

    # XLA ignores the name of a pass that it no longer has, so the options are put to the test.
    def probe(x: jax.Array, steps: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, steps, lambda _, x: jax.lax.optimization_barrier(x * x) + 1, x)

    try:
        jax.jit(probe).lower(np.float32(0), np.int32(0)).compile(compiler_options=options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options if "xla_disable_hlo_passes" in options else {}


def tracing_with_tricks(wanted: bool = True) -> AbstractContextManager[None]:
    """What is traced inside uses the CPU's tricks: barriers, and polynomials for functions."""
    return _keeping_by(jax.lax.optimization_barrier if wanted else None)


@contextmanager
def _keeping_by(keeper: Callable[[Any], Any] | None) -> Iterator[None]:
    token = _keeper.set(keeper)
    try:
        yield
    finally:
        _keeper.reset(token)


def uses_tricks() -> bool:
    """Whether the kernel that is being traced is for a CPU's fast path, or to be generated."""
    return _keeper.get() is not None


def keep(values: PyTree) -> PyTree:
    """Have values computed once and stored. A CPU would compute them again for each use."""
    return values if (keeper := _keeper.get()) is None else jax.tree.map(keeper, values)


def repeat(step: Callable[..., tuple], first: PyTree, length: int) -> tuple[PyTree, PyTree]:
    """`lax.scan` with nothing to scan, over lanes. On a CPU, a few take it in one kernel."""
    lanes = jax.tree.leaves(first)[0]
    if not (uses_tricks() and 1 < len(lanes) <= _FEW_LANES):
        return jax.lax.scan(step, first, length=length)

    def loop(first: PyTree, one: jax.Array) -> tuple[PyTree, PyTree]:
        # One kernel can hold no barrier, but XLA never repeats a division either.
        with _keeping_by(lambda x: x / one if x.dtype == one.dtype else x):
            return jax.lax.scan(step, first, length=length)

    return in_one_kernel(loop, first, jax.numpy.ones((), lanes.dtype))


def where_the_data_are(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function(xp, arrays, *options)`, by NumPy on the host and compiled on an accelerator."""

    @functools.partial(jax.jit, static_argnums=1)
    def compiled(array: jax.Array, options: tuple) -> PyTree:
        return function(jax.numpy, array, *options)

    @functools.wraps(function)
    def call(array: Any, *options: Any) -> PyTree:
        if isinstance(jax.tree.leaves(array)[0], jax.Array):
            return compiled(array, options)
        # Failed and extinct runs hold NaN and infinities, on purpose.
        with np.errstate(all="ignore"):
            return function(np, array, *options)

    return call


def in_tiles(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`where_the_data_are` for an array of (samples, runs), whose results come to the host.

    A device sums and transforms in an order that depends on how many runs it is given. So it is
    always given as many, and the last bits do not depend on the chunks.
    """
    on_a_tile = where_the_data_are(function)

    @functools.wraps(function)
    def call(array: Any, *options: Any) -> PyTree:
        if not isinstance(array, jax.Array):
            return on_a_tile(array, *options)
        samples, runs = array.shape
        width = min(max(1, _NUMBERS_IN_A_TILE // samples), _WIDEST_TILE)
        tiles = [on_a_tile(_tile(array, first, width), *options) for first in range(0, runs, width)]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:runs], *tiles)

    return call


@functools.partial(jax.jit, static_argnums=2)
def _tile(array: jax.Array, first: int, width: int) -> jax.Array:
    return jax.numpy.take(array, first + np.arange(width), axis=1, mode="clip")
