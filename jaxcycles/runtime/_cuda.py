"""A generated kernel on an NVIDIA GPU: compiled by NVRTC, and launched by the driver.

Both are called through NVIDIA's cuda-bindings. The kernel works on JAX's own arrays, which lie in
the device's primary context, so there is no second pool of memory.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxcycles._errors import NoKernel

# A block keeps its registers until its last run ends, so a block is one warp.
_THREADS_IN_A_BLOCK = 32
# What a multiprocessor holds of a kernel that takes 128 registers a thread.
_THREADS_AT_ONCE = 512


class Gpu:
    """The device with this number in CUDA.

    Attributes:
        wave: about how many threads it runs at once.
    """

    def __init__(self, ordinal: int) -> None:
        self._driver = driver = _bindings()[0]
        try:
            self._call("cuInit", 0)
        except RuntimeError as error:
            raise NoKernel(f"NVIDIA's driver cannot be loaded ({error})") from None
        device = self._call("cuDeviceGet", ordinal)

        def about(name: str) -> int:
            attribute = getattr(driver.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
            return self._call("cuDeviceGetAttribute", attribute, device)

        major, minor = about("COMPUTE_CAPABILITY_MAJOR"), about("COMPUTE_CAPABILITY_MINOR")
        self._architecture = f"sm_{major}{minor}"
        self.wave = _THREADS_AT_ONCE * about("MULTIPROCESSOR_COUNT")
        self._context = self._call("cuDevicePrimaryCtxRetain", device)

    def build(self, text: str) -> Callable[[np.ndarray, int], None]:
        """The kernel as a function of its argument and a count of threads, which waits for them."""
        image = compile_for_gpu(text, self._architecture)
        with self._current():
            function = self._call(
                "cuModuleGetFunction", self._call("cuModuleLoadData", image), b"run"
            )

        has_run = False

        def launch(words: np.ndarray, threads: int) -> None:
            nonlocal has_run
            stream = self._driver.CUstream(self._driver.CU_STREAM_PER_THREAD)
            shape = (-(-threads // _THREADS_IN_A_BLOCK), 1, 1, _THREADS_IN_A_BLOCK, 1, 1)
            addresses = np.array([words.ctypes.data], np.uint64)
            arguments = (function, *shape, 0, stream, addresses.ctypes.data, 0)
            # A kernel that cannot start is left to XLA. A later fault is the card's, and would
            # stop XLA too, so it must not make the sweep begin again.
            with self._current(has_run):
                self._call("cuLaunchKernel", *arguments, under_way=has_run)
                has_run = True
                self._call("cuStreamSynchronize", stream, under_way=True)

        return launch

    @contextmanager
    def _current(self, under_way: bool = False) -> Iterator[None]:
        self._call("cuCtxPushCurrent", self._context, under_way=under_way)
        try:
            yield
        finally:
            self._driver.cuCtxPopCurrent()

    def _call(self, name: str, *arguments: Any, under_way: bool = False) -> Any:
        status, *results = getattr(self._driver, name)(*arguments)
        if not status:
            return results[0] if results else None
        answer = f"NVIDIA's driver answered {name} with {status.name}"
        if not under_way:
            raise NoKernel(answer)
        if status == self._driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY:
            raise MemoryError(answer)
        raise OSError(
            f"The GPU failed: {answer}. A store keeps what is finished, and in a new process the "
            "same call will do the rest."
        )


@functools.lru_cache(maxsize=32)
def compile_for_gpu(text: str, architecture: str) -> bytes:
    """Machine code for an architecture such as sm_90. It needs no device, and no CUDA toolkit."""
    nvrtc, options = _bindings()[1], [f"--gpu-architecture={architecture}".encode(), b"-w"]
    try:
        _, program = nvrtc.nvrtcCreateProgram(text.encode(), b"run.cu", 0, [], [])
    except RuntimeError as error:
        raise NoKernel(f"NVRTC cannot be loaded ({str(error).splitlines()[0]})") from None

    def fetched(what: str) -> bytes:
        content = bytearray(getattr(nvrtc, f"nvrtcGet{what}Size")(program)[1])
        getattr(nvrtc, f"nvrtcGet{what}")(program, content)
        return bytes(content)

    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        if status:
            log = fetched("ProgramLog").decode(errors="replace").strip("\0\n").partition("\n")[0]
            raise NoKernel(f"NVRTC could not compile it ({log or status.name})")
        return fetched("CUBIN")
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _bindings() -> tuple[Any, Any]:
    try:
        from cuda.bindings import driver, nvrtc
    except ImportError:
        raise NoKernel('cuda-bindings is not installed: pip install ".[cuda]" brings it') from None
    return driver, nvrtc
