"""What a cycle's multipliers say: its stability, and how near it is to each bifurcation."""

import functools
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgeev

FOLD = "fold"
PERIOD_DOUBLING = "period-doubling"
NEIMARK_SACKER = "neimark-sacker"
BRANCH_POINT = "branch-point"
HOPF = "hopf"
KINDS = (FOLD, PERIOD_DOUBLING, NEIMARK_SACKER)

NEUTRAL = 1e-7
"""A multiplier this near to the unit circle is on it, as far as the solver can tell."""

_TOGETHER = 1e-5


def monodromy(jacobians: np.ndarray) -> np.ndarray:
    """The Jacobian over a whole cycle, from those of its years."""
    return functools.reduce(lambda so_far, year: year @ so_far, jacobians)


def multipliers_of(jacobians: np.ndarray) -> np.ndarray:
    """The eigenvalues of the `monodromy`, the largest modulus first."""
    product = monodromy(jacobians)
    if not np.isfinite(product).all():
        return np.full(len(product), np.nan, complex)
    real, imaginary = dgeev(product, compute_vl=False, compute_vr=False)[:2]
    values = real + 1j * imaginary
    return values[np.argsort(-np.abs(values), kind="stable")]


def is_stable(multipliers: np.ndarray) -> bool:
    """Whether every multiplier is inside the unit circle."""
    return bool((np.abs(multipliers) < 1 - NEUTRAL).all())


def factors(kind: str, multipliers: Any) -> Any:
    """Numbers along the last axis, of which one is zero at a bifurcation of this kind.

    Their product is real and smooth, and changes sign there. For `NEIMARK_SACKER` it also does so
    at a neutral saddle, where two real multipliers have the product 1.
    """
    if kind == NEIMARK_SACKER:
        first, second = _pairs(multipliers.shape[-1])
        return multipliers[..., first] * multipliers[..., second] - 1
    return multipliers + 1 if kind == PERIOD_DOUBLING else multipliers - 1


def indicator(kind: str, multipliers: Any) -> Any:
    """The product of the `factors`: the test function of a bifurcation."""
    return factors(kind, multipliers).prod(axis=-1).real


def distance_to(kind: str, multipliers: np.ndarray) -> np.ndarray:
    """The size of the smallest of the `factors`."""
    return np.abs(factors(kind, multipliers)).min(axis=-1, initial=np.inf)


def critical(kind: str, multipliers: np.ndarray) -> list[int]:
    """The places of the one or two multipliers that are nearest to making this bifurcation."""
    nearest = int(np.abs(factors(kind, multipliers)).argmin())
    if kind == NEIMARK_SACKER:
        return [int(places[nearest]) for places in _pairs(len(multipliers))]
    return [nearest]


def is_repeated(kind: str, multipliers: np.ndarray) -> bool:
    """Whether several multipliers make this bifurcation at once, as in a model of like patches."""
    return bool((np.abs(factors(kind, multipliers)) < _TOGETHER).sum() > 1)


def kind_of(multiplier: complex) -> str:
    """The bifurcation that a multiplier on the unit circle makes."""
    if abs(multiplier.imag) > _TOGETHER:
        return NEIMARK_SACKER
    return FOLD if multiplier.real > 0 else PERIOD_DOUBLING


def saddle_indicator(multipliers: Any) -> Any:
    """Negative if the pair whose product is nearest to 1 is complex, positive if it is real."""
    first, second = _pairs(len(multipliers))
    nearest = abs(factors(NEIMARK_SACKER, multipliers)).argmin()
    return ((multipliers[first] - multipliers[second]) ** 2).real[nearest]


@functools.cache
def _pairs(size: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(size, 1)
