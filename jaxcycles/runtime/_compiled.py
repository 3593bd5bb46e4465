"""A function of a large pytree, called many times from the host at little cost a call."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax

from jaxcycles.runtime._xla import quick_compiling


class Shape(NamedTuple):
    """All of a pytree that is not an array, and so the key to its compiled code."""

    structure: Any
    constants: tuple

    def filled(self, arrays: list) -> Any:
        """The pytree again."""
        merged = [c if a is None else a for a, c in zip(arrays, self.constants, strict=True)]
        return jax.tree.unflatten(self.structure, merged)


def take_apart(tree: Any) -> tuple[Shape, list]:
    """A pytree's shape, and its arrays on the device."""
    leaves, structure = jax.tree.flatten(tree)
    arrays, constants = eqx.partition(leaves, eqx.is_array)
    return Shape(structure, tuple(constants)), jax.device_put(arrays)


def bound(
    function: Callable[..., Any], *held: Any, options: dict[str, Any] | None = None
) -> Callable[..., Any]:
    """`function(*held, *arrays)` under `jit`, as a function of the arrays.

    The compiler's default `options` suit small arrays, and would halve the speed on large ones.
    """
    options = quick_compiling() if options is None else options
    return functools.partial(_jitted(*options.items()), function, *take_apart(held))


@functools.cache
def _jitted(*options: tuple[str, Any]) -> Callable[..., Any]:
    return jax.jit(_call, static_argnums=(0, 1), compiler_options=dict(options) or None)


def _call(function: Callable[..., Any], shape: Shape, arrays: list, *more: Any) -> Any:
    return function(*shape.filled(arrays), *more)
