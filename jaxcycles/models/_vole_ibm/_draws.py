"""Random draws for small counts, as arithmetic that vectorises along the runs.

They share their generator with `jaxcycles.random`, whose draws of any size come one at a time and
would take far longer than all the rest of the model. Chances are resolved to about 1e-7.
"""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, UInt32

from jaxcycles.models._vole_ibm._lanes import anywhere, running_total, total
from jaxcycles.runtime import hashed, stored

LARGEST_COUNT = 226
"""The most trials for which `binomial` is exact: 2**-226 is the least that `_SCALE` keeps."""

_SCALE = 2.0**100
_RESOLUTION = 2.0**-24


class Stream(eqx.Module):
    """Each run's random numbers: a hash of its seed and the counters `offset + i * stride`.

    As with a JAX key, draw from a stream once, or split it.
    """

    seed: UInt32[Array, "2 runs"]
    offset: ArrayLike = 0
    stride: int = eqx.field(static=True, default=1)

    def part(self, index: ArrayLike, of: int) -> "Stream":
        """One of `of` streams that share no counter."""
        offset = self.offset + index * self.stride
        return dataclasses.replace(self, offset=offset, stride=self.stride * of)

    def split(self, count: int) -> list["Stream"]:
        """Independent streams."""
        return [self.part(index, count) for index in range(count)]

    def bits(self, shape: tuple[int, ...]) -> Array:
        """32 random bits for each cell. The last axis of `shape` is the run."""
        cells = jnp.arange(math.prod(shape[:-1]), dtype=jnp.uint32).reshape(*shape[:-1], 1)
        counter = jnp.asarray(self.offset, jnp.uint32) + cells * np.uint32(self.stride)
        return hashed(self.seed, counter)

    def uniform(self, shape: tuple[int, ...]) -> Array:
        """Uniform on [0, 1)."""
        return (self.bits(shape) >> 8).astype(jnp.int32).astype(jnp.float32) * _RESOLUTION


def binomial(stream: Stream, trials: Array, chance: Array, usually_below: int) -> Array:
    """Successes in `trials`, by adding up the distribution until it passes a uniform number.

    `usually_below` changes only the speed: that many terms are added in one pass, and a loop is
    entered only if some cell needs more.
    """
    flipped = chance > 0.5
    common = jnp.float32(jnp.maximum(chance, 1 - chance))
    odds, log_root = (1 - common) / common, jnp.log(common) / 2
    trials, flipped, odds, log_root = stored((trials, flipped, odds, log_root))

    def no_terms() -> tuple:
        none = jnp.square(jnp.exp(trials * log_root) * math.sqrt(_SCALE))
        return 0.0, jnp.zeros_like(trials), none, stream.uniform(trials.shape) * _SCALE - none

    def add_term(carry: tuple) -> tuple:
        k, count, mass, rest = carry
        ratio = (trials - jnp.float32(k)) * odds * (1 / (k + 1))
        return k + 1, count + (rest >= 0), mass * ratio, rest - mass * ratio

    def add_tail_term(carry: tuple) -> tuple:
        k, count, mass, rest = add_term(carry)
        # Rounding can leave the sum just short of one. Stop where the upper tail has run out.
        spent = (mass < _SCALE * _RESOLUTION) & (mass <= carry[2])
        return k, count, mass, jnp.where(spent, -1, rest)

    def all_terms() -> Array:
        start = (jnp.float32(0), *no_terms()[1:])
        return jax.lax.while_loop(lambda carry: anywhere(carry[3] >= 0), add_tail_term, start)[1]

    carry = no_terms()
    for _ in range(usually_below):
        carry = add_term(carry)
    first = stored(carry[1])
    count = jax.lax.cond(
        anywhere(first == usually_below),
        lambda: jnp.where(first == usually_below, all_terms(), first),
        lambda: first,
    )
    count = jnp.minimum(count, trials)
    return jnp.where(flipped, trials - count, count)


def heads(stream: Stream, tosses: Array) -> Array:
    """Heads in up to 31 tosses of a fair coin."""
    mask = (1 << tosses.astype(jnp.uint32)) - 1
    return stored(jax.lax.population_count(stream.bits(tosses.shape) & mask).astype(tosses.dtype))


def clamped_poisson(stream: Stream, mean: Array, low: int, high: int, shape: tuple) -> Array:
    """A Poisson number, raised to `low` or cut to `high`."""
    uniform = stream.uniform(shape)
    count = jnp.full(shape, low, jnp.int32)
    mass = at_most = jnp.exp(-mean)
    for k in range(high):
        if k >= low:
            count += uniform >= at_most
        mass *= mean / (k + 1)
        at_most += mass
    return count


def rank_among(stream: Stream, size: Array) -> Array:
    """A whole number from 0 to `size - 1`, each as likely as another; -1 if `size` is 0."""
    return stored(jnp.minimum((stream.uniform(size.shape) * size).astype(size.dtype), size - 1))


def pick_one(stream: Stream, counts: Array, axis: int) -> Array:
    """Marks the group along `axis` of one member picked at random, if there is any."""
    rank = jnp.expand_dims(rank_among(stream, total(counts, axis)), axis)
    ends = running_total(counts, axis)
    return stored((ends - counts <= rank) & (rank < ends))


def pick_many(stream: Stream, counts: Array, wanted: Array) -> Array:
    """How many come from each group, when `wanted` are picked at random from (groups, runs)."""
    size, ends = jax.lax.scan(lambda end, n: (end + n, end + n), jnp.zeros_like(wanted), counts)
    # To pick those that stay is as good, and quicker when few do.
    flipped = 2 * wanted > size
    draws = jnp.where(flipped, size - wanted, wanted)

    def remove_one(index: Array, ends: Array) -> Array:
        rank = rank_among(stream.part(index, of=1), size - index)
        return ends - ((index < draws) & (ends > rank))

    ends = jax.lax.fori_loop(jnp.int32(0), draws.max(), remove_one, ends)
    left = jnp.diff(ends, axis=0, prepend=jnp.zeros_like(ends[:1]))
    return jnp.where(flipped, left, counts - left)
