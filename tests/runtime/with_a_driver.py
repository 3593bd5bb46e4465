"""Sweeps through the code that launches on a GPU, with driver.c for NVIDIA's driver."""

import ctypes
import json
import sys

import jax
import numpy as np

import jaxcycles as jc
from jaxcycles.runtime import _builders, _cuda
from jaxcycles.runtime._host import compile_for_host

DRIVER = ctypes.CDLL(sys.argv[1], ctypes.RTLD_GLOBAL)
by_nvrtc = _cuda.compile_for_gpu
architectures = set()


def variable(name, kind=ctypes.c_int):
    return kind.in_dll(DRIVER, name)


def compile_both(text, architecture):
    architectures.add(architecture)
    kernel = ctypes.cast(compile_for_host(text).run, ctypes.c_void_p)
    variable("next_kernel", ctypes.c_void_p).value = kernel.value
    return by_nvrtc(text, architecture)


def sweep():
    model, design = jc.models.Ricker(sigma=0.2), jc.grid(r=np.linspace(0.5, 1.5, 1500))
    return jc.sweep(model, design, jc.Statistics(20), key=jax.random.key(0), progress=False)


plain = sweep()
_cuda.compile_for_gpu, _builders.cuda_ordinal = compile_both, lambda device: 0
launched = sweep()
variable("refusals").value = 12
in_less_memory = sweep()
found = {
    "kernels": [each.attrs["kernel"] for each in (plain, launched, in_less_memory)],
    "error": float(abs(launched["mean"] / plain["mean"] - 1).max()),
    "the same in less memory": launched.equals(in_less_memory),
    "architectures": sorted(architectures),
} | {name: variable(name).value for name in ("launches", "refusals", "unfinished")}
_builders.cuda_ordinal = lambda device: 1
print(json.dumps(found | {"reason": sweep().attrs["kernel_reason"]}))
