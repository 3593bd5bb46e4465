"""Sweeps of flows with breaks, empty stages, covariates, noise and delays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles.dynamics._attractors import _stepper
from jaxcycles.models import AbstractFlow, Scalar, parameter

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
    monkeypatch.delattr(_stepper, "map_years")  # Diffrax may not come to the rescue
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_series_drives_the_years_that_it_does_in_simulate(tmp_path):
    snow, r = np.random.default_rng(0).normal(0, 0.3, 40), np.array([0.5, 1.5])
    path = [np.full(2, 0.5)]
    for depth in snow[:35]:
        path.append(path[-1] * np.exp(r * (1 - path[-1]) - depth))
    options = {"covariates": {"snow": snow}, "key": KEY, "progress": False}
    arguments = (Snowy(), jc.grid(r=r), jc.Statistics(30, burn_in=5))
    result = jc.sweep(*arguments, store=tmp_path / "snow.zarr", **options)
    np.testing.assert_allclose(result["mean"], np.mean(path[6:], axis=0), rtol=1e-10)
    np.testing.assert_allclose(result["final"], path[-1], rtol=1e-10)
    runs = jc.sensitivity(Snowy(), vary={"r": r}, trajectories=8, **options).runs
    for at, expected in zip(r, np.mean(path[6:], axis=0), strict=True):
        assert runs["mean"][runs["r"] == at][0] == pytest.approx(expected)
    for series, message in (
        (snow[::-1], "holds a different sweep"),
        (snow[:34], "has 34 values, but 30 years and a burn-in of 5 need 35"),
    ):
        with pytest.raises(jc.InputError, match=message):
            jc.sweep(*arguments, covariates={"snow": series}, key=KEY, store=tmp_path / "snow.zarr")


def test_attractors_take_a_constant_covariate_and_refuse_a_series():
    result = jc.basins(Snowy(), jc.grid(density=[0.1, 2]), covariates={"snow": 0.2}, progress=False)
    np.testing.assert_allclose(result["mean"], 0.8)
    with pytest.raises(jc.InputError, match="give each covariate one number"):
        jc.basins(Snowy(), jc.grid(density=[1]), covariates={"snow": np.arange(2000)})


class OrnsteinUhlenbeck(AbstractFlow):
    pull: Scalar = parameter(2.0)
    noise: Scalar = parameter(0.0)

    def derivative(self, t, densities):
        return -self.pull * densities * jnp.log(densities)

    def log_noise(self, t, densities):
        return [self.noise]


@pytest.mark.slow
def test_a_noisy_flow_has_its_stationary_law_and_no_attractors():
    design = jc.grid(noise=[0, 0.5, 1])
    measure = jc.Statistics(200, burn_in=10)
    result = jc.sweep(OrnsteinUhlenbeck(), design, measure, key=KEY, replicates=50, progress=False)
    variance = np.array([0, 0.5, 1]) ** 2 / 4
    spread = result["s_index"].mean("replicate") * np.log(10)
    np.testing.assert_allclose(spread, np.sqrt(variance), rtol=0.025, atol=1e-8)
    np.testing.assert_allclose(result["mean"].mean("replicate"), np.exp(variance / 2), rtol=0.02)
    with pytest.raises(jc.InputError, match="has noise"):
        sweep(OrnsteinUhlenbeck(), design, jc.Attractors())


class Blowflies(jc.models.AbstractDelayEquation):
    variables = ("adults",)
    eggs: Scalar = parameter(20.0)
    tau: Scalar = parameter(2.0)

    def derivative(self, t, densities, delayed):
        return self.eggs * delayed * jnp.exp(-delayed) - densities


@pytest.mark.slow
def test_a_users_delay_equation_cycles_past_its_hopf_point():
    # With b = ln(eggs) - 1 = 2 and w = sqrt(b^2 - 1), it lies at tau = arccos(-1 / b) / w.
    tau = np.arccos(-0.5) / np.sqrt(3) * np.array([0.8, 1.01])
    model = Blowflies(eggs=np.exp(3), nodes=12, tolerance=1e-7)
    result = sweep(model, jc.grid(tau=tau, adults=[2]), jc.Attractors(1, 300)).squeeze()
    assert result["period"].values.tolist() == [1, 0]
    assert result["mean"][0] == pytest.approx(3)
    assert result["dominant_period"][1] == pytest.approx(2 * np.pi / np.sqrt(3), rel=0.015)


@pytest.mark.slow
def test_the_period_of_a_delay_equation_may_be_under_a_year():
    # Just past r tau = pi / 2 the period is 4 tau.
    tau = np.array([0.2, 0.33])
    model = jc.models.DelayedLogistic(nodes=12)
    result = sweep(model, jc.points(tau=tau, r=1.575 / tau), jc.Attractors(1, 300))
    np.testing.assert_allclose(result["dominant_period"][:, 0], 4 * tau, rtol=2e-3)
