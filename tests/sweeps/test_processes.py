import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

SCRIPT = Path(__file__).parent / "users_script.py"


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(SCRIPT)


@pytest.fixture(autouse=True, params=["xla", "generated"])
def kernel(request, monkeypatch):
    monkeypatch.setenv("JAXCYCLES_DEVICE", "cpu")
    monkeypatch.setenv("JAXCYCLES_KERNEL", request.param.replace("generated", "host"))
    return request.param


def run_script(how, store, **environment):
    command = [sys.executable, SCRIPT, how, store]
    return subprocess.run(
        command, capture_output=True, text=True, env=os.environ | environment, timeout=600
    )


def assert_as_if_run_here(store, script, kernel):
    assert xr.open_zarr(store).attrs["kernel"] == kernel
    xr.testing.assert_equal(xr.open_zarr(store).load(), script["run"]())
    xr.testing.assert_equal(xr.open_zarr(f"{store}.attractors").load(), script["attractors"]())


@pytest.mark.slow
def test_a_sweep_killed_outright_is_finished_by_the_same_call(tmp_path, script, kernel):
    store = tmp_path / "map.zarr"
    assert run_script("killed", store).returncode == -signal.SIGKILL
    assert 0 < xr.open_zarr(store)["done"].sum() < 600
    xr.testing.assert_equal(script["run"](store), script["run"]())
    assert xr.open_zarr(store).attrs["kernel"] == kernel


@pytest.mark.slow
def test_several_devices_all_work_and_give_the_same_result(tmp_path, script, kernel):
    done = run_script("devices", tmp_path / "map.zarr", JAX_NUM_CPU_DEVICES="3")
    assert done.stdout.strip() == "3", done.stderr
    assert_as_if_run_here(tmp_path / "map.zarr", script, kernel)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_result(tmp_path, script, kernel):
    done = run_script("cluster", tmp_path / "map.zarr")
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) < 150, "the worker was not killed before the sweep ended"
    assert_as_if_run_here(tmp_path / "map.zarr", script, kernel)
