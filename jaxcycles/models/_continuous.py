"""Textbook differential equations without forcing."""

from jaxtyping import Array

from jaxcycles.models._flow import AbstractFlow
from jaxcycles.models._parameters import Scalar, parameter, positive


class Logistic(AbstractFlow):
    """dN/dt = r N (1 - N/K). Its year map is `BevertonHolt`."""

    r: Scalar = parameter(1.5, positive)
    K: Scalar = parameter(1.0, positive, units="density")

    def derivative(self, t: Scalar, densities: Array) -> list[Scalar]:
        (n,) = densities
        return [self.r * n * (1 - n / self.K)]


class LotkaVolterra(AbstractFlow):
    """dH/dt = a H - b H L and dL/dt = -c L + d H L, for prey H and predator L."""

    variables = ("prey", "predator")

    a: Scalar = parameter(1.0, positive)
    b: Scalar = parameter(1.0, positive, units="1/density")
    c: Scalar = parameter(1.0, positive)
    d: Scalar = parameter(1.0, positive, units="1/density")

    def derivative(self, t: Scalar, densities: Array) -> list[Scalar]:
        prey, predator = densities
        return [prey * (self.a - self.b * predator), predator * (self.d * prey - self.c)]
