import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles import models

KEY = jax.random.key(0)


def test_gompertz_has_the_stationary_moments_of_an_ar1():
    model = models.Gompertz(r0=1.0, alpha=-0.4, sigma=0.5)
    logs = np.log(jc.simulate(model, 2, replicates=40_000, burn_in=40, key=KEY)["density"])
    variance = 0.25 / (1 - 0.6**2)
    assert logs[:, 0].mean() == pytest.approx(1 / 0.4, abs=4 * np.sqrt(variance / 40_000))
    assert logs[:, 0].var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 40_000))
    assert np.corrcoef(logs.T)[0, 1] == pytest.approx(0.6, abs=4 * 0.64 / np.sqrt(40_000))


def test_parameters_and_starts_broadcast_into_a_batch():
    r, starts = np.array([[1.0], [2.0], [2.6]]), np.array([0.1, 0.4])
    batch = jc.simulate(models.Ricker(r=r), 5, start=starts, replicates=4)
    assert batch["density"].shape == (3, 2, 4, 5)
    alone = jc.simulate(models.Ricker(r=2.6), 5, start=0.4)
    np.testing.assert_allclose(batch["density"][2, 1, 3], alone["density"])
    assert batch.to_xarray()["r"].values[2, 1] == 2.6
    assert len(batch.to_pandas()) == 3 * 2 * 4 * 5


def test_a_replicate_does_not_depend_on_how_many_there_are():
    few, many = (jc.simulate(models.Hassell(sigma=1), 9, replicates=n, key=KEY) for n in (2, 5))
    np.testing.assert_allclose(few["density"], many["density"][:2], rtol=1e-12)


def test_it_composes_with_jit_and_vmap():
    def final(r):
        return jc.simulate(models.Ricker(r=r, sigma=0.2), 6, key=KEY)["density"][-1]

    rs = jnp.array([0.5, 1.5])
    np.testing.assert_allclose(jax.jit(jax.vmap(final))(rs), [final(r) for r in rs], rtol=1e-12)


def test_a_failed_run_is_marked_and_leaves_its_batch_alone():
    run = jc.simulate(models.LogisticMap(R=[2.0, 4.5]), 10, start=0.5)
    assert run.failed.tolist() == [False, True]
    np.testing.assert_allclose(run["density"][0], 0.5)
    assert np.isnan(run["density"][1, 1:]).all()
    assert "1 failed" in repr(run)


def test_an_overflow_in_the_burn_in_is_not_taken_for_extinction():
    run = jc.simulate(models.Ricker(r=800), 2, start=0.01, burn_in=3)
    assert run.failed
    assert np.isnan(run["density"]).all()


def test_runs_become_a_panel_with_a_site_for_each():
    run = jc.simulate(models.Hassell(sigma=1), 9, replicates=2, key=KEY)
    panel = run.to_panel()
    assert panel.years.tolist() == list(range(1, 10))
    np.testing.assert_array_equal(panel.abundance[:, :, 0].T, run["density"])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (models.Hassell(sigma=1), {}, "needs a key"),
        (models.Hassell, {}, "not its class"),
        (models.Hassell(), {"key": 0}, "key must be one JAX key"),
        (models.Hassell(), {"start": -1}, "starting density must be above 0"),
        (models.Hassell(), {"per_year": 4}, "no state within the year"),
        (models.Hassell(), {"replicates": 0}, "replicates must be a whole number"),
        (models.Hassell(r=[1, 2], beta=[1, 2, 3]), {}, "do not broadcast"),
        (models.SeasonalPredation(), {"start": [1, 2, 3]}, "needs 2 densities"),
    ],
)
def test_bad_input_is_named(model, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(model, 5, **options)
