"""Where a device's generated kernels are built and launched, if anywhere."""

import functools
import os
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from jaxcycles._errors import NoKernel, unknown_name
from jaxcycles.runtime._cuda import Gpu
from jaxcycles.runtime._devices import host_device, is_accelerator, wide_devices
from jaxcycles.runtime._host import Host


class Builder(Protocol):
    """Turns a kernel's text into a launch. A `wave` of lanes takes about as long as one does."""

    wave: int

    def build(self, text: str) -> Callable[[np.ndarray, int], None]: ...

    def __hash__(self) -> int: ...


_HOST = Host()
_gpu = functools.cache(Gpu)


def sweep_devices() -> list[Any]:
    """The local devices that share a sweep. The host's build of a kernel needs the CPU's memory."""
    devices = wide_devices()
    return [host_device()] if _wanted() == "host" and is_accelerator(devices[0]) else devices


def builder_for(device: Any) -> Builder:
    """The builder that JAXCYCLES_KERNEL and the device allow. `NoKernel` says why there is none."""
    wanted = _wanted()
    if wanted == "xla":
        raise NoKernel("JAXCYCLES_KERNEL is xla")
    if wanted == "host":
        if device.platform != "cpu":
            raise NoKernel("JAXCYCLES_KERNEL is host, and JAX has no CPU")
        return _HOST
    if (ordinal := cuda_ordinal(device)) is None:
        raise NoKernel("the sweep is not on an NVIDIA GPU")
    return _gpu(ordinal)


def cuda_ordinal(device: Any) -> int | None:
    """CUDA's number for one of JAX's devices. JAX calls AMD's cards "gpu" too."""
    is_cuda = device.platform == "gpu" and "cuda" in device.client.platform_version.lower()
    return device.local_hardware_id if is_cuda else None


def _wanted() -> str:
    wanted = os.environ.get("JAXCYCLES_KERNEL", "").strip().lower()
    if wanted not in ("", "host", "xla"):
        raise unknown_name("kernel", wanted, ("host", "xla"), "in JAXCYCLES_KERNEL")
    return wanted
