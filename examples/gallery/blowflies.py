"""Gurney, Blythe & Nisbet (1980). The values were not checked against the paper."""

import jax.numpy as jnp

import jaxcycles as jc
from jaxcycles.models import AbstractDelayEquation, Scalar, parameter, positive


class Blowflies(AbstractDelayEquation):
    variables = ("adults",)
    eggs: Scalar = parameter(8.0, positive)  # for each adult in a day, when there is food
    deaths: Scalar = parameter(0.2, positive)  # a day
    crowd: Scalar = parameter(600.0, positive, units="density")
    tau: Scalar = parameter(14.8 / 365, positive)  # years from egg to adult

    def derivative(self, t, adults, delayed):
        recruits = self.eggs * delayed * jnp.exp(-delayed / self.crowd)
        return 365 * (recruits - self.deaths * adults)


runs = jc.simulate(Blowflies(), 1, start=1000, burn_in=2, per_year=730)
runs.plot(log=False).figure.savefig("blowflies.png")
