"""Costantino et al. (1997); a step is a fortnight. Values were not checked against the paper."""

import jax.numpy as jnp

import jaxcycles as jc
from jaxcycles.models import AbstractDensityModel, Scalar, non_negative, parameter, positive


class FlourBeetle(AbstractDensityModel):
    variables = ("larvae", "pupae", "adults")
    b: Scalar = parameter(6.598, positive)
    c_pa: Scalar = parameter(0.35, non_negative)  # adults eat pupae

    def step(self, state, key=None):
        larvae, pupae, adults = jnp.exp(state)
        hatched = self.b * adults * jnp.exp(-0.01209 * larvae - 0.01155 * adults)
        emerged = pupae * jnp.exp(-self.c_pa * adults)
        return jnp.log(jnp.array([hatched, (1 - 0.2055) * larvae, emerged + (1 - 0.96) * adults]))


diagram = jc.orbit_diagram(FlourBeetle(), {"c_pa": (0, 1)}, start=[250, 5, 100])
diagram.plot().figure.savefig("flour_beetle.png")
