"""Running a kernel over many runs, a block of lanes at a time, on one device."""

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

from jaxcycles.models._base import AbstractModel
from jaxcycles.sweeps import _backend

_ACCELERATOR_WIDENING = 256
_WARP = 32


@dataclass(frozen=True)
class Engine:
    """One device, and the threads that keep it busy.

    On a CPU a kernel always sees the same number of lanes, so a run meets the same machine code
    wherever it falls in a chunk. That makes results, even chaotic ones, identical to the last bit.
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
        """`kernel(*shared, *rest)` compiled, as a function of `rest`.

        Results stay where they are: on an accelerator, or as NumPy's views of the host's memory.
        """
        arrays, others = eqx.partition(shared, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        leaves = jax.device_put(leaves, self.device)
        options, layout = jax.tree.flatten(others)
        static = (kernel, structure, tuple(options), layout, self.code_digest)
        models = [each for each in shared if isinstance(each, AbstractModel)]
        compiled = _compiled(tuple(_backend.cpu_options(self.device, *models).items()))
        on_host = not _backend.is_accelerator(self.device)

        def call(*rest: Any) -> PyTree:
            if self.stopped.is_set():
                raise CancelledError
            result = compiled(static, leaves, rest)
            return jax.tree.map(np.asarray, result) if on_host else result

        return call

    def map(self, work: Callable[[PyTree], PyTree], runs: PyTree, lanes: int) -> PyTree:
        """`work` on blocks of `lanes` runs, joined again on the host. Runs lie along first axes.

        On an accelerator, the last block is only as wide as the work that is left.
        """
        count = len(jax.tree.leaves(runs)[0])
        joined: list[PyTree] = []
        lock = threading.Lock()

        def one_block(first: int) -> None:
            left, width = count - first, lanes
            if _backend.is_accelerator(self.device):
                width = min(lanes, max(_WARP, 1 << (left - 1).bit_length()))
            own = slice(first, first + width)
            # The last block is filled up with copies of its last run.
            rows = own if width <= left else np.minimum(first + np.arange(width), count - 1)
            with self.active():
                result = jax.tree.map(to_host, work(jax.tree.map(lambda x: x[rows], runs)))
            with lock:
                if not joined:
                    joined.append(
                        jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), result)
                    )
            jax.tree.map(lambda whole, x: np.copyto(whole[own], x[:left]), joined[0], result)

        spread = map if self.threads is None else self.threads.map
        list(spread(one_block, range(0, count, lanes)))
        return joined[0]


def to_host(array: Any) -> np.ndarray:
    """The one way by which results leave a device."""
    return np.asarray(array)


def lanes_on(device: Any, cpu_lanes: int, bytes_per_lane: int) -> int:
    """The most lanes for a device: few on a CPU, to stay in its cache, and many on a GPU."""
    if not _backend.is_accelerator(device):
        return cpu_lanes
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    fitting = max(1, memory // (8 * bytes_per_lane))
    return min(cpu_lanes * _ACCELERATOR_WIDENING, 1 << (fitting.bit_length() - 1))


@functools.cache
def _compiled(cpu_options: tuple[tuple[str, Any], ...]) -> Callable[..., PyTree]:
    def sweep_kernel(static: tuple, leaves: list, rest: tuple) -> PyTree:
        kernel, structure, options, layout, _ = static
        shared = eqx.combine(structure.unflatten(leaves), layout.unflatten(options))
        with _backend.tracing_with_tricks(bool(cpu_options)):
            return kernel(*shared, *rest)

    return jax.jit(sweep_kernel, static_argnums=0, compiler_options=dict(cpu_options) or None)
