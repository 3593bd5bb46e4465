"""Whether a cycle is a shorter one gone round several times.

A cycle solves the equations of every multiple of its period. So the searches, the host's side of
continuation and the compiled walk must all tell it from a true longer one, and all do so from here.
"""

import numpy as np
from jaxtyping import Float

States = Float[np.ndarray, "... years variables"]


def repeats(period: int) -> list[int]:
    """Into how many equal parts a cycle may fall. Other numbers are multiples of these."""
    divisors = [parts for parts in range(2, period + 1) if period % parts == 0]
    return [parts for parts in divisors if all(parts % factor for factor in range(2, parts))]


def spread(states: States, parts: int) -> States:
    """How each of some equal parts of a cycle differs from their mean: zero if they are alike.

    It is linear, so the spread of an identity matrix is the matrix that gives any other.
    """
    *cycles, years, size = states.shape
    each = states.reshape(*cycles, parts, years // parts * size)
    return (each - each.sum(axis=-2, keepdims=True) / parts).reshape(states.shape)


def falls_into(states: States, parts: int, within: float) -> np.ndarray:
    """Whether some equal parts of each cycle are all this near to their mean."""
    return np.abs(spread(states, parts)).max(axis=(-2, -1)) < within
