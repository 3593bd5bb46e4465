"""The flows that the sweep benchmark runs, each written for jaxcycles and in plain NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcycles.models import AbstractFlow, Scalar, SeasonalPredation, parameter, positive

YEARS = 2000
STARTS = 50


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


# The baselines get rates per head, simplified by hand, with the forcing apart so it can be reused.
def taylor_forcing(t: float, l: float, g: float) -> float:
    return 2 * ((1 + 0.95 * np.sin(2 * np.pi * t)) / 2) ** l


def taylor_rates(season: float, x: float, y: float, l: float, g: float) -> tuple[float, float]:
    prey = 6 * (season - x) - g * x / (x * x + 0.01) - 15 * y / (x + 0.04)
    return prey, 1.25 * (season - y / x)


def rosenzweig_forcing(t: float, epsilon: float, b: float) -> float:
    return 6.3 * (1 + epsilon * np.sin(2 * np.pi * t))


def rosenzweig_rates(r: float, x: float, y: float, epsilon: float, b: float) -> tuple[float, float]:
    attack = 12.6 / (b + x)
    return r * (1 - x) - attack * y, attack * x - 6.3


class Workload(NamedTuple):
    model: AbstractFlow
    axes: dict[str, np.ndarray]
    forcing: Callable[..., float]
    rates: Callable[..., tuple[float, float]]

    def runs(self, count: int) -> np.ndarray:
        """Rows of two parameters and two starting densities, spread evenly over the grid."""
        points = np.stack(np.meshgrid(*self.axes.values(), indexing="ij"), -1).reshape(-1, 2)
        rng = np.random.default_rng(0)
        chosen = ((np.arange(count) + rng.uniform(size=count)) * len(points) / count).astype(int)
        return np.column_stack([points[chosen], 1 - rng.uniform(size=(count, 2))])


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
        rosenzweig_forcing,
        rosenzweig_rates,
    ),
}
FULL_SIZE = 21 * 21 * STARTS
