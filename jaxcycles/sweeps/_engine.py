"""Running a kernel over many runs, a fixed number of lanes at a time, on one device."""

import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

_UNWANTED_CPU_PASSES = (
    "cse_barrier_expander",  # on JAX 0.10 it drops barriers before fusion, which then repeats work
    "small-while-loop-hoisting",  # it cannot compile a loop that has a barrier in it
    "cpu-parallel-task-assigner",  # each core has a block of its own already
)
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": ",".join(_UNWANTED_CPU_PASSES),
}
_ACCELERATOR_WIDENING = 256


@dataclass(frozen=True)
class Engine:
    """One device, and the threads that keep it busy.

    A kernel always sees the same number of lanes, so a run meets the same machine code wherever
    it falls in a chunk. That is what makes results, even chaotic ones, identical to the last bit.
    """

    device: Any
    x64: bool
    # JAX would reuse a kernel that read a global which the user has changed since.
    code_digest: str = ""
    threads: Executor | None = None
    report: Callable[[float], None] = lambda points: None
    stopped: threading.Event = field(default_factory=threading.Event)

    @contextmanager
    def active(self) -> Iterator[None]:
        """JAX's settings belong to a thread, so each of ours takes them on."""
        with jax.enable_x64(self.x64), jax.default_device(self.device):
            yield

    def bind(self, kernel: Callable[..., PyTree], *shared: Any) -> Callable[..., PyTree]:
        """`kernel(*shared, *rest)` compiled, as a function of `rest` that returns NumPy arrays."""
        arrays, others = eqx.partition(shared, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        leaves = jax.device_put(leaves, self.device)
        options, layout = jax.tree.flatten(others)
        static = (kernel, structure, tuple(options), layout, self.code_digest)
        compiled = _compiled(self.device.platform)
        return lambda *rest: jax.tree.map(np.asarray, compiled(static, leaves, rest))

    def map(self, work: Callable[[PyTree], PyTree], runs: PyTree, lanes: int) -> PyTree:
        """`work` on blocks of `lanes` runs, joined again. Runs lie along each first axis."""
        count = len(jax.tree.leaves(runs)[0])

        def one_block(first: int) -> PyTree:
            if self.stopped.is_set():
                raise CancelledError
            # The last block is filled up with copies of its last run.
            rows = np.minimum(np.arange(first, first + lanes), count - 1)
            with self.active():
                result = work(jax.tree.map(lambda x: x[rows], runs))
            return jax.tree.map(lambda x: x[: count - first], result)

        spread = map if self.threads is None else self.threads.map
        blocks = list(spread(one_block, range(0, count, lanes)))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def lanes_on(device: Any, cpu_lanes: int, bytes_per_lane: int) -> int:
    """Lanes for a device: few on a CPU, to stay in its cache, and many on an accelerator."""
    if device.platform == "cpu":
        return cpu_lanes
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    fitting = max(1, memory // (8 * bytes_per_lane))
    return min(cpu_lanes * _ACCELERATOR_WIDENING, 1 << (fitting.bit_length() - 1))


@functools.cache
def _compiled(platform: str) -> Callable[..., PyTree]:
    def sweep_kernel(static: tuple, leaves: list, rest: tuple) -> PyTree:
        kernel, structure, options, layout, _ = static
        return kernel(*eqx.combine(structure.unflatten(leaves), layout.unflatten(options)), *rest)

    options = _CPU_OPTIONS if platform == "cpu" else None
    return jax.jit(sweep_kernel, static_argnums=0, compiler_options=options)
