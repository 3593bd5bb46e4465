"""Random bits as plain arithmetic, which vectorises on a CPU where `jax.random` does not.

`threefry` is JAX's own cipher, so what it gives can serve as a key. `hashed` is much cheaper, and
is for the many draws that one key pays for. Results that users have stored depend on every bit.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

from jaxcycles.runtime._lanes import keep

Words = Any
"""A key or a seed, as a pair of 32-bit words."""

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def key_words(key: PRNGKeyArray) -> Words:
    """A key as the generators take it."""
    data = jax.random.key_data(key)
    return data[0], data[1]


@jax.jit
def threefry(key: Words, counter: UInt32[Array, ""]) -> Words:
    """The two words of `jax.random.fold_in(key, counter)`, with its loop unrolled."""
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    a, b = key[0], key[1] + counter
    for group in range(1, 6):
        for bits in _ROTATIONS[1 - group % 2]:
            a = a + b
            b = a ^ (b << bits | b >> 32 - bits)
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + group
    return a, b


def folded(key: Words, counter: ArrayLike) -> Words:
    """`threefry`, run once. A CPU would run it again for the second word."""
    a, b = threefry(key, jnp.asarray(counter, jnp.uint32))
    if not jax.enable_x64.value:
        return keep((a, b))
    both = keep(a.astype(jnp.uint64) << 32 | b)
    return (both >> 32).astype(jnp.uint32), both.astype(jnp.uint32)


def hashed(seed: Words, counter: Array) -> Array:
    """32 random bits for each counter."""
    return _mix(_mix(seed[0] + counter * np.uint32(0x9E3779B9)) ^ seed[1])


def _mix(x: Array) -> Array:
    """The finaliser of Appleby's MurmurHash3: each bit in flips each bit out half of the time."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def standard_normal(bits: UInt32[Array, "..."], dtype: Any = float) -> Array:
    """A normal draw from each word, of single precision and so within 5.4 SD."""
    # An odd number of 25 bits is exact as a float, and the draws are symmetric about zero.
    odd = jax.lax.bitcast_convert_type(bits, jnp.int32) >> 7 | 1
    return 2**0.5 * jax.lax.erf_inv(odd.astype(jnp.float32) * 2.0**-24).astype(dtype)
