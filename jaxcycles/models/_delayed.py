"""Maps with delayed density dependence: growth depends on last year's density too."""

import jax.numpy as jnp

from jaxcycles.models._map import AbstractMap
from jaxcycles.models._parameters import Scalar, parameter


class AR2(AbstractMap):
    """x' = a0 + a1 x + a2 x_lag on x = ln N: the log-linear second-order autoregression."""

    a0: Scalar = parameter(0.0)
    a1: Scalar = parameter(0.5)
    a2: Scalar = parameter(-0.7)

    def growth(self, n: Scalar, n_lag: Scalar) -> Scalar:
        return self.a0 + (self.a1 - 1) * jnp.log(n) + self.a2 * jnp.log(n_lag)
