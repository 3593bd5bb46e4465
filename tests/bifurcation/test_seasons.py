"""Flows with breaks, switches and empty stages, against closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles.dynamics._bifurcation._year_map import YearMap
from jaxcycles.models import AbstractDensityModel, AbstractFlow, Scalar, parameter, unit_interval


class Summer(AbstractFlow):
    """Logistic growth in summer and deaths in winter, which make a Beverton-Holt map."""

    variables = ("n",)
    summer: Scalar = parameter(0.5, unit_interval)

    def derivative(self, t, n):
        return jnp.where(t < self.summer, 4 * n * (1 - n), -1.5 * n)

    def break_times(self):
        return [self.summer]


def assert_is_beverton_holt(branch):
    summer = branch.parameters["summer"]
    gain = np.exp(4 * summer - 1.5 * (1 - summer))
    np.testing.assert_allclose(branch.multipliers[:, 0], 1 / gain, atol=1e-6)
    np.testing.assert_allclose(
        branch.densities.ravel(), (gain - 1) / np.expm1(4 * summer), atol=1e-7
    )
    assert summer[[0, -1]] == pytest.approx([3 / 11, 0.9], abs=1e-5)


def test_a_branch_along_the_length_of_summer():
    (branch,) = jc.bifurcate(Summer(), {"summer": (0.1, 0.9)}, periods=1, starts=16).branches
    assert_is_beverton_holt(branch)


class Brood(AbstractFlow):
    """Adults breed in a pulse, at a date of their own. Young mature, and die out in the autumn."""

    variables = ("adults", "young")
    date: Scalar = parameter(0.2)
    litter: Scalar = parameter(6.0)

    def derivative(self, t, densities):
        adults, young = densities
        return [young - adults * (1 + adults + jnp.sin(2 * jnp.pi * t)), 0.1 * adults - young]

    def break_times(self):
        return [self.date, 0.8]

    def after_break(self, t, densities):
        adults, young = densities
        return [adults, jnp.where(t == 0.8, 0.0, young + self.litter * adults)]


@pytest.mark.slow
def test_derivatives_through_pulses_and_an_empty_stage_are_those_of_the_step():
    point = np.array([-0.3, -2.0, 0.2, 6.0])
    (jet,) = YearMap(Brood(), ("date", "litter"))(point[None, :2], point[2:])
    moved = point + 1e-4 * np.concatenate([np.zeros((1, 4)), np.eye(4), -np.eye(4)])
    run = jc.simulate(Brood(date=moved[:, 2], litter=moved[:, 3]), 1, start=np.exp(moved[:, :2]))
    ends = np.log([run["adults"][:, -1], run["young"][:, -1]]).T
    np.testing.assert_allclose(jet, [ends[0], *(ends[1:5] - ends[5:]) / 2e-4], atol=1e-5)


class Stages(AbstractDensityModel):
    variables = ("young", "adults")
    b: Scalar = parameter(3.0)

    def step(self, state, key=None):
        young, adults = jnp.exp(state)
        return jnp.log(jnp.array([self.b * adults * jnp.exp(-adults), (young + adults) / 2]))


def test_a_start_may_have_an_empty_stage():
    (orbit,) = jc.find_cycles(Stages(), 1, starts=[0.0, 1.0])
    np.testing.assert_allclose(orbit.densities, np.log(3))
    with pytest.raises(jc.InputError, match="young stays at zero"):
        jc.find_cycles(Stages(), 1, starts=[0.0, 0.0])


class Threshold(AbstractFlow):
    """A harvest that begins above a density of 1."""

    variables = ("n",)

    def derivative(self, t, n):
        return n * (1 + 4 * jnp.sin(2 * jnp.pi * t) - 0.5 * n - jnp.where(n > 1, 1.0, 0.0))


@pytest.mark.slow
def test_a_multiplier_and_an_exponent_include_the_jump_at_a_threshold():
    # From differences of runs of SciPy's solver. Without the jump it is 0.592.
    (orbit,) = jc.find_cycles(Threshold(), 1, starts=8)
    assert orbit.densities.item() == pytest.approx(0.5212391, abs=1e-6)
    assert orbit.multipliers.item() == pytest.approx(0.3505, abs=1e-4)
    assert np.exp(jc.Lyapunov(100, burn_in=50)(Threshold())["lyapunov"]) == pytest.approx(
        0.3505, abs=1e-4
    )


class Weasels(AbstractFlow):
    """Voles with a summer and a winter, and weasels that breed only above a density of 0.1."""

    variables = ("vole", "weasel")

    def derivative(self, t, densities):
        n, p = densities
        summer = t < 0.5
        eaten = 0.3 * n**2 / (n**2 + 0.01) + 8 * n * p / (n + 0.04)
        breeding = jnp.where(n > 0.1, 2.8 * (summer - p / n), -3.0)
        return [jnp.where(summer, 5.4, 2.7) * n * (1 - n) - eaten, breeding * p]


@pytest.mark.slow
def test_chaos_across_a_threshold_has_its_exponent():
    # From two nearby runs of SciPy's solver, over 350 years. Without the jump it is 0.08.
    assert jc.Lyapunov(start=[0.5, 0.5])(Weasels())["lyapunov"] == pytest.approx(0.35, abs=0.05)
