"""Sweeps by the generated kernel, built for the host: what it gives, and when XLA steps in."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import jaxcycles as jc
from jaxcycles import models
from jaxcycles.dynamics._attractors import _table
from jaxcycles.models import AbstractMap, Scalar, parameter
from jaxcycles.runs._sweeps import _engine, _generated
from jaxcycles.structure._kernel import _arrays, _scalars

KEY = jax.random.key(0)
RICKER, RATES = models.Ricker(), jc.grid(r=np.linspace(1.5, 3.2, 6))
NOISY = (models.Ricker(sigma=0.1), RATES, jc.Statistics(30))


@pytest.fixture(autouse=True)
def on_the_host(monkeypatch):
    monkeypatch.setenv("JAXCYCLES_KERNEL", "host")


@pytest.fixture
def rebuilt():
    """For a test that changes how kernels are made."""
    caches = (_generated._built, _generated._written)
    [cache.cache_clear() for cache in caches]
    yield
    [cache.cache_clear() for cache in caches]


def sweep(*arguments, **options):
    return jc.sweep(*arguments, key=KEY, progress=False, **options)


def by_xla(job, *arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXCYCLES_KERNEL", "xla")
        return job(*arguments, **options)


def test_even_chaos_is_the_same_in_any_chunks_and_in_any_memory(monkeypatch):
    arguments = (RICKER, RATES, jc.Attractors(8, 100))
    whole = sweep(*arguments)
    assert whole.attrs["kernel"] == "generated"
    assert {0, 1, 2} <= set(whole["period"].values.ravel())
    assert whole["period"].equals(by_xla(sweep, *arguments)["period"])
    xr.testing.assert_identical(sweep(*arguments, chunk=4), whole)

    filled, widths = _table._filled, []

    def in_little_memory(shapes, values):
        widths.append(shapes[0][1][-1])
        if widths[-1] > 32:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return filled(shapes, values)

    monkeypatch.setattr(_table, "_filled", in_little_memory)
    xr.testing.assert_identical(sweep(*arguments), whole)
    assert (widths[0], widths[-1]) == (64, 32)


@pytest.mark.slow
def test_a_runs_history_stays_on_the_device(monkeypatch):
    copied = []
    for module in (_engine, _table):
        monkeypatch.setattr(module, "to_host", lambda x: copied.append(x.nbytes) or np.asarray(x))
    result = sweep(RICKER, jc.grid(r=np.linspace(1.5, 2.6, 64)), jc.Attractors(16, 2000))
    assert (result["period"] > 0).all() and result["years_run"].max() > 100
    assert sum(copied) < 2 * result.nbytes


def test_draws_come_from_a_runs_index():
    found = sweep(*NOISY, replicates=3)
    xr.testing.assert_identical(sweep(*NOISY, replicates=3, chunk=5), found)
    steady = {"r": slice(0, 2)}
    xr.testing.assert_allclose(found.sel(steady), by_xla(sweep, *NOISY, replicates=3).sel(steady))
    assert len(np.unique(found["mean"])) == found["mean"].size


class Special(AbstractMap):
    r: Scalar = parameter(1.0)

    def growth(self, n):
        return self.r * (1 - n) * jax.scipy.special.i0e(n)


class Snowy(AbstractMap):
    r: Scalar = parameter(1.0)

    def growth(self, n, *, snow):
        return self.r * (1 - n) - 0.1 * snow


def assert_left_to_xla(arguments, reason, **options):
    result = sweep(*arguments, **options)
    assert result.attrs["kernel"] == "xla" and reason in result.attrs["kernel_reason"]
    xr.testing.assert_equal(result, by_xla(sweep, *arguments))


def test_an_operation_with_no_rule_leaves_the_sweep_to_xla(tmp_path):
    assert_left_to_xla(
        (Special(), RATES, jc.Statistics(9)), "bessel_i0e", store=tmp_path / "a.zarr"
    )


def test_so_does_an_option_that_a_rule_does_not_expect(monkeypatch, rebuilt):
    monkeypatch.setitem(_arrays._MOVES, "broadcast_in_dim", lambda x: x)
    assert_left_to_xla(NOISY, "could not be written out")


def test_a_users_measure_with_arrays_an_empty_one_and_a_covariate():
    def course(model, key):
        path = jc.simulate(model, 6, key=key, covariates={"snow": np.arange(6.0)})["density"]
        return {"path": path, "nothing": path[:0], "rises": (path[1:] > path[:-1]).sum()}

    arguments = (Snowy(sigma=0.1), RATES, course)
    found = sweep(*arguments)
    assert found.attrs["kernel"] == "generated"
    xr.testing.assert_allclose(found, by_xla(sweep, *arguments), rtol=1e-9)


@pytest.mark.slow
def test_single_precision():
    with jax.enable_x64(False):
        arguments = (models.SeasonalPredation(l=1), jc.grid(g=[0.6, 0.8]), jc.Attractors(2, 200))
        found, expected = sweep(*arguments), by_xla(sweep, *arguments)
    assert found.attrs["kernel"] == "generated" and found["mean"].dtype == np.float32
    assert (found["period"] == 1).all()
    np.testing.assert_allclose(found["mean"], expected["mean"], rtol=1e-3)


def test_so_does_a_failed_compilation(monkeypatch, rebuilt):
    monkeypatch.setenv("CXX", "false")
    assert_left_to_xla(NOISY, "false could not compile it")


@pytest.mark.parametrize("measure", [jc.Statistics(30), jc.Attractors(8, 100)])
def test_so_does_a_kernel_that_is_slightly_wrong(monkeypatch, rebuilt, measure):
    monkeypatch.setitem(_scalars._FORMS["f"], "div", "{0} / {1} * 1.001")
    assert_left_to_xla((RICKER, RATES, measure), "disagreed with the CPU")


def test_an_unknown_kernel_is_refused(monkeypatch):
    monkeypatch.setenv("JAXCYCLES_KERNEL", "hots")
    with pytest.raises(jc.InputError, match='Did you mean "host"'):
        sweep(*NOISY)


def half_done(job, store):
    whole = job(*NOISY, store=store, chunk=2).load()
    group = zarr.open_group(store, mode="r+")
    group["done"][2:4], group["mean"][2:4] = False, np.nan
    return whole


def test_a_store_is_finished_by_the_kernel_that_began_it(tmp_path):
    whole = half_done(lambda *x, **y: by_xla(sweep, *x, **y), tmp_path / "xla.zarr")
    xr.testing.assert_identical(sweep(*NOISY, store=tmp_path / "xla.zarr"), whole)

    store = tmp_path / "generated.zarr"
    whole = half_done(sweep, store)
    with pytest.raises(
        jc.InputError, match=r"begun by a generated kernel.*JAXCYCLES_KERNEL is xla"
    ):
        by_xla(sweep, *NOISY, store=store)
    xr.testing.assert_identical(sweep(*NOISY, store=store), whole)
    # Once it is finished, it opens anywhere.
    xr.testing.assert_identical(by_xla(sweep, *NOISY, store=store), whole)
    assert whole.attrs["kernel"] == "generated"


def test_the_summary_names_the_kernel(cli, tmp_path):
    command = ["sweep", "ricker", "--set", "sigma=0.1", "--vary", "r=1,2", "--years", 30]
    assert cli(*command, "--json").json["kernel"] == "generated"
    said = by_xla(cli, *command, "--out", tmp_path / "table.csv").out
    assert "Kernel: xla, as JAXCYCLES_KERNEL is xla." in said


class Stiffening(models.AbstractFlow):
    rate: Scalar = parameter(1.0)

    def derivative(self, t, densities):
        return self.rate * (2 + jnp.sin(2 * jnp.pi * t) - densities)


@pytest.mark.slow
def test_runs_that_the_solver_gives_up_go_to_diffrax():
    rates = np.array([1.0, 1e4])
    result = sweep(Stiffening(), jc.grid(rate=rates), jc.Attractors(2, 40))
    assert result.attrs["kernel"] == "generated" and (result["period"] == 1).all()
    exact = 2 - 2 * np.pi * rates / (rates**2 + 4 * np.pi**2)
    np.testing.assert_allclose(result["mean"][:, 0], exact, rtol=1e-5)


@pytest.mark.slow
def test_basins_kinds_and_sensitivity_go_through_it():
    starts = jc.grid(prey=[0.642, 0.686], predator=[0.708, 0.72])
    found = jc.basins(models.SeasonalPredation(l=1, g=0.5), starts, progress=False)
    assert found.attrs["kernel"] == "generated"
    assert found["period"].sel(prey=0.642, predator=0.72) == 1
    assert found["period"].sel(prey=0.686, predator=0.708) == 3

    named = sweep(RICKER, jc.grid(r=[1.5, 2.2, 3.0]), jc.Attractors(2, 400, kinds=True))
    assert named["kind"][:, 0].values.tolist() == ["equilibrium", "multi-year cycle", "chaotic"]

    options = {"vary": {"r": (0.5, 1.5), "K": (1, 2)}, "key": KEY, "progress": False}
    runs = jc.sensitivity(NOISY[0], **options).runs
    assert runs.attrs["kernel"] == "generated"
    xr.testing.assert_allclose(runs, by_xla(jc.sensitivity, NOISY[0], **options).runs)


@pytest.mark.slow
def test_the_reference_attractors_hold(field_data):
    reference = pd.read_csv(field_data.parent / "reference" / "attractors.csv")
    starts = reference[["x0", "y0"]].to_numpy()[:4]
    design = jc.points(l=reference["l"][::4], g=reference["g"][::4])
    result = sweep(models.SeasonalPredation(), design, jc.Attractors(starts))
    assert result.attrs["kernel"] == "generated"
    period, dominant = (result[name].values.ravel() for name in ("period", "dominant_period"))
    agrees = (period == reference["period"]) & ~(
        abs(dominant / reference["dominant_period"] - 1) > 0.02
    )
    assert agrees[reference["clear"] == 1].mean() >= 0.99
