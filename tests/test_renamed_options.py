"""Every tool that passes options to XLA, under an XLA that knows none of them."""

import subprocess
import sys

import pytest

RENAME = """
import jax

def renaming(function):
    def renamed(*arguments, compiler_options=None, **more):
        options = {f"{name}_renamed": x for name, x in dict(compiler_options or {}).items()}
        return function(*arguments, compiler_options=options or None, **more)
    return renamed

jax.jit = renaming(jax.jit)
jax.stages.Lowered.compile = renaming(jax.stages.Lowered.compile)

import jaxcycles as jc
from jaxcycles.models import AR2, Ricker
from numpy.testing import assert_allclose

key, lynx = jax.random.key(0), jc.datasets.lynx()
found = jc.sweep(Ricker(), jc.grid(r=[1.5, 2.2]), jc.Attractors(1), key=key)
assert found["period"].values.ravel().tolist() == [1, 2]
assert_allclose(jc.bifurcate(Ricker(), {"r": (1, 2.2)}, periods=1).points[0].parameters["r"], 2)
assert_allclose(jc.fit(AR2(), lynx).parameters["a1"], 1.384238, atol=1e-6)
posterior = jc.infer(AR2(), lynx, key=key, chains=2, warmup=100, draws=200)
assert_allclose(posterior["a1"].mean(), 1.384, atol=0.05)
"""


@pytest.mark.slow
def test_every_tool_takes_the_plain_path():
    done = subprocess.run([sys.executable, "-c", RENAME], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
