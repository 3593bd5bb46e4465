import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxcycles as jc
from jaxcycles.models import DelayedLogistic


def by_scipy(r, K, tau, start, times):
    """The method of steps with SciPy's solver, from a constant history."""
    pieces = [lambda t: np.array([start])]
    for k in range(int(times[-1] / tau) + 1):
        piece = solve_ivp(
            lambda t, n, past=pieces[-1]: r * n * (1 - past(t - tau) / K),
            (k * tau, (k + 1) * tau),
            pieces[-1](k * tau),
            "DOP853",
            rtol=1e-11,
            atol=1e-14,
            dense_output=True,
        )
        pieces.append(piece.sol)
    return np.array([pieces[int(t / tau) + 1](t)[0] for t in times])


@pytest.mark.parametrize(
    ("r", "tau", "tolerance"),
    # Unless a year is a whole number of delays, the kink at time 0 falls between two nodes.
    [(1.8, 1.0, 1e-8), (8.0, 0.25, 1e-7), (20.0, 0.05, 1e-8), (2.6, 0.7, 1e-4), (0.8, 2.3, 1e-3)],
)
def test_runs_match_scipy(r, tau, tolerance):
    run = jc.simulate(DelayedLogistic(r=r, K=3.0, tau=tau), 8, start=1.0, per_year=5)
    np.testing.assert_allclose(run["density"], by_scipy(r, 3.0, tau, 1.0, run.time), tolerance)


@pytest.mark.parametrize("tau", [0.3, 1.0, 1.7])
def test_cycles_begin_at_half_pi_with_a_period_of_four_delays(tau):
    (rest,) = jc.find_cycles(DelayedLogistic(r=1 / tau, tau=tau), 1, starts=1.1 * np.ones(32))
    (point,) = jc.follow(rest, {"r": (1 / tau, 2 / tau)}).points
    assert point.kind == "neimark-sacker"
    assert point.parameters["r"] * tau == pytest.approx(np.pi / 2, abs=1e-7)
    assert point.multipliers[0].real == pytest.approx(np.cos(2 * np.pi / (4 * tau)), abs=1e-6)


def test_gradients_match_finite_differences():
    def last(values):
        return jc.simulate(DelayedLogistic(r=values[0], tau=values[1]), 6)["density"][-1]

    values, nudges = np.array([2.0, 0.73]), 1e-6 * np.eye(2)
    expected = [(last(values + nudge) - last(values - nudge)) / 2e-6 for nudge in nudges]
    np.testing.assert_allclose(jax.grad(last)(values), expected, rtol=1e-5)


def test_too_short_a_delay_is_refused():
    with pytest.raises(jc.InputError, match=r"tau must be at least 0\.05"):
        DelayedLogistic(tau=0.01)
