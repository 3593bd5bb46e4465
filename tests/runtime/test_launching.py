"""The code that compiles for a GPU and launches on it, with no GPU."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxcycles._errors import NoKernel
from jaxcycles.runtime import Launcher, _launch
from jaxcycles.runtime._cuda import compile_for_gpu

HERE = Path(__file__).parent


def test_a_sweep_goes_through_nvrtc_and_the_driver(tmp_path):
    driver = tmp_path / "libcuda.so.1"
    build = ["cc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", HERE / "driver.c", "-o", driver]
    subprocess.run(build, check=True)
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "JAXCYCLES_KERNEL": ""}
    command = [sys.executable, HERE / "with_a_driver.py", driver]
    found = json.loads(subprocess.check_output(command, env=settings))
    assert found["kernels"] == ["xla", "generated", "generated"]
    assert found["error"] < 1e-6
    assert found["architectures"] == ["sm_90"]
    assert found["launches"] > 4 and found["unfinished"] == 0
    assert found["refusals"] == 0 and found["the same in less memory"]
    assert "cuLaunchKernel with CUDA_ERROR_OUT_OF_MEMORY" in found["new kernel with no memory"]
    assert "CUDA_ERROR_LAUNCH_TIMEOUT" in found["fault"] and 0 < found["kept"] < 1500
    assert found["the same after a fault"]
    assert "cuDeviceGet with CUDA_ERROR_INVALID_VALUE" in found["reason"]


def test_nvrtcs_complaint_is_the_reason():
    with pytest.raises(NoKernel, match=r"NVRTC could not compile it .*nothing.* is undefined"):
        compile_for_gpu('extern "C" __global__ void run() { nothing(); }', "sm_90")


@pytest.mark.parametrize("seconds_a_wave", [1e-4, 0.03, 2.0])
def test_launches_cover_each_lane_once_and_are_short(monkeypatch, seconds_a_wave):
    clock, ranges, pauses = [0.0], [], []

    class Card:
        wave = 100

        def build(self, text):
            def launch(words, count):
                ranges.append(range(*words[:2]))
                clock[0] += seconds_a_wave * count / self.wave

            return launch

    monkeypatch.setattr(_launch.time, "perf_counter", lambda: clock[0])
    Launcher(Card(), "")(10_050, [np.float64(1)], lambda: pauses.append(clock[0]))
    assert [lane for each in ranges for lane in each] == list(range(10_050))
    assert len(pauses) == len(ranges)
    assert np.diff([*pauses, clock[0]]).max() <= max(0.25, seconds_a_wave) + 1e-9
    assert len(ranges) <= 5 + 1.1 * clock[0] / max(0.25, seconds_a_wave)
