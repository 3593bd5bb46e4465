"""Normal draws that vectorise on a CPU, where JAX's take most of a noisy map's time."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcycles.runtime import Words, folded, keep
from jaxcycles.structure import cos, log, sin


def normals(key: Words, counter: Array) -> tuple[Array, Array]:
    """Two standard normal draws for each counter, by the Box-Muller transform.

    They are within 6.7 SD, and in single precision, which has twice the lanes. A store's values
    depend on them, so they cannot give way to `standard_normal`.
    """
    a, b = ((word >> 1).astype(jnp.int32).astype(jnp.float32) for word in folded(key, counter))
    square = -2 * log((a + 0.5) * 2.0**-31)
    radius, angle = keep(jnp.sqrt(square)), b * (2 * np.pi * 2.0**-31)
    return radius * cos(angle), radius * sin(angle)
