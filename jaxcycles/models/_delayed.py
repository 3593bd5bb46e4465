"""Maps with delayed density dependence: growth depends on last year's density too."""

import equinox as eqx
import jax.numpy as jnp

from jaxcycles._errors import InputError
from jaxcycles.models._map import AbstractMap
from jaxcycles.models._parameters import Scalar, non_negative, parameter, positive


class AR2(AbstractMap):
    """x' = a0 + a1 x + a2 x_lag on x = ln N: the log-linear second-order autoregression."""

    a0: Scalar = parameter(0.0)
    a1: Scalar = parameter(0.5)
    a2: Scalar = parameter(-0.7)

    def growth(self, n: Scalar, n_lag: Scalar) -> Scalar:
        return self.a0 + (self.a1 - 1) * jnp.log(n) + self.a2 * jnp.log(n_lag)


class ThresholdAR2(AbstractMap):
    """Two AR(2) models of ln N: `low` up to `threshold`, and `high` above it.

    The regime follows last year's density if `delay` is 2, and this year's if it is 1.
    """

    a0_low: Scalar = parameter(0.3)
    a1_low: Scalar = parameter(1.25)
    a2_low: Scalar = parameter(-0.4)
    a0_high: Scalar = parameter(-0.2)
    a1_high: Scalar = parameter(1.5)
    a2_high: Scalar = parameter(-1.2)
    threshold: Scalar = parameter(1.0, positive, units="density")
    delay: int = eqx.field(default=2, static=True)

    def __check_init__(self) -> None:
        if self.delay not in (1, 2):
            raise InputError(f"ThresholdAR2: delay must be 1 or 2, not {self.delay!r}.")

    def growth(self, n: Scalar, n_lag: Scalar) -> Scalar:
        x, x_lag = jnp.log(n), jnp.log(n_lag)
        low = self.a0_low + self.a1_low * x + self.a2_low * x_lag
        high = self.a0_high + self.a1_high * x + self.a2_high * x_lag
        return jnp.where((n if self.delay == 1 else n_lag) > self.threshold, high, low) - x


class DelayedMSS(AbstractMap):
    """N' = N exp(r - a N_lag / (1 + b N)) / (1 + (N/K)^gamma): Barraquand et al. 2014, eqn 3.

    Growth is held back when a high density is followed by a low one, which makes a low phase.
    """

    r: Scalar = parameter(2.5)
    K: Scalar = parameter(1.0, positive, units="density")
    gamma: Scalar = parameter(1.75, positive)
    a: Scalar = parameter(0.1, non_negative, units="1/density")
    b: Scalar = parameter(1.0, non_negative, units="1/density")

    def growth(self, n: Scalar, n_lag: Scalar) -> Scalar:
        inhibition = self.a * n_lag / (1 + self.b * n)
        return self.r - inhibition - _log_one_plus_power(n / self.K, self.gamma)


class SmoothSwitch(AbstractMap):
    """N' = N (psi f(N) + (1 - psi) g(N)): Barraquand et al. 2014, eqn 4.

    The weight psi = 1 / (1 + (N_lag / threshold)^eta) passes, after a peak, from the Maynard
    Smith-Slatkin curve f = exp(r1) / (1 + (N/K1)^gamma) to the Ricker curve
    g = exp(r2 (1 - N/K2)). The paper holds `threshold` at 5 and gives each curve its own noise;
    here one noise term multiplies their sum.
    """

    r1: Scalar = parameter(3.0)
    K1: Scalar = parameter(1.0, positive, units="density")
    gamma: Scalar = parameter(2.0, positive)
    r2: Scalar = parameter(1.5)
    K2: Scalar = parameter(2.0, positive, units="density")
    eta: Scalar = parameter(5.0, positive)
    threshold: Scalar = parameter(5.0, positive, units="density")

    def growth(self, n: Scalar, n_lag: Scalar) -> Scalar:
        log_f = self.r1 - _log_one_plus_power(n / self.K1, self.gamma)
        log_g = self.r2 * (1 - n / self.K2)
        log_odds = self.eta * jnp.log(n_lag / self.threshold)
        return jnp.logaddexp(log_f, log_g + log_odds) - jnp.logaddexp(0.0, log_odds)


def _log_one_plus_power(base: Scalar, exponent: Scalar) -> Scalar:
    return jnp.logaddexp(0.0, exponent * jnp.log(base))
