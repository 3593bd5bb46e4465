"""Maps with direct density dependence: growth depends on this year's density alone."""

import jax.numpy as jnp

from jaxcycles.models._map import AbstractMap
from jaxcycles.models._parameters import Scalar, parameter, positive


class Ricker(AbstractMap):
    """N' = N exp(r (1 - N/K)). The equilibrium K gives way to a 2-year cycle at r = 2."""

    r: Scalar = parameter(1.5)
    K: Scalar = parameter(1.0, positive, units="density")

    def growth(self, n: Scalar) -> Scalar:
        return self.r * (1 - n / self.K)


class ThetaRicker(AbstractMap):
    """N' = N exp(r (1 - (N/K)^theta)). It is the Ricker map at theta = 1."""

    r: Scalar = parameter(1.5)
    K: Scalar = parameter(1.0, positive, units="density")
    theta: Scalar = parameter(1.0, positive)

    def growth(self, n: Scalar) -> Scalar:
        return self.r * (1 - (n / self.K) ** self.theta)


class BevertonHolt(AbstractMap):
    """N' = N exp(r) / (1 + (exp(r) - 1) N/K): the logistic equation, sampled once a year."""

    r: Scalar = parameter(1.5, positive)
    K: Scalar = parameter(1.0, positive, units="density")

    def growth(self, n: Scalar) -> Scalar:
        return self.r - jnp.log1p(jnp.expm1(self.r) * n / self.K)


class Hassell(AbstractMap):
    """N' = N exp(r) / (1 + alpha N)^beta. Overcompensates for beta > 1."""

    r: Scalar = parameter(2.5)
    alpha: Scalar = parameter(1.0, positive, units="1/density")
    beta: Scalar = parameter(2.0, positive)

    def growth(self, n: Scalar) -> Scalar:
        return self.r - self.beta * jnp.log1p(self.alpha * n)


class MaynardSmithSlatkin(AbstractMap):
    """N' = N exp(r) / (1 + (N/K)^gamma). Overcompensates for gamma > 1."""

    r: Scalar = parameter(2.25)
    K: Scalar = parameter(1.0, positive, units="density")
    gamma: Scalar = parameter(1.75, positive)

    def growth(self, n: Scalar) -> Scalar:
        return self.r - jnp.logaddexp(0.0, self.gamma * jnp.log(n / self.K))


class Gompertz(AbstractMap):
    """N' = N exp(r0) N^alpha, an AR(1) model of ln N. Overcompensates for alpha < -1."""

    r0: Scalar = parameter(1.0)
    alpha: Scalar = parameter(-0.5)

    def growth(self, n: Scalar) -> Scalar:
        return self.r0 + self.alpha * jnp.log(n)


class LogisticMap(AbstractMap):
    """N' = R N (1 - N/K). A run fails if it passes K, where the next density is negative."""

    R: Scalar = parameter(3.2, positive)
    K: Scalar = parameter(1.0, positive, units="density")

    def growth(self, n: Scalar) -> Scalar:
        return jnp.log(self.R) + jnp.log1p(-n / self.K)
