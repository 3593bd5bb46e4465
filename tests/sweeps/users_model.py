"""The model of the kept stores, which record this class as it is written. Never edit it."""

import jax.numpy as jnp

from jaxcycles.models import AbstractMap, Scalar, parameter

CAPACITY = {"K": 1.0}


class Crowded(AbstractMap):
    r: Scalar = parameter(1.0)
    cull: Scalar = parameter(0.0)

    def growth(self, n):
        return self.r * (1 - n / CAPACITY["K"]) - self.cull * jnp.sqrt(n)
