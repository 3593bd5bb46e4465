"""Beddington, Free & Lawton (1975). The values were not checked against the paper."""

import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxcycles as jc
from jaxcycles.models import AbstractDensityModel, Scalar, parameter, positive


class HostAndParasitoid(AbstractDensityModel):
    variables = ("host", "parasitoid")
    r: Scalar = parameter(2.75, positive)
    a: Scalar = parameter(5.1, positive)  # the area that a parasitoid searches

    def step(self, state, key=None):
        host, parasitoid = jnp.exp(state)
        found = -jnp.expm1(-self.a * parasitoid)
        return state[0] + jnp.array([self.r * (1 - host) - self.a * parasitoid, jnp.log(found)])


runs = jc.simulate(HostAndParasitoid(), 50_000, start=[0.45, 0.3], burn_in=500)
plt.axes(xlabel="Hosts", ylabel="Parasitoids").plot(runs["host"], runs["parasitoid"], ",")
plt.savefig("host_and_parasitoid.png")
