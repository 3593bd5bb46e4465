import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxcycles as jc
from jaxcycles import models

KEY = jax.random.key(0)


def kinds(model, starts, years=2000, store=None, **values):
    measure = jc.Attractors(starts, years, kinds=True)
    return jc.sweep(model, jc.points(**values), measure, key=KEY, store=store, progress=False)


def test_the_kinds_of_the_logistic_map_and_their_store_and_plot(tmp_path):
    # The 16-year cycle lies between the period doublings at 3.5644 and 3.5688.
    expected = {2.5: "equilibrium", 3.2: "multi-year cycle", 3.566: "long cycle", 3.6: "chaotic"}
    expected |= {3.835: "multi-year cycle", 3.99: "chaotic", 4.5: "failed"}
    path = tmp_path / "kinds.zarr"
    for store in (None, path, path):
        result = kinds(models.LogisticMap(), [[0.4]], store=store, R=list(expected))
        assert result["kind"].values.ravel().tolist() == list(expected.values())
    assert (xr.open_zarr(path)["kind"] == "chaotic").sum() == 2
    legend = jc.plot.attractors(result, kind="kind").get_legend()
    assert {text.get_text() for text in legend.get_texts()} == set(expected.values())
    with pytest.raises(jc.InputError, match="kinds=True"):
        jc.plot.attractors(result.drop_vars("kind"), kind="kind")


class DelayedRicker(models.AbstractMap):
    r: models.Scalar = models.parameter(1.0)

    def growth(self, n, last):
        return self.r * (1 - last)


def test_a_slow_spiral_is_a_transient_and_its_circle_is_quasi_periodic():
    # The equilibrium gives way to an invariant circle at r = 1.
    result = kinds(DelayedRicker(), [[0.2, 0.2]], 200, r=[0.995, 1.05])
    assert result["kind"].values.ravel().tolist() == ["transient", "quasi-periodic"]


def test_taylors_figure_2a_is_chaotic_and_an_equilibrium_is_no_annual_cycle():
    cases = {
        "chaotic": (1, 0.25, 0.642, 0.72),
        "annual cycle": (1, 0.6, 0.642, 0.72),
        "multi-year cycle": (1, 0.5, 0.686, 0.708),
        "limit cycle": (0, 0.3, 0.5, 0.5),
        "equilibrium": (0, 3, 0.5, 0.5),
    }
    values = dict(zip(("l", "g", "prey", "predator"), np.array([*cases.values()]).T, strict=True))
    result = kinds(models.SeasonalPredation(), [[1, 1]], **values)
    assert result["kind"].values.ravel().tolist() == list(cases)


@pytest.mark.slow
def test_a_flow_with_no_seasons_has_a_limit_cycle_only_if_it_has_one_frequency():
    class Rings(models.AbstractFlow):
        variables = ("a", "b", "c", "d")
        second: models.Scalar = models.parameter(1.0)
        seasons: models.Scalar = models.parameter(0.0)

        def derivative(self, t, densities):
            z = jnp.log(densities).reshape(2, 2)
            growth = jnp.array([1 + self.seasons * jnp.sin(2 * jnp.pi * t), self.second])
            turning = jnp.array([[1.7], [2.5708]]) * z[:, ::-1] * jnp.array([-1, 1])
            return densities * ((growth - (z * z).sum(axis=1))[:, None] * z + turning).ravel()

    result = kinds(Rings(), [[2, 1, 2, 1]], 200, second=[-1, 1, -1], seasons=[0, 0, 0.5])
    assert result["kind"].values.ravel().tolist() == ["limit cycle", *["quasi-periodic"] * 2]


class Turning(models.AbstractDensityModel):
    """A circle in logs, locked to a `turn` of whole years with the exponent -`hold`."""

    variables = ("a", "b")
    turn: models.Scalar = models.parameter(20.0)
    hold: models.Scalar = models.parameter(0.0)

    def step(self, z, key=None):
        angle = jnp.arctan2(z[1], z[0])
        angle += (2 * jnp.pi - self.hold * jnp.sin(self.turn * angle)) / self.turn
        return jnp.array([jnp.cos(angle), jnp.sin(angle)])


def test_a_long_cycle_may_attract_only_weakly():
    result = kinds(Turning(), [[2, 1]], 3000, turn=[62, 62, 20 * 2**0.5], hold=[0.004, 0.1, 0])
    assert result["kind"].values.ravel().tolist() == ["long cycle", "long cycle", "quasi-periodic"]


class Ring(models.AbstractFlow):
    variables = ("a", "b")
    turn: models.Scalar = models.parameter(1.0)

    def derivative(self, t, densities):
        z = jnp.log(densities)
        turning = 2 * jnp.pi / self.turn * jnp.array([-z[1], z[0]])
        return densities * ((1 - z @ z) * z + turning)


@pytest.mark.slow
def test_a_limit_cycle_is_one_though_it_lasts_whole_years():
    result = kinds(Ring(), [[2, 1]], 200, turn=[1, 4, 0.8, 20, 2**0.5])
    assert set(result["kind"].values.ravel()) == {"limit cycle"}
