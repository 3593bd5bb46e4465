"""Elementary functions as plain arithmetic, which the compiler can spread over SIMD lanes.

XLA calls the C library for these one number at a time on a CPU, and that was most of a sweep's
time. Each is good to about 1e-13, or to the precision of its type. Models lean on the values at
special points, as in 1 - exp(-x) >= 0 and 1 + sin(x) >= 0, so those are exact.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcycles.runtime._lanes import keep

_LN2 = math.log(2)


def _economised(taylor: Sequence[float], low: float, high: float, degree: int) -> list[float]:
    """A long Taylor series cut to `degree`, with the error spread evenly over [low, high]."""
    series = np.polynomial.Polynomial(taylor).convert([low, high], np.polynomial.Chebyshev)
    return list(map(float, series.cutdeg(degree).convert(kind=np.polynomial.Polynomial).coef))


_EXP2 = [1.0, *_economised([_LN2**n / math.factorial(n) for n in range(1, 20)], -0.5, 0.5, 9)]
_SIN_PI = _economised(
    [(-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(14)], 0, 0.25, 6
)
_SINE_OVERSHOOT = 1 + 1e-13
_ATANH = _economised([2 / (2 * n + 1) for n in range(14)], 0, (3 - math.sqrt(8)) ** 2, 5)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def _nearest(x: Array) -> Array:
    return jax.lax.round(x, jax.lax.RoundingMethod.TO_NEAREST_EVEN)


def _integer_type(x: Array) -> np.dtype:
    return np.dtype(f"int{8 * x.dtype.itemsize}")


def exp(x: Array) -> Array:
    """e^x, which is zero below the smallest normal number and infinite above the largest."""
    info = jnp.finfo(x.dtype)
    power = x * (1 / _LN2)
    power = jnp.where(power < info.minexp - 1, info.minexp - 1, power)
    power = jnp.where(power > info.maxexp, info.maxexp, power)
    whole = _nearest(power)
    # Adding 2^nmant leaves the biased exponent in the low bits, ready to be shifted into place.
    bits = (whole + (2.0**info.nmant + info.maxexp - 1)).view(_integer_type(x)) << info.nmant
    return _polynomial(_EXP2, power - whole) * bits.view(x.dtype)


def _log(x: Array, less_one: Array) -> Array:
    info, integer = jnp.finfo(x.dtype), _integer_type(x)
    bits = x.view(integer)
    one, root_half = np.array([1, math.sqrt(0.5)], x.dtype).view(integer)
    biased = jax.lax.shift_right_logical(bits + (one - root_half), integer.type(info.nmant))
    mantissa = (bits + one - (biased << info.nmant)).view(x.dtype)
    # The reverse of the trick in `exp`: AVX2 has no conversion from a 64-bit integer.
    offset = np.array(2.0**info.nmant, x.dtype)
    exponent = (biased | offset.view(integer)).view(x.dtype) - (offset + info.maxexp - 1)
    ratio = jnp.where(exponent == 0, less_one, mantissa - 1) / (mantissa + 1)
    value = exponent * _LN2 + ratio * _polynomial(_ATANH, ratio * ratio)
    value = jnp.where(x < jnp.inf, value, x)
    # A CPU takes a subnormal number for zero, and so must a GPU here.
    return jnp.where(x >= info.tiny, value, jnp.where(x >= 0, -jnp.inf, jnp.nan))


def log(x: Array) -> Array:
    """ln x."""
    return _log(x, x - 1)


def log1p(x: Array) -> Array:
    """ln(1 + x), which keeps its precision for small x."""
    return _log(1 + x, x)


def power(base: Array, exponent: Array) -> Array:
    """base^exponent, which is NaN for a negative base unless the exponent is whole."""
    magnitude = exp(jnp.where(exponent == 0, 0.0, exponent * keep(log(jnp.abs(base)))))
    parity = jnp.abs(exponent - 2 * _nearest(0.5 * exponent))
    sign = jnp.where(parity == 0, 1.0, jnp.where(parity == 1, -1.0, jnp.nan))
    return jnp.where(base < 0, sign * magnitude, magnitude)


def _sin_pi(half_turns: Array) -> Array:
    folded = half_turns - 2 * _nearest(0.5 * half_turns)
    folded = jnp.where(folded > 0.5, 1 - folded, jnp.where(folded < -0.5, -1 - folded, folded))
    # Stretched by more than its error and then cut off, the curve reaches 1 and never passes it.
    value = folded * _polynomial([_SINE_OVERSHOOT * c for c in _SIN_PI], folded * folded)
    return jnp.where(value > 1, 1, jnp.where(value < -1, -1, value))


def sin(x: Array) -> Array:
    """sin x. As with x itself, the error grows with the size of the angle."""
    return _sin_pi(x * (1 / math.pi))


def cos(x: Array) -> Array:
    """cos x. As with x itself, the error grows with the size of the angle."""
    return _sin_pi(x * (1 / math.pi) + 0.5)


POLYNOMIALS: dict[str, Callable[..., Array]] = {
    "exp": exp,
    "log": log,
    "log1p": log1p,
    "pow": power,
    "sin": sin,
    "cos": cos,
}
"""By the names of the operations of JAX that they replace."""
