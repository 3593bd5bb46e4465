import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles.models import AbstractDelayEquation, AbstractFlow, Scalar, parameter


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
