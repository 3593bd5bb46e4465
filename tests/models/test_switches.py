import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles.models import AbstractDelayEquation, AbstractFlow, Scalar, parameter, unit_interval


class Quota(AbstractFlow):
    """Growth at rate 2, which a harvest above `level` slows to 0.5, and a winter at -1."""

    level: Scalar = parameter(1.0)
    summer: Scalar = parameter(0.8)

    def derivative(self, t, n):
        return n * jnp.where(t % 1 < self.summer, jnp.where(n > self.level, 0.5, 2.0), -1.0)


def exact(start, level, summer):
    reached = jnp.log(level / start) / 2
    return jnp.log(level) + 0.5 * (summer - reached) - (1 - summer)


@pytest.mark.parametrize("order", [jax.grad, pytest.param(jax.hessian, marks=pytest.mark.slow)])
def test_derivatives_across_switches_match_the_closed_form(order):
    def solved(start, level, summer):
        return Quota(level, summer).step(jnp.log(start)[None])[0]

    at = jnp.array([0.5, 1.1, 0.8])
    found, right = (jax.jit(order(lambda x, f=f: f(*x)))(at) for f in (solved, exact))
    np.testing.assert_allclose(found, right, atol=1e-6)


@pytest.mark.slow
def test_a_delay_equations_gradient_includes_its_switch():
    class Delayed(AbstractDelayEquation):
        tau: Scalar = parameter(1.0)
        level: Scalar = parameter(0.7)

        def derivative(self, t, n, delayed):
            return n * (1.3 - delayed - jnp.where(n > self.level, 0.1, 0))

    def end(level):
        return jnp.log(jc.simulate(Delayed(level=level), 1)["density"][0])

    assert jax.grad(end)(0.7) == pytest.approx(0.1 / 0.8 / 0.7, rel=1e-5)


class InALoop(Quota):
    def derivative(self, t, n):
        return jax.lax.fori_loop(0, 2, lambda _, x: x - jnp.where(n > self.level, n, 0), n)


class Noisy(Quota):
    def log_noise(self, t, n):
        return 0.1


@pytest.mark.parametrize(("kind", "message"), [(InALoop, "inside a loop"), (Noisy, "as noise")])
def test_a_switch_that_derivatives_miss_gets_a_warning(kind, message):
    def end(level):
        return kind(level).step(jnp.zeros(1), jax.random.key(0))[0]

    with pytest.warns(UserWarning, match=message):
        jax.eval_shape(jax.grad(end), 1.0)


class Voles(AbstractFlow):
    """Two seasons, and weasels that breed only when there are enough voles."""

    variables = ("vole", "weasel")
    g: Scalar = parameter(0.1)

    def break_times(self):
        return [0.5]

    def derivative(self, t, densities):
        n, p = densities
        eaten = self.g * n / (n**2 + 0.01) + 8 * p / (n + 0.04)
        weasels = jnp.where(n > 0.1, 2.8 * (t < 0.5) - 2.8 * p / n, -3.0)
        return [n * (jnp.where(t < 0.5, 5.4, 2.7) * (1 - n) - eaten), p * weasels]


class Threshold(AbstractFlow):
    h: Scalar = parameter(1.0)

    def derivative(self, t, n):
        return n * (1 + 4 * jnp.sin(2 * jnp.pi * t) - 0.5 * n - jnp.where(n > 1, self.h, 0))


class Summer(AbstractFlow):
    summer: Scalar = parameter(0.5, unit_interval)

    def break_times(self):
        return [self.summer]

    def derivative(self, t, n):
        return n * jnp.where(t < self.summer, 4 * (1 - n), -1.5)


@pytest.mark.slow
def test_tools_that_differentiate_agree_with_scipy():
    # SciPy's values come from pairs of nearby runs, and least squares on a closed form.
    slope = jax.grad(lambda g: jnp.log(jc.simulate(Voles(g), 1)["vole"][-1]))(0.1)
    assert slope == pytest.approx(-4.07, abs=0.005)
    (cycle,) = jc.find_cycles(Threshold(), 1)
    assert cycle.multipliers == pytest.approx([0.3505], abs=1e-4)
    exponent = jc.Lyapunov(350, burn_in=50, start=[0.5, 0.5])(Voles(0.3))["lyapunov"]
    assert exponent == pytest.approx(0.35, abs=0.05)


@pytest.mark.slow
def test_a_fit_finds_the_length_of_summer():
    counts = np.asarray(jc.simulate(Summer(0.4), 20, start=0.002)["density"])
    counts = counts * np.exp(0.03 * np.random.default_rng(0).normal(size=20))
    fit = jc.fit(Summer(), jc.Panel.from_array(counts), fixed={"scale": 1})
    assert fit.model.summer == pytest.approx(0.3994, abs=1e-4)
