"""The flows that the sweep benchmark runs, each written for jaxcycles and in plain NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcycles.models import AbstractFlow, Scalar, SeasonalPredation, parameter, positive

YEARS = 2000
POINTS, STARTS = 21 * 21, 50


class RosenzweigMacArthur(AbstractFlow):
    """Prey with seasonal growth and a Type II predator, as a user would write it."""

    variables = ("prey", "predator")

    epsilon: Scalar = parameter(0.5)
    b: Scalar = parameter(0.3, positive)
    r: Scalar = parameter(6.3, positive)
    a: Scalar = parameter(12.6, positive)
    d: Scalar = parameter(6.3, positive)

    def derivative(self, t: Scalar, densities: Array) -> list[Scalar]:
        x, y = densities
        growth = self.r * (1 + self.epsilon * jnp.sin(2 * jnp.pi * t))
        eaten = self.a * x * y / (self.b + x)
        return [growth * x * (1 - x) - eaten, eaten - self.d * y]


class Epidemic(AbstractFlow):
    """An SIR model with seasonal contact, each class as a multiple of its unforced equilibrium."""

    variables = ("susceptible", "infected")

    epsilon: Scalar = parameter(0.1)
    R0: Scalar = parameter(17.0, positive)

    def derivative(self, t: Scalar, densities: Array) -> list[Scalar]:
        s, i = densities
        infections = (1 + self.epsilon * jnp.sin(2 * jnp.pi * t)) * s * i
        return [0.02 * (self.R0 - s - (self.R0 - 1) * infections), 28 * (infections - i)]

    def default_start(self) -> Array:
        return jnp.ones(2)


class Plankton(AbstractFlow):
    """Algae with an inflow, and grazers that are eaten by fish."""

    variables = ("algae", "grazers")

    epsilon: Scalar = parameter(0.5)
    fish: Scalar = parameter(0.3)

    def derivative(self, t: Scalar, densities: Array) -> list[Scalar]:
        a, z = densities
        light, grazed = 1 + self.epsilon * jnp.sin(2 * jnp.pi * t), 8 * z * a / (a + 0.15)
        return [
            10 * light * a * (1 - a) - grazed + 0.05 * (1 - a),
            0.6 * grazed - 2 * z - self.fish * z**2 / (z**2 + 0.04),
        ]


class VolesAndWeasels(AbstractFlow):
    """A summer in which both breed, and a winter in which the weasels only die."""

    variables = ("voles", "weasels")

    summer: Scalar = parameter(0.5)
    a: Scalar = parameter(15.0, positive)

    def break_times(self) -> list[Scalar]:
        return [0.25, 0.25 + self.summer]

    def derivative(self, t: Scalar, densities: Array) -> list[Scalar]:
        x, y = densities
        breeding = (t > 0.25) & (t < 0.25 + self.summer)
        growth = jnp.where(breeding, 8.0, 2.0) * x * (1 - x)
        # With no other prey, a summer can begin at a rate of 1e30, which Diffrax cannot pass.
        weasels = jnp.where(breeding, 3 * (1 - y / (x + 0.01)), -1)
        return [growth - self.a * x * y / (x + 0.04), y * weasels]


class FoodChain(AbstractFlow):
    """Three species with Type II responses, and seasons in the growth of the first."""

    variables = ("plant", "herbivore", "predator")

    epsilon: Scalar = parameter(0.3)
    b: Scalar = parameter(3.0, positive)

    def derivative(self, t: Scalar, densities: Array) -> list[Scalar]:
        x, y, z = densities
        growth = (1 + self.epsilon * jnp.sin(2 * jnp.pi * t)) * x * (1 - x)
        grazed, eaten = 5 * x * y / (1 + self.b * x), 0.1 * y * z / (1 + 2 * y)
        return [10 * rate for rate in (growth - grazed, grazed - eaten - 0.4 * y, eaten - 0.01 * z)]

    def default_start(self) -> Array:
        return jnp.array([0.5, 0.2, 5.0])


# The baselines get rates per head, simplified by hand, with the forcing apart so it can be reused.
# `wave` is sin(2 pi t).
def taylor_forcing(wave: float, l: float, g: float) -> float:
    return 2 * ((1 + 0.95 * wave) / 2) ** l


def taylor_rates(season: float, x: float, y: float, l: float, g: float) -> tuple[float, float]:
    prey = 6 * (season - x) - g * x / (x * x + 0.01) - 15 * y / (x + 0.04)
    return prey, 1.25 * (season - y / x)


def sinusoid(wave: float, epsilon: float, other: float) -> float:
    return 1 + epsilon * wave


def rosenzweig_rates(c: float, x: float, y: float, epsilon: float, b: float) -> tuple[float, float]:
    attack = 12.6 / (b + x)
    return 6.3 * c * (1 - x) - attack * y, attack * x - 6.3


def epidemic_rates(c: float, s: float, i: float, epsilon: float, R0: float) -> tuple[float, float]:
    return 0.02 * (R0 / s - 1 - (R0 - 1) * c * i), 28 * (c * s - 1)


def plankton_rates(
    c: float, a: float, z: float, epsilon: float, fish: float
) -> tuple[float, float]:
    attack = 8 / (a + 0.15)
    algae = (10 * c + 0.05 / a) * (1 - a) - attack * z
    return algae, 0.6 * attack * a - 2 - fish * z / (z * z + 0.04)


class Workload(NamedTuple):
    """A flow and its grid. With no `rates` by hand, only Diffrax is its baseline."""

    model: AbstractFlow
    axes: dict[str, np.ndarray]
    forcing: Callable[..., float] = sinusoid
    rates: Callable[..., tuple[float, float]] | None = None

    def runs(self, count: int) -> np.ndarray:
        """Rows of two parameters and the starting densities, spread evenly over the grid."""
        points = np.stack(np.meshgrid(*self.axes.values(), indexing="ij"), -1).reshape(-1, 2)
        rng = np.random.default_rng(0)
        chosen = ((np.arange(count) + rng.uniform(size=count)) * len(points) / count).astype(int)
        highest = 2 * np.asarray(self.model.default_start())
        starts = highest * (1 - rng.uniform(size=(count, len(highest))))
        return np.column_stack([points[chosen], starts])


WORKLOADS = {
    "taylor": Workload(
        SeasonalPredation(),
        {"l": np.linspace(0, 5, 21), "g": np.linspace(0, 1, 21)},
        taylor_forcing,
        taylor_rates,
    ),
    "rosenzweig": Workload(
        RosenzweigMacArthur(),
        {"epsilon": np.linspace(0, 1, 21), "b": np.linspace(0.2, 0.6, 21)},
        rates=rosenzweig_rates,
    ),
    "epidemic": Workload(
        Epidemic(),
        {"epsilon": np.linspace(0, 0.4, 21), "R0": np.linspace(5, 25, 21)},
        rates=epidemic_rates,
    ),
    "plankton": Workload(
        Plankton(),
        {"epsilon": np.linspace(0, 1, 21), "fish": np.linspace(0, 1, 21)},
        rates=plankton_rates,
    ),
    "breaks": Workload(
        VolesAndWeasels(), {"summer": np.linspace(0.3, 0.7, 21), "a": np.linspace(5, 25, 21)}
    ),
    "chain": Workload(
        FoodChain(), {"epsilon": np.linspace(0, 1, 21), "b": np.linspace(2, 3.2, 21)}
    ),
}
FULL_SIZE = POINTS * STARTS
