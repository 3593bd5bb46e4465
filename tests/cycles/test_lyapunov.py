import jax
import numpy as np
import pytest

import jaxcycles as jc

models, KEY = jc.models, jax.random.key(0)


@pytest.mark.parametrize("key", [None, KEY])
def test_full_logistic_map_has_ln_2(key):
    result = jc.Lyapunov()(models.LogisticMap(R=4.0), key)
    assert result["lyapunov"] == pytest.approx(np.log(2), abs=1e-3)


def test_a_sweep_gives_cycles_extinction_and_failure_their_own_values():
    R = [0.5, 2.5, 3.2, 4.5]
    result = jc.sweep(models.LogisticMap(), jc.grid(R=R), jc.Lyapunov(), key=KEY, progress=False)
    exact = [np.log(0.5), np.log(0.5), np.log(abs(4 + 2 * 3.2 - 3.2**2)) / 2, np.nan]
    np.testing.assert_allclose(result["lyapunov"], exact, atol=1e-8)
    assert result["failed"].values.tolist() == [False, False, False, True]


def test_a_superstable_equilibrium_is_very_negative_and_has_not_failed():
    result = jc.Lyapunov()(models.Ricker(r=1.0))
    assert result["lyapunov"] < -30
    assert not result["failed"]


def test_the_spectrum_of_a_noisy_autoregression_is_that_of_its_roots():
    model = models.AR2(a1=0.9, a2=-0.2, sigma=0.3)
    result = jc.Lyapunov(exponents=2)(model, KEY)
    np.testing.assert_allclose(result["lyapunov_spectrum"], np.log([0.5, 0.4]), atol=1e-3)


def test_noise_enters_the_exponent():
    model = models.Ricker(r=1.8, sigma=0.4)
    run = np.asarray(jc.simulate(model, 200_000, key=jax.random.key(1))["density"])
    result = jc.Lyapunov(20_000)(model, KEY)
    expected = np.log(np.abs(1 - 1.8 * run)).mean()
    assert abs(result["lyapunov"] - expected) < 4 * result["lyapunov_error"] < 0.05


def test_a_flow_is_told_periodic_quasi_periodic_or_chaotic():
    design = jc.points(l=[1.0, 4.0, 1.0], g=[0.6, 0.08, 0.25])
    model, measure = (
        models.SeasonalPredation(),
        jc.Lyapunov(1000, burn_in=200, start=[0.642, 0.720]),
    )
    annual, torus, chaos = jc.sweep(model, design, measure, progress=False)["lyapunov"].values
    (orbit,) = jc.find_cycles(model.replace(g=0.6), 1, starts=[0.008, 0.015])
    assert annual == pytest.approx(np.log(abs(orbit.multipliers[0])), abs=1e-6)
    assert abs(torus) < 1e-3
    assert chaos == pytest.approx(0.096, abs=0.03)  # Two nearby runs of SciPy's LSODA, 600 years


@pytest.mark.parametrize(
    ("measure", "model", "message"),
    [
        (jc.Lyapunov(), models.Ricker(sigma=1.0), "needs a key"),
        (jc.Lyapunov(exponents=2), models.Ricker(), "cannot have 2"),
        (jc.Lyapunov(), models.Ricker(r=[1, 2]), "one model at a time"),
        (jc.Lyapunov(1000, burn_in=200, start=[1, 2]), models.Ricker(), "one start"),
        (jc.Lyapunov(), models.MultiSite(models.Ricker(), 2), "a map or a flow"),
    ],
)
def test_bad_input(measure, model, message):
    with pytest.raises(jc.InputError, match=message):
        measure(model)
