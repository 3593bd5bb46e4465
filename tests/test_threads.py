import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import pytest

from jaxcycles import _threads
from jaxcycles._threads import side_by_side, stop_if_abandoned


def test_results_keep_their_order_and_the_callers_precision():
    with jax.enable_x64(False):
        found = side_by_side(lambda x, y: jnp.asarray(x / y), [1, 2, 3, 4], [2] * 4, compiled=True)
    assert [(float(x), x.dtype) for x in found] == [(x / 2, "float32") for x in (1, 2, 3, 4)]


def test_an_error_ends_the_jobs_that_are_still_running(monkeypatch):
    monkeypatch.setattr(_threads, "usable_cores", lambda: 2)
    running, finished = threading.Event(), []

    def job(fails):
        if fails:
            running.wait(60)
            raise ValueError("the cause")
        running.set()
        for _ in range(6000):
            stop_if_abandoned()
            time.sleep(0.01)
        finished.append(True)

    with pytest.raises(ValueError, match="the cause"):
        side_by_side(job, [False, True], compiled=True)
    assert running.is_set()
    assert not finished
    assert side_by_side(lambda _: stop_if_abandoned(), [1, 2, 3]) == [None] * 3


LARGE_MAP = """
import jaxcycles as jc
from jaxcycles.models import AbstractMap, Scalar, parameter

class Memory(AbstractMap):
    r: Scalar = parameter(1.0)
    w: Scalar = parameter(0.1)

    def growth(self, n, {lags}):
        return self.r * (1 - n - self.w * sum([{lags}]) / 11)

found = jc.bifurcate(Memory(), dict(r=(1.5, 3.4), w=(0.01, 0.3)), periods=(1, 2, 3, 5))
print(sorted(set(curve.period for curve in found.curves)))
"""


@pytest.mark.slow
def test_large_walks_side_by_side_do_not_wait_for_each_other():
    script = LARGE_MAP.format(lags=", ".join(f"lag{k}" for k in range(1, 12)))
    printed = subprocess.check_output([sys.executable, "-c", script], timeout=300, text=True)
    assert printed.startswith("[1, 2, 3")
