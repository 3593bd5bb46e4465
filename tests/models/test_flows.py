import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxcycles as jc
from jaxcycles import models


def test_the_logistic_equation_sampled_yearly_is_beverton_holt():
    flow = jc.simulate(models.Logistic(r=0.8, K=3), 12, start=0.01)
    yearly = jc.simulate(models.BevertonHolt(r=0.8, K=3), 12, start=0.01)
    np.testing.assert_allclose(flow["density"], yearly["density"], rtol=1e-8)


def test_the_seasonal_model_matches_lsoda_after_ten_years():
    run = jc.simulate(models.SeasonalPredation(l=1, g=0.25), 10, start=[0.642, 0.720])
    end = [run["prey"][-1], run["predator"][-1]]
    np.testing.assert_allclose(end, [0.29847348, 0.03834056], atol=2e-8)


@pytest.mark.slow
def test_the_unforced_predator_matches_scipy_within_the_year():
    def field(t, state):
        x, y = state
        season = 2 * ((1 + 0.95 * np.sin(2 * np.pi * t)) / 2) ** 2
        prey = 6 * season * x - 6 * x**2 - 0.1 * x**2 / (x**2 + 0.01) - 15 * x * y / (x + 0.04)
        return [prey, 1.25 * y - 1.25 * y**2 / x]

    model = models.SeasonalPredation(l=2, g=0.1, forced_predator=False)
    run = jc.simulate(model, 3, start={"prey": 0.2, "predator": 0.02}, per_year=12)
    exact = solve_ivp(field, (0, 3), [0.2, 0.02], "DOP853", run.time, rtol=1e-12, atol=1e-15)
    np.testing.assert_allclose([run["prey"], run["predator"]], exact.y, rtol=1e-6)


@pytest.mark.slow
def test_gradients_through_the_flow_agree_with_finite_differences():
    @jax.jit
    def final(p):
        model = models.SeasonalPredation(l=p[0], g=p[1])
        return jc.simulate(model, 3, start=p[2:])["prey"][-1]

    at = np.array([1.0, 0.25, 0.3, 0.04])
    central = [(final(at + h) - final(at - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(final)(at), central, rtol=1e-4)


@pytest.mark.parametrize("l", [0.5, 1.0, 3.87])
def test_the_season_is_the_time_for_which_the_forcing_exceeds_one(l):
    model = models.SeasonalPredation(l=l)
    measured = float(np.mean(model.season(np.linspace(0, 1, 200_000, endpoint=False)) > 1))
    assert model.season_length == pytest.approx(measured, abs=1e-4)
    assert models.SeasonalPredation().with_season_length(measured).l == pytest.approx(l, rel=1e-3)


class Exponential(models.AbstractFlow):
    r: models.Scalar = models.parameter(1.0)
    power: models.Scalar = models.parameter(1.0)

    def derivative(self, t, densities):
        return self.r * densities**self.power


def test_dying_out_is_a_result_and_blowing_up_is_a_failure():
    run = jc.simulate(Exponential(r=jnp.array([-200.0, 1.0]), power=jnp.array([1.0, 2.0])), 6)
    assert run.failed.tolist() == [False, True]
    assert run["density"][0, -1] == 0
    assert run["density"][1, 0] == pytest.approx(1.0)  # N = 1 / (2 - t)
    assert np.isnan(run["density"][1, 2:]).all()


def test_a_derivative_of_the_wrong_length_is_named():
    class Short(models.AbstractFlow):
        variables = ("prey", "predator")

        def derivative(self, t, densities):
            return [densities[0]]

    with pytest.raises(jc.InputError, match="returns 1 rates, but `variables` names 2"):
        jc.simulate(Short(), 1)
