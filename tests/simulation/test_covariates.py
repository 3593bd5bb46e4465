import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxcycles as jc
from jaxcycles.models import AbstractFlow, AbstractMap, MultiSite, Scalar, parameter
from jaxcycles.runs._simulation import _batch

SNOW = np.array([0.0, 1, 2, 3, 0, 1, 5, 0, 2, 1])


class SnowMap(AbstractMap):
    b: Scalar = parameter(0.3)

    def growth(self, n, *, snow):
        return 1 - n - self.b * snow


class SnowFlow(AbstractFlow):
    b: Scalar = parameter(0.3)

    def derivative(self, t, n, *, snow, next_snow):
        return n * (2 - self.b * (snow + t * (next_snow - snow)) - n)


def test_a_flow_follows_a_snow_series():
    def rate(t, n):
        return n * (2 - 0.3 * np.interp(t, np.arange(10), SNOW) - n)

    runs = jc.simulate(SnowFlow(), 9, covariates={"snow": SNOW, "next_snow": SNOW[1:]})
    right = solve_ivp(rate, (0, 9), [0.5], t_eval=runs.time, rtol=1e-11, atol=1e-12).y[0]
    np.testing.assert_allclose(runs["density"], right, rtol=1e-7)


@pytest.mark.parametrize("model", [SnowMap(), MultiSite(SnowMap(), 2)])
def test_a_years_value_drives_the_step_that_starts_in_it(model):
    panel = jc.simulate(model, 7, burn_in=3, covariates={"snow": SNOW}).to_panel()
    n, snow = panel.abundance[:, 0, 0], panel.covariates["snow"][:, 0, 0]
    np.testing.assert_array_equal(snow, [*SNOW[4:], np.nan])
    np.testing.assert_allclose(np.diff(np.log(n)), (1 - n - 0.3 * snow)[:-1])


def test_a_run_has_a_gradient_by_its_covariate():
    def end(snow):
        return jc.simulate(SnowMap(), 1, covariates={"snow": snow})["density"][0]

    assert jax.grad(end)(1.0) == pytest.approx(-0.3 * 0.5 * np.exp(0.2))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "needs a value of snow for each year"),
        ({"snow": SNOW[:4]}, "has 4 values, but 5 years need 5"),
        ({"snw": SNOW}, 'Did you mean "snow"'),
        ({"snow": [1, 2, np.nan, 4, 5]}, "missing or infinite at value 3"),
        (SNOW, "by name"),
    ],
)
def test_a_bad_series_is_refused(given, message):
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(SnowMap(), 5, covariates=given)


def test_the_command_reads_covariates(cli, tmp_path):
    (tmp_path / "snow.csv").write_text("year,snow\n1990,1\n1991,2\n")
    command = "simulate", f"{__file__}:SnowMap", "--years", 1, "--json"
    found = cli(*command, "--covariates", tmp_path / "snow.csv").json["density"]
    assert found[0][0] == pytest.approx(0.5 * np.exp(0.2))
    assert "--covariates" in cli(*command).err


@pytest.mark.slow
def test_a_long_job_in_blocks_gives_the_same_runs(monkeypatch):
    def runs():
        snow = {"snow": np.tile(SNOW, 2)}
        model, key = SnowMap(sigma=0.2), jax.random.key(1)
        return jc.simulate(model, 11, burn_in=7, replicates=2, covariates=snow, key=key)["density"]

    whole = runs()
    monkeypatch.setattr(_batch, "_LONGEST_BLOCK", 4)
    np.testing.assert_allclose(runs(), whole, rtol=1e-12)


@pytest.mark.parametrize("size", [{"years": 10**12}, {"years": 1000, "replicates": 10**9}])
def test_a_huge_job_is_refused(size):
    with pytest.raises(jc.InputError, match=r"at most|the limit is"):
        jc.simulate(jc.models.Ricker(), **size)
