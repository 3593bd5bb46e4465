"""A GPU's way through a sweep, taken on the CPU, with a count of what it copies and pads."""

from collections import Counter

import jax
import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles import models
from jaxcycles.sweeps import _backend, _engine


def sweep(*arguments):
    return jc.sweep(*arguments, key=jax.random.key(0), progress=False)


def as_on_a_gpu(monkeypatch):
    """From now on, count the lanes and the bytes of each block, and those that belong to runs."""
    events, plain_map = [], _engine.Engine.map

    def counted_map(engine, work, runs, lanes):
        def counted_work(block):
            events.append({"lanes": len(jax.tree.leaves(block)[0])})
            return work(block)

        result = plain_map(engine, counted_work, runs, lanes)
        used = sum(x.nbytes for x in jax.tree.leaves(result))
        events.append({"runs": len(jax.tree.leaves(runs)[0]), "used": used})
        return result

    def counted_copy(array):
        events.append({"copied": array.nbytes})
        return np.asarray(array)

    monkeypatch.setattr(_backend, "is_accelerator", lambda device: True)
    monkeypatch.setattr(_engine.Engine, "map", counted_map)
    monkeypatch.setattr(_engine, "to_host", counted_copy)
    return lambda: sum(map(Counter, events), Counter())


@pytest.mark.parametrize(
    ("model", "design", "measure"),
    [
        (models.Ricker(), jc.grid(r=np.linspace(1.5, 3, 12)), jc.Attractors(10, 100)),
        pytest.param(
            models.SeasonalPredation(),
            jc.grid(l=[0, 1, 2, 4], g=[0.1, 0.5, 0.8]),
            jc.Attractors(10, 600),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["map", "flow"],
)
def test_attractors_are_the_same_with_little_copied_or_padded(monkeypatch, model, design, measure):
    expected = sweep(model, design, measure)
    counts = as_on_a_gpu(monkeypatch)
    result = sweep(model, design, measure)
    assert result["period"].equals(expected["period"])
    assert len(np.unique(result["period"])) > 2
    cycles = result["period"] > 0
    for name in ("mean", "amplitude", "dominant_period"):
        np.testing.assert_allclose(*(x[name].where(cycles) for x in (result, expected)), rtol=1e-5)
    assert counts()["used"] <= counts()["copied"] < 2 * counts()["used"]
    assert counts()["lanes"] < 2 * counts()["runs"]


def test_statistics_are_the_same_and_only_they_are_copied(monkeypatch):
    arguments = (models.Ricker(sigma=0.2), jc.grid(r=np.linspace(0.5, 1.5, 100)), jc.Statistics())
    expected = sweep(*arguments)
    counts = as_on_a_gpu(monkeypatch)
    result = sweep(*arguments)
    np.testing.assert_allclose(result["mean"], expected["mean"], rtol=1e-6)
    assert counts()["copied"] < 2 * result.nbytes
    assert counts()["lanes"] == 128
