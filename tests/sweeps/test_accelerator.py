"""A GPU's way through a sweep under XLA, taken on the CPU, with a note of its blocks and copies."""

import jax
import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles import models
from jaxcycles.runs._sweeps import _engine


def sweep(*arguments):
    return jc.sweep(*arguments, key=jax.random.key(0), progress=False)


def as_on_a_gpu(monkeypatch):
    """From now on, note the lanes of each block, and the bytes of each copy to the host."""
    widths, copies, plain_map = [], [], _engine.Engine.map

    def noted_map(engine, work, runs, lanes, **options):
        def noted_work(block):
            widths.append(len(jax.tree.leaves(block)[0]))
            return work(block)

        return plain_map(engine, noted_work, runs, lanes, **options)

    monkeypatch.setenv("JAXCYCLES_KERNEL", "xla")
    monkeypatch.setattr(_engine, "is_accelerator", lambda device: True)
    monkeypatch.setattr(_engine.Engine, "map", noted_map)
    monkeypatch.setattr(_engine, "to_host", lambda x: copies.append(x.nbytes) or np.asarray(x))
    return widths, copies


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
def test_attractors_are_the_same_in_blocks_of_one_width(monkeypatch, model, design, measure):
    expected = sweep(model, design, measure)
    widths, _ = as_on_a_gpu(monkeypatch)
    result = sweep(model, design, measure)
    assert result["period"].equals(expected["period"])
    assert len(np.unique(result["period"])) > 2
    cycles = result["period"] > 0
    for name in ("mean", "amplitude", "dominant_period"):
        np.testing.assert_allclose(*(x[name].where(cycles) for x in (result, expected)), rtol=1e-5)
    # Other machine code could give other last bits.
    assert set(widths) == {128}


def test_statistics_are_the_same_and_only_they_are_copied(monkeypatch):
    arguments = (models.Ricker(sigma=0.2), jc.grid(r=np.linspace(0.5, 1.5, 100)), jc.Statistics())
    expected = sweep(*arguments)
    widths, copies = as_on_a_gpu(monkeypatch)
    result = sweep(*arguments)
    np.testing.assert_allclose(result["mean"], expected["mean"], rtol=1e-6)
    assert sum(copies) < 2 * result.nbytes
    assert widths == [128]
