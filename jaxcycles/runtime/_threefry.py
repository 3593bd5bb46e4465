"""JAX's random cipher with its loop unrolled, so that it vectorises on a CPU."""

import jax
import numpy as np
from jaxtyping import Array, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def threefry(key: tuple[Array, Array], counter: UInt32[Array, ""]) -> tuple[Array, Array]:
    """The two words of `jax.random.fold_in(key, counter)`."""
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    a, b = key[0], key[1] + counter
    for group in range(1, 6):
        for bits in _ROTATIONS[1 - group % 2]:
            a = a + b
            b = a ^ (b << bits | b >> 32 - bits)
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + group
    return a, b
