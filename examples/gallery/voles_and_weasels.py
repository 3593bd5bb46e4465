"""After Hanski & Korpimäki (1995). The values were not checked against the paper."""

import jax.numpy as jnp

import jaxcycles as jc
from jaxcycles.models import AbstractFlow, Scalar, parameter, unit_interval


class VolesAndWeasels(AbstractFlow):
    variables = ("voles", "weasels")
    summer: Scalar = parameter(0.5, unit_interval)

    def break_times(self):
        return [self.summer]

    def derivative(self, t, densities):
        n, p = densities
        r, s = jnp.where(t < self.summer, jnp.array([5.4, 2.8]), jnp.array([2.7, 0.0]))
        weasels = jnp.where(n > 0.1, s - 2.8 * p / n, -3)  # with too few voles, they starve
        return [n * (r * (1 - n) - 8 * p / (n + 0.04)), p * weasels]


ax = jc.simulate(VolesAndWeasels(), 25, burn_in=50, per_year=52).plot()
ax.figure.savefig("voles_and_weasels.png")
