"""Who evaluates the chunks: this machine's devices, or a Dask cluster."""

import functools
import itertools
import math
import pickle
import queue
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Any

import jax
import numpy as np

from jaxcycles._errors import InputError
from jaxcycles._threads import kernels_at_once
from jaxcycles.sweeps import _backend
from jaxcycles.sweeps._engine import Engine
from jaxcycles.sweeps._measures import AbstractEvaluator, Batch
from jaxcycles.sweeps._plan import Region

Chunks = Iterable[tuple[Region, Batch]]
Results = Generator[tuple[Region, dict[str, np.ndarray]], None, None]
Report = Callable[[float], None]

# While one chunk is with the host, the other keeps the device busy.
_CHUNKS_PER_DEVICE = 2
_SECONDS_TO_WIND_DOWN = 2


class LocalWorkers:
    """Every local device, each with its own chunks. On a CPU, a thread feeds each core."""

    def __init__(self, evaluator: AbstractEvaluator, calls_lapack: bool) -> None:
        self._evaluator = evaluator
        self._threads = kernels_at_once(calls_lapack)
        self._devices = jax.local_devices()

    def chunk_for(self, points: int) -> int:
        shares = 1 if len(self._devices) == 1 else _CHUNKS_PER_DEVICE * len(self._devices)
        return min(self._evaluator.chunk_on(self._devices[0]), math.ceil(points / shares))

    def run(self, chunks: Chunks, report: Report) -> Results:
        stopped = threading.Event()
        idle: queue.SimpleQueue[Engine] = queue.SimpleQueue()

        def evaluate(region: Region, batch: Batch) -> tuple[Region, dict[str, np.ndarray]]:
            engine = idle.get()
            try:
                with engine.active():
                    return region, self._evaluator.evaluate(batch, engine)
            finally:
                idle.put(engine)

        with ExitStack() as stack:
            wide = _backend.is_accelerator(self._devices[0])
            threads = ThreadPoolExecutor(2 * len(self._devices) if wide else self._threads)
            x64, digest = jax.enable_x64.value, self._evaluator.code_digest
            for device in self._devices * _CHUNKS_PER_DEVICE:
                idle.put(Engine(device, x64, digest, threads, report, stopped))
            slots = idle.qsize()
            drivers = ThreadPoolExecutor(slots)
            waiting = iter(chunks)
            running: set[Future] = set()
            # A kernel cannot be interrupted, and that of a user's measure may run for hours.
            for pool in (threads, drivers):
                stack.callback(pool.shutdown, wait=False, cancel_futures=True)
            stack.callback(lambda: wait(running, timeout=_SECONDS_TO_WIND_DOWN))
            stack.callback(stopped.set)
            while True:
                more = itertools.islice(waiting, slots - len(running))
                running |= {drivers.submit(evaluate, *chunk) for chunk in more}
                if not running:
                    return
                finished, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in finished)


class DaskWorkers:
    """A cluster. Results come back to this process, so the workers need no shared disk."""

    def __init__(self, evaluator: AbstractEvaluator, client: Any) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
        self._evaluator = evaluator
        self._client = client

    @functools.cached_property
    def _job(self) -> bytes:
        """Each task carries all that it needs, so any worker can redo one that another lost."""
        from jaxcycles.sweeps._pickling import dumps

        return dumps((self._evaluator, jax.enable_x64.value))

    def _slots(self) -> int:
        return 2 * max(1, sum(self._client.nthreads().values()))

    def chunk_for(self, points: int) -> int:
        # The workers' devices need not be like this machine's.
        most = self._client.submit(chunk_on_worker, self._job, pure=False).result()
        return min(most, math.ceil(points / self._slots()))

    def run(self, chunks: Chunks, report: Report) -> Results:
        from distributed import as_completed

        waiting = iter(chunks)
        running: dict[Any, tuple[Region, int]] = {}
        completed = as_completed(loop=self._client.loop)
        try:
            while True:
                for region, batch in itertools.islice(
                    waiting, max(0, self._slots() - len(running))
                ):
                    future = self._client.submit(evaluate_chunk, self._job, *batch, pure=False)
                    running[future] = region, len(batch.point)
                    completed.add(future)
                if not running:
                    return
                future = next(completed)
                region, count = running.pop(future)
                yield region, future.result()
                report(count)
        finally:
            self._client.cancel(list(running))


def chunk_on_worker(job: bytes) -> int:
    """The points that make a good chunk for the device of the process that runs this."""
    return _unpack(job)[0].chunk_on(jax.local_devices()[0])


def evaluate_chunk(job: bytes, *batch: Any) -> dict[str, np.ndarray]:
    """The task that a Dask worker runs."""
    evaluator, x64 = _unpack(job)
    engine = Engine(jax.local_devices()[0], x64, evaluator.code_digest)
    with engine.active():
        return evaluator.evaluate(Batch(*batch), engine)


@functools.lru_cache(maxsize=4)
def _unpack(job: bytes) -> tuple[AbstractEvaluator, bool]:
    # Unpickled anew, a user's function would be a new object, and be compiled for every chunk.
    return pickle.loads(job)
