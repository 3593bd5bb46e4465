"""Normal draws that vectorise on a CPU, where JAX's take most of a noisy map's time."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxcycles.runtime._lanes import keep
from jaxcycles.runtime._threefry import threefry
from jaxcycles.structure._vectorise import cos, log, sin


def key_words(key: PRNGKeyArray) -> tuple[Array, Array]:
    """A key as `normals` takes it."""
    data = jax.random.key_data(key)
    return data[0], data[1]


def folded(key: tuple[Array, Array], counter: ArrayLike) -> tuple[Array, Array]:
    """`threefry`, run once. A CPU would run it again for the second word."""
    a, b = threefry(key, jnp.asarray(counter, jnp.uint32))
    if not jax.enable_x64.value:
        return keep((a, b))
    both = keep(a.astype(jnp.uint64) << 32 | b)
    return (both >> 32).astype(jnp.uint32), both.astype(jnp.uint32)


def normals(key: tuple[Array, Array], counter: Array) -> tuple[Array, Array]:
    """Two standard normal draws for each counter, by the Box-Muller transform.

    They are within 6.7 SD, and in single precision, which has twice the lanes.
    """
    a, b = ((word >> 1).astype(jnp.int32).astype(jnp.float32) for word in folded(key, counter))
    square = -2 * log((a + 0.5) * 2.0**-31)
    radius, angle = keep(jnp.sqrt(square)), b * (2 * np.pi * 2.0**-31)
    return radius * cos(angle), radius * sin(angle)
