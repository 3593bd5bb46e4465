from functools import partial

import jax
import numpy as np
import pytest
import xarray as xr

import jaxcycles as jc
from jaxcycles import models
from jaxcycles.dynamics._attractors._flow_kernel import flow_years
from jaxcycles.dynamics._attractors._kernels import map_years
from jaxcycles.dynamics._attractors._measure import random_starts
from jaxcycles.runs._sweeps._engine import Engine
from jaxcycles.runs._sweeps._measures import Batch, measure_lanes

KEY = jax.random.key(0)


def sweep(*arguments, **options):
    return jc.sweep(*arguments, **{"key": KEY, "progress": False} | options)


def equilibrium(model, key):
    return {"last": jc.simulate(model, 300, key=key)["density"][-2:]}


def test_a_users_measure_is_laid_out_on_the_grid():
    r, alpha = np.linspace(1, 3, 5), np.array([0.5, 1, 2])
    result = sweep(models.Hassell(), jc.grid(r=r, alpha=alpha), equilibrium, key=None)
    assert result["last"].dims == ("r", "alpha", "last_axis0")
    np.testing.assert_allclose(result["last"][..., 1], np.expm1(r[:, None] / 2) / alpha)
    assert result["done"].all()


@pytest.mark.parametrize(
    ("model", "design", "measure"),
    [
        (models.Ricker(sigma=0.3), jc.grid(r=[1, 2, 3], K=[1, 2, 3, 4]), jc.Statistics(200)),
        (models.Ricker(), jc.grid(r=[2.3, 2.9, 3], K=[1, 2, 3, 4]), jc.Attractors(3, 300)),
        (models.SeasonalPredation(), jc.grid(l=[1, 2], g=[0.0, 0.1]), jc.Attractors(2, 40)),
    ],
)
def test_even_chaotic_results_do_not_depend_on_the_chunks(model, design, measure):
    whole = sweep(model, design, measure, replicates=2)
    for chunk in (1, 5):
        xr.testing.assert_identical(whole, sweep(model, design, measure, replicates=2, chunk=chunk))
    assert not whole.isel(replicate=0).equals(whole.isel(replicate=1))
    assert not whole.equals(sweep(model, design, measure, replicates=2, key=jax.random.key(1)))


def test_statistics_are_those_of_the_series():
    model, r = models.Ricker(), np.array([2.3, 2.6])
    result = sweep(model, jc.grid(r=r), jc.Statistics(25, burn_in=3))
    series = jc.simulate(model.replace(r=r), 25, burn_in=3)["density"]
    expected = {
        "mean": series.mean(1),
        "minimum": series.min(1),
        "maximum": series.max(1),
        "s_index": np.log10(series).std(1, ddof=1),
        "final": series[:, -1],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, rtol=1e-9)


@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: models.MultiSite(m, 1)])
def test_statistics_of_gompertz_have_its_stationary_law(wrap):
    model = wrap(models.Gompertz(r0=1.0, alpha=-0.4, sigma=0.5))
    logs = np.log(sweep(model, jc.grid(), jc.Statistics(40), replicates=40_000)["final"])
    variance = 0.25 / (1 - 0.6**2)
    assert logs.mean() == pytest.approx(2.5, abs=4 * np.sqrt(variance / 40_000))
    assert logs.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 40_000))


def test_a_failed_run_has_no_statistics():
    result = sweep(models.LogisticMap(), jc.grid(R=[2, 4.5]), jc.Statistics(10))
    assert result["failed"].values.tolist() == [False, True]
    np.testing.assert_allclose(result["mean"], [0.5, np.nan])


@pytest.mark.parametrize("sample", [jc.latin_hypercube, jc.sobol])
def test_a_sample_has_a_point_in_each_slice_of_each_range(sample):
    table = sample(32, key=KEY, r=(1, 3), K=(10, 42)).to_pandas()
    assert sorted(np.floor((table["r"] - 1) * 16)) == list(range(32))
    assert sorted(np.floor(table["K"] - 10)) == list(range(32))
    assert table.equals(sample(32, key=KEY, r=(1, 3), K=(10, 42)).to_pandas())
    assert not table.equals(sample(32, key=jax.random.key(1), r=(1, 3), K=(10, 42)).to_pandas())


