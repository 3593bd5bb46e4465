"""Curves and regions in two parameters, where they are known exactly."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles.dynamics._bifurcation._cells import cut, neighbours
from jaxcycles.models import AbstractMap, Scalar, parameter


class Henon(AbstractMap):
    """Henon's map, x' = 1 - a x^2 + b x_lag, on x = ln N."""

    a: Scalar = parameter(0.5)
    b: Scalar = parameter(0.3)

    def growth(self, n, n_lag):
        x = jnp.log(n)
        return 1 - self.a * x**2 + self.b * jnp.log(n_lag) - x


@pytest.fixture(scope="module")
def henon():
    return jc.bifurcate(Henon(), {"a": (0.2, 2), "b": (-0.5, 0.6)}, periods=(1, 2, 3))


def test_henon_curves(henon):
    exact = {
        (1, "period-doubling"): lambda b: 3 * (1 - b) ** 2 / 4,
        (2, "period-doubling"): lambda b: (1 - b) ** 2 + (1 + b) ** 2 / 4,
        (3, "fold"): lambda b: (7 + 10 * b + 7 * b**2) / 4,
    }
    curves = {(curve.period, curve.kind): curve for curve in henon.curves}
    assert len(curves) == len(henon.curves)
    for name, a_at in exact.items():
        a, b = curves[name].parameters.values()
        np.testing.assert_allclose(a, a_at(b), atol=1e-7)


def test_henon_regions(henon):
    grid = henon.to_xarray(points=60).sel(period=2)
    a, b = np.meshgrid(grid["a"], grid["b"], indexing="ij")
    born, lost = 3 * (1 - b) ** 2 / 4, (1 - b) ** 2 + (1 + b) ** 2 / 4
    clear = (np.abs(a - born) > 2e-3) & (np.abs(a - lost) > 2e-3)
    np.testing.assert_array_equal(grid["cycles"].values[clear], (a > born)[clear])
    np.testing.assert_array_equal(
        grid["stable_cycles"].values[clear], ((a > born) & (a < lost))[clear]
    )
    assert set(henon.to_pandas()["curve"]) == set(range(len(henon.curves)))


def test_periods_followed_together_are_those_followed_alone(henon):
    for periods in (1, 2), (3,):
        alone = jc.bifurcate(Henon(), henon.ranges, periods=periods)
        together = [curve for curve in henon.curves if curve.period in periods]
        assert len(together) == len(alone.curves) > 0
        for one, other in zip(together, alone.curves, strict=True):
            assert one.to_pandas().equals(other.to_pandas())


def test_queries_are_checked(henon):
    assert henon.stable(1, a=0.3, b=0.0)
    with pytest.raises(jc.InputError, match="periods 1, 2, 3"):
        henon.stable(4, a=1, b=0)
    with pytest.raises(jc.InputError, match="a and b by name"):
        henon.exists(1, a=1)
    with pytest.raises(jc.InputError, match="within the map"):
        henon.exists(1, a=5, b=0)


class Cusp(AbstractMap):
    p: Scalar = parameter(0.0)
    q: Scalar = parameter(0.3)

    def growth(self, n):
        return 0.1 * (self.p + self.q * jnp.log(n) - jnp.log(n) ** 3)


@pytest.mark.slow
def test_a_fold_curve_passes_through_its_cusp():
    result = jc.bifurcate(Cusp(), {"p": (-1, 1.1), "q": (-1, 1.5)}, periods=1)
    (curve,) = result.curves
    p, q = curve.parameters.values()
    np.testing.assert_allclose(27 * p**2, 4 * q**3, atol=1e-7)
    assert p.min() < -0.7 < 0.7 < p.max()
    counts = result.to_xarray(22).sel(period=1, q=1, p=[0, 0.9], method="nearest")
    assert counts["cycles"].values.tolist() == [3, 1]
    assert counts["stable_cycles"].values.tolist() == [2, 1]


def test_the_stability_triangle_of_an_autoregression():
    # One side of the triangle is a line of branch points, which is no followed curve.
    result = jc.bifurcate(jc.models.AR2(), {"a1": (-2.5, 2.5), "a2": (-1.5, 1.5)}, periods=1)
    a1, a2 = np.random.default_rng(0).uniform([-2.5, -1.5], [2.5, 1.5], (2000, 2)).T
    margin = np.minimum(1 - np.abs(a1) - a2, 1 + a2)
    clear = np.abs(margin) > 0.01
    np.testing.assert_array_equal(result.stable(1, a1=a1, a2=a2)[clear], margin[clear] > 0)
    (torus,) = (curve for curve in result.curves if curve.kind == "neimark-sacker")
    assert sorted(torus.parameters["a1"][[0, -1]]) == pytest.approx([-2, 2], abs=1e-6)
    assert all("resonance" in end for end in torus.ends)


def test_a_curve_may_run_straight_up():
    result = jc.bifurcate(jc.models.Ricker(), {"r": (1, 3), "K": (1, 2)}, periods=2)
    r = np.array([1.99, 2.01, 2.52, 2.53])
    assert result.exists(2, r=r, K=1.5).tolist() == [False, True, True, True]
    assert result.stable(2, r=r, K=1.5).tolist() == [False, True, True, False]


def test_cells_tile_the_square():
    angles = np.linspace(0, 2 * np.pi, 400)
    circle = 0.5 + 0.3 * np.c_[np.cos(angles), np.sin(angles)]
    cells = [cell for strip in cut([circle, np.array([[0, 0.1], [1, 0.8]])]) for cell in strip]
    inside = [c for c in cells if np.hypot(c.x - 0.5, (c.low + c.high) / 2 - 0.5).mean() < 0.3]
    assert sum(cell.area for cell in cells) == pytest.approx(1)
    assert sum(cell.area for cell in inside) == pytest.approx(np.pi * 0.3**2, rel=2e-3)


def test_the_wedges_either_side_of_a_steep_crossing_are_not_joined():
    lines = [np.array([[0.3, 0], [0.41, 1]]), np.array([[0.3, 1], [0.43, 0]])]
    strips = cut(lines)
    left, right = (strip[1] for strip in strips if len(strip) == 3)
    assert right not in neighbours(strips, lines)[left]
