"""Normal draws that vectorise on a CPU, where JAX's take most of a noisy map's time."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxcycles.sweeps._backend import keep
from jaxcycles.sweeps._rewrite import cos, log

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: tuple[Array, Array], counter: UInt32[Array, ""]) -> tuple[Array, Array]:
    """The two words of `jax.random.fold_in(key, counter)`, with the cipher's loop unrolled."""
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    a, b = key[0], key[1] + counter
    for group in range(1, 6):
        for bits in _ROTATIONS[1 - group % 2]:
            a = a + b
            b = a ^ (b << bits | b >> 32 - bits)
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + group
    return a, b


def key_words(key: PRNGKeyArray) -> tuple[Array, Array]:
    """A key as `normal` takes it."""
    data = jax.random.key_data(key)
    return data[0], data[1]


def normal(key: tuple[Array, Array], counter: Array) -> Array:
    """A standard normal draw for each counter, by the Box-Muller transform. It is within 6.8 SD."""
    a, b = keep(threefry(key, counter.astype(jnp.uint32)))
    radius = jnp.sqrt(-2 * log((a.astype(float) + 0.5) * 2.0**-32))
    return keep(radius * cos(b.astype(float) * (2 * np.pi * 2.0**-32)))
