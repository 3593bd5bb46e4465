"""Models from the literature, as a user would type them in.

The equations are from memory of the papers, and the values are chosen for the tests: neither was
checked against its source.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxcycles as jc
from jaxcycles.models import (
    AbstractDensityModel,
    AbstractFlow,
    AbstractMap,
    Scalar,
    parameter,
    positive,
    unit_interval,
)

from .dynamics import KEY, QUIET, check_orbit, gradient
from .inference import Census
from .maps import WHOLE_YEARS
from .references import Solved, Stepped
from .table import row

# With r 0.5 and q 10, the roots of r (1 - n / q) (1 + n²) = n.
REFUGE, THRESHOLD, OUTBREAK = 4 - np.sqrt(11), 2, 4 + np.sqrt(11)


def two_basins(row):
    found = jc.basins(
        row.model, jc.grid(budworm=THRESHOLD * np.array([0.1, 0.99, 1.01, 9])), **QUIET
    )
    assert_allclose(found["mean"], [REFUGE, REFUGE, OUTBREAK, OUTBREAK], 1e-3)
    assert sorted(found["attractor"].values) == [1, 1, 2, 2]


def three_equilibria(row):
    orbits = sorted(jc.find_cycles(row.model, 1), key=lambda orbit: orbit.densities[0, 0])
    assert_allclose([orbit.densities[0, 0] for orbit in orbits], [REFUGE, THRESHOLD, OUTBREAK])
    assert [check_orbit(row, orbit) < 1 for orbit in orbits] == [True, False, True]


def two_folds(row):
    points = jc.bifurcate(row.model, {"r": (0.2, 0.8)}, periods=1, starts=32, **QUIET).points
    n = np.sort(np.roots([2, -row.values["q"], 0, row.values["q"]]))[1:]
    assert [point.kind for point in points] == ["fold", "fold"]
    found = sorted(point.parameters["r"] for point in points)
    assert_allclose(found, np.sort(2 * n**3 / (1 + n**2) ** 2), 1e-6)


@row(
    "Flow with two stable states",
    Solved(lambda t, n, p: p.r * n * (1 - n / p.q) - n**2 / (1 + n**2)),
    vary=("r", 0.2, 0.8),
    census=Census(("r", "q"), "lognormal", 0.03, years=30, start=(2.5,)),
    checks={"basins": two_basins, "find_cycles": three_equilibria, "bifurcate": two_folds},
)
class Budworm(AbstractFlow):
    """Ludwig, Jones and Holling (1978): a refuge and an outbreak, both stable."""

    variables = ("budworm",)
    r: Scalar = parameter(0.5, positive)
    q: Scalar = parameter(10.0, positive)

    def derivative(self, t, densities):
        (n,) = densities
        return [self.r * n * (1 - n / self.q) - n**2 / (1 + n**2)]


def parasitism(t, n, p):
    burden, eaten = n[1] / n[0], p.beta * n[0] * n[2]
    return [
        n[0] * (p.a - p.b - (p.alpha + p.delta) * burden),
        eaten - n[1] * (1 + p.b + p.alpha * (1 + 2 * burden)),
        p.eggs * n[1] - p.gamma * n[2] - eaten,
    ]


@row(
    "Flow of three unlike scales",
    Solved(parasitism),
    vary=("delta", 5e-5, 3e-4),
    census=Census(("a", "delta"), "lognormal", 0.1, species=3, years=15),
)
class Grouse(AbstractFlow):
    """Dobson and Hudson (1992): a bird, its worms and their larvae."""

    variables = ("grouse", "worms", "larvae")
    a: Scalar = parameter(1.8, positive)
    b: Scalar = parameter(1.05, positive)
    alpha: Scalar = parameter(3e-4, positive)
    delta: Scalar = parameter(1e-4, positive)
    eggs: Scalar = parameter(11.0, positive)
    beta: Scalar = parameter(0.11, positive)
    gamma: Scalar = parameter(10.0, positive)

    def default_start(self):
        return jnp.array([30.0, 2e4, 2e4])

    def derivative(self, t, densities):
        h, p, w = densities
        return [
            (self.a - self.b) * h - (self.alpha + self.delta) * p,
            self.beta * w * h - (1 + self.b + self.alpha) * p - 2 * self.alpha * p**2 / h,
            self.eggs * p - self.gamma * w - self.beta * w * h,
        ]


def inheritance(n, p):
    moths = p.R * n[0] / (1 + 1 / n[1])
    return [moths, p.M * n[1] / (1 + moths)]


def mean_period(row):
    above = row.series(2000) > row.values["M"] - 1
    rises = np.flatnonzero(above[1:] & ~above[:-1])
    return np.diff(rises).mean()


def never_settles(row):
    measure = jc.Attractors(row.start[None], 400)
    found = jc.sweep(row.model, jc.grid(), measure, key=KEY, **QUIET).squeeze()
    assert found["period"] == 0 and not found["extinct"]
    assert_allclose(found["dominant_period"], mean_period(row), 0.01)


def no_basin(row):
    found = jc.basins(row.model, jc.grid(moths=[0.5, 0.6]), years=400, **QUIET)
    assert (found["attractor"] == 0).all()


def a_centre(row):
    (orbit,) = jc.find_cycles(row.model, 1, starts=32)
    assert_allclose(orbit.densities[0], [row.values["M"] - 1, 1 / (row.values["R"] - 1)])
    assert_allclose(np.abs(orbit.multipliers), 1)
    assert not orbit.stable


def no_bifurcation(row):
    """The multipliers stay on the unit circle, so rounding must not make crossings of them."""
    diagram = jc.bifurcate(row.model, {"R": row.vary[1:]}, periods=1, starts=32, **QUIET)
    assert not diagram.points, diagram
    (orbit,) = diagram.at(R=2.5)
    assert_allclose(orbit.densities[0, 1], 1 / 1.5)


@row(
    "Map with neutral cycles",
    Stepped(inheritance),
    vary=("R", 1.5, 3.0),
    census=Census(("R", "M"), "lognormal", 0.1, species=2, years=30),
    checks={
        "attractors": never_settles,
        "basins": no_basin,
        "find_cycles": a_centre,
        "bifurcate": no_bifurcation,
    },
    refuses=WHOLE_YEARS,
)
class Maternal(AbstractDensityModel):
    """Ginzburg and Taneyhill (1994): it preserves area, so its cycles are neutral."""

    variables = ("moths", "quality")
    R: Scalar = parameter(2.0, positive)
    M: Scalar = parameter(3.0, positive)

    def step(self, state, key=None):
        n, x = jnp.exp(state)
        n = n * self.R * x / (1 + x)
        return jnp.log(jnp.array([n, x * self.M / (1 + n)]))


def epidemic(n, p):
    infected = brentq(lambda i: 1 - i - (1 + (n[0] * i + n[1]) / p.k) ** -p.k, 0, 1, xtol=1e-14)
    return [p.fecundity * n[0] * (1 - infected), p.phi * n[0] * infected]


@row(
    "Map with a `while_loop`",
    Stepped(epidemic),
    vary=("k", 0.4, 1.1),
    census=Census(("k", "fecundity"), "lognormal", 0.1, species=2, years=20),
    checks={"gradient": lambda row: gradient(row, jax.jacfwd)},
    refuses=WHOLE_YEARS,
)
class GypsyMoth(AbstractDensityModel):
    """Dwyer, Dushoff, Elkinton and Levin (2000): each year's epidemic solves an equation."""

    variables = ("moths", "virus")
    fecundity: Scalar = parameter(5.5, positive)
    phi: Scalar = parameter(15.0, positive)
    k: Scalar = parameter(0.5, positive)

    def step(self, state, key=None):
        n, z = jnp.exp(state)

        def again(pair):
            return pair[1], 1 - (1 + (n * pair[1] + z) / self.k) ** -self.k

        _, infected = jax.lax.while_loop(lambda x: jnp.abs(x[0] - x[1]) > 1e-13, again, (0.0, 1.0))
        return jnp.log(jnp.array([self.fecundity * n * (1 - infected), self.phi * n * infected]))


def recruitment(n, p):
    born = (1 - p.survival) * n[4] * max(0, 1 + p.q * (1 - (n[4] / p.K) ** 2.39))
    return [p.survival * n[0] + born, *n[:4]]


@row(
    "Map of five lags",
    Stepped(recruitment),
    vary=("q", 0.5, 1.8),
    census=Census(("q",), years=60, start=(40_000,) * 5),
    noise=({"sigma": 0.03}, 0.03),
    refuses=WHOLE_YEARS,
)
class Whales(AbstractMap):
    """Clark (1976), with Allen's recruitment: five lags, of which three only pass through."""

    survival: Scalar = parameter(0.8, unit_interval)
    q: Scalar = parameter(1.0, positive)
    K: Scalar = parameter(400_000.0, positive, units="density")

    def growth(self, n, n1, n2, n3, n4):
        recruits = (
            (1 - self.survival) * n4 * jnp.maximum(0, 1 + self.q * (1 - (n4 / self.K) ** 2.39))
        )
        return jnp.log(self.survival + recruits / n)
