import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

from jaxcycles.runtime import _one_kernel


@pytest.mark.slow
def test_no_function_aborts_the_interpreter():
    script = Path(__file__).with_name("one_kernel_cases.py")
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr[-2000:]


@pytest.mark.parametrize("cause", ["the switch", "a renamed option"])
def test_the_plain_path_is_taken(cause, monkeypatch):
    if cause == "the switch":
        monkeypatch.setenv("JAXCYCLES_FAST_PATHS", "0")
    else:
        monkeypatch.setattr(_one_kernel, "COMPILER_OPTIONS", {"xla_cpu_renamed_since": ""})
    options = _one_kernel.kernel_options()
    double = jax.jit(lambda x: _one_kernel.in_one_kernel(jnp.add, x, x), compiler_options=options)
    assert "small_call" not in double.lower(1.5).as_text()
    assert double(1.5) == 3
