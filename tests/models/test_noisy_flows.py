import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcycles as jc
from jaxcycles.models import AbstractFlow, Scalar, SeasonalPredation, non_negative, parameter
from jaxcycles.models._advance import advance, noise_levels, with_even_steps

KEY = jax.random.key(0)
RUNS = 40_000


class Ornstein(AbstractFlow):
    """ln n is an Ornstein-Uhlenbeck process."""

    pull: Scalar = parameter(2.0)
    sd: Scalar = parameter(0.8, non_negative)

    def derivative(self, t, n):
        return -self.pull * n * jnp.log(n)

    def log_noise(self, t, n):
        return self.sd


def ornstein_moments(pull, sd, time, start=1.5):
    return start * np.exp(-pull * time), sd**2 * -np.expm1(-2 * pull * time) / (2 * pull)


def test_logs_follow_the_ornstein_uhlenbeck_process():
    runs = jc.simulate(Ornstein(), 1, start=np.exp(1.5), replicates=RUNS, per_year=3, key=KEY)
    logs = np.log(runs["density"])
    mean, variance = ornstein_moments(2.0, 0.8, runs.time)
    for column in ((logs - mean) / np.sqrt(variance)).T:
        assert stats.kstest(column, "norm").pvalue > 1e-3
    lagged = np.cov(logs[:, 0], logs[:, 2])[0, 1]
    assert lagged == pytest.approx(variance[0] * np.exp(-4 / 3), abs=4 * 0.16 / RUNS**0.5)


@pytest.mark.slow
def test_the_gradient_of_a_keyed_path_matches_finite_differences():
    def end(values):
        return advance(with_even_steps(Ornstein(*values), 12), jnp.array([1.5]), 0.1, 0.8, KEY)[0]

    at, nudges, end = np.array([2.0, 0.8]), 1e-5 * np.eye(2), jax.jit(end)
    expected = [(end(at + nudge) - end(at - nudge)) / 2e-5 for nudge in nudges]
    np.testing.assert_allclose(jax.grad(end)(at), expected, rtol=1e-6)


class Feller(AbstractFlow):
    """dn = r n dt + sqrt(v n) dW, with half of them culled in midsummer."""

    r: Scalar = parameter(0.5)
    v: Scalar = parameter(2.0)

    def break_times(self):
        return [0.4]

    def after_break(self, t, n):
        return n / 2

    def log_noise(self, t, n):
        return jnp.sqrt(self.v / n)

    def derivative(self, t, n):
        return n * (self.r - self.log_noise(t, n) ** 2 / 2)


@pytest.mark.slow
def test_demographic_noise_keeps_the_mean_and_can_end_a_population():
    runs = jc.simulate(Feller(), 1, start=1.0, replicates=RUNS, key=KEY)
    ends = np.asarray(runs["density"][:, 0])
    assert not runs.failed.any()
    assert ends.mean() == pytest.approx(np.exp(0.5) / 2, abs=4 * ends.std() / RUNS**0.5)
    # Over its expected growth, n is a driftless Feller process on this clock.
    clock = 2.0 / 0.5 * (1 - np.exp(-0.2) + 2 * (np.exp(-0.2) - np.exp(-0.5)))
    assert (ends == 0).mean() == pytest.approx(np.exp(-2 / clock), abs=0.03)


@pytest.mark.slow
def test_tau_is_the_preys_noise_and_zero_is_the_plain_flow():
    model = SeasonalPredation(tau=np.array([0.0, 0.3]))
    prey = jc.simulate(model, 2, replicates=2, key=KEY)["prey"]
    np.testing.assert_allclose(prey[0, 1], jc.simulate(SeasonalPredation(), 2)["prey"], rtol=1e-8)
    assert prey[1, 0, 0] != prey[1, 1, 0]
    assert noise_levels(model) == ("tau",)
    with pytest.raises(jc.InputError, match="needs a key"):
        jc.simulate(model, 2)


@pytest.mark.filterwarnings("error")
def test_a_flow_too_fast_for_its_kicks_is_told_how_many_it_needs():
    def sd(**options):
        runs = jc.simulate(Ornstein(100.0, 200**0.5, **options), 4, replicates=4000, key=KEY)
        return np.log(runs["density"]).std()

    # Strang splitting shrinks the variance by x / sinh x, where x is the pull times the step.
    with pytest.warns(UserWarning, match=r"(?s)too seldom.*off by about 48%.*noise_steps=256"):
        assert sd() == pytest.approx(np.sqrt(3.125 / np.sinh(3.125)), rel=0.03)
    assert sd(noise_steps=256) == pytest.approx(1, rel=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_fast_variable_with_no_noise_of_its_own_needs_no_more_kicks():
    class Followed(AbstractFlow):
        variables = ("slow", "fast")

        def derivative(self, t, n):
            return n * jnp.array([-2 * jnp.log(n[0]), 500 * jnp.log(n[0] / n[1])])

        def log_noise(self, t, n):
            return [0.8, 0.0]

    runs = jc.simulate(Followed(), 6, replicates=4000, key=KEY)
    assert np.log(runs["fast"][:, 2:]).std() == pytest.approx(0.4, rel=0.03)
