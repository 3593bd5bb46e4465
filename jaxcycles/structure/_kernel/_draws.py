"""Rules for JAX's keys, which give the very bits that its Threefry generator does."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcycles._errors import NoKernel
from jaxcycles.structure._kernel._writer import Names, Rule, Writer, named

_PACKED = "(u64)(u32){0} << 32 | (u32){1}"


def _counted(writer: Writer, keys: Names, shape: Sequence[int]) -> Names:
    """The cipher of each key, for each place in `shape`."""
    if not jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        raise NoKernel("there is no rule for the draws of jax_threefry_partitionable=False")
    counters = named(map(str, range(math.prod(shape))), shape)
    spread = keys.reshape(keys.shape + (1,) * len(shape))
    return writer.each("uint64", "threefry({0}, {1})", spread, counters)


def _seed(writer: Writer, equation: Any, seeds: Names) -> Names:
    wide = equation.invars[0].aval.dtype.itemsize == 8
    return writer.each(equation.outvars[0].aval.dtype, "{0}" if wide else "(u32){0}", seeds)


def _wrap(writer: Writer, equation: Any, words: Names) -> Names:
    return writer.each(equation.outvars[0].aval.dtype, _PACKED, words[..., 0], words[..., 1])


def _unwrap(writer: Writer, equation: Any, keys: Names) -> Names:
    return np.stack([writer.each("uint32", word, keys) for word in ("{0} >> 32", "{0}")], -1)


def _fold_in(writer: Writer, equation: Any, keys: Names, data: Names) -> Names:
    return writer.each("uint64", "threefry({0}, (u32){1})", keys, data)


def _split(writer: Writer, equation: Any, keys: Names) -> Names:
    return _counted(writer, keys, equation.params["shape"])


def _bits(writer: Writer, equation: Any, keys: Names) -> Names:
    if equation.params.get("num_streams", 1) != 1:
        raise NoKernel("there is no rule for several streams of draws")
    both, dtype = _counted(writer, keys, equation.params["shape"]), equation.outvars[0].aval.dtype
    return both if dtype.itemsize == 8 else writer.each(dtype, "{0} >> 32 ^ {0}", both)


def _on_names(rule: Any) -> Rule:
    return lambda writer, equation, *x: [rule(writer, equation, *writer.operands(equation, x))]


RULES = {
    f"random{rule.__name__}": _on_names(rule)
    for rule in (_seed, _wrap, _unwrap, _fold_in, _split, _bits)
}
