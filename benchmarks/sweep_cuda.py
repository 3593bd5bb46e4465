"""Compile the sweep's kernels for an A100, with no GPU, and count the launches in their loops.

    pip install --no-deps jax-cuda13-plugin jax-cuda13-pjrt nvidia-cuda-nvcc nvidia-nvvm \
        nvidia-cuda-runtime nvidia-nvjitlink
    JAX_PLATFORMS=cpu python benchmarks/sweep_cuda.py

The first two must have JAX's version. These are counts: sweep_flows.py times a real GPU.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from harness import save
from jax.experimental import topologies
from sweep_workloads import WORKLOADS

import jaxcycles as jc
from jaxcycles.sweeps._backend import tracing_with_tricks
from jaxcycles.sweeps._flow_kernel import flow_years
from jaxcycles.sweeps._kernels import map_years
from jaxcycles.sweeps._measures import Batch, measure_lanes

LANES = 4096
# From OpenXLA's specification of the device.
A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 core_count: 108 fpus_per_core: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 1555200000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41
  device_memory_size: 42331013120 cuda_compute_capability { major: 8 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } device_description_str: "A100"
"""


def kernels() -> dict[str, tuple]:
    """Each kernel, then its arguments."""
    ones, index = np.ones(LANES), np.arange(LANES, dtype=np.uint32)
    states, seed = np.zeros((LANES, 2)), np.zeros(2, np.uint32)
    found: dict[str, tuple] = {}
    for name in ("taylor", "breaks"):
        flow, values = WORKLOADS[name].model, dict.fromkeys(WORKLOADS[name].axes, ones)
        found[name] = (partial(flow_years, flow, 12), values, states, 3, 1e-6, True)
    found["map"] = (partial(map_years, jc.models.DelayedMSS(), 1), {"r": ones}, states, 3)
    noisy = partial(measure_lanes, jc.Statistics(), jc.models.Hassell(sigma=1))
    found["noisy map"] = (noisy, seed, Batch({"r": ones}, index, index))
    return found


def launches(device: Any, tricks: bool, kernel: Callable[..., Any], *arguments: Any) -> list[int]:
    """The launches in one turn of each of the compiled kernel's loops."""

    def traced(*arguments: Any) -> Any:
        with tracing_with_tricks(tricks):
            return kernel(*arguments)

    sharding = jax.sharding.SingleDeviceSharding(device)
    arrays = jax.tree.map(np.asarray, arguments)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arrays
    )
    text = jax.jit(traced).lower(*shapes).compile().as_text()
    bodies = [
        re.findall(rf"^%?{re.escape(name)} \(.*?^}}", text, re.S | re.M)[0]
        for name in re.findall(r"body=%?([\w.\-]+)", text)
    ]
    return [len(re.findall(r" (fusion|copy|custom-call)\(", body)) for body in bodies]


def main() -> None:
    topology = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    results = {}
    for name, kernel in kernels().items():
        own, cpus = (launches(topology.devices[0], tricks, *kernel) for tricks in (False, True))
        results[name] = {"launches": own, "with_the_cpus_tricks": cpus}
        print(f"{name:10} {own} in its loops; {cpus} if it kept the CPU's tricks", flush=True)
    save("sweep_cuda", results)


if __name__ == "__main__":
    main()
