"""Sweeps through the code that launches on a GPU, with driver.c for NVIDIA's driver."""

import ctypes
import json
import sys
from pathlib import Path

import jax
import numpy as np
import xarray as xr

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


def sweep(years=20, **options):
    model, design = jc.models.Ricker(sigma=0.2), jc.grid(r=np.linspace(0.5, 1.5, 1500))
    return jc.sweep(
        model, design, jc.Statistics(years), key=jax.random.key(0), progress=False, **options
    )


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

variable("refusals").value = 1
found["new kernel with no memory"] = sweep(21).attrs["kernel_reason"]

store = Path(sys.argv[1]).with_name("sweep.zarr")
variable("failing").value = variable("launches").value + 12
try:
    sweep(store=store, chunk=100)
except OSError as error:
    found["fault"], found["kept"] = str(error), int(xr.open_zarr(store)["done"].sum())
variable("failing").value = 2**31 - 1
found["the same after a fault"] = sweep(store=store).equals(launched)

_builders.cuda_ordinal = lambda device: 1
print(json.dumps(found | {"reason": sweep().attrs["kernel_reason"]}))