def test_a_result_too_large_for_memory_is_refused_at_once():
    axis = np.linspace(1, 2, 60_000)
    with pytest.raises(jc.InputError, match=r"3,600,000,000 points needs .* GB.*store="):
        sweep(models.Ricker(), jc.grid(r=axis, K=axis), jc.Attractors())


def test_an_accelerator_gets_as_many_lanes_as_its_free_memory_and_the_sweep_allow():
    class Card:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 2**34, "bytes_in_use": 2**33}

    cpu, card = Engine(jax.devices("cpu")[0], True), Engine(Card(), True)
    assert cpu.lanes(256, 2**20, 10**6) == 256
    assert card.lanes(256, 2**10, 10**6) == 65536
    assert card.lanes(256, 2**20, 10**6) == 1024
    assert card.lanes(256, 2**10, 100) == 128


TAYLOR, STATES, YEARS = models.SeasonalPredation(), np.zeros((8, 2)), np.full(8, 3)
SEED, INDEX = np.zeros(2, np.uint32), np.arange(8, dtype=np.uint32)
BATCH = Batch({"r": np.ones(8)}, INDEX, INDEX)
KERNELS = {
    "flow": (partial(flow_years, TAYLOR, 12), BATCH.values, STATES, YEARS, 1e-6, True),
    "diffrax": (partial(map_years, TAYLOR, 12), BATCH.values, STATES, YEARS),
    "map": (partial(map_years, models.DelayedMSS(), 1), BATCH.values, STATES, YEARS),
    "starts": (random_starts, TAYLOR, SEED, (BATCH, INDEX)),
    "statistics": (measure_lanes, jc.Statistics(), models.Hassell(sigma=1), SEED, BATCH),
    "lyapunov": (measure_lanes, jc.Lyapunov(), TAYLOR, SEED, BATCH),
    "voles": (measure_lanes, jc.Statistics(), models.VoleIBM(), SEED, Batch({}, INDEX, INDEX)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_each_kernel_lowers_for_cuda(name):
    kernel, *arguments = KERNELS[name]
    exported = jax.export.export(jax.jit(kernel), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


RICKER, ONE = models.Ricker(), jc.grid(r=[1.0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.grid(r=[]), "one or more values"),
        (lambda: jc.grid(r=[1, np.nan]), "include nan"),
        (lambda: jc.points(r=[1, 2], K=[1, 2, 3]), "r has 2, K has 3"),
        (lambda: jc.sobol(8, key=KEY, r=(2, 1)), "low < high"),
        (lambda: jc.Attractors(starts=0), "starts must be a whole number"),
        (lambda: sweep(RICKER, {"r": [1]}, jc.Statistics()), "design must come from"),
        (lambda: sweep(RICKER, jc.grid(k=[1]), jc.Statistics()), 'Did you mean "K"'),
        (lambda: sweep(RICKER, jc.grid(k=[1]), jc.Attractors()), 'Did you mean "K"'),
        (lambda: sweep(RICKER, jc.grid(K=[1, -1]), jc.Attractors()), "K must be above 0"),
        (lambda: sweep(RICKER, jc.grid(sigma=[0, 1]), jc.Attractors()), "has noise"),
        (lambda: sweep(RICKER, jc.grid(sigma=[0, 1]), jc.Statistics(), key=None), "needs a key"),
        (lambda: sweep(RICKER, ONE, jc.Attractors(), key=None), "need a key"),
        (lambda: sweep(RICKER, ONE, jc.Attractors), "not its class"),
        (lambda: sweep(RICKER, ONE, jc.Statistics(name="prey")), 'Unknown quantity "prey"'),
        (lambda: sweep(RICKER, ONE, lambda m, k: m.r), "must return named arrays"),
        (lambda: sweep(RICKER, ONE, lambda m, k: {"r": m.r}), '"r" would name two things'),
        (lambda: sweep(RICKER, ONE, lambda m, k: {"x": np.sin(m.r)}), "written in JAX"),
        (
            lambda: sweep(RICKER, ONE, lambda m, k: {"x": jax.random.normal(k)}, key=None),
            "pass key",
        ),
        (lambda: sweep(models.Ricker(K=[1, 2]), ONE, jc.Statistics()), "K must be one number"),
        (lambda: sweep(RICKER, ONE, jc.Statistics(), client="host"), "dask.distributed.Client"),
        (lambda: jc.basins(RICKER, ONE), 'Unknown variable "r"'),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
