"""Runs that take their fate from another start's, against runs that do all their years."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxcycles as jc
from jaxcycles.dynamics._attractors._sharing import Orbit, Scouts
from jaxcycles.models import AbstractFlow, Scalar, parameter

KEY = jax.random.key(0)
TAYLOR = jc.models.SeasonalPredation()


def sweep(model, design, measure, **options):
    return jc.sweep(model, design, measure, key=KEY, progress=False, **options)


def test_sharing_saves_years_and_keeps_each_runs_result():
    # A limit cycle, one beside an equilibrium, chaos, and chaos that most runs leave in the end.
    design = jc.points(l=[0, 0, 0.75, 1.5], g=[0.3, 1, 0.1, 0.25])
    early, full = (sweep(TAYLOR, design, jc.Attractors(24, early_stop=s)) for s in (True, False))
    assert early["period"].equals(full["period"])
    assert set(full["period"][3].values) == {0, 1}
    assert (early["years_run"][:3].mean("start") < 900).all()
    assert (early["years_run"][3].where(early["period"][3] == 0, 2000) == 2000).all()
    np.testing.assert_allclose(early["dominant_period"], full["dominant_period"], rtol=0.02)
    np.testing.assert_allclose(early["mean"], full["mean"], rtol=0.05)
    xr.testing.assert_identical(early, sweep(TAYLOR, design, jc.Attractors(24), chunk=3))


class TwoRings(AbstractFlow):
    """In logs, two stable circles about one centre, of radius 1 and `outer`."""

    variables = ("x", "y")
    outer: Scalar = parameter(1.1)

    def derivative(self, t, densities):
        u, v = jnp.log(densities)
        radius = jnp.hypot(u, v)
        edges = jnp.array([1, (1 + self.outer) / 2, self.outer])
        out = -jnp.tanh(100 * (radius - edges)).prod() * 0.02 / radius
        return densities * jnp.array([out * u - 1.7 * v, out * v + 1.7 * u])


@pytest.mark.slow
def test_limit_cycles_that_lie_close_together_are_not_merged():
    radii = np.r_[np.linspace(0.9, 1.01, 8), np.linspace(1.03, 1.2, 4)]
    starts = np.exp(radii[:, None] * [0.6, 0.8])
    result = sweep(TwoRings(outer=1.04), jc.grid(), jc.Attractors(starts, 1000))
    expected = np.exp(2 * np.where(radii < 1.02, 1, 1.04))
    np.testing.assert_allclose(result["amplitude"], expected, rtol=1e-3)
    assert result["years_run"].values.tolist() == [1000] * 5 + [150] * 3 + [1000] * 4


def circle(years, phase=0.0, shrink=0.0):
    t = np.arange(years)
    return np.exp(-shrink * t)[:, None] * np.c_[np.cos(1.7 * t + phase), np.sin(1.7 * t + phase)]


def henon(years, x=0.1, y=0.1):
    path = []
    for _ in range(100 + years):
        x, y = 1 - 1.4 * x * x + y, 0.3 * x
        path.append((x, y))
    return np.array(path[100:])


def test_an_orbit_knows_whether_it_recurs_and_is_regular():
    assert Orbit(circle(1000)).recurs
    assert Orbit(circle(1000)).regular
    assert not Orbit(circle(1000, shrink=1e-3)).recurs
    assert Orbit(henon(1000)).recurs
    assert not Orbit(henon(1000)).regular


def test_chaos_is_shared_only_where_no_run_is_elsewhere():
    scouts = Scouts()
    scouts.add(0, 7, henon(1000))
    on_it = np.array([henon(19, x) for x in (0.2, 0.3)])
    families, trusted = np.zeros(2, int), np.array([True])
    assert scouts.followed(families, on_it, trusted).tolist() == [7, 7]
    assert scouts.followed(families, on_it, ~trusted).tolist() == [-1, -1]
    on_it[1] = 0
    assert scouts.followed(families, on_it, trusted).tolist() == [-1, -1]
