import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles.models import AbstractFlow, Scalar, parameter, positive, unit_interval
from jaxcycles.models._advance import advance, with_even_steps


def logistic(n, r, time):
    """dn/dt = n (r - n), in closed form."""
    return r * n * jnp.exp(r * time) / (r + n * jnp.expm1(r * time))


class Harvested(AbstractFlow):
    """A harvest that lasts `width` years from `opens`, and a cull on the day that it closes."""

    opens: Scalar = parameter(0.05, positive)
    width: Scalar = parameter(7 / 365, positive)
    cull: Scalar = parameter(0.0, unit_interval)

    def break_times(self):
        return [self.opens + self.width, self.opens]

    def derivative(self, t, n):
        harvest = jnp.where((t >= self.opens) & (t < self.opens + self.width), 0.5 / self.width, 0)
        return n * (1 - n - harvest)

    def after_break(self, t, n):
        return jnp.where(t > self.opens, 1 - self.cull, 1) * n


def exact_year(n, opens, width, cull):
    closed = logistic(logistic(n, 1, opens), 1 - 0.5 / width, width)
    return logistic((1 - cull) * closed, 1, 1 - opens - width)


@pytest.mark.slow
def test_a_short_harvest_is_met_at_every_date():
    dates, widths = np.linspace(0.05, 0.85, 41), np.array([[3], [7], [30]]) / 365
    right = 0.5
    for _ in range(60):
        right = exact_year(right, dates, widths, 0.0)
    found = jc.simulate(Harvested(opens=dates, width=widths), 60)["density"][..., -1]
    np.testing.assert_allclose(found, right, rtol=1e-8)
    assert found[1, 0] == pytest.approx(0.60854, abs=1e-5)


@pytest.mark.parametrize("solver", [lambda flow: flow, lambda flow: with_even_steps(flow, 60)])
def test_gradients_by_the_times_of_breaks_match_the_closed_form(solver):
    def found(values):
        flow = solver(Harvested(*values[1:]))
        return jnp.exp(flow.step(jnp.log(values[:1])))[0]

    gradient = jax.jit(jax.value_and_grad(found))
    # The second harvest closes with the year.
    for at in np.array([[0.3, 0.2, 0.1, 0.25], [0.3, 0.75, 0.25, 0.25]]):
        right = jax.value_and_grad(lambda values: exact_year(*values))(at)
        np.testing.assert_allclose(np.hstack(gradient(at)), np.hstack(right), rtol=1e-7)


def test_a_jump_falls_in_one_interval_and_is_recorded_after_it():
    flow, start = Harvested(0.25, 0.25, 0.4), jnp.log(jnp.array([0.3]))
    closed = 0.6 * logistic(logistic(0.3, 1, 0.25), -1, 0.25)
    half = advance(flow, start, 0.0, 0.5)
    assert np.exp(half).item() == pytest.approx(closed)
    assert advance(flow, half, 0.5, 0.5) == half
    year = exact_year(0.3, 0.25, 0.25, 0.4)
    assert np.exp(advance(flow, half, 0.5, 1.0)).item() == pytest.approx(year)
    second = exact_year(year, 0.25, 0.25, 0.4)
    assert np.exp(flow.evolve(half, jnp.array([2.0]), 0.5)).item() == pytest.approx(second)


class Stages(AbstractFlow):
    """Adults breed in the second half of the year, and all young mature at its end."""

    variables = ("young", "adults", "absent")
    births: Scalar = parameter(3.0, positive)

    def break_times(self):
        return [0.5, 1.0]

    def derivative(self, t, densities):
        young, adults, absent = densities
        return [jnp.where(t < 0.5, 0, self.births) * adults - young, -adults, 50 * absent]

    def after_break(self, t, densities):
        young, adults, absent = densities
        return jnp.where(t == 1, jnp.array([0, adults + young, absent]), densities)


@pytest.mark.slow
def test_an_empty_stage_fills_and_an_absent_species_stays_absent():
    def run(births):
        start = [0.0, 2.0, 0.0]
        runs = jc.simulate(Stages(births=births), 10, start=start, per_year=4)
        return runs["adults"][-1], runs

    (adults, runs), slope = jax.value_and_grad(run, has_aux=True)(3.0)
    assert adults == pytest.approx(2 * (2.5 / np.e) ** 10, rel=1e-8)
    assert slope == pytest.approx(float(adults) * 10 * 0.5 / 2.5, rel=1e-7)
    np.testing.assert_allclose(runs["young"][:4], [0, 0, 1.5 * np.exp(-0.75), 0], rtol=1e-8)
    assert not runs["absent"].any()
    assert not runs.failed
