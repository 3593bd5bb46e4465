import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import approx_fprime

import jaxcycles as jc
from jaxcycles import models
from jaxcycles.models._catalogue import CLASS_NAMES, model_class, model_name

N, LAG = 0.7, 1.9
FORMULAS = [
    (models.Ricker(r=1.3, K=2), N * np.exp(1.3 * (1 - N / 2))),
    (models.ThetaRicker(r=1.3, K=2, theta=0.6), N * np.exp(1.3 * (1 - (N / 2) ** 0.6))),
    (models.BevertonHolt(r=1.3, K=2), N * np.exp(1.3) / (1 + (np.exp(1.3) - 1) * N / 2)),
    (models.Hassell(r=2, alpha=0.8, beta=3), N * np.exp(2) / (1 + 0.8 * N) ** 3),
    (models.MaynardSmithSlatkin(r=2, K=0.8, gamma=3), N * np.exp(2) / (1 + (N / 0.8) ** 3)),
    (models.Gompertz(r0=0.4, alpha=-1.2), N * np.exp(0.4) * N**-1.2),
    (models.LogisticMap(R=3.5, K=2), 3.5 * N * (1 - N / 2)),
    (models.AR2(a0=0.2, a1=1.3, a2=-0.7), np.exp(0.2) * N**1.3 * LAG**-0.7),
]


@pytest.mark.parametrize(("model", "expected"), FORMULAS, ids=lambda x: type(x).__name__)
def test_a_step_follows_the_published_formula(model, expected):
    state = jnp.log(jnp.array([N, LAG][: model.order]))
    with jax.numpy_rank_promotion("raise"):
        assert np.exp(model.step(state)[0]) == pytest.approx(expected, rel=1e-12)


def test_hassell_rests_at_its_exact_equilibrium():
    run = jc.simulate(models.Hassell(r=2.5, alpha=0.5, beta=2), 200)
    assert run["density"][-1] == pytest.approx(np.expm1(2.5 / 2) / 0.5, rel=1e-12)


def test_gradients_through_a_map_agree_with_finite_differences():
    def final(p):
        model = models.Hassell(r=p[0], alpha=p[1], beta=p[2], sigma=p[3])
        return jc.simulate(model, 8, start=0.3, key=jax.random.key(0))["density"][-1]

    at = np.array([2.5, 1.0, 2.0, 0.3])
    np.testing.assert_allclose(jax.grad(final)(at), approx_fprime(at, final, 1e-7), rtol=1e-5)


def test_a_users_map_needs_parameters_and_one_method():
    class Cushing(models.AbstractMap):
        r: models.Scalar = models.parameter(1.0)
        K: models.Scalar = models.parameter(1.0, models.positive, units="density")

        def growth(self, n):
            return self.r * (1 - jnp.sqrt(n / self.K))

    assert jc.simulate(Cushing(K=40), 100)["density"][-1] == pytest.approx(40)
    assert repr(Cushing(K=40)) == "Cushing(r=1, K=40, sigma=0)"


@pytest.mark.parametrize("name", CLASS_NAMES)
def test_every_name_gives_a_model_that_knows_it(name):
    assert model_name(model_class(name)()) == name


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: models.Hassell(alpha=-1), "alpha must be above 0, not -1"),
        (lambda: models.Hassell(sigma=[0.1, -0.2]), "sigma must be at least 0, not -0.2"),
        (lambda: models.Hassell(r=np.nan), "r must be a finite number"),
        (lambda: models.Hassell(r="2"), "r must be a number"),
        (lambda: models.Hassell().replace(bta=2), 'Did you mean "beta"'),
        (lambda: models.SeasonalPredation(epsilon=1.5), "at least 0 and at most 1"),
        (lambda: model_class("hasell"), 'Did you mean "hassell"'),
    ],
)
def test_a_bad_parameter_is_named(make, message):
    with pytest.raises(jc.InputError, match=message):
        make()


@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (1, np.inf), (-np.inf, 2), (1, 2)])
def test_a_range_maps_the_real_line_into_itself_and_back(limits):
    allowed, free = models.Range(*limits), np.linspace(-5, 5, 7)
    assert allowed.contains(allowed.constrain(free)).all()
    np.testing.assert_allclose(allowed.unconstrain(allowed.constrain(free)), free, atol=1e-12)
