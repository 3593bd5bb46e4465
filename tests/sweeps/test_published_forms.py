"""Sweeps of flows with breaks, empty stages, covariates, noise and delays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles.models import AbstractFlow, Scalar, parameter
from jaxcycles.sweeps._stepper import Stepper

KEY = jax.random.key(0)


def sweep(model, design, measure):
    return jc.sweep(model, design, measure, key=KEY, progress=False)


def logistic(n, rate, years):
    """dn/dt = n (rate - n), solved."""
    return rate * n * np.exp(rate * years) / (rate + n * np.expm1(rate * years))


class Harvested(AbstractFlow):
    """A week's harvest from `date`, and a cull at the end of that week."""

    date: Scalar = parameter(0.05)
    kept: Scalar = parameter(1.0)

    def break_times(self):
        return [self.date + 7 / 365, self.date]

    def derivative(self, t, densities):
        harvest = jnp.where((t >= self.date) & (t < self.date + 7 / 365), 0.5 * 365 / 7, 0)
        return densities * (1 - densities - harvest)

    def after_break(self, t, densities):
        return densities * jnp.where(t > self.date, self.kept, 1)


def test_the_solver_stops_at_breaks_that_a_swept_parameter_moves(monkeypatch):
    monkeypatch.delattr(Stepper, "_by_step")  # Diffrax may not come to the rescue
    dates = np.r_[np.linspace(0.05, 0.85, 41), 0.5 - 7 / 365, 1 - 7 / 365]
    design = jc.grid(date=dates, kept=[1, 0.8])
    result = sweep(Harvested(), design, jc.Attractors([[0.5]], 200)).squeeze("start")
    date, kept, n = dates[:, None], np.array([1, 0.8]), 0.5
    for _ in range(200):
        n = kept * logistic(logistic(n, 1, date), 1 - 0.5 * 365 / 7, 7 / 365)
        n = logistic(n, 1, 1 - date - 7 / 365)
    assert n[0, 0] == pytest.approx(0.60854, abs=1e-5)
    assert (result["period"] == 1).all()
    np.testing.assert_allclose(result["mean"], n, rtol=2e-6)


class Cohorts(AbstractFlow):
    """Adults breed once in spring. Their young grow up in autumn, or at a steady rate too."""

    variables = ("adults", "young")
    litter: Scalar = parameter(5.0)
    maturing: Scalar = parameter(0.0)

    def break_times(self):
        return [0.25, 0.75]

    def derivative(self, t, densities):
        adults, young = densities
        return [self.maturing * young - adults, -(1 + self.maturing) * young]

    def after_break(self, t, densities):
        adults, young = densities
        born = self.litter * adults * jnp.exp(-adults)
        return [jnp.where(t < 0.5, 0, adults + young), jnp.where(t < 0.5, born, 0)]


def test_stages_that_are_empty_for_part_of_each_year():
    # Either way it is a Ricker map, with r = ln(litter) - 1.
    r = np.array([1.0, 2.3])
    design = jc.grid(litter=np.exp(r + 1), maturing=[0, 2])
    result = sweep(Cohorts(), design, jc.Attractors([[0.5, 0]], 200)).squeeze("start")
    assert (result["period"].T == [1, 2]).all()
    np.testing.assert_allclose(result["mean"].T, [r * np.exp(0.25)] * 2, rtol=1e-5)
    assert not result["extinct"].any()


def test_basins_take_starts_with_a_zero():
    design = jc.grid(prey=[0.5], predator=[0, 0.72])
    result = jc.basins(jc.models.SeasonalPredation(g=0.6), design, progress=False).squeeze("prey")
    assert result["extinct"].values.tolist() == [True, False]
    assert (result["period"] == 1).all()
    assert set(result["attractor"].values) == {1, 2}
    with pytest.raises(jc.InputError, match="must be above 0"):
        jc.basins(jc.models.Ricker(), jc.grid(density=[0, 1]))


class Snowy(jc.models.AbstractMap):
    r: Scalar = parameter(1.0)

    def growth(self, n, *, snow):
        return self.r * (1 - n) - snow


def test_covariates_are_refused_by_name_unless_a_measure_supplies_them():
    for call in (
        lambda: sweep(Snowy(), jc.grid(), jc.Attractors()),
        lambda: sweep(Snowy(), jc.grid(), jc.Statistics()),
        lambda: jc.basins(Snowy(), jc.grid(density=[1])),
        lambda: jc.sensitivity(Snowy(), key=KEY),
    ):
        with pytest.raises(jc.InputError, match="needs a value of snow"):
            call()


def test_the_period_of_a_delay_equation_may_be_under_a_year():
    # Just past r tau = pi / 2 the period is 4 tau.
    tau = np.array([0.2, 0.33])
    model = jc.models.DelayedLogistic(nodes=12)
    result = sweep(model, jc.points(tau=tau, r=1.575 / tau), jc.Attractors(1, 300))
    np.testing.assert_allclose(result["dominant_period"][:, 0], 4 * tau, rtol=2e-3)
