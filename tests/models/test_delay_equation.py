import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import jaxcycles as jc
from jaxcycles.models import AbstractDelayEquation, DelayedLogistic, parameter, positive
from jaxcycles.models._advance import advance


def by_scipy(derivative, tau, start, times):
    """The method of steps with SciPy's solver, from a constant history."""
    pieces = [lambda t: np.atleast_1d(start)]
    for k in range(int(times[-1] / tau) + 1):
        piece = solve_ivp(
            lambda t, n, past=pieces[-1]: derivative(t, n, past(t - tau)),
            (k * tau, (k + 1) * tau),
            pieces[-1](k * tau),
            "DOP853",
            rtol=1e-11,
            atol=1e-14,
            dense_output=True,
        )
        pieces.append(piece.sol)
    return np.array([pieces[int(t / tau) + 1](t) for t in times]).T


@pytest.mark.parametrize(
    ("r", "tau", "tolerance"),
    # Unless a year is a whole number of delays, the kink at time 0 falls between two nodes.
    [(1.8, 1.0, 1e-8), (8.0, 0.25, 1e-7), (20.0, 0.05, 1e-8), (2.6, 0.7, 1e-4), (0.8, 2.3, 1e-3)],
)
def test_runs_match_scipy(r, tau, tolerance):
    run = jc.simulate(DelayedLogistic(r=r, K=3.0, tau=tau), 8, start=1.0, per_year=5)
    right = by_scipy(lambda t, n, past: r * n * (1 - past / 3), tau, 1.0, run.time)
    np.testing.assert_allclose(run["density"], right[0], tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("tau", [0.3, 1.0, 1.7])
def test_cycles_begin_at_half_pi_with_a_period_of_four_delays(tau):
    (rest,) = jc.find_cycles(DelayedLogistic(r=1 / tau, tau=tau), 1, starts=1.1 * np.ones(32))
    (point,) = jc.follow(rest, {"r": (1 / tau, 2 / tau)}).points
    assert point.kind == "hopf"
    assert point.parameters["r"] * tau == pytest.approx(np.pi / 2, abs=1e-7)
    assert point.multipliers[0].real == pytest.approx(np.cos(2 * np.pi / (4 * tau)), abs=1e-6)


def test_gradients_match_finite_differences():
    def last(values):
        return jc.simulate(DelayedLogistic(r=values[0], tau=values[1]), 6)["density"][-1]

    values, nudges = np.array([2.0, 0.73]), 1e-6 * np.eye(2)
    expected = [(last(values + nudge) - last(values - nudge)) / 2e-6 for nudge in nudges]
    np.testing.assert_allclose(jax.grad(last)(values), expected, rtol=1e-5)


@pytest.mark.parametrize("nodes", [32, 64])
def test_a_long_delay_has_the_multiplier_of_its_characteristic_root(nodes):
    # With r tau = 1 the equilibrium is stable, and the leading root is W(-1) / tau.
    def multipliers(tau):
        model = DelayedLogistic(r=1 / tau, tau=tau, nodes=nodes)
        return jax.jacfwd(model.step)(jnp.zeros(nodes))

    delays = np.geomspace(1.1, 200, 60)
    leading = np.abs(np.linalg.eigvals(jax.vmap(multipliers)(delays))).max(axis=1)
    np.testing.assert_allclose(delays * np.log(leading), lambertw(-1).real, 1e-5)


def test_too_short_a_delay_is_refused():
    with pytest.raises(jc.InputError, match=r"tau must be at least 0\.05"):
        DelayedLogistic(tau=0.01)


class Gestation(AbstractDelayEquation):
    """Seasonal prey, and predators born of what was eaten a while ago."""

    variables = ("prey", "predator")
    lag: float = parameter(0.25, positive)

    def delay(self):
        return self.lag

    def default_start(self):
        return [0.8, 0.3]

    def derivative(self, t, densities, delayed):
        return gestation(t, densities, delayed, jnp)


def gestation(t, densities, delayed, xp=np):
    prey, predator = densities
    growth = 2 + xp.sin(2 * np.pi * t) - prey - 2 * predator
    return [prey * growth, delayed[0] * delayed[1] - predator]


@pytest.mark.slow
def test_two_species_with_forcing_match_scipy():
    lags = np.array([0.02, 0.25, 0.7, 2.3])
    runs = jc.simulate(Gestation(lag=lags), 6, per_year=5)
    for index, tolerance in enumerate([1e-8, 1e-8, 1e-4, 2e-3]):
        right = by_scipy(gestation, lags[index], [0.8, 0.3], runs.time)
        found = [runs["prey"][index], runs["predator"][index]]
        np.testing.assert_allclose(found, right, tolerance)


@pytest.mark.slow
def test_a_users_equation_stops_inside_a_year_and_has_a_gradient_by_its_delay():
    def predator(lag):
        model = Gestation(lag=lag)
        state = advance(model, model.initial_state(), 0.0, 0.4)
        return jnp.exp(advance(model, state, 0.4, 0.9)[1])

    right = [by_scipy(gestation, 0.15 + d, [0.8, 0.3], [0.9])[1, 0] for d in (-1e-4, 0, 1e-4)]
    value, slope = jax.value_and_grad(predator)(0.15)
    np.testing.assert_allclose([value, slope], [right[1], (right[2] - right[0]) / 2e-4], rtol=1e-5)


def test_what_a_delay_equation_cannot_do_is_refused():
    class Noisy(Gestation):
        def log_noise(self, t, densities):
            return 0.1

    with pytest.raises(jc.InputError, match="neither breaks nor noise"):
        Noisy()
    with pytest.raises(jc.InputError, match=r"needs 2 densities \(prey, predator\)"):
        jc.simulate(Gestation(), 3, start=[1, 2, 3])


class DailyFlies(AbstractDelayEquation):
    """Nicholson's blowflies in days, so that the delay is many steps."""

    eggs: float = parameter(8.0, positive)
    deaths: float = parameter(0.175, positive)
    tau: float = parameter(15.0, positive)

    def derivative(self, t, adults, delayed):
        return self.eggs * delayed * jnp.exp(-delayed) - self.deaths * adults


def log_error(model, days):
    def flies(t, adults, delayed):
        return float(model.eggs) * delayed * np.exp(-delayed) - float(model.deaths) * adults

    run = jc.simulate(model, days, start=1.0)
    right = by_scipy(flies, float(model.tau), 1.0, run.time)[0]
    return np.abs(np.log(run["density"] / right)).max()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_long_run_with_a_delay_of_many_steps_matches_scipy():
    assert log_error(DailyFlies(eggs=2.0, tau=22.0), 600) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("eggs", "deaths", "harm"), [(15, 0.5, "is off by"), (40, 1, "its run fails")]
)
def test_too_few_nodes_for_a_long_delay_are_named_and_more_cure_it(eggs, deaths, harm):
    with pytest.warns(UserWarning, match=f"(?s)too sharply for 32 nodes.*{harm}.*nodes=64"):
        assert not log_error(DailyFlies(eggs, deaths), 45) < 0.02
    assert log_error(DailyFlies(eggs, deaths, nodes=128), 45) < 0.02
